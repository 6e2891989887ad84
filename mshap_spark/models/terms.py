"""Exact SHAP values for a sum of terms that each read a few features: a GLM, a rating table or an EBM.

A term is a table with an axis for each of its factors. A policy either picks one place on an axis, as a
level does, or weighs all of them, as a spline does. So the mean over the background can be taken once, for
each set of a term's features, and a policy then costs one lookup for each set.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple, Protocol

import numpy as np

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.config import MOST_BACKGROUND
from mshap_spark.models.explainers import Explainer, every_coalition
from mshap_spark.models.rows import Rows
from mshap_spark.trees.components import Components

MOST_IN_A_TERM = 8  # Features. Each one more doubles the work.

_CELLS_AT_ONCE = 4_000_000

Players = tuple[int, ...]  # In rising order.


class Axis(Protocol):
    """Reads one feature. Terms that share an axis must share the object, so that it is read once."""

    @property
    def feature(self) -> int: ...

    def __call__(self, rows: Rows) -> Array:
        """Return each row's place, as (n,) integers, or its weight on each of k places, as (n, k)."""


class Term(NamedTuple):
    axes: tuple[Axis, ...]
    table: Array


Readings = Mapping[Axis, Array]


@dataclass(frozen=True)
class TermsExplainer(Explainer):
    """Interventional SHAP values. With no background, a term's value is shared equally by its features."""

    intercept: float
    terms: Sequence[Term]
    background_size: int = MOST_BACKGROUND
    players: Array | None = None  # By feature: the one that gets its value.
    # By term and set of its players: the term, averaged over the background's values of the other players.
    means: Sequence[Mapping[Players, Term]] | None = None

    @cached_property
    def base_value(self) -> float:
        return self.intercept + sum(float(each[()].table) for each in self.means or ())

    def shap_values(self, rows: Rows) -> Matrix:
        values = np.zeros((len(rows.features), len(rows)))
        for players, effect in self._effects(rows):
            for player in players:
                values[player] += effect / len(players)
        return values.T

    def predict_margins(self, rows: Rows) -> Vector:
        readings = self._read(rows)
        return sum((_value(term, readings) for term in self.terms), np.full(len(rows), self.intercept))

    def coalition_margins(self, pool: Rows, players: Array, n_players: int) -> Matrix:
        readings, members = self._read(pool), every_coalition(n_players)
        margins = np.full((len(members), len(pool) - 1), self.intercept)
        for term in self.terms:
            own, seats = np.unique(players[[axis.feature for axis in term.axes]], return_inverse=True)
            worth = [
                _value(term, _mixed(readings, term.axes, each[seats])) for each in every_coalition(len(own))
            ]
            margins += np.array(worth)[members[:, own] @ (1 << np.arange(len(own)))]
        return margins.T

    @property
    def has_components(self) -> bool:
        return True

    def components(self, rows: Rows) -> Components:
        main, remainder = np.zeros((len(rows.features), len(rows))), np.zeros(len(rows))
        pairs: dict[Players, Vector] = {}
        for players, effect in self._effects(rows):
            if len(players) == 1:
                main[players] += effect
            elif len(players) == 2:
                pairs[players] = pairs.get(players, 0) + effect
            else:
                remainder += effect
        return Components.of_pairs(self.base_value, main, pairs, remainder)

    def interventional(self, size: int, players: Array) -> Explainer:
        _, first, which = np.unique(players, return_index=True, return_inverse=True)
        return replace(self, background_size=size, players=first[which], means=None)

    @property
    def background_rows(self) -> int:
        return self.background_size if self.means is None else 0

    def with_background(self, rows: Rows) -> Explainer:
        readings = self._read(rows)
        means = [
            {known: self._averaged(term, known, readings) for known in _subsets(self._players_of(term))}
            for term in self.terms
        ]
        return replace(self, means=means)

    def _read(self, rows: Rows) -> Readings:
        return {axis: axis(rows) for axis in dict.fromkeys(a for term in self.terms for a in term.axes)}

    def _player(self, axis: Axis) -> int:
        return axis.feature if self.players is None else int(self.players[axis.feature])

    def _players_of(self, term: Term) -> Players:
        return tuple(sorted(set(map(self._player, term.axes))))

    def _averaged(self, term: Term, known: Players, background: Readings) -> Term:
        kept = [k for k, axis in enumerate(term.axes) if self._player(axis) in known]
        others = [k for k in range(len(term.axes)) if k not in kept]
        if not others:
            return term
        table, inputs = term.table.transpose(*others, *kept), [background[term.axes[k]] for k in others]
        total = sum(piece.sum(axis=0) for piece in _pieces(table, inputs))
        return Term(tuple(term.axes[k] for k in kept), np.asarray(total / len(inputs[0])))

    def _effects(self, rows: Rows) -> Iterator[tuple[Players, Vector]]:
        """Yield what each set of a term's players adds beyond its own subsets. They share it equally."""
        readings = self._read(rows)
        if self.means is None:
            yield from ((self._players_of(term), _value(term, readings)) for term in self.terms)
        for means in self.means or ():
            effects: dict[Players, Vector] = {(): means[()].table}
            for players in list(means)[1:]:
                below = sum(effects[each] for each in _subsets(players)[:-1])
                effects[players] = _value(means[players], readings) - below
                yield players, effects[players]


def _subsets(players: Players) -> list[Players]:
    """List them from the empty set to the whole."""
    return [each for size in range(len(players) + 1) for each in combinations(players, size)]


def _mixed(pool: Readings, axes: Sequence[Axis], from_last: Array) -> Readings:
    """Return the pool but for its last row, with some axes taken from that row."""
    return {
        axis: np.broadcast_to(pool[axis][-1], pool[axis][:-1].shape) if is_taken else pool[axis][:-1]
        for axis, is_taken in zip(axes, from_last, strict=True)
    }


def _value(term: Term, readings: Readings) -> Vector:
    inputs = [readings[axis] for axis in term.axes]
    if all(each.ndim == 1 for each in inputs):
        return term.table[tuple(inputs)]
    return np.concatenate(list(_pieces(term.table, inputs)))


def _pieces(table: Array, inputs: Sequence[Array]) -> Iterator[Array]:
    """Apply the inputs to the table's first axes, a few rows at a time. Any other axes are left."""
    picked = [k for k, each in enumerate(inputs) if each.ndim == 1]
    weighed = [k for k, each in enumerate(inputs) if each.ndim == 2]
    table = table.transpose(*picked, *weighed, *range(len(inputs), table.ndim))
    size = max(_CELLS_AT_ONCE // int(np.prod(table.shape[len(picked) :])), 1)
    for start in range(0, len(inputs[0]), size):
        own = [each[start : start + size] for each in inputs]
        found = table[tuple(own[k] for k in picked)] if picked else table[None]
        for k in weighed:  # Not a matrix product: its rounding depends on a row's place in the batch.
            found = (found * own[k].reshape(*own[k].shape, *[1] * (found.ndim - 2))).sum(axis=1)
        yield found
