"""Predict with a forest as one row turns into another, a feature at a time."""

import numpy as np

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.trees.forest import Forest
from mshap_spark.trees.hybrids import side_taken
from mshap_spark.trees.jit import kernel, step

_BLOCK = 256


def predict_chains(forest: Forest, starts: Matrix, ends: Matrix, places: Array, n_steps: int) -> Matrix:
    """Return (n, n_steps + 1) margins for (p, n) columns. Step t uses `ends` where `places` is below t.

    The steps that reach a leaf form one unbroken range, so one walk of a tree serves all the steps. A feature
    that changes no path leaves the margin exactly the same.
    """
    changes = np.zeros((len(places), n_steps + 2))
    pending = np.empty((int(forest.depths.max(initial=0)) + 1, 3), np.int64)
    starts, ends = np.ascontiguousarray(starts.T), np.ascontiguousarray(ends.T)
    _add_trees(forest, starts, ends, np.ascontiguousarray(places, np.int64), pending, changes)
    return forest.intercept + np.cumsum(changes[:, :-1], axis=1)


@kernel
def _add_trees(
    forest: Forest, starts: Matrix, ends: Matrix, places: Array, pending: Array, changes: Matrix
) -> None:
    for first in range(0, len(changes), _BLOCK):
        for root in forest.roots:
            for r in range(first, min(first + _BLOCK, len(changes))):
                _add_tree(forest, root, starts[r], ends[r], places[r], pending, changes[r])


@step
def _add_tree(
    forest: Forest, root: int, start: Vector, end: Vector, place: Array, pending: Array, changes: Vector
) -> None:
    """Add one tree's leaves to `changes`. The steps from `low` up to `high` are at the current node."""
    node, low, high, n_pending = root, 0, len(changes) - 1, 0
    while True:
        while node >= 0:
            j = forest.feature[node]
            before = side_taken(forest, node, start[j])
            after = side_taken(forest, node, end[j])
            turn = place[j] + 1
            parts = (before != after) & (low < turn) & (turn < high)
            later = pending[n_pending]  # Always written: a branch here would often be mispredicted.
            later[0], later[1], later[2] = forest.children[node, after], turn, high
            n_pending, high = n_pending + parts, turn if parts else high
            node = forest.children[node, after if turn <= low else before]
        changes[low] += forest.leaf_value[~node]
        changes[high] -= forest.leaf_value[~node]
        if not n_pending:
            return
        n_pending -= 1
        node, low, high = pending[n_pending, 0], pending[n_pending, 1], pending[n_pending, 2]
