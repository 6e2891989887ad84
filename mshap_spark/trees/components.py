"""Split a forest into an intercept, main effects and pair interactions, under marginal identification.

The partial dependence on a set of players weighs each leaf by the share of background rows that pass its
conditions on all the other players. So only rows that fail at most two players matter.

Let s be the share of rows that fail none, sⱼ the share that fail only j, and sⱼₖ the share that fail only
j and k. What a leaf of value 1 adds depends on which conditions the policy passes:

    j's main effect         passes j: sⱼ        fails j: −s
    j and k's interaction   passes both: sⱼₖ    only j: −sⱼ     only k: −sₖ     neither: s
"""

from typing import Any, NamedTuple

import numpy as np

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.trees.forest import Forest
from mshap_spark.trees.hybrids import count_bits, predict, side_taken
from mshap_spark.trees.jit import kernel, step
from mshap_spark.trees.treeshap import TABLE_BYTES

_BLOCK = 256  # Rows that go through one tree while their sums are in the cache.


class Components(NamedTuple):
    """The components of n margins. They sum to each margin."""

    intercept: float
    main: Matrix  # (p, n)
    pairs: Array  # (k, 2): the feature pairs that can interact, lower first. The same for any rows.
    interactions: Matrix  # (k, n)
    remainder: Vector


class _Route(NamedTuple):
    """A tree's edges, depth first and left first. Each new player on a path gets the next slot."""

    split: Array
    side: Array
    depth: Array
    player: Array
    slot: Array
    width: Array  # The slots in use.
    earlier: Array  # The depth of the last edge above with the same player, or -1.


class Decomposer:
    """Decomposes a forest against a (p, m) background. Feature j's effects go to feature `players[j]`."""

    def __init__(self, forest: Forest, background: Matrix, players: Array) -> None:
        self.forest, self.background = forest, np.ascontiguousarray(background)
        self.features, self.players = np.unique(players, return_inverse=True)
        self.intercept = float(predict(forest, background).mean())
        together = np.zeros((len(self.features),) * 2, np.bool_)
        for tree in range(len(forest.roots)):
            _mark_pairs(_route(forest, tree, self.players), together)
        self.pairs = np.argwhere(np.triu(together | together.T, 1))
        self._weighed: list[tuple[_Route, Vector]] = []
        self._kept_bytes = 0

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_weighed": [], "_kept_bytes": 0}

    def components(self, columns: Matrix) -> Components:
        """Decompose the margins of (p, n) columns."""
        columns, n_players = np.ascontiguousarray(columns), len(self.features)
        values, row_of = np.zeros((n_players + len(self.pairs), columns.shape[1])), self._value_rows()
        for tree in range(len(self.forest.roots)):
            _add_tree(self.forest, *self._weigh(tree), row_of, columns, values)
        main = np.zeros(columns.shape)
        main[self.features] = values[:n_players]
        remainder = predict(self.forest, columns) - self.intercept - values.sum(axis=0)
        return Components(self.intercept, main, self.features[self.pairs], values[n_players:], remainder)

    def _value_rows(self) -> Array:
        """Return the row of `values` for each pair of players. The diagonal has the main effects' rows."""
        row_of, (first, second) = np.diag(np.arange(len(self.features))), self.pairs.T
        row_of[first, second] = row_of[second, first] = len(row_of) + np.arange(len(self.pairs))
        return row_of

    def _weigh(self, tree: int) -> tuple[_Route, Vector]:
        """Return a tree's route and shares. They are cached for the next batch, as far as memory allows."""
        if tree < len(self._weighed):
            return self._weighed[tree]
        route = _route(self.forest, tree, self.players)
        shares = _shares(self.forest, route, self.background)
        if tree == len(self._weighed) and self._kept_bytes < TABLE_BYTES:
            self._weighed.append((route, shares))
            self._kept_bytes += sum(array.nbytes for array in (*route, shares))
        return route, shares


@kernel
def _route(forest: Forest, tree: int, players: Array) -> _Route:
    path, edges = np.empty(forest.depths[tree], np.int64), [(0, 0, 0, 0, 0, 0, 0)][:0]
    pending = [(int(forest.roots[tree]), side, 0, 0) for side in (1, 0)]
    while pending:
        split, side, depth, width = pending.pop()
        player, earlier, path[depth] = players[forest.feature[split]], depth - 1, len(edges)
        while earlier >= 0 and edges[path[earlier]][3] != player:
            earlier -= 1
        slot = width if earlier < 0 else edges[path[earlier]][4]
        width, child = max(width, slot + 1), int(forest.children[split, side])
        edges.append((split, side, depth, player, slot, width, earlier))
        if child >= 0:
            pending.append((child, 1, depth + 1, width))
            pending.append((child, 0, depth + 1, width))
    a = np.array(edges).T.copy()
    return _Route(a[0], a[1], a[2], a[3], a[4], a[5], a[6])


