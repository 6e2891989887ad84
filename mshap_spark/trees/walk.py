"""TreeSHAP for trees of any depth, by one walk for a whole block of rows. See `treeshap` for the formula.

At each point t, the product over all j goes `down` the tree, and the sum of product × v comes back `up`.
Each edge credits its feature with that sum times the change it makes to (o − z) / (z + t·(o − z)).

Every row visits every split, so the innermost loops run over the rows, with no branch.
"""

from typing import NamedTuple

import numpy as np

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.trees.blocks import aligned, in_levels, quadrature
from mshap_spark.trees.forest import Forest
from mshap_spark.trees.jit import kernel, step

# Rows at a time: enough to hide the scalar work of a split, few enough to stay in the cache.
BLOCK = 512

# A row's state at a split. It is OUT once it has left the path at a higher split on the same feature.
LEFT, RIGHT, OUT = 0, 1, 2


class _Walk(NamedTuple):
    """A block of rows part-way through a tree. Depth 0 is a dummy split that sends all to the root."""

    x: Matrix  # (feature, row)
    phi: Matrix  # (feature, row)
    state: Array  # (depth, row)
    down: Array  # (depth, point, row): the product over the path to the split.
    up: Array  # (depth, side, point, row): the sum of product × v over the leaves on that side.
    split: Array  # By depth, as are the rest.
    side: Array  # The side being visited.
    z: Vector  # For the split's feature, from the splits above it.
    left_share: Vector


class _Edge(NamedTuple):
    """An edge's factors for a row that takes it, goes the other way or is OUT, and the first two's gains."""

    taken: float
    away: float
    out: float
    taken_gain: float
    away_gain: float


def walk_trees(forest: Forest, trees: Array, columns: Matrix, values: Matrix) -> None:
    """Add these trees' SHAP values to the (n, p) `values`, for (p, n) columns."""
    n_points = _most_points(forest)
    walk = _new_walk(len(columns), _deepest(forest) + 1, n_points)
    for start in range(0, len(values), BLOCK):
        size = min(BLOCK, len(values) - start)
        walk.x[:, :size], walk.phi[:] = columns[:, start : start + size], 0
        _explain_block(forest, trees, walk, quadrature(n_points))
        values[start : start + size] += walk.phi[:, :size].T


def working_bytes(forest: Forest) -> int:
    """Return the size of `down` and `up`, which matters for trees that are hundreds of splits deep."""
    return 3 * (_deepest(forest) + 1) * _most_points(forest) * BLOCK * 8


def _deepest(forest: Forest) -> int:
    return int(forest.depths.max(initial=0))


def _most_points(forest: Forest) -> int:
    return (int(forest.widths.max(initial=1)) + 1) // 2


def _new_walk(n_features: int, depth: int, n_points: int) -> _Walk:
    walk = _Walk(
        x=aligned(n_features, BLOCK),
        phi=aligned(n_features, BLOCK),
        state=aligned(depth, BLOCK, dtype=np.int32),
        down=aligned(depth, n_points, BLOCK),
        up=aligned(depth, 2, n_points, BLOCK),
        split=np.zeros(depth, np.int64),
        side=np.zeros(depth, np.int64),
        z=np.ones(depth),
        left_share=np.ones(depth),
    )
    walk.down[0] = 1
    return walk


@kernel
def _explain_block(forest: Forest, trees: Array, walk: _Walk, rules: Array) -> None:
    for tree in trees:
        n_points = (forest.widths[tree] + 1) // 2
        _explain_tree(forest, walk, forest.roots[tree], rules[n_points, :n_points])


@step
def _explain_tree(forest: Forest, walk: _Walk, root: int, rule: Matrix) -> None:
    """Visit the nodes depth first. `node` hangs from the split at depth d, on `walk.side[d]`."""
    node, d = root, 0
    while True:
        if node < 0:
            _leaf(walk, d, rule, forest.leaf_value[~node])
        else:
            _enter(forest, walk, d + 1, node)
            left, right = forest.children[node, LEFT], forest.children[node, RIGHT]
            if left >= 0 or right >= 0:
                _descend(walk, d, rule)
                node, d = left, d + 1
                continue
            _twig(walk, d, rule, forest.feature[node], forest.leaf_value[~left], forest.leaf_value[~right])
        while walk.side[d] == RIGHT:
            _ascend(walk, d, rule, forest.feature[walk.split[d]])
            d -= 1
        if d == 0:
            return
        walk.side[d] = RIGHT
        node = forest.children[walk.split[d], RIGHT]


@step
def _enter(forest: Forest, walk: _Walk, d: int, split: int) -> None:
    """Put a split on the path at depth d, and find every row's state there."""
    j, above = forest.feature[split], d - 1
    while above > 0 and forest.feature[walk.split[above]] != j:
        above -= 1
    side = walk.side[above]
    walk.split[d], walk.side[d], walk.left_share[d] = split, LEFT, forest.left_share[split]
    walk.z[d] = walk.z[above] * _share(walk, above, side)
    first, end = forest.level_bounds[split], forest.level_bounds[split + 1]
    threshold = forest.threshold[split] if first == end else -np.inf
    missing = LEFT if forest.missing_left[split] else RIGHT
    for r in range(BLOCK):
        x = walk.x[j, r]
        turn = LEFT if x <= threshold else RIGHT if x > threshold else missing
        walk.state[d, r] = turn if walk.state[above, r] == side else OUT
    for word in range(first, end):
        _send_levels_left(walk, d, j, forest.level_bits[word], 64.0 * (word - first))


