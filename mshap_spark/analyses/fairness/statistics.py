"""Calibrating fair prices, and measuring how far contributions go with a protected column."""

import numpy as np

from mshap_spark.arrays import Array, Matrix, Vector

_NOISE = 1e-12  # A variance this far below the contributions' mean square is rounding.
_FEWEST_POLICIES = 100  # In a bin, so that one policy's own interactions barely move the bin's mean.


def calibration(totals: Vector, fair_totals: Vector) -> Vector:
    """Return the factors that bring the fair totals to the book's, with NaN where no positive one does.

    Each vector has the premium first, then its n parts. The premium's factor c is the ratio of its totals.
    A part's is its own ratio r, times the nth root of c / Πr, so that the parts' factors multiply to c.
    """
    with np.errstate(all="ignore"):
        ratios = totals / fair_totals
        c, *parts = np.where(np.isfinite(ratios) & (ratios > 0), ratios, np.nan)
    return np.append(c, np.multiply(parts, (c / np.prod(parts)) ** (1 / max(len(parts), 1))))


def association(weights: Vector, totals: Matrix, squares: Vector, n_effective: float) -> Vector:
    """Return Kelley's ε for each feature: its correlation ratio, less what the groups explain by chance.

    `weights` and the (groups, p) `totals` of the contributions are by group. `squares` is over the book.
    """
    present = weights > 0
    weights, totals, n_groups = weights[present], totals[present], present.sum()
    if not 1 < n_groups < n_effective:
        return np.zeros(len(squares))
    variation = squares - totals.sum(axis=0) ** 2 / weights.sum()
    within = squares - (totals**2 / weights[:, None]).sum(axis=0)
    varies = variation > _NOISE * squares.max()
    unexplained = np.divide(within, variation, out=np.ones(len(squares)), where=varies)
    return np.sqrt(np.clip(1 - unexplained * (n_effective - 1) / (n_effective - n_groups), 0, 1))


def split_levels(levels: Array, policies: Vector) -> Array:
    """Cut each level's ordered bins into runs that have enough policies. Return each bin's run."""
    left, runs, size = np.bincount(levels, policies), np.zeros(len(levels), np.int64), 0.0
    for j, level in enumerate(levels):
        if j and (level != levels[j - 1] or min(size, left[level]) >= _FEWEST_POLICIES):
            runs[j], size = 1, 0.0
        size += policies[j]
        left[level] -= policies[j]
    return np.cumsum(runs)
