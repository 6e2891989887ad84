"""Convert libraries' float32 thresholds to the forest's own test, which is float64 x ≤ threshold."""

import numpy as np

from mshap_spark.arrays import Array, Vector

_DOWN, _UP = np.float32(-np.inf), np.float32(np.inf)


def float32_at_most(limits: Array) -> Vector:
    """Return the largest float64 x for which float32(x) ≤ limit."""
    with np.errstate(over="ignore", invalid="ignore"):
        nearest = np.asarray(limits).astype(np.float32)
        below = np.where(nearest > limits, np.nextafter(nearest, _DOWN), nearest)
        halfway = (below.astype(np.float64) + np.nextafter(below, _UP)) / 2
        # A tie rounds to the even neighbour, which is the upper one half of the time.
        return np.where(halfway.astype(np.float32) > below, np.nextafter(halfway, -np.inf), halfway)


def float32_below(limits: Array) -> Vector:
    """Return the largest float64 x for which float32(x) < float32(limit)."""
    with np.errstate(over="ignore"):
        return float32_at_most(np.nextafter(np.asarray(limits).astype(np.float32), _DOWN))
