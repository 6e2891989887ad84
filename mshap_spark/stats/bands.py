"""Choosing round edges for the bands of a numeric feature."""

import math
from decimal import ROUND_FLOOR, Decimal
from itertools import count, pairwise

import numpy as np

from mshap_spark.arrays import Array, Vector
from mshap_spark.stats.binning import as_typed

_MOST_BANDS = 10
_FEWEST_ROWS = 30  # Of the sample, in a band.
# Risk moves fastest at the ends of a scale, so a large book gets a narrow band at each.
_TAIL, _ROWS_FOR_TAILS = 0.02, 10_000
_LEEWAY = 0.4  # How far an edge may stray towards the next quantile to be round.


def automatic_edges(values: Vector, weights: Vector) -> Vector:
    """Return the inner edges of bands with about equal weight. Bands are closed on the left.

    `values` is a sample with no NaN.
    """
    distinct, inverse, rows = np.unique(values, return_inverse=True, return_counts=True)
    if len(distinct) < 2:
        return np.zeros(0)
    n_bands = int(np.clip(len(values) // 100, 2, _MOST_BANDS))
    shares = np.bincount(inverse, weights) / weights.sum()
    edges = _near_quantiles(distinct, shares, _probabilities(n_bands, len(values)))
    # A very common value, such as zero or the top discount, gets a band of its own.
    for j in np.flatnonzero(shares[:-1] >= max(1.5 / n_bands, 0.2)):
        edges.append(edge_between(distinct[j], distinct[j + 1]))
    return _without_thin_bands(np.unique(edges), distinct, rows)


def quantile_edges(values: Vector, most: int, is_float32: bool) -> list[float]:
    """Return up to `most` round edges between evenly spaced quantiles, as candidate splits for a tree."""
    cuts = np.unique(np.quantile(values, np.linspace(0, 1, most + 1), method="inverted_cdf"))
    return [edge_between(low, high) for low, high in pairwise(as_typed(cuts, is_float32))]


def edge_between(low: float, high: float) -> float:
    """Return the roundest edge that puts `low` in one band and `high` in the next."""
    return roundest(low, high, high)


def roundest(above: float, at_most: float, near: float) -> float:
    """Return the number in (above, at_most] with the fewest digits. Ties go to the one closest to `near`."""
    if above < 0 <= at_most:
        return 0.0
    low, high, target = (Decimal(repr(float(number))) for number in (above, at_most, near))
    steps = (
        Decimal(digit).scaleb(power)
        for power in count(math.ceil(math.log10(max(abs(above), abs(at_most)))), -1)
        for digit in (5, 1)
    )
    step = next(step for step in steps if _floor(high, step) > low)
    nearest = _floor(target + step / 2, step)
    return float(min(max(nearest, _floor(low, step) + step), _floor(high, step)))


def _floor(number: Decimal, step: Decimal) -> Decimal:
    return (number / step).to_integral_value(ROUND_FLOOR) * step


def _probabilities(n_bands: int, n_rows: int) -> Vector:
    inner = np.arange(1, n_bands) / n_bands
    return np.array([_TAIL, *inner, 1 - _TAIL]) if n_rows >= _ROWS_FOR_TAILS else inner


def _near_quantiles(distinct: Vector, shares: Vector, probabilities: Vector) -> list[float]:
    gaps = np.diff([0, *probabilities, 1])
    leeway = _LEEWAY * np.minimum(gaps[:-1], gaps[1:])
    # Rounded, so that the last bit of a sum cannot move an edge.
    cumulative = np.cumsum(shares).round(12)
    lows, middles, highs = (
        np.searchsorted(cumulative, (probabilities + side * leeway).round(12), "right").clip(
            max=len(shares) - 1
        )
        for side in (-1, 0, 1)
    )
    return [
        roundest(distinct[max(low - 1, 0)], distinct[high], distinct[middle])
        for low, middle, high in zip(lows, middles, highs, strict=True)
        if high > 0
    ]


def _without_thin_bands(edges: Vector, distinct: Vector, rows: Array) -> Vector:
    below = np.append(0, np.cumsum(rows))[np.searchsorted(distinct, edges)]
    fewest = min(_FEWEST_ROWS, max(rows.sum() // 4, 1))
    kept, done = [], 0
    for edge, n_rows in zip(edges, below, strict=True):
        if min(n_rows - done, rows.sum() - n_rows) >= fewest:
            kept.append(edge)
            done = n_rows
    return np.array(kept)
