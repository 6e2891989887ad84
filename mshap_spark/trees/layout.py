"""Group the leaves of a forest into lookup tables, which `tables.py` fills and reads.

A leaf's SHAP values depend on a row only through the tests on the leaf's path. So leaves with few tests
between them can share a table, with an entry for each pattern of outcomes.

The stem is the start that all of a table's paths share. There, all the tests on one feature take a single
bit, so a tree may be deep if its paths have few features. A table holds a few leaves of a typical tree, a
whole oblivious tree, or several trees of depth 2.
"""

from collections.abc import Collection, Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.trees.forest import Forest
from mshap_spark.trees.planes import Encoding, encode_splits

MOST_BITS = 8  # In one table, so that a pattern is a byte.

_MOST_SPLITS = 100_000  # More would not fit the budget, so they are not worth laying out.
_DEEPEST = 64
_NARROW = 2  # A leaf on at most this many features can often share a table with other trees' leaves.


class Layout(NamedTuple):
    """The structure of the tables without their entries, so it is small enough to send to the workers.

    A table has a slot for each of its features. Its entries are one pattern's slots, then the next one's.
    """

    trees: Array  # By tree of the forest: whether it is in the tables.
    encoding: Encoding  # Of the distinct tests.
    terms: Array  # (term, 3): a test, a side and a bit, which is set if the row goes the other way.
    term_bounds: Array  # Table t owns terms[term_bounds[t]:term_bounds[t + 1]].
    features: Array  # (table, slot), or -1.
    widths: Array  # By table: its number of slots.
    entry_bounds: Array  # As term_bounds.
    leaf_table: Array
    leaf_number: Array  # In the forest.
    leaf_value: Vector
    leaf_share: Matrix  # (leaf, slot): the share of cover that passes the path's tests on the feature.
    leaf_masks: Array  # (leaf, slot, side): the bits that the path needs clear, and set.


class _Step(NamedTuple):
    test: int  # The first split that makes the same test.
    feature: int
    side: int
    share: float


class _Leaf(NamedTuple):
    number: int
    path: tuple[_Step, ...]


class _Table:
    """Leaves whose paths agree on their first `stem` steps."""

    def __init__(self, leaf: _Leaf) -> None:
        self.leaves, self.stem, self.branch_tests = [leaf], len(leaf.path), set[int]()

    def take(self, leaf: _Leaf) -> bool:
        """Add the leaf if the table then needs at most MOST_BITS bits. Return whether it did."""
        first, stem = self.leaves[0].path, 0
        for own, other in zip(first[: self.stem], leaf.path, strict=False):
            if own.test != other.test or own.side != other.side:
                break
            stem += 1
        tests = self.branch_tests | {step.test for step in first[stem : self.stem] + leaf.path[stem:]}
        if fits := len(tests) + len({step.feature for step in first[:stem]}) <= MOST_BITS:
            self.stem, self.branch_tests = stem, tests
            self.leaves.append(leaf)
        return fits

    @cached_property
    def slots(self) -> dict[int, int]:
        """Each feature's slot. The stem's features come first, and their slots are also their bits."""
        features = dict.fromkeys(step.feature for leaf in self.leaves for step in leaf.path)
        return {feature: slot for slot, feature in enumerate(features)}

    @cached_property
    def bits(self) -> dict[int, int]:
        """The bit of each test after the stem."""
        return {test: bit for bit, test in enumerate(sorted(self.branch_tests), self.stem_bits)}

    @cached_property
    def stem_bits(self) -> int:
        return len({step.feature for step in self.leaves[0].path[: self.stem]})

    @property
    def terms(self) -> list[tuple[int, int, int]]:
        stem = [(step.test, step.side, self.slots[step.feature]) for step in self.leaves[0].path[: self.stem]]
        return stem + [(test, 0, bit) for test, bit in self.bits.items()]

    @property
    def n_patterns(self) -> int:
        return 1 << self.stem_bits + len(self.bits)

    @property
    def n_bytes(self) -> int:
        return 8 * (len(self.slots) * self.n_patterns + (1 << MOST_BITS))


