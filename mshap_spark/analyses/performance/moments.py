"""Actual against expected for groups of policies, and how much of each gap chance could explain."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtri

from mshap_spark.analyses.performance.intervals import TAIL, Z, total_interval
from mshap_spark.arrays import Array, Matrix, Vector


class Moments(NamedTuple):
    """Sums over each group's policies. y is a policy's actual total, and e its expected one."""

    n: Vector
    weight: Vector
    actual: Vector
    expected: Vector
    yy: Vector
    ye: Vector
    ee: Vector

    @classmethod
    def of(cls, weight: Vector, actual: Vector, price: Vector) -> "Moments":
        """Return each policy as a group of its own."""
        e = weight * price
        return cls(np.ones(len(e)), weight, actual, e, actual * actual, actual * e, e * e)

    def squared_gaps(self, ratio: float | Vector) -> Vector:
        """Return Σ(y − ratio × e)²."""
        return np.maximum(self.yy - 2 * ratio * self.ye + ratio**2 * self.ee, 0)


class Groups:
    """Groups that together hold every judged policy once, such as the levels of one feature."""

    def __init__(self, sums: Matrix, power: float, design_effect: float = 1.0) -> None:
        self.sums = own = Moments(*sums)
        self._design_effect = design_effect
        self.ratio = float(np.nan_to_num(_over(own.actual.sum(), own.expected.sum())))  # The book's.
        # The book's variance, shared out as the Tweedie family would. A group that happened to have no
        # large claim would otherwise seem to be measured closely.
        shares = own.weight * np.abs(np.nan_to_num(_over(own.expected, own.weight))) ** power
        self.pooled = self._squares(self.ratio).sum() * np.nan_to_num(_over(shares, shares.sum()))

    @property
    def interval(self) -> tuple[Vector, Vector]:
        """For each group's actual total."""
        own = self.sums
        step = np.abs(np.nan_to_num(_over(self.pooled, self.ratio * own.expected)))
        seen = self._squares(np.nan_to_num(_over(own.actual, own.expected)))
        return total_interval(own.actual, np.maximum(seen, step * np.abs(own.actual)), step)

    @property
    def variance(self) -> Vector:
        """Of each actual total. With its own squares, one large claim cannot flag a group."""
        return np.maximum(self._squares(self.ratio), self.pooled)

    @property
    def against_book(self) -> Vector:
        """Each gap in standard errors, once the prices are scaled to the book's claims."""
        own, variance = self.sums, self.variance
        share = _over(own.expected, own.expected.sum())
        spread = (1 - share) ** 2 * variance + share**2 * (variance.sum() - variance)
        return _over(own.actual - self.ratio * own.expected, np.sqrt(spread))

    def flags(self, n_tests: int, as_priced: bool) -> Array:
        """Mark the gaps beyond chance, by Bonferroni's rule. A gap that the whole book shares is left out."""
        limit = ndtri(1 - TAIL / max(n_tests, 1))
        is_far = np.abs(self.sums.actual - self.sums.expected) > limit * np.sqrt(self.variance)
        return (np.abs(self.against_book) > limit) & (is_far | (not as_priced))

    @property
    def running_shares(self) -> tuple[Vector, Vector, Vector]:
        """The share of the actual total up to the end of each group, and the ends of its interval."""
        actual = self.sums.actual.cumsum()
        variances = np.cumsum([self._squares(self.ratio), self.pooled], axis=1)
        below, above = variances.max(axis=0), (variances[:, -1:] - variances).max(axis=0)
        shares = actual / actual[-1]
        error = np.sqrt((1 - shares) ** 2 * below + shares**2 * above) / actual[-1]
        margin = Z * _over(error, shares * (1 - shares))
        return shares, expit(logit(shares) - margin), expit(logit(shares) + margin)

    def _squares(self, ratio: float | Vector) -> Vector:
        return self._design_effect * self.sums.squared_gaps(ratio)


def _over(top: Vector, bottom: Vector) -> Vector:
    """Divide, with NaN where the bottom is zero."""
    return top / np.where(bottom == 0, np.nan, bottom)
