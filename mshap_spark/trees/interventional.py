"""Exact interventional TreeSHAP, against a background of rows.

For one leaf, a row is reduced to a mask: the players whose conditions on the leaf's path it fails. A hybrid
of a policy and a background row can reach the leaf only if their masks share no player.

Say the background row fails a players, which must come from the policy. The policy fails b, which must come
from the background row. A leaf of value v then gives each of the a, or each of the b,

    φ = v · (a − 1)! · b! / (a + b)!        or        φ = −v · a! · (b − 1)! / (a + b)!

Each leaf counts the background's masks once, and works this out once for each mask among the policies.
"""

import copy
import math
from functools import cache

import numpy as np

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.trees.forest import Forest
from mshap_spark.trees.hybrids import count_bits, side_taken
from mshap_spark.trees.jit import kernel, step
from mshap_spark.trees.layout import MOST_BITS, Layout
from mshap_spark.trees.prediction import Predictor
from mshap_spark.trees.tables import extent, no_entries, passes, pattern_shares
from mshap_spark.trees.treeshap import TABLE_BYTES, TreeShap

MOST_PLAYERS = 62  # On one path, so that a mask fits in an int64.

_BLOCK = 8_192  # Policies that share one count of the background's masks.


class Interventional(TreeShap):
    """TreeSHAP against a (p, m) background with (m,) weights. Feature j's value goes to `players[j]`."""

    def __init__(
        self,
        forest: Forest,
        background: Matrix,
        players: Array,
        table_bytes: int = TABLE_BYTES,
        weights: Vector | None = None,
    ) -> None:
        super().__init__(forest, table_bytes, players)
        self.players = players
        self._set_background(background, weights)

    def with_leaves_of(self, forest: Forest, background: Matrix) -> "Interventional":
        """Return the kernel of a forest that has the same splits. That spares laying it out."""
        twin = copy.copy(self)  # A copy has no tables yet.
        twin.forest = forest
        twin.layout = self.layout._replace(leaf_value=forest.leaf_value[self.layout.leaf_number])
        twin._set_background(background, None)
        return twin

    def _set_background(self, background: Matrix, weights: Vector | None) -> None:
        self.background = background
        self.weights = np.ones(background.shape[1]) if weights is None else weights
        self.expected_value = float(np.average(Predictor(self.forest).margins(background), weights=weights))

    def _fill(self) -> Vector:
        entries = no_entries(self.layout)
        _fill(self.layout, pattern_shares(self.layout, self.background, self.weights), _gains(), entries)
        return entries

    def _walk(self, trees: Array, columns: Matrix, values: Matrix) -> None:
        shares = self.weights / self.weights.sum()
        for start in range(0, len(values), _BLOCK):
            pool = np.ascontiguousarray(np.hstack([columns[:, start : start + _BLOCK], self.background]))
            masks = np.zeros((int(self.forest.depths.max()) + 1, 2, pool.shape[1]), np.int64)
            phi = np.zeros((len(pool), pool.shape[1] - len(shares)))
            for tree in trees:
                _explain_tree(self.forest, tree, self.players, pool, shares, masks, _gains(), phi)
            values[start : start + _BLOCK] += phi.T


def mask_bytes(forest: Forest, n_background: int) -> int:
    return 16 * (int(forest.depths.max(initial=0)) + 1) * (_BLOCK + n_background)


@cache
def _gains() -> Matrix:
    """Tabulate (a − 1)! · b! / (a + b)! at [a, b]."""
    sizes = range(MOST_PLAYERS + 1)
    return np.array([[a and 1 / (a * math.comb(a + b, a)) for b in sizes] for a in sizes], np.float64)


@kernel
def _fill(layout: Layout, shares: Matrix, gains: Matrix, entries: Vector) -> None:
    """Fill the lookup tables. Each pattern acts as a policy, and as a background row weighted by `shares`."""
    for leaf in range(len(layout.leaf_table)):
        table = layout.leaf_table[leaf]
        first, size, width = extent(layout, table)
        masks = np.zeros(size, np.int64)
        for slot in range(MOST_BITS):
            left, right = layout.leaf_masks[leaf, slot, 0], layout.leaf_masks[leaf, slot, 1]
            for pattern in range(len(masks)):
                masks[pattern] |= (0 if passes(pattern, left, right) else 1) << slot
        kind, credits = _credits(masks, masks, shares[table], MOST_BITS, gains)
        for slot in range(width):
            _add(layout.leaf_value[leaf], credits[slot], kind, entries[first + slot :: width])


