"""Keep a forest's splits, and fit its leaves to new targets by backfitting."""

import numpy as np

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.trees.forest import Forest
from mshap_spark.trees.jit import kernel
from mshap_spark.trees.prediction import Predictor

_SWEEPS = 8
_PRIOR = 1.0  # The weight of an imagined row in each leaf, which holds back a leaf that has few real ones.


def refitted(forest: Forest, columns: Matrix, targets: Matrix, weights: Vector, step: float) -> list[Forest]:
    """Return a forest for each of the (k, n) targets, by weighted least squares with no intercept.

    A tree may have up to 256 leaves. A `step` below 1 spreads the fit over the trees, as in boosting.
    """
    leaves = Predictor(forest).leaves(columns)
    bounds = np.append(forest.roots + np.arange(len(forest.roots)), len(forest.leaf_value))
    values = np.zeros((len(targets), len(forest.leaf_value)))
    for own, residuals in zip(values, targets.copy(), strict=True):
        for _ in range(_SWEEPS):
            _sweep(leaves, bounds, weights, residuals, own, step)
    return [forest._replace(leaf_value=own, intercept=0.0, expected_value=np.nan) for own in values]


@kernel
def _sweep(
    leaves: Array, bounds: Array, weights: Vector, residuals: Vector, values: Vector, step: float
) -> None:
    """Move each tree's leaves in turn a step towards their rows' mean residual."""
    for tree in range(len(leaves)):
        at, sums, sizes = leaves[tree], np.zeros(256), np.zeros(256)
        for r in range(len(at)):
            sums[at[r]] += weights[r] * residuals[r]
            sizes[at[r]] += weights[r]
        moves = step * sums / (sizes + _PRIOR)
        values[bounds[tree] : bounds[tree + 1]] += moves[: bounds[tree + 1] - bounds[tree]]
        for r in range(len(at)):
            residuals[r] -= moves[at[r]]
