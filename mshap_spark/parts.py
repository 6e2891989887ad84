"""The parts of a premium: the models whose prices multiply to give it.

Code loops over the parts. What depends on there being two is mSHAP's formula, the calibration of fair prices,
and the released tables' columns.
"""

from collections.abc import Collection, Iterable
from functools import reduce
from operator import mul
from typing import Any

PARTS = ("frequency", "severity")
PREMIUM = "premium"
RATED_PARTS = (*PARTS, PREMIUM)  # What a table's `part` column can hold.


def parts_of(rated: str) -> tuple[str, ...]:
    """Return the parts behind one of RATED_PARTS: all of them for the premium."""
    return PARTS if rated == PREMIUM else (rated,)


def premium_of(prices: Iterable[Any]) -> Any:
    """Multiply the parts' prices, which may be numbers, arrays or Spark columns."""
    return reduce(mul, prices)


def shap_column(part: str) -> str:
    """Return the column of part_shap that holds a part's SHAP values."""
    return f"{part}_shap"


def observed_parts(keys: Collection[str]) -> list[str]:
    """Return the parts that can be compared with real claims, given the `portfolio` keys that are set."""
    needs = {"frequency": {"claim_count"}, "severity": {"claim_count", "claim_amount"}}
    return [part for part in PARTS if needs[part] <= set(keys)]
