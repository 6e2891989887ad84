"""The Lorenz curve and Gini from sums by narrow bins of a score, so that the book is never sorted.

The definitions are those of Goldburd, Khare, Tevet and Guller, "Generalized Linear Models for Insurance
Rating", chapter 7. Each score of a sample gets a bin of its own, and so does each gap between two of them.
"""

from typing import NamedTuple

import numpy as np

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.stats.binning import bins_of, tie_edges

_N_COARSE = 30


class Ranking(NamedTuple):
    knots: Vector  # The odd bins hold one score each, so their policies are tied.
    coarse: Array  # Each bin's place among a few dozen, which are enough for an interval.

    @classmethod
    def of(cls, sample: Vector) -> "Ranking":
        scores = np.sort(sample[np.isfinite(sample)])
        knots = tie_edges(scores) if len(scores) else scores
        below = np.append(0, np.searchsorted(scores, knots))
        # By weight, so that a large tie stands alone, and by value, so that the few claims do not.
        places = _N_COARSE * below // max(len(scores), 1) + _N_COARSE * np.arange(len(below)) // len(below)
        return cls(knots, np.unique(places, return_inverse=True)[1])

    def bins(self, scores: Vector) -> Array:
        return bins_of(scores, self.knots)


def gini(weight: Matrix, actual: Matrix) -> Vector:
    """Return 1 − 2 × the area under the Lorenz curve. The bins are on the last axis, lowest score first."""
    under = (weight * (2 * actual.cumsum(axis=-1) - actual)).sum(axis=-1)
    return 1 - under / (weight.sum(axis=-1) * actual.sum(axis=-1))


def gini_error(weight: Vector, actual: Vector) -> float:
    """Return the most that any order within the bins could move the Gini."""
    return float(weight[::2] @ np.abs(actual[::2]) / (weight.sum() * abs(actual.sum())))


def running_totals(sums: Matrix, weight: Vector, n_steps: int) -> Matrix:
    """Return the totals of (terms, bins) sums up to each of `n_steps` equal steps of weight, from zero.

    Tied policies are shared in proportion. Any other bin goes whole to the nearer side, so that every point
    is on the exact curve.
    """
    reached = np.append(0, weight.cumsum())
    cuts = reached[-1] * np.arange(1, n_steps) / n_steps
    at = np.searchsorted(reached, cuts, "right") - 1
    shares = (cuts - reached[at]) / weight[at]
    inner = sums.cumsum(axis=1)[:, at] - sums[:, at] * (1 - np.where(at % 2, shares, shares.round()))
    return np.column_stack([np.zeros(len(sums)), inner, sums.sum(axis=1)])