@kernel
def _explain_tree(
    forest: Forest,
    tree: int,
    players: Array,
    pool: Matrix,
    shares: Vector,
    masks: Array,
    gains: Matrix,
    phi: Matrix,
) -> None:
    """Add one tree's values to `phi`, depth first. The pool has the policies, then the background."""
    n, on_path = phi.shape[1], np.empty(MOST_PLAYERS, np.int64)
    pending = [(forest.roots[tree], 0, 0, 0)]
    while pending:
        node, depth, side, width = pending.pop()
        here = masks[depth, side]
        if node < 0:
            kind, credits = _credits(here[:n], here[n:], shares, width, gains)
            for slot in range(width):
                _add(forest.leaf_value[~node], credits[slot], kind, phi[on_path[slot]])
            continue
        j, slot = forest.feature[node], 0
        while slot < width and on_path[slot] != players[j]:
            slot += 1
        on_path[slot] = players[j]
        _split(forest, node, pool[j], slot, here, masks[depth + 1])
        for side in range(2):
            pending.append((forest.children[node, side], depth + 1, side, max(width, slot + 1)))


@step
def _split(forest: Forest, split: int, x: Vector, slot: int, above: Array, below: Array) -> None:
    for r in range(len(x)):
        side = side_taken(forest, split, x[r])
        below[0, r], below[1, r] = above[r] | side << slot, above[r] | (1 - side) << slot


@step
def _add(value: float, credits: Vector, kind: Array, phi: Vector) -> None:
    for r in range(len(kind)):
        phi[r] += value * credits[kind[r]]


@kernel
def _credits(masks: Array, others: Array, shares: Vector, width: int, gains: Matrix) -> tuple[Array, Matrix]:
    """Return each policy's index among the distinct masks, and the (slot, mask) values of a leaf of 1."""
    (kind, mine), (other_kind, theirs) = _distinct(masks, width), _distinct(others, width)
    weights = np.bincount(other_kind, shares[: len(others)])
    theirs, weights = theirs[weights > 0], weights[weights > 0]
    credits = np.zeros((len(mine), width))
    for k in range(len(mine)):
        _credit(mine[k], theirs, weights, gains, credits[k])
    return kind, np.ascontiguousarray(credits.T)


@step
def _credit(mask: int, others: Array, weights: Array, gains: Matrix, credits: Vector) -> None:
    b, loss = count_bits(mask), 0.0
    for k in range(len(others)):
        if not mask & others[k]:
            a = count_bits(others[k])
            gain, loss = weights[k] * gains[a, b], loss + weights[k] * gains[b, a]
            for slot in range(len(credits)):
                credits[slot] += gain * (others[k] >> slot & 1)
    for slot in range(len(credits)):
        credits[slot] -= loss * (mask >> slot & 1)


@kernel
def _distinct(masks: Array, width: int) -> tuple[Array, Array]:
    """Return each mask's index, and the distinct masks as they first appear.

    They are found with a hash table. A short mask is its own hash.
    """
    bits = min(width, int(np.log2(len(masks))) + 2)
    spread = np.uint64(1 << 64 - bits if bits == width else 0x9E3779B97F4A7C15 - 2**64)
    buckets, kind = np.full(1 << bits, -1, np.int32), np.empty(len(masks), np.uint32)
    found, count = np.empty(len(masks), np.int64), 0
    for r in range(len(masks)):
        bucket = np.int64(np.uint64(masks[r]) * spread >> np.uint64(64 - bits))
        while buckets[bucket] >= 0 and found[buckets[bucket]] != masks[r]:
            bucket = (bucket + 1) & (len(buckets) - 1)
        if buckets[bucket] < 0:
            buckets[bucket], found[count], count = count, masks[r], count + 1
        kind[r] = buckets[bucket]
    return kind, found[:count]