@step
def _send_levels_left(walk: _Walk, d: int, j: int, bits: np.uint64, lowest: float) -> None:
    for r in range(BLOCK):
        state = walk.state[d, r]
        walk.state[d, r] = LEFT if in_levels(walk.x[j, r] - lowest, bits) & (state != OUT) else state


@step
def _descend(walk: _Walk, d: int, rule: Matrix) -> None:
    """Carry the product along the edge from depth d."""
    side = walk.side[d]
    for q in range(len(rule)):
        on_left, on_right, on_out = _factors(_edge(walk, d, side, rule, q), side)
        for r in range(BLOCK):
            walk.down[d + 1, q, r] = walk.down[d, q, r] * _pick(walk.state[d, r], on_left, on_right, on_out)


@step
def _leaf(walk: _Walk, d: int, rule: Matrix, value: float) -> None:
    """At a leaf below depth d, multiply the product by the leaf's value and start it back up."""
    side = walk.side[d]
    for q in range(len(rule)):
        on_left, on_right, on_out = _factors(_edge(walk, d, side, rule, q), side)
        for r in range(BLOCK):
            walk.up[d, side, q, r] = (
                value * walk.down[d, q, r] * _pick(walk.state[d, r], on_left, on_right, on_out)
            )


@step
def _twig(walk: _Walk, d: int, rule: Matrix, j: int, left_value: float, right_value: float) -> None:
    """Handle a split with two leaves, below depth d, in one loop. They are half of a full tree's splits."""
    side = walk.side[d]
    for q in range(len(rule)):
        on_left, on_right, on_out = _factors(_edge(walk, d, side, rule, q), side)
        left, right = _edge(walk, d + 1, LEFT, rule, q), _edge(walk, d + 1, RIGHT, rule, q)
        sum_left = left_value * left.taken + right_value * right.away
        sum_right = left_value * left.away + right_value * right.taken
        sum_out = left_value * left.out + right_value * right.out
        gain_left = left_value * left.taken * left.taken_gain + right_value * right.away * right.away_gain
        gain_right = left_value * left.away * left.away_gain + right_value * right.taken * right.taken_gain
        for r in range(BLOCK):
            product = walk.down[d, q, r] * _pick(walk.state[d, r], on_left, on_right, on_out)
            state = walk.state[d + 1, r]
            walk.up[d, side, q, r] = product * _pick(state, sum_left, sum_right, sum_out)
            walk.phi[j, r] += product * _pick(state, gain_left, gain_right, 0.0)


@step
def _ascend(walk: _Walk, d: int, rule: Matrix, j: int) -> None:
    """Credit both edges of the split at depth d to its feature, and pass their sum up."""
    side = walk.side[d - 1]
    for q in range(len(rule)):
        left, right = _edge(walk, d, LEFT, rule, q), _edge(walk, d, RIGHT, rule, q)
        for r in range(BLOCK):
            state, on_left, on_right = walk.state[d, r], walk.up[d, LEFT, q, r], walk.up[d, RIGHT, q, r]
            walk.phi[j, r] += on_left * _pick(state, left.taken_gain, left.away_gain, 0.0) + on_right * _pick(
                state, right.away_gain, right.taken_gain, 0.0
            )
            walk.up[d - 1, side, q, r] = on_left + on_right


@step
def _edge(walk: _Walk, d: int, side: int, rule: Matrix, q: int) -> _Edge:
    """Return the factors that replace the feature's term z + t·(o − z) with its term below this edge.

    Every divisor is at least t or 1 − t, so an edge with no cover cannot divide by zero.
    """
    t, weight, share = rule[q, 0], rule[q, 1], _share(walk, d, side)
    z_above, z = walk.z[d], walk.z[d] * share
    undo, passing = 1 / (z_above + t * (1 - z_above)), z + t * (1 - z)
    credited = (1 - z_above) * undo
    taken_gain, away_gain = (1 - z) / passing - credited, -1 / (1 - t) - credited
    return _Edge(passing * undo, z * (1 - t) * undo, share, weight * taken_gain, weight * away_gain)


@step
def _share(walk: _Walk, d: int, side: int) -> float:
    return walk.left_share[d] if side == LEFT else 1 - walk.left_share[d]


@step
def _factors(edge: _Edge, side: int) -> tuple[float, float, float]:
    """Order an edge's factors by state."""
    return (edge.taken, edge.away, edge.out) if side == LEFT else (edge.away, edge.taken, edge.out)


@step
def _pick(state: int, on_left: float, on_right: float, on_out: float) -> float:
    return on_left if state == LEFT else on_right if state == RIGHT else on_out
