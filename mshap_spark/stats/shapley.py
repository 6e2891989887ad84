"""Shapley values from their definition: exactly, or from sampled orders."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from mshap_spark.arrays import Array, Matrix, Vector

_CELLS_AT_ONCE = 20_000_000  # Of members, a byte each.


def exact_shapley(worth: Array) -> Array:
    """Return p Shapley values from the worth of all 2ᵖ coalitions. Bit j of an index means j is a member.

    Given a row for each of several games, it returns a row for each.
    """
    p, coalitions = worth.shape[-1].bit_length() - 1, np.arange(worth.shape[-1])
    has = coalitions[:, None] >> np.arange(p) & 1
    chance = np.array([1 / (p * math.comb(p - 1, size)) for size in range(p)])
    without = [coalitions[has[:, j] == 0] for j in range(p)]
    values = [(worth[..., s | 1 << j] - worth[..., s]) @ chance[has[s].sum(1)] for j, s in enumerate(without)]
    return np.array(values).T


def sampled_shapley(
    prices: Callable[[Array, Array], Matrix], weights: Vector, p: int, n_orders: int, rng: np.random.Generator
) -> tuple[Vector, Vector]:
    """Estimate p Shapley values that add up exactly, and their standard errors.

    `prices` takes the indexes of m background rows and an (m, c, p) mask of members, and prices those
    hybrids. Each row has its own random orders, so the rows' variances add.
    """
    values, variances, size = np.zeros(p), np.zeros(p), max(_CELLS_AT_ONCE // p**2, 1)
    for start in range(0, len(weights), size):
        rows = np.arange(start, min(start + size, len(weights)))
        mean, variance = mean_of_draws(
            partial(_both_ways, partial(prices, rows), len(rows), p, rng), n_orders
        )
        values += weights[rows] @ mean
        variances += weights[rows] ** 2 @ variance
    return values, np.sqrt(variances)


def mean_of_draws(draw: Callable[[], Matrix], n_draws: int) -> tuple[Matrix, Matrix]:
    """Return the mean of the draws and that mean's variance, by Welford's method."""
    mean = draw()
    squares = np.zeros_like(mean)
    for n in range(2, n_draws + 1):
        gap = draw() - mean
        mean += gap / n
        squares += gap**2 * (n - 1) / n
    return mean, squares / (n_draws * (n_draws - 1))


def random_places(m: int, p: int, rng: np.random.Generator) -> Array:
    return rng.permuted(np.tile(np.arange(p), (m, 1)), axis=1)


def _both_ways(prices: Callable[[Array], Matrix], m: int, p: int, rng: np.random.Generator) -> Matrix:
    """Average a random order and its reverse for each of m rows. That is exact up to two-way interactions."""
    place = random_places(m, p, rng)
    joined = place[:, None, :] < np.arange(p + 1)[:, None]
    forward, backward = np.diff(prices(joined)), -np.diff(prices(~joined))
    return np.take_along_axis(forward + backward, place, axis=1) / 2