def lay_out(forest: Forest, budget: int, players: Array | None = None) -> Layout:
    """Lay out as many narrow trees as fit in `budget` bytes, counting entries and `pattern_shares`.

    With `players`, a test on feature j is credited to the feature `players[j]`.
    """
    sizes = np.diff(forest.roots, append=len(forest.feature))
    sizes *= np.where(forest.depths > MOST_BITS, 4, 1)  # A deep tree has only a few leaves to a table.
    fits = (forest.widths <= MOST_BITS) & (forest.depths <= _DEEPEST) & (sizes <= _MOST_SPLITS)
    narrow = np.flatnonzero(fits)
    chosen = narrow[np.cumsum(sizes[narrow]) <= _MOST_SPLITS]
    known: dict[tuple[object, ...], int] = {}
    credited = forest.feature if players is None else players[forest.feature]
    leaves = [list(_leaves(forest, credited, int(root), (), known)) for root in forest.roots[chosen]]
    while True:
        tables = _packed(leaf for tree in leaves for leaf in tree)
        needed = sum(table.n_bytes for table in tables)
        if needed <= budget:
            return _as_arrays(forest, tables, np.isin(np.arange(len(sizes)), chosen[: len(leaves)]))
        counts = np.cumsum([len(tree) for tree in leaves])
        leaves = leaves[: int(counts.searchsorted(counts[-1] * 0.95 * budget / needed))]


def _leaves(
    forest: Forest, credited: Array, node: int, path: tuple[_Step, ...], known: dict[tuple[object, ...], int]
) -> Iterator[_Leaf]:
    if node < 0:
        yield _Leaf(~node, path)
        return
    feature, share = forest.feature.item(node), forest.left_share.item(node)
    levels = forest.level_bits[forest.level_bounds[node] : forest.level_bounds[node + 1]].tobytes()
    test = known.setdefault((feature, levels or forest.threshold.item(node), forest.missing_left[node]), node)
    for side, child in enumerate(forest.children[node].tolist()):
        step = _Step(test, credited.item(node), side, 1 - share if side else share)
        yield from _leaves(forest, credited, child, (*path, step), known)


def _packed(leaves: Iterable[_Leaf]) -> list[_Table]:
    """Fill one table after another with leaves. Neighbours in a tree share most of their tests."""
    tables: list[_Table] = []
    for leaf in sorted(leaves, key=_packing_order):
        if not (tables and tables[-1].take(leaf)):
            tables.append(_Table(leaf))
    return tables


def _packing_order(leaf: _Leaf) -> tuple[list[int], list[int]]:
    """Sort key that groups narrow leaves by their features and tests. The other leaves keep their order."""
    features = {step.feature for step in leaf.path}
    if len(features) > _NARROW:
        return [], []
    return sorted(features), sorted(step.test for step in leaf.path)


def _as_arrays(forest: Forest, tables: list[_Table], trees: Array) -> Layout:
    by_table, features = [table.terms for table in tables], _padded(table.slots for table in tables)
    terms = np.array([term for each in by_table for term in each], np.int64).reshape(-1, 3)
    splits, terms[:, 0] = np.unique(terms[:, 0], return_inverse=True)
    return Layout(
        trees,
        encode_splits(forest, splits),
        terms,
        _bounds([len(each) for each in by_table]),
        features,
        (features >= 0).sum(axis=1),
        _bounds([table.n_patterns * len(table.slots) for table in tables]),
        *_leaf_arrays(forest, tables),
    )


def _leaf_arrays(forest: Forest, tables: list[_Table]) -> tuple[Array, Array, Vector, Matrix, Array]:
    placed = [(number, leaf) for number, table in enumerate(tables) for leaf in table.leaves]
    shares, masks = [1.0] * (len(placed) * MOST_BITS), bytearray(len(placed) * MOST_BITS * 2)
    for row, (number, leaf) in enumerate(placed):
        table = tables[number]
        for depth, (test, feature, side, share) in enumerate(leaf.path):
            cell = row * MOST_BITS + (slot := table.slots[feature])
            shares[cell] *= share
            if depth < table.stem:
                masks[2 * cell] |= 1 << slot
            else:
                masks[2 * cell + side] |= 1 << table.bits[test]
    leaves = np.array([leaf.number for _, leaf in placed], np.int64)
    return (
        np.array([number for number, _ in placed], np.int64),
        leaves,
        forest.leaf_value[leaves],
        np.array(shares, np.float64).reshape(-1, MOST_BITS),
        np.array(masks, np.uint8).reshape(-1, MOST_BITS, 2),
    )


def _bounds(sizes: Array | list[int]) -> Array:
    return np.append(0, np.cumsum(sizes, dtype=np.int64))


def _padded(rows: Iterable[Collection[int]]) -> Array:
    return np.array([[*row] + [-1] * (MOST_BITS - len(row)) for row in rows], np.int64).reshape(-1, MOST_BITS)
