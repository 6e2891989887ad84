"""Split a forest into an intercept, main effects and pair interactions, under marginal identification.

A pair's interaction depends on its two features alone. So where they have few classes, it is worked out once
on a grid, and then looked up. The choice depends only on the forest, never on the batch.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.trees.classes import class_points, classes_of
from mshap_spark.trees.forest import Forest
from mshap_spark.trees.leaf_effects import Route, Sums, add_tree, leaf_shares, mark_pairs, route_of
from mshap_spark.trees.prediction import Predictor
from mshap_spark.trees.treeshap import TABLE_BYTES

_MOST_MEAN_CELLS = 20_000  # Of a grid. Filling the grids takes as long as so many policies would.


class Components(NamedTuple):
    """The components of n margins. They sum to each margin."""

    intercept: float
    main: Matrix  # (p, n)
    pairs: Array  # (k, 2): the feature pairs that can interact, lower first. The same for any rows.
    interactions: Matrix  # (k, n)
    remainder: Vector

    @classmethod
    def of_pairs(
        cls, intercept: float, main: Matrix, by_pair: Mapping[tuple[int, ...], Vector], remainder: Vector
    ) -> "Components":
        pairs = sorted(by_pair)
        interactions = np.reshape([by_pair[pair] for pair in pairs], (len(pairs), len(remainder)))
        return cls(intercept, main, np.array(pairs, np.int64).reshape(-1, 2), interactions, remainder)


class Decomposer:
    """Decomposes a forest against a (p, m) background. Feature j's effects go to feature `players[j]`."""

    def __init__(self, forest: Forest, background: Matrix, players: Array) -> None:
        self.forest, self.background = forest, np.ascontiguousarray(background)
        self.predictor = Predictor(forest)
        self.intercept = float(self.predictor.margins(background).mean())
        self.features, self.players = np.unique(players, return_inverse=True)
        together = np.zeros((len(self.features),) * 2, np.bool_)
        for tree in range(len(self.forest.roots)):
            mark_pairs(route_of(self.forest, tree, self.players), together)
        self.pairs = np.argwhere(np.triu(together | together.T, 1))
        self._points = self._grid_points()
        self._weighed: list[tuple[Route, Vector]] = []
        self._kept_bytes = 0

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_weighed": [], "_kept_bytes": 0}

    @property
    def has_grids(self) -> bool:
        return bool(self._points)

    def components(self, columns: Matrix) -> Components:
        """Decompose the margins of (p, n) columns."""
        columns, n_players = np.ascontiguousarray(columns), len(self.features)
        values = self._look_up(columns) if self.has_grids else self._by_row(columns)
        main = np.zeros(columns.shape)
        main[self.features] = values[:n_players]
        remainder = self.predictor.margins(columns) - self.intercept - values.sum(axis=0)
        return Components(self.intercept, main, self.features[self.pairs], values[n_players:], remainder)

    def _grid_points(self) -> list[Vector]:
        """Return each player's `class_points`, or nothing if grids would not pay."""
        if len(self.features) < len(self.players) or not self.predictor.is_quick:
            return []
        points = [class_points(self.forest, j) for j in self.features]
        n_cells = np.array([len(each) for each in points])[self.pairs].prod(axis=1).sum()
        return points if n_cells <= min(_MOST_MEAN_CELLS * len(self.pairs), TABLE_BYTES // 8) else []

    def _by_row(self, columns: Matrix) -> Matrix:
        n_terms, n = len(self.features) + len(self.pairs), columns.shape[1]
        return self._add_up(columns, np.full(n_terms, n), np.zeros(0, np.int64)).values.reshape(n_terms, n)

    def _look_up(self, columns: Matrix) -> Matrix:
        values, starts, sizes = self._grids
        classes = [classes_of(each, columns[j]) for each, j in zip(self._points, self.features, strict=True)]
        cells = [starts[a, a] + own for a, own in enumerate(classes)]
        for a, b in (pair if sizes[pair[0]] <= sizes[pair[1]] else pair[::-1] for pair in self.pairs):
            cells.append(starts[a, b] + classes[a] * sizes[b] + classes[b])
        return values[np.array(cells)]

    @cached_property
    def _grids(self) -> Sums:
        sizes = np.array([len(each) for each in self._points])
        columns = np.zeros((len(sizes), sizes.max()))
        for j, points in zip(self.features, self._points, strict=True):
            columns[j, : len(points)] = points
        return self._add_up(columns, np.append(sizes, sizes[self.pairs].prod(axis=1)), sizes)

    def _add_up(self, columns: Matrix, lengths: Array, sizes: Array) -> Sums:
        """Add up every tree. `lengths` has the number of values of each main effect, and then each pair."""
        begins, (first, second) = np.cumsum(lengths) - lengths, self.pairs.T
        starts = np.diag(begins[: len(self.features)])
        starts[first, second] = starts[second, first] = begins[len(self.features) :]
        sums = Sums(np.zeros(lengths.sum()), starts, sizes)
        for tree in range(len(self.forest.roots)):
            add_tree(self.forest, *self._weigh(tree), columns, sums)
        return sums

    def _weigh(self, tree: int) -> tuple[Route, Vector]:
        """Return a tree's route and shares. They are cached for the next batch, as far as memory allows."""
        if tree < len(self._weighed):
            return self._weighed[tree]
        route = route_of(self.forest, tree, self.players)
        shares = leaf_shares(self.forest, route, self.background)
        if tree == len(self._weighed) and self._kept_bytes < TABLE_BYTES:
            self._weighed.append((route, shares))
            self._kept_bytes += sum(array.nbytes for array in (*route, shares))
        return route, shares
