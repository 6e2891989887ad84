"""Smooth curves through binned contributions. x is strictly rising, and y is each bin's weighted mean."""

import numpy as np
from scipy.optimize import isotonic_regression

from mshap_spark.arrays import Vector

_FEWEST_NEIGHBOURS = 4  # The furthest has no weight, and a line through two points smooths nothing.


def smooth(x: Vector, y: Vector, weights: Vector, smoother: str, span: float) -> tuple[str, Vector]:
    """Return the smoother's name and the smoothed values at x.

    `isotonic` tries both directions, and is named for the one that fits better.
    """
    if smoother == "loess":
        return smoother, loess(x, y, weights, span)
    fits = {
        name: isotonic_regression(y, weights=weights, increasing=name == "increasing").x
        for name in (("increasing", "decreasing") if smoother == "isotonic" else (smoother,))
    }
    return min(fits.items(), key=lambda fit: weights @ (y - fit[1]) ** 2)


def loess(x: Vector, y: Vector, weights: Vector, span: float) -> Vector:
    """Cleveland's local line with tricube weights, over the nearest bins that hold `span` of the weight."""
    return np.array([_local_line(x - point, y, weights, span) for point in x])


def _local_line(offsets: Vector, y: Vector, weights: Vector, span: float) -> float:
    distances = np.abs(offsets)
    order = np.argsort(distances, kind="stable")
    reach = int(np.searchsorted(np.cumsum(weights[order]), span * weights.sum() * (1 - 1e-12)))
    radius = distances[order[min(max(reach, _FEWEST_NEIGHBOURS - 1), len(order) - 1)]]
    scaled = offsets / (radius or 1)
    local = weights * (1 - np.abs(scaled).clip(max=1) ** 3) ** 3
    centre, level = np.average(scaled, weights=local), np.average(y, weights=local)
    spread = local @ (scaled - centre) ** 2
    slope = local @ ((scaled - centre) * (y - level)) / spread if spread > 0 else 0.0
    near = y[local > 0]  # Clip to these: at the end of a long tail, a line would overshoot the model.
    return float(np.clip(level - slope * centre, near.min(), near.max()))
