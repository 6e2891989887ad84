"""The best ways to put a feature's values in 1, 2, … k groups, by dynamic programming.

The loss is maidrr's: the weighted mean squared distance of each value's effect from its group's mean.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mshap_spark.arrays import Array, Matrix, Vector


class Items(NamedTuple):
    """The values to group. Those of weight zero play no part, and join a group afterwards."""

    effects: Vector
    weights: Vector
    claims: Vector


class Groupings(NamedTuple):
    """Row k − 1 is the best grouping into k groups. Rows stop when more groups would have too few claims."""

    labels: Array
    losses: Vector
    fewest: int = 1  # Of the rows that a penalty may choose, if there are so many.

    def size_at(self, penalty: float) -> int:
        """Return the smallest k that minimises loss + λ·log10(k)."""
        costs = self.losses + penalty * np.log10(np.arange(len(self.losses)) + 1)
        first = min(self.fewest, len(costs))
        return first + int(np.argmin(costs[first - 1 :]))

    def at(self, penalty: float) -> Array:
        return self.labels[self.size_at(penalty) - 1]


def group_freely(items: Items, most: int, fewest_claims: float = 0) -> Groupings:
    """Group values that have no order. The best groups are runs of the sorted effects, numbered upwards."""
    order = np.argsort(items.effects, kind="stable")
    order = order[items.weights[order] > 0]
    rows = []
    for path in _shortest_paths(_costs(_sums(items, order), np.zeros(4), fewest_claims), most):
        runs = np.repeat(np.arange(len(path) - 1), np.diff(path))
        means = group_means(items.effects[order], items.weights[order], runs)
        labels = np.searchsorted((means[:-1] + means[1:]) / 2, items.effects)
        labels[order] = runs
        rows.append(labels)
    return _scored(items, rows)


def group_adjacent(
    items: Items, most: int, fewest_claims: float = 0, last_is_free: bool = False
) -> Groupings:
    """Group only neighbouring values.

    With `last_is_free`, the last item is the missing value. It may join any group, or be the last group
    alone.
    """
    n_ordered = len(items.weights) - last_is_free
    order = np.flatnonzero(items.weights[:n_ordered] > 0)
    has_free = last_is_free and items.weights[-1] > 0
    sums = _sums(items, np.append(order, n_ordered) if has_free else order)
    costs = _costs(sums[: len(order)], np.zeros(4), fewest_claims)
    if has_free:  # A second copy of the boundaries, reached by the one group that takes it.
        taking = _costs(sums[:-1], sums[-1], fewest_claims)
        costs = np.block([[costs, taking], [np.full_like(costs, np.inf), costs]])
    rows = [_adjacent_labels(path, order, items, has_free) for path in _shortest_paths(costs, most)]
    return _scored(items, [_placed(labels, items, n_ordered) for labels in rows])


def group_as_given(items: Items, bands: Array, fewest_claims: float, last_is_free: bool) -> Groupings:
    """Keep the user's bands, whatever the penalty.

    A band with too few claims joins the neighbour that is nearer in effect. Missing values with too few
    join the largest band.
    """
    ordered = slice(len(bands) - last_is_free)
    labels = np.unique(bands[ordered], return_inverse=True)[1]
    while labels.any() and (claims := np.bincount(labels, items.claims[ordered])).min() < fewest_claims:
        thin, means = (
            claims.argmin(),
            group_means(items.effects[ordered], items.weights[ordered] + 1e-9, labels),
        )
        gaps = np.abs(np.diff([np.inf, *means, np.inf]))
        labels = labels - (labels >= thin + (gaps[thin + 1] < gaps[thin]))
    if last_is_free:
        largest = np.bincount(labels, items.weights[ordered], 1).argmax()
        is_alone = len(labels) and items.claims[-1] >= fewest_claims
        labels = np.append(labels, labels[-1] + 1 if is_alone else largest)
    return Groupings(labels[None], _scored(items, []).losses)


def group_means(effects: Vector, weights: Vector, labels: Array) -> Vector:
    return np.bincount(labels, weights * effects) / np.bincount(labels, weights)


def _adjacent_labels(path: Array, order: Array, items: Items, has_free: bool) -> Array:
    sizes = np.diff(path % (len(order) + 1))
    numbers = np.where(sizes > 0, np.cumsum(sizes > 0) - 1, len(sizes) - 1)
    labels = np.zeros(len(items.weights), np.int64)
    labels[order] = np.repeat(numbers, sizes)
    labels = np.maximum.accumulate(labels)
    if has_free:
        labels[-1] = numbers[np.argmax(path > len(order)) - 1]
    return labels


def _placed(labels: Array, items: Items, n_ordered: int) -> Array:
    """Put each item of zero weight in the group with the closest effect.

    An ordered item must join one of its two neighbours. The unordered one may join any group.
    """
    used, labels = items.weights > 0, labels.copy()
    gaps = (items.effects[:, None] - group_means(items.effects[used], items.weights[used], labels[used])) ** 2
    for low, high in pairwise(np.flatnonzero(used[:n_ordered])):
        if high > low + 1 and labels[low] != labels[high]:
            extra = gaps[low + 1 : high, labels[low]] - gaps[low + 1 : high, labels[high]]
            labels[low + 1 + np.argmin(np.append(0, np.cumsum(extra))) : high] = labels[high]
    if n_ordered < len(labels) and not used[-1]:
        labels[-1] = gaps[-1].argmin()
    return labels


def _sums(items: Items, order: Array) -> Matrix:
    """Return each item's weight, two moments and claims. Effects are centred, for precision."""
    effects, weights = items.effects[order], items.weights[order] / items.weights.sum()
    effects = effects - weights @ effects
    return np.column_stack([weights, weights * effects, weights * effects**2, items.claims[order]])


def _costs(sums: Matrix, extra: Vector, fewest_claims: float) -> Matrix:
    """Return the loss of a group of items i to j − 1 and the `extra` item, at [i, j].

    It is infinite if that group is empty or has too few claims.
    """
    totals = np.vstack([np.zeros(4), np.cumsum(sums, axis=0)])
    weight, first, second, claims = (
        each - each[:, None] + more for each, more in zip(totals.T, extra, strict=True)
    )
    is_group = np.triu((weight > 0) & (claims >= fewest_claims))
    return np.where(is_group, second - first**2 / np.where(is_group, weight, 1), np.inf)


def _shortest_paths(costs: Matrix, most: int) -> Iterator[Array]:
    """Yield the cheapest path from the first node to the last in 1, 2, … steps, while there is one."""
    best = np.append(0, np.full(len(costs) - 1, np.inf))
    came_from: list[Array] = []
    for _ in range(most):
        reached = best[:, None] + costs
        came_from.append(reached.argmin(axis=0))
        best = reached.min(axis=0)
        if np.isinf(best[-1]):
            return
        path = [len(costs) - 1]
        for step in reversed(came_from):
            path.append(step[path[-1]])
        yield np.array(path[::-1])


def _scored(items: Items, rows: list[Array]) -> Groupings:
    rows = rows or [np.zeros(len(items.weights), np.int64)]
    used = items.weights > 0
    effects, weights = items.effects[used], items.weights[used]
    effects = effects - effects[0]  # So that a flat effect has a loss of exactly zero.
    gaps = (effects - group_means(effects, weights, labels[used])[labels[used]] for labels in rows)
    return Groupings(np.array(rows), np.array([np.average(gap**2, weights=weights) for gap in gaps]))
