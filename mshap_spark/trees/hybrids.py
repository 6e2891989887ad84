"""Predict with a forest: for plain rows, and for many hybrids (rows that mix two rows' features) at once."""

import numpy as np

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.trees.blocks import in_levels
from mshap_spark.trees.forest import Forest
from mshap_spark.trees.jit import kernel, step

_BLOCK = 256  # Rows that go through one tree while it is in the cache.


def predict(forest: Forest, columns: Matrix) -> Vector:
    """Return the (n,) margins of (p, n) columns."""
    margins = np.full(columns.shape[1], forest.intercept)
    _add_leaves(forest, np.ascontiguousarray(columns.T), margins)
    return margins


def predict_coalitions(forest: Forest, pool: Matrix, players: Array, n_players: int) -> Matrix:
    """Return (m, 2ⁿ) margins: every hybrid of the (p, m + 1) pool's last row with each other row.

    Coalition S takes feature j from the last row if S has the bit `players[j]`. A leaf is reached when S has
    some players and lacks some others, which is a polynomial in S's bits. So one walk of the trees gives the
    coefficients, and sums over subsets give the margins.
    """
    margins = np.zeros((pool.shape[1] - 1, 1 << n_players))
    margins[:, 0] = forest.intercept
    pending = np.empty((int(forest.depths.max(initial=0)) + 1, 3), np.int64)
    _cross(forest, np.ascontiguousarray(pool.T), 1 << players.astype(np.int64), pending, margins)
    return margins


def predict_across(forest: Forest, columns: Matrix, others: Matrix, taken: Array) -> Matrix:
    """Return (n, m) margins: each of (p, n) columns, with the `taken` features of each of (p, m) others."""
    margins, shared = np.zeros((columns.shape[1], others.shape[1])), np.zeros(columns.shape[1])
    _across(forest, np.ascontiguousarray(columns), np.ascontiguousarray(others), taken, shared, margins)
    return margins + (forest.intercept + shared)[:, None]


@step
def side_taken(forest: Forest, split: int, x: float) -> int:
    """Return 0 if x goes left at the split, and 1 if it goes right."""
    first, end = forest.level_bounds[split], forest.level_bounds[split + 1]
    goes_left = (x <= forest.threshold[split]) & (first == end) | np.isnan(x) & forest.missing_left[split]
    for word in range(first, end):
        goes_left |= in_levels(x - 64.0 * (word - first), forest.level_bits[word])
    return 1 - goes_left


@kernel
def _add_leaves(forest: Forest, rows: Matrix, margins: Vector) -> None:
    for start in range(0, len(rows), _BLOCK):
        for root in forest.roots:
            for r in range(start, min(start + _BLOCK, len(rows))):
                node = root
                while node >= 0:
                    node = forest.children[node, side_taken(forest, node, rows[r, forest.feature[node]])]
                margins[r] += forest.leaf_value[~node]


@kernel
def _across(
    forest: Forest, columns: Matrix, others: Matrix, taken: Array, shared: Vector, margins: Matrix
) -> None:
    """Walk the trees with all pairs at once. Each split partitions the rows or the others in place."""
    n, m = margins.shape
    mine, theirs = np.arange(n), np.arange(m)
    for start in range(0, n, _BLOCK):
        pending = [(root, start, min(start + _BLOCK, n), 0, m) for root in forest.roots[::-1]]
        while pending:
            node, a, b, c, d = pending.pop()
            if a == b or c == d:
                continue
            if node < 0:
                _add_range(forest.leaf_value[~node], mine[a:b], theirs[c:d], shared, margins)
                continue
            j, (left, right) = forest.feature[node], forest.children[node]
            if taken[j]:
                middle = c + _lefts_first(forest, node, others[j], theirs[c:d])
                pending.append((left, a, b, c, middle))
                pending.append((right, a, b, middle, d))
            else:
                middle = a + _lefts_first(forest, node, columns[j], mine[a:b])
                pending.append((left, a, middle, c, d))
                pending.append((right, middle, b, c, d))


@step
def _lefts_first(forest: Forest, split: int, x: Vector, order: Array) -> int:
    n_left = 0
    for i in range(len(order)):
        r = order[i]
        order[i], order[n_left] = order[n_left], r
        n_left += 1 - side_taken(forest, split, x[r])
    return n_left


@step
def _add_range(value: float, mine: Array, theirs: Array, shared: Vector, margins: Matrix) -> None:
    for r in mine:
        if len(theirs) == margins.shape[1]:
            shared[r] += value
        else:
            for other in theirs:
                margins[r, other] += value


@kernel
def _cross(forest: Forest, rows: Matrix, bits: Array, pending: Array, margins: Matrix) -> None:
    for root in forest.roots:
        for r in range(len(margins)):
            _add_tree(forest, root, rows[-1], rows[r], bits, pending, margins[r])
    for r in range(len(margins)):
        _sum_subsets(margins[r])


@step
def _add_tree(
    forest: Forest, root: int, policy: Vector, other: Vector, bits: Array, pending: Array, terms: Vector
) -> None:
    """Add one tree's terms. Where the two rows go different ways on an undecided player, follow both."""
    node, inside, outside, n_pending = root, 0, 0, 0
    while True:
        while node >= 0:
            j = forest.feature[node]
            mine, theirs = side_taken(forest, node, policy[j]), side_taken(forest, node, other[j])
            if mine != theirs and not (inside | outside) & bits[j]:
                later = pending[n_pending]
                later[0], later[1], later[2] = forest.children[node, theirs], inside, outside | bits[j]
                n_pending, inside = n_pending + 1, inside | bits[j]
            node = forest.children[node, mine if inside & bits[j] else theirs]
        _add_leaf(forest.leaf_value[~node], inside, outside, terms)
        if not n_pending:
            return
        n_pending -= 1
        node, inside, outside = pending[n_pending, 0], pending[n_pending, 1], pending[n_pending, 2]


@step
def _add_leaf(value: float, inside: int, outside: int, terms: Vector) -> None:
    """Multiply out value · Π sⱼ · Π (1 − sₖ), over j inside and k outside."""
    subset = 0
    while True:
        terms[inside | subset] += -value if count_bits(subset) & 1 else value
        subset = (subset - outside) & outside
        if not subset:
            return


@step
def _sum_subsets(terms: Vector) -> None:
    half = 1
    while half < len(terms):
        for start in range(0, len(terms), 2 * half):
            for lower in range(start, start + half):
                terms[lower + half] += terms[lower]
        half *= 2


@step
def count_bits(mask: int) -> int:
    """Count the set bits. The compiler turns this loop into one instruction."""
    count = 0
    while mask:
        mask, count = mask & (mask - 1), count + 1
    return count
