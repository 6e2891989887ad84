"""The one definition of a known outcome, for everything that compares a price with the claims.

It is written once, for NumPy's arrays and Spark's columns alike.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Engine(NamedTuple):
    """The two operations that NumPy and Spark spell differently."""

    has: Callable[[Any], Any]  # Whether a value is not missing.
    where: Callable[[Any, Any, Any], Any]


NUMPY = Engine(lambda values: ~np.isnan(values), np.where)


class Outcome(NamedTuple):
    """What a part is judged on: its price stands for total / weight."""

    is_known: Any
    total: Any  # Claims, or their cost.
    weight: Any  # Years, or claims.
    is_estimated: Any  # Known to be a claim, but costed at the model's severity.

    @property
    def has_rate(self) -> Any:
        """Whether total / weight can be scored or fitted.

        A claim on a row with no exposure counts in a total, but has no rate.
        """
        return self.is_known & (self.weight > 0)


def outcome_of(part: str, years: Any, count: Any, amount: Any, severity: Any, engine: Engine) -> Outcome:
    """Return each policy's outcome for the frequency, the severity or the premium.

    For the premium, a claim with no amount is costed at the model's severity. Leaving it out would drop
    claimants but keep all the claim-free. With a count of 0, a missing amount is a cost of 0. Where there
    is no severity model, `severity` is missing, and such a claim's cost is unknown.
    """
    has, where = engine
    never = has(years) & ~has(years)
    if part == "frequency":
        return Outcome(has(count), count, years, never)
    if part == "severity":
        return Outcome((count > 0) & (amount > 0), amount, count, never)
    cost = where(has(amount), amount, where(count == 0, count, count * severity))
    return Outcome(has(cost), cost, years, ~has(amount) & (count > 0) & has(severity))
