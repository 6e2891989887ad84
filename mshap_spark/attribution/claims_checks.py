"""Warnings that the prices are far from the book's claims, or that the claims have biased gaps.

The gates only compare us with each model's library, so they pass a wrong `exposure_as`, link or unit.
"""

import math
from collections.abc import Iterator, Mapping

from mshap_spark.checks import Check
from mshap_spark.errors import policies_have
from mshap_spark.stats.experience import Experience

_MOST_CLAIMS = 5  # A year. Up to this, a frequency may exceed the severity just because of its unit.
_MESSAGES = {  # By part: the finding, and the advice.
    "frequency": (
        "The frequency model expects {:,.0f} claims where {} has {:,.0f}.",
        " Check frequency.exposure_as, and that exposure is in years.",
    ),
    "severity": (
        "The severity model expects a total of {:,.0f} for the claims that, in {}, cost {:,.0f}.",
        " Check the amounts' unit. If the model predicts a log, set severity.link.",
    ),
    "premium": (
        "The models expect a cost of {:,.0f} where {} has {:,.0f}.",
        " Check frequency.exposure_as, severity.link and the amounts' unit.",
    ),
}


_OF_ONE_MODEL = (
    "The premium model expects a cost of {:,.0f} where {} has {:,.0f}.",
    " Check premium.exposure_as, premium.link and the amounts' unit.",
)


def claims_checks(
    prices: Mapping[str, float], experience: Mapping[str, Experience], where: str = "the book"
) -> Iterator[Check]:
    """Compare the parts' mean predictions, `prices`, with each other and with the book's claims."""
    frequency, severity = prices.get("frequency", 0), prices.get("severity", 0)
    if is_swapped := frequency > max(severity, _MOST_CLAIMS):
        message = (
            f"The models give {frequency:,.4g} claims a year at {severity:,.4g} a claim. "
            "Are frequency.model and severity.model the wrong way round?"
        )
        yield Check("swapped_models", 1, 0, message, blocking=False)
    known = {part: each for part, each in experience.items() if min(each.actual, each.expected) > 0}
    for part, (actual, expected, variance, *_) in known.items():
        if part != "premium" or "severity" not in known:  # Else the parts' own checks cover the premium.
            gap = abs(math.log(actual / expected))
            limit = math.log(1.25) + 3 * math.sqrt(variance) / actual  # 25%, plus three standard errors.
            finding, way_out = _MESSAGES[part] if "frequency" in experience else _OF_ONE_MODEL
            message = finding.format(expected, where, actual)
            if gap > limit and not is_swapped:
                message += way_out
            yield Check("claims_balance", gap, limit, message, blocking=False, part=part)
    yield from _estimated_amounts(experience["premium"], where)
    yield from _unknown_outcomes(
        experience.get("frequency", Experience(0, 0, 0)), experience["premium"], where
    )


def _estimated_amounts(premium: Experience, where: str) -> Iterator[Check]:
    if premium.n_estimated:
        message = (
            f"In {where}, {premium.n_estimated:,.0f} of the {premium.n_claimants:,.0f} policies with claims "
            "have no amount. Comparisons of the premium with claims cost them at the model's severity, and "
            "those of the severity leave them out. If they cost nothing, give them an amount of 0."
        )
        yield Check("estimated_amounts", premium.n_estimated, 0, message, blocking=False, part="premium")


def _unknown_outcomes(frequency: Experience, premium: Experience, where: str) -> Iterator[Check]:
    """Warn if leaving out policies with blank claims is biased, as blanks depend on whether they claimed."""
    part, count = "frequency", frequency.n_unknown
    if count and not frequency.n_claim_free:
        cause = (
            "no claim count, and no policy has a count of 0. Comparisons with claims keep only the "
            "claimants, so the prices look far too low. If a blank is no claim, make it 0."
        )
    elif count := frequency.n_unknown_paid:
        cause = (
            "an amount but no claim count. Comparisons of the frequency with claims leave them out and keep "
            "the claim-free, so the model looks too high. Give them their counts."
        )
    elif count := premium.n_unknown_claimed:
        part = "premium"
        cause = (
            "claims but no amount, and there is no severity model to cost them. Actual over expected leaves "
            "them out and keep the claim-free, so the model looks too high. Give them an amount."
        )
    elif not any(frequency) and (count := premium.n_unknown):
        part = "premium"
        cause = (
            "no amount, and no count says whether they claimed. Comparisons with claims leave them out, "
            "which is biased if they are all claim-free or all claimants. Set portfolio.claim_count."
        )
    else:
        return
    message = f"In {where}, {policies_have(count)} {cause}"
    yield Check("unknown_outcomes", count, 0, message, blocking=False, part=part)
