"""One step towards factors at which every level's total equals the model's. It needs no Spark.

Those are Bailey's marginal totals, and the equations of a Poisson GLM on the model's prices. So a pass over
the book that adds up X'WX gives Newton's step, whatever the number of policies.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import isotonic_regression

from mshap_spark.arrays import Array, Matrix, Vector

_RIDGE = 1e-7  # Where two factors mark the same policies, it keeps their split as it was.
_MOST_SWEEPS = 2_000
_SMALL_STEP = 0.3


class Chain(NamedTuple):
    """Levels whose factors may only rise, or only fall."""

    places: Array
    is_increasing: bool

    def nearest(self, logs: Vector, weights: Vector) -> Vector:
        return isotonic_regression(logs, weights=weights, increasing=self.is_increasing).x


def newton_step(gram: Matrix, wanted: Vector, logs: Vector, free: Array, chains: Sequence[Chain]) -> Vector:
    """Return the change in each log factor. Only the `free` levels and the chains' move.

    `gram` is X'WX, with the table's prices in W, so its diagonal has the table's totals. `wanted` has the
    model's.
    """
    totals = np.diag(gram)
    gaps, step, scale = wanted - totals, np.zeros(len(logs)), np.sqrt(totals[free])
    scaled = gram[np.ix_(free, free)] / np.outer(scale, scale)
    solver = cho_factor(scaled + _RIDGE * np.eye(len(free)))
    across, rows = gram[free], [gram[chain.places] for chain in chains]
    # Given the chains, the free levels have an exact solution. Given the rest, so has each chain.
    for _ in range(_MOST_SWEEPS):
        before, step[free] = step.copy(), 0
        step[free] = cho_solve(solver, (gaps[free] - across @ step) / scale) / scale
        for chain, own in zip(chains, rows, strict=True):
            places = chain.places
            unbound = logs[places] + step[places] + (gaps[places] - own @ step) / totals[places]
            step[places] = chain.nearest(unbound, totals[places]) - logs[places]
        if not chains or np.abs(step - before).max() < 1e-9:
            break
    size = np.abs(step).max()
    return step if size < _SMALL_STEP else step * np.log1p(size) / size  # A long step would overshoot.
