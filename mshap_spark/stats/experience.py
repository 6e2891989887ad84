"""Actual against expected: a book's claims beside the models' prices."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mshap_spark.arrays import Vector
from mshap_spark.parts import (
    FREQUENCY,
    PARTS,
    PREMIUM,
    RATED_PARTS,
    SEVERITY,
    parts_of,
    premium_of,
    rated_parts,
)
from mshap_spark.stats.outcomes import NUMPY, outcome_of

CLAIMS = "exposure", "claim_count", "claim_amount"  # With the prices, what `experience_sums` reads.


class Experience(NamedTuple):
    """Sums over the policies whose outcome is known, then counts of policies. All zero if none is known."""

    actual: float
    expected: float
    variance: float  # Of the actual.
    n_claimants: float = 0
    n_claim_free: float = 0
    n_estimated: float = 0  # Of the claimants.
    n_unknown: float = 0
    n_unknown_paid: float = 0  # Those of them that have a positive amount.
    n_unknown_claimed: float = 0  # Those of them that have a positive count.

    @classmethod
    def of(cls, sums: Vector) -> "Experience":
        """Build it from one part's `experience_sums`, added up over the book."""
        return cls(*(sums[:-1] * (sums[-1] > 0)).tolist())


def experience_sums(columns: Mapping[str, Vector]) -> dict[str, Vector]:
    """Return a batch's sums for each part, named so that they can join a pass's other totals.

    `columns` has CLAIMS, and the prices of the parts or of the premium. NaN is an unknown count or amount.
    """
    parts = [part for part in PARTS if part in columns] or [PREMIUM]
    severity = columns.get(SEVERITY, np.full(len(columns["exposure"]), np.nan))
    exposure, count, amount = columns["exposure"], columns["claim_count"], columns["claim_amount"]
    sums = {}
    for part in rated_parts(parts):
        price = premium_of(columns[each] for each in parts_of(part, parts))
        known, total, weight, estimated = outcome_of(part, exposure, count, amount, severity, NUMPY)
        variance, recorded = (total, count) if part == FREQUENCY else (total**2, amount)
        terms = total, weight * price, variance, total > 0, total == 0, estimated
        unknown = (~known).sum(), (~known & (amount > 0)).sum(), (~known & (count > 0)).sum()
        n_recorded = (known & ~np.isnan(recorded)).sum()
        sums[f"claims {part}"] = np.array(
            [*(each[known].sum() for each in terms), *unknown, n_recorded], float
        )
    return sums


def experience_in(sums: Mapping[str, Vector]) -> dict[str, Experience]:
    """Return each part's `Experience`, from totals that include `experience_sums`."""
    return {part: Experience.of(sums[f"claims {part}"]) for part in RATED_PARTS if f"claims {part}" in sums}


def ratios(experience: Mapping[str, Experience]) -> dict[str, float]:
    """Return actual / expected for each part where anything is expected."""
    return {part: each.actual / each.expected for part, each in experience.items() if each.expected > 0}
