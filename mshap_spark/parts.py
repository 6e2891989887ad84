"""The parts of a premium: the models whose prices multiply to give it.

Code loops over the parts, and looks up here what it needs to know of each. Only mSHAP's formula and the
released tables' columns depend on there being two.
"""

from collections.abc import Collection, Iterable
from functools import reduce
from operator import mul
from typing import Any, NamedTuple


class Kind(NamedTuple):
    """What a part's price is, and how it is compared with real claims."""

    unit: str  # {} stands for the currency.
    family: str  # Of its usual deviance.
    power: float  # That deviance's Tweedie power.
    claims_keys: tuple[str, ...]  # The keys of `portfolio` that the comparison needs.
    is_per_claim: bool = False  # If so, its means are weighted by claims. Otherwise, by exposure.


FREQUENCY, SEVERITY, PREMIUM = "frequency", "severity", "premium"
KINDS = {
    FREQUENCY: Kind("claims a year", "poisson", 1, ("claim_count",)),
    SEVERITY: Kind("{} a claim", "gamma", 2, ("claim_count", "claim_amount"), is_per_claim=True),
    PREMIUM: Kind("{} a year", "tweedie", 1.5, ("claim_amount",)),
}
PARTS = (FREQUENCY, SEVERITY)
RATED_PARTS = (*PARTS, PREMIUM)  # What a table's `part` column can hold.


def parts_of(rated: str) -> tuple[str, ...]:
    """Return the parts behind one of RATED_PARTS: all of them for the premium."""
    return PARTS if rated == PREMIUM else (rated,)


def is_per_claim(rated: str) -> bool:
    return KINDS[rated].is_per_claim


def premium_of(prices: Iterable[Any]) -> Any:
    """Multiply the parts' prices, which may be numbers, arrays or Spark columns."""
    return reduce(mul, prices)


def shap_column(part: str) -> str:
    """Return the column of part_shap that holds a part's SHAP values."""
    return f"{part}_shap"


def observed_parts(keys: Collection[str]) -> list[str]:
    """Return the parts that can be compared with real claims, given the `portfolio` keys that are set."""
    return [part for part in PARTS if set(KINDS[part].claims_keys) <= set(keys)]
