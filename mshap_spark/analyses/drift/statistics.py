"""The statistics that compare two runs."""

from collections.abc import Mapping

import numpy as np
from scipy.special import chdtri, ndtr

from mshap_spark.arrays import Array, Vector

STEP = 0.005  # A histogram's bin width, on the log scale or as a share of the mean price.

_BLUR = 0.05
_RANGE = 50  # Values past this share a bin, so the number of bins is bounded.
_LEAST_SHARE = 1e-4  # An empty bin would make PSI infinite.
_CHANCE = 1e-3


def psi(before: Vector, now: Vector) -> float:
    """The population stability index of two sets of counts over the same bins."""
    old, new = (np.maximum(counts / counts.sum(), _LEAST_SHARE) for counts in (before, now))
    return float((new - old) @ np.log(new / old))


def psi_by_chance(before: Vector, now: Vector) -> float:
    """Return the PSI that two samples of one population exceed once in a thousand times: a scaled χ²."""
    freedom = np.count_nonzero(before + now) - 1
    return float(chdtri(freedom, _CHANCE) * (1 / before.sum() + 1 / now.sum())) if freedom else 0.0


def histogram(values: Vector) -> tuple[Array, Array]:
    """Return the occupied bins and their counts. The bins are fixed, so batches can be added up."""
    return np.unique(np.rint(values.clip(-_RANGE, _RANGE) / STEP).astype(np.int64), return_counts=True)


def in_deciles(before: tuple[Array, Vector], now: tuple[Array, Vector]) -> tuple[Vector, Vector]:
    """Regroup two histograms into the deciles of the first, after smoothing both by 5% of the price.

    Many policies share one contribution. Without smoothing, a refit that changed it slightly could move
    them all into the next decile, and look like drift.
    """
    bins, counts = before
    grid = np.unique(np.add.outer(bins, np.arange(-30, 31, 2)))
    grid = grid[np.unique(np.linspace(0, len(grid) - 1, 1_000).astype(int))]
    below = _blurred_below(grid, bins, counts) / counts.sum()
    edges = np.interp(np.arange(1, 10) / 10, below, grid)
    old, new = (
        np.diff([0, *_blurred_below(edges, *each), each[1].sum()]).clip(min=0) for each in (before, now)
    )
    return old, new


def _blurred_below(edges: Array, bins: Array, counts: Vector) -> Vector:
    return np.array([ndtr((edge - bins) * STEP / _BLUR) @ counts for edge in edges])


def ndcg(before: Mapping[str, float], now: Mapping[str, float]) -> float:
    """Score the current ranking by the earlier importances: 1 if unchanged. A dropped feature ranks last."""
    ranking = sorted({*before, *now}, key=lambda name: (-now.get(name, -1), -before.get(name, 0), name))
    gains = np.array([before.get(name, 0.0) for name in ranking])
    discounts = 1 / np.log2(np.arange(len(gains)) + 2)
    ideal = np.sort(gains)[::-1] @ discounts
    return float(gains @ discounts / ideal) if ideal else 1.0


def rate_change(before: Vector, now: Vector, shares: Vector) -> float:
    """Return the change in the log of the mean price from new relativities, at a fixed base rate.

    `shares` are the levels' shares of that price. A level needs a relativity on both sides to count.
    """
    known = (before > 0) & (now > 0)
    return float(shares[known] @ np.log(now[known] / before[known]))


def log_mean(a: float, b: float) -> float:
    """Return the logarithmic mean L, where b − a = L · log(b / a). It turns a log change into currency."""
    if min(a, b) <= 0 or abs(b - a) <= 1e-9 * abs(a):
        return (a + b) / 2
    return float((b - a) / np.log(b / a))
