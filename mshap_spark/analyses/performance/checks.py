"""The performance stage's own gates and warnings. The user's gates are in `gates.py`."""

from collections.abc import Iterable, Iterator

from mshap_spark.analyses.common.segments import MOST_LEVELS
from mshap_spark.analyses.performance.config import CHALLENGER, CHAMPION
from mshap_spark.analyses.performance.difference import Premiums
from mshap_spark.analyses.performance.metrics import FEWEST_CLAIMANTS, Assessment
from mshap_spark.checks import Check
from mshap_spark.display.blocks import counted
from mshap_spark.errors import listing, policies_have
from mshap_spark.models.user_predict import TOLERANCE
from mshap_spark.parts import FREQUENCY, PREMIUM, SEVERITY
from mshap_spark.spark.measures import Totals

_GINI_TOLERANCE = 0.001
_LARGEST_SHARE = 0.25  # Of the variance, for one policy.
_PRORATED, _LOADED = 0.6, 1.15


def obstacle(found: Assessment, part: str, where: str) -> Check | None:
    """Say why a part has no metrics, if it has none."""
    counts = found.counts
    if not (counts.n_policies and found.weight > 0):
        cause = "no claims with an amount" if part == SEVERITY else "no policy with cover and a known outcome"
    elif not counts.n_claimants:
        cause = "no claims"
    elif counts.n_estimated == counts.n_claimants:
        cause = "no claim with an amount"
    elif not found.actual > 0:
        cause = "claims that add up to nothing"
    else:
        return None
    message = (
        f"The {part} has no lift, Gini or actual over expected, since {where} has {cause}. "
        "Run it on policies whose claims are known."
    )
    return Check("no_performance", 1, 0, message, blocking=False, part=part)


def of_part(found: Assessment, part: str, models: Iterable[str], has_cap: bool) -> Iterator[Check]:
    counts = found.counts
    message = f"The {part}'s Gini is within {found.gini_error:.1e} of that from sorting every policy."
    yield Check("gini_error", found.gini_error, _GINI_TOLERANCE, message, blocking=False, part=part)
    if counts.n_claimants < FEWEST_CLAIMANTS:
        message = (
            f"The {part} is judged on only {counted(counts.n_claimants, 'claimant')}. With fewer than "
            f"{FEWEST_CLAIMANTS}, its intervals are only a guide, and there is no verdict."
        )
        yield Check("few_claimants", 1, 0, message, blocking=False, part=part)
    elif part != FREQUENCY and not has_cap and found.largest_share > _LARGEST_SHARE:
        message = (
            f"One policy's claims are {found.largest / found.actual:.1%} of the total cost, and most of the "
            f"{part}'s noise comes from a few like it. To see past them, set performance.claim_cap."
        )
        yield Check("large_claim", found.largest_share, _LARGEST_SHARE, message, blocking=False, part=part)
    if count := counts.n_negative:
        message = f"{policies_have(count)} a negative amount. It counts as 0 in the {part}'s deviance."
        yield Check("negative_amounts", count, 0, message, blocking=False, part=part)
    for model in models:
        if count := found.fit(model).n_undefined[0]:
            message = (
                f"The {model}'s {part} has no deviance: {policies_have(count)} a negative price, "
                "or a claim at a price of zero. Judge it by the Gini, or correct those rows."
            )
            yield Check("no_deviance", count, 0, message, blocking=False, part=part)


def estimated_amounts(found: Assessment) -> Iterator[Check]:
    if count := found.counts.n_estimated:
        message = (
            f"{policies_have(count)} claims with no amount, which are costed at the champion's severity. "
            "That favours the champion's premium, so compare the severity or the frequency too."
        )
        yield Check("favours_champion", count, 0, message, blocking=False, part=PREMIUM)


def wide_columns(names: list[str]) -> Iterator[Check]:
    if names:
        message = (
            f"The tables by level leave out {listing(names)}, with over {MOST_LEVELS:,} levels. "
            "To see it, add a coarser column under portfolio.keep."
        )
        yield Check("too_many_levels", len(names), 0, message, blocking=False)


def of_prices(found: Totals, n_policies: int, is_split: bool) -> Iterator[Check]:
    n_written, gap = int(found["n"][0]), float(found["gap"][0])
    message = f"challenger_prices has {n_written:,} rows for the {n_policies:,} policies."
    yield Check("challenger_row_count", abs(n_written - n_policies), 0, message)
    if is_split:
        message = f"Each policy's steps add up to the challenger's premium; the largest gap is {gap:.1e}."
        yield Check("challenger_adds_up", gap, TOLERANCE, message)


def of_column(column: str, sums: Premiums) -> Iterator[Check]:
    if sums.short_to_long < _PRORATED:
        message = (
            f"{column!r} is far lower on policies of under half a year, so it may be the premium "
            "for the time on risk. It is read as a price for a whole year: divide it by the exposure."
        )
        yield Check("challenger_for_a_year", 1, 0, message, blocking=False)
    champion, challenger = sums.totals[CHAMPION], sums.totals[CHALLENGER]
    if challenger > _LOADED * champion > 0:
        message = (
            f"{column!r} is {challenger / champion:,.2f} times the champion's risk premium, so it may have "
            "loadings, which that has not. If so, read the dislocation at the same total."
        )
        yield Check("challenger_loadings", challenger / champion, _LOADED, message, blocking=False)
