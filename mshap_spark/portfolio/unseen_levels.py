"""Check for levels in the portfolio that a model never saw in training."""

from collections.abc import Iterator, Mapping

from mshap_spark.checks import Check
from mshap_spark.errors import listing, policies_of
from mshap_spark.models.features import Feature
from mshap_spark.models.levels import UNSEEN, Levels
from mshap_spark.models.part import Part
from mshap_spark.portfolio.counts import LevelCounts
from mshap_spark.portfolio.portfolio import Portfolio

_USUAL_NULLS = "na", "n/a", "#n/a", "<na>", "nan", "null", "\\n", ".", "-"


def unpriceable_levels(book: Portfolio) -> Iterator[str]:
    """Yield an error message for each feature with a new level or a null that its model cannot price."""
    for role, part, own, _ in book.by_model(0):
        yield from unpriceable_by(role, part, own.level_counts)


def unpriceable_by(role: str, part: Part, level_counts: LevelCounts) -> Iterator[str]:
    for feature in part.inputs:
        if feature.levels and not feature.takes_missing:
            counts = level_counts[feature.column]
            levels = feature.settled([level for level in counts if level is not None]).levels
            assert isinstance(levels, Levels)
            found = [level for level in counts if level is None or levels.codes([level])[0] == UNSEEN]
            if found:
                yield (
                    f"The {role} model cannot price {listing(found)} in {feature.column!r} "
                    f"({policies_of(sum(counts[level] for level in found))}). "
                    f"It knows {listing(levels.known)}. Recode them."
                )


def unseen_levels(book: Portfolio, n_policies: int, most: float) -> Iterator[Check]:
    """Count the policies at a level that a model never saw. Any is a warning; past `most`, they block."""
    for role, part, own, n_buyers in book.by_model(n_policies):
        yield from unseen_by(role, part, own.level_counts, n_buyers, most)


def unseen_by(role: str, part: Part, counts: LevelCounts, n_policies: int, most: float) -> Iterator[Check]:
    categorical = [feature for feature in part.inputs if feature.levels and n_policies]
    warnings = [_unseen(counts[feature.column], role, feature, n_policies) for feature in categorical]
    yield from warnings
    if warnings:
        worst, feature = max(zip(warnings, categorical, strict=True), key=lambda pair: pair[0].value or 0)
        yield _unseen_share(role, worst, feature, most)


def _unseen(counts: Mapping[str | None, int], role: str, feature: Feature, n_policies: int) -> Check:
    assert isinstance(feature.levels, Levels)
    unseen = sorted(filter(feature.levels.never_saw, counts), key=lambda level: (-counts[level], str(level)))
    n_unseen = sum(counts[level] for level in unseen)
    share = n_unseen / n_policies
    message = f"No level of {feature.column!r} was found to be new to the {role} model."
    if unseen:
        noun, verb = ("policy", "is") if n_unseen == 1 else ("policies", "are")
        message = (
            f"The {role} model never saw {listing(unseen)} in {feature.column!r}: "
            f"{n_unseen:,} {noun} ({share:.2%}) {verb} priced without a known level."
        )
    if marker := next((level for level in unseen if str(level).lower() in _USUAL_NULLS), None):
        message += f" If {marker!r} means missing, list it in portfolio.null_values."
    return Check("unseen_levels", share, 0, message, blocking=False, part=role, feature=feature.column)


def _unseen_share(role: str, worst: Check, feature: Feature, most: float) -> Check:
    assert isinstance(feature.levels, Levels)
    message = f"In any one feature, at most {worst.value:.2%} of policies are new to the {role} model."
    if (worst.value or 0) > most:
        known = f" It knows {listing(feature.levels.known)}." if feature.levels.known else ""
        message = f"{worst.message}{known} Recode them, retrain, or raise gates.max_unseen_share."
    return Check("unseen_share", worst.value, most, message, part=role)
