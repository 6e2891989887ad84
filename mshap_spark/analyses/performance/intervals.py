"""95% intervals: a grouped jackknife for the metrics, and a gamma interval for a total of claims."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, ndtri, stdtrit

from mshap_spark.arrays import Matrix, Vector

N_GROUPS = 100
TAIL = 0.025
Z = float(ndtri(1 - TAIL))


def leaving_out(by_group: Matrix) -> Matrix:
    """Return the total over the first axis, and then the total without each group in turn."""
    whole = by_group.sum(axis=0, keepdims=True)
    return np.concatenate([whole, whole - by_group])


class Estimate(NamedTuple):
    """A figure, and how far it moves when each random group of policies is left out.

    Two models' estimates share their groups, so the interval of their difference is a paired one.
    """

    value: float
    moves: Vector

    @classmethod
    def of(cls, values: Vector, exact: float | None = None) -> "Estimate":
        """`values` has the figure for each row of `leaving_out`. `exact` replaces a rough first one."""
        return cls(float(values[0] if exact is None else exact), values[1:] - values[0])

    def less(self, other: "Estimate") -> "Estimate":
        return Estimate(self.value - other.value, self.moves - other.moves)

    @property
    def interval(self) -> tuple[float, float]:
        """Student's interval, stretched on the side to which large claims skew the figure."""
        n = len(self.moves)
        if n < 2 or not np.isfinite([self.value, *self.moves]).all():
            return np.nan, np.nan
        pulls = self.moves.mean() - self.moves
        if not (squares := pulls @ pulls):
            return self.value, self.value
        error, ends = np.sqrt(squares * (n - 1) / n), stdtrit(n - 1, [1 - TAIL, TAIL])
        skewed = _unskewed(ends, ((pulls / np.sqrt(squares)) ** 3).sum())
        lower, upper = self.value - error * np.where(np.abs(skewed) > np.abs(ends), skewed, ends)
        return float(lower), float(upper)


def _unskewed(quantiles: Vector, skewness: float) -> Vector:
    """Invert the cubic of Hall, "On the Removal of Skewness by Transformation"."""
    a = skewness / 3
    return (np.cbrt(1 + 3 * a * (quantiles - a / 2)) - 1) / a if abs(a) > 1e-8 else quantiles


def total_interval(actual: Vector, variance: Vector, step: Vector) -> tuple[Vector, Vector]:
    """Return an interval for the mean of a total of claims. `step` is the size of one more claim.

    It follows Fay and Feuer, "Confidence Intervals for Directly Standardized Rates". For a Poisson count it
    is the exact interval, and a total of zero still gets an upper end.
    """

    def quantile(mean: Vector, spread: Vector, share: float) -> Vector:
        with np.errstate(all="ignore"):
            return np.where(mean * spread > 0, gammaincinv(mean**2 / spread, share) * spread / mean, mean)

    lower, upper = quantile(actual, variance, TAIL), quantile(actual + step, variance + step**2, 1 - TAIL)
    margin = Z * np.sqrt(variance)  # Recoveries can make a total negative, which no gamma is.
    return np.where(actual < 0, actual - margin, lower), np.where(actual < 0, actual + margin + step, upper)
