"""Predict with a forest. Small trees test a block of rows at every split; large ones walk row by row."""

import numpy as np

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.trees.forest import Forest
from mshap_spark.trees.hybrids import predict
from mshap_spark.trees.jit import kernel, step
from mshap_spark.trees.planes import BLOCK, Encoding, decide, encode_splits, goes_left, planes_of

_MOST_LEAVES = 256  # Of a tree, so that a leaf's number is a byte.
_MOST_SPLITS = 1_000_000
_FEWEST_ROWS = 64


class Predictor:
    """Both ways add the same leaves in the same order, so a margin does not depend on its batch."""

    def __init__(self, forest: Forest) -> None:
        n_splits = len(forest.feature)
        self.forest, self._encoding = forest, None
        if n_splits <= _MOST_SPLITS and (np.diff(forest.roots, append=n_splits) < _MOST_LEAVES).all():
            self._encoding = encode_splits(forest, np.arange(n_splits))

    @property
    def is_quick(self) -> bool:
        """Whether it is about ten times as fast as a walk. A few hybrids are then best predicted in full."""
        return self._encoding is not None

    def margins(self, columns: Matrix) -> Vector:
        """Return the (n,) margins of (p, n) columns."""
        if self._encoding is None or columns.shape[1] < _FEWEST_ROWS:
            return predict(self.forest, columns)
        margins = np.full(columns.shape[1], self.forest.intercept)
        for start in range(0, len(margins), BLOCK):
            planes = planes_of(self._encoding, columns[:, start : start + BLOCK])
            _add_trees(self.forest, self._encoding, planes, margins[start : start + BLOCK])
        return margins

    def leaves(self, columns: Matrix) -> Array:
        """Return (tree, n) leaves, each counted from its tree's first. The predictor must be quick."""
        assert self._encoding is not None
        leaves = np.empty((len(self.forest.roots), columns.shape[1]), np.uint8)
        for start in range(0, columns.shape[1], BLOCK):
            planes = planes_of(self._encoding, columns[:, start : start + BLOCK])
            _find_leaves(self.forest, self._encoding, planes, start, leaves)
        return leaves


@kernel
def _add_trees(forest: Forest, encoding: Encoding, planes: Array, margins: Vector) -> None:
    at = np.empty(planes.shape[1], np.uint8)
    for tree in range(len(forest.roots)):
        values = forest.leaf_value[_descend(forest, encoding, tree, planes, at) :]
        for r in range(len(margins)):
            margins[r] += values[at[r]]


@kernel
def _find_leaves(forest: Forest, encoding: Encoding, planes: Array, start: int, leaves: Array) -> None:
    at = np.empty(planes.shape[1], np.uint8)
    for tree in range(len(forest.roots)):
        _descend(forest, encoding, tree, planes, at)
        own = leaves[tree, start : start + BLOCK]
        for r in range(len(own)):
            own[r] = at[r]


@step
def _descend(forest: Forest, encoding: Encoding, tree: int, planes: Array, at: Array) -> int:
    """Set each row's leaf, counted from the tree's first, and return that first one.

    A tree's splits come parents first, and its leaves from left to right. `at` is the leftmost leaf below
    the node that a row has reached. So only a turn to the right changes it.
    """
    root = forest.roots[tree]
    end = forest.roots[tree + 1] if tree + 1 < len(forest.roots) else len(forest.feature)
    first = _leftmost(forest, root)
    at[:] = 0
    for split in range(root, end):
        here, right = _leftmost(forest, split), _leftmost(forest, forest.children[split, 1])
        _turn(encoding, split, planes, np.uint8(here - first), np.uint8(right - first), at)
    return first


@step
def _leftmost(forest: Forest, node: int) -> int:
    while node >= 0:
        node = forest.children[node, 0]
    return ~node


@step
def _turn(encoding: Encoding, split: int, planes: Array, here: np.uint8, right: np.uint8, at: Array) -> None:
    plane, mask, floor = decide(encoding, split, planes)
    for r in range(len(at)):
        at[r] = right if (at[r] == here) & (not goes_left(plane[r], mask, floor)) else at[r]
