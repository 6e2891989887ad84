"""The warning that a protected feature has a rating factor."""

from collections.abc import Collection, Iterable, Iterator

from mshap_spark.analyses.fairness.tables import FAIR_CALIBRATION
from mshap_spark.errors import listing
from mshap_spark.runs.results import Results

_WITHOUT_IN_GLM = "To rate without that, add it to surrogate.exclude and repeat the surrogate stage."


def protected_warnings(protected: Collection[str], rated: Iterable[str], stage: str) -> Iterator[str]:
    """Warn once if any of the features that this stage gave a factor is protected."""
    if names := [name for name in dict.fromkeys(rated) if name in protected]:
        yield (
            f"The {'GLM surrogate' if stage == 'surrogate' else 'rating table'} has a factor for "
            f"{listing(names, 20)}, which fairness.protected lists, so it does not give the fair prices. "
            + (_WITHOUT_IN_GLM if stage == "surrogate" else "For their table, use `export --fair`.")
        )


def protected_in(results: Results) -> list[str]:
    return [name for row in results.rows(FAIR_CALIBRATION) for name in row["protected"]]
