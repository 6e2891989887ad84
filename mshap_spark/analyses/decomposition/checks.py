"""The decomposition stage's warnings about what it leaves out."""

from collections.abc import Iterator, Mapping

from mshap_spark.analyses.decomposition.components import Term
from mshap_spark.checks import Check
from mshap_spark.models.part import Part


def of_parts(parts: Mapping[str, Part]) -> Iterator[Check]:
    """Warn of each model that cannot be decomposed."""
    for role, part in parts.items():
        if not part.explainer.has_components:
            yield Check("decomposed", 1, 0, part.without_components, blocking=False, part=role)


def of_large_pairs(n_cells: Mapping[Term, int], limit: int) -> Iterator[Check]:
    for (feature, other), size in sorted(n_cells.items()):
        message = (
            f"{feature!r} by {other!r} has {size:,} cells, so it has a strength but no "
            "table. Merge levels under relativities.groups."
        )
        yield Check("pair_table", size, limit, message, blocking=False, feature=feature)