@kernel
def _mark_pairs(route: _Route, together: Array) -> None:
    on_path = np.empty(route.width.max(), np.int64)
    for e in range(len(route.split)):
        on_path[route.slot[e]] = route.player[e]
        for slot in range(route.slot[e]):
            together[on_path[slot], route.player[e]] = True


@step
def _first_of(slot: int) -> int:
    """Return where a slot's shares start. A leaf stores s, then for each slot k: sₖ, and sⱼₖ for j < k."""
    return 1 + slot * (slot + 1) // 2


@step
def _place(failed: int) -> int:
    """Return the index among a leaf's shares for a mask of at most two failed slots."""
    low = failed & -failed
    high = failed - low
    if high:
        return _first_of(count_bits(high - 1)) + 1 + count_bits(low - 1)
    return _first_of(count_bits(low - 1)) if low else 0


@kernel
def _shares(forest: Forest, route: _Route, background: Matrix) -> Vector:
    """Return each leaf's shares, times its value. A row is dropped once it has failed three players."""
    m, n_depths, size = background.shape[1], route.depth.max() + 2, 0
    rows, failed = np.empty((n_depths, m), np.int64), np.zeros((n_depths, m), np.int64)
    rows[0], left = np.arange(m), np.full(n_depths, m)
    for e in range(len(route.split)):
        size += _first_of(route.width[e]) * (forest.children[route.split[e], route.side[e]] < 0)
    shares, at = np.zeros(size), 0
    for e in range(len(route.split)):
        split, side, d, kept = route.split[e], route.side[e], route.depth[e], 0
        x, child = background[forest.feature[split]], forest.children[split, side]
        for i in range(left[d]):
            mask = failed[d, i] | (side_taken(forest, split, x[rows[d, i]]) ^ side) << route.slot[e]
            rows[d + 1, kept], failed[d + 1, kept] = rows[d, i], mask
            kept += count_bits(mask) <= 2
        left[d + 1] = kept
        if child < 0:
            for i in range(kept):
                shares[at + _place(failed[d + 1, i])] += 1
            end = at + _first_of(route.width[e])
            shares[at:end] *= forest.leaf_value[~child] / m
            at = end
    return shares


@kernel
def _add_tree(
    forest: Forest, route: _Route, shares: Vector, row_of: Array, columns: Matrix, values: Matrix
) -> None:
    n_depths = route.depth.max() + 1
    sides = np.empty((n_depths, _BLOCK), np.int64)
    passed = np.ones((n_depths + 1, _BLOCK))  # 1 if the edge's player has passed so far. Last row: 1.
    path, last = np.empty(n_depths, np.int64), np.empty((route.width.max(), 2), np.int64)
    for start in range(0, columns.shape[1], _BLOCK):
        n, at = min(_BLOCK, columns.shape[1] - start), 0
        for e in range(len(route.split)):
            split, side, d = route.split[e], route.side[e], route.depth[e]
            if side == 0:
                _sides(forest, split, columns[forest.feature[split], start : start + n], sides[d])
            _descend(passed[route.earlier[e]], sides[d], side, passed[d, :n])
            path[d] = e
            if forest.children[split, side] < 0:
                for above in range(d + 1):
                    slot = route.slot[path[above]]
                    last[slot, 0], last[slot, 1] = above, route.player[path[above]]
                _add_leaf(shares[at:], last[: route.width[e]], passed, row_of, values, start, n)
                at += _first_of(route.width[e])


@step
def _sides(forest: Forest, split: int, x: Vector, sides: Array) -> None:
    for r in range(len(x)):
        sides[r] = side_taken(forest, split, x[r])


@step
def _descend(above: Vector, sides: Array, side: int, below: Vector) -> None:
    for r in range(len(below)):
        below[r] = above[r] if sides[r] == side else 0.0


@step
def _add_leaf(
    shares: Vector, last: Array, passed: Matrix, row_of: Array, values: Matrix, start: int, n: int
) -> None:
    """Add one leaf's effects, as polynomials in `passed`. `last` has each slot's deepest edge and player."""
    s = shares[0]
    for k in range(len(last)):
        sk, ok = shares[_first_of(k)], passed[last[k, 0]]
        main = values[row_of[last[k, 1], last[k, 1]], start : start + n]
        for r in range(len(main) if s or sk else 0):
            main[r] += ok[r] * (s + sk) - s
        for j in range(k):
            sj, sjk, oj = shares[_first_of(j)], shares[_first_of(k) + 1 + j], passed[last[j, 0]]
            pair = values[row_of[last[j, 1], last[k, 1]], start : start + n]
            for r in range(len(pair) if s or sj or sk or sjk else 0):
                pair[r] += s - ok[r] * (s + sk) + oj[r] * (ok[r] * (s + sj + sk + sjk) - (s + sj))
