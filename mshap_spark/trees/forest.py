"""`Forest`: the flat arrays that every library's trees are converted to."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mshap_spark.arrays import Array, Vector
from mshap_spark.trees.jit import kernel


@dataclass(frozen=True)
class Tree:
    """One tree from a reader, as arrays by node with the root first. Unreachable nodes are ignored.

    A row goes left when x ≤ threshold or, at a node in `left_levels`, when x is one of those codes. NaN
    follows `missing_left`. A leaf has a negative `left`.
    """

    left: Array
    right: Array
    feature: Array
    threshold: Vector
    missing_left: Array
    cover: Vector
    value: Vector
    left_levels: Mapping[int, Sequence[int]] = field(default_factory=dict)


class Forest(NamedTuple):
    """A sum of trees, as arrays by split. A negative child c is the leaf ~c."""

    roots: Array
    depths: Array  # By tree.
    widths: Array  # By tree: the most distinct features on any path.
    feature: Array
    threshold: Vector
    missing_left: Array
    children: Array  # (splits, 2)
    left_share: Vector  # The share of the split's cover (training weight) that goes left.
    level_bounds: Array  # Split s owns level_bits[level_bounds[s]:level_bounds[s + 1]]; none if numeric.
    level_bits: Array
    leaf_value: Vector
    intercept: float  # Includes the trees that have no split.
    expected_value: float  # The intercept, plus each tree's mean by cover.


def build_forest(trees: Iterable[Tree], intercept: float = 0.0) -> Forest:
    """Join trees into one forest. A tree with no split only moves the intercept."""
    pieces = [_flatten(tree) for tree in trees] or [_flatten(_EMPTY_TREE)]
    n_splits = n_leaves = n_words = 0
    for piece in pieces:
        piece.roots[:] += n_splits
        piece.children[:] += np.where(piece.children < 0, -n_leaves, n_splits).astype(np.int32)
        piece.level_bounds[:] += n_words
        n_splits += len(piece.feature)
        n_leaves += len(piece.leaf_value)
        n_words += len(piece.level_bits)
    arrays = {name: np.concatenate([getattr(p, name) for p in pieces]) for name in Forest._fields[:-2]}
    arrays["level_bounds"] = np.append(arrays["level_bounds"], np.int32(n_words))
    return Forest(
        **arrays,
        intercept=float(intercept + sum(piece.intercept for piece in pieces)),
        expected_value=float(intercept + sum(piece.expected_value for piece in pieces)),
    )


def _flatten(tree: Tree) -> Forest:
    """Convert one tree to a forest. Its `level_bounds` lack the final bound, which `build_forest` adds."""
    left, right, feature = (np.array(a, np.int64) for a in (tree.left, tree.right, tree.feature))
    left_share = _left_shares(left, right, np.asarray(tree.cover, np.float64))
    nodes, reach, depth, width = _traverse(left, right, feature, left_share)
    is_leaf = left[nodes] < 0
    splits, leaves = nodes[~is_leaf], nodes[is_leaf]
    number = np.zeros(len(left), np.int32)
    number[splits], number[leaves] = np.arange(len(splits)), ~np.arange(len(leaves))
    leaf_value = np.asarray(tree.value, np.float64)[leaves]
    level_starts, level_bits = _pack_levels(splits, tree.left_levels)
    n_trees = min(len(splits), 1)
    return Forest(
        roots=np.zeros(n_trees, np.int32),
        depths=np.full(n_trees, depth, np.int32),
        widths=np.full(n_trees, width, np.int32),
        feature=feature[splits].astype(np.int32),
        threshold=np.asarray(tree.threshold, np.float64)[splits],
        missing_left=np.asarray(tree.missing_left, np.bool_)[splits],
        children=np.column_stack([number[left[splits]], number[right[splits]]]),
        left_share=left_share[splits],
        level_bounds=level_starts,
        level_bits=level_bits,
        leaf_value=leaf_value,
        intercept=0.0 if n_trees else float(leaf_value[0]),
        expected_value=float(reach[is_leaf] @ leaf_value),
    )


def _left_shares(left: Array, right: Array, cover: Vector) -> Vector:
    """Return the left child's share of both children's cover, so that shares sum to one. 0.5 if no cover."""
    on_left, on_right = cover[np.maximum(left, 0)], cover[np.maximum(right, 0)]
    total = on_left + on_right
    return np.divide(on_left, total, out=np.full(len(left), 0.5), where=total > 0)


def _pack_levels(splits: Array, left_levels: Mapping[int, Sequence[int]]) -> tuple[Array, Array]:
    """Pack the categorical splits' levels into bit sets. Return each split's first word, and the words."""
    sizes = np.zeros(len(splits), np.int32)
    words = [np.zeros(0, np.uint64)]
    for position in np.flatnonzero(np.isin(splits, list(left_levels))):
        codes = np.asarray(left_levels[splits[position]], np.int64)
        sizes[position] = codes.max(initial=0) // 64 + 1
        bits = np.zeros(64 * sizes[position], np.bool_)
        bits[codes] = True
        words.append(np.packbits(bits, bitorder="little").view("<u8"))
    return (np.cumsum(sizes) - sizes).astype(np.int32), np.concatenate(words)


def unpack_levels(words: Array) -> list[int]:
    """List the level codes whose bits are set in a little-endian bit set."""
    return np.flatnonzero(np.unpackbits(words.view(np.uint8), bitorder="little")).tolist()


@kernel
def _traverse(
    left: Array, right: Array, feature: Array, left_share: Vector
) -> tuple[Array, Vector, int, int]:
    """Return the nodes in depth-first order, the share of cover at each, and the tree's depth and width."""
    nodes, reach = np.empty(len(left), np.int64), np.empty(len(left))
    path = np.empty(len(left), np.int64)
    count = deepest = widest = 0
    pending = [(0, 0, 0, 1.0)]
    while pending:
        node, depth, width, share = pending.pop()
        nodes[count], reach[count] = node, share
        count += 1
        deepest, widest = max(deepest, depth), max(widest, width)
        if left[node] >= 0:
            is_new = True
            for above in range(depth):
                is_new &= path[above] != feature[node]
            path[depth] = feature[node]
            pending.append((right[node], depth + 1, width + is_new, share * (1 - left_share[node])))
            pending.append((left[node], depth + 1, width + is_new, share * left_share[node]))
    return nodes[:count], reach[:count], deepest, widest


_EMPTY_TREE = Tree(
    np.array([-1]), np.array([-1]), np.zeros(1), np.zeros(1), np.zeros(1), np.ones(1), np.zeros(1)
)
