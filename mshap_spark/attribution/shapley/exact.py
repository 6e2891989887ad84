"""One policy's Shapley values, priced by the run's own models, for `explain --exact`."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mshap_spark.arrays import Vector
from mshap_spark.attribution.reopened import YEARS, held_columns, reopened
from mshap_spark.attribution.shapley.background import Background
from mshap_spark.attribution.shapley.pool import draw_pool
from mshap_spark.models.game import MOST_EXACT, games
from mshap_spark.models.part import Part
from mshap_spark.runs.coverage_record import counterpart, coverage_record
from mshap_spark.runs.history import require_record
from mshap_spark.runs.records import Record
from mshap_spark.stats.shapley import exact_shapley, sampled_shapley
from mshap_spark.storage.lake import Lake
from mshap_spark.storage.tables import PART_SHAP

_MOST_ROWS, _MOST_SLOW_ROWS = 50_000, 1_000
_MOST_CELLS = 50_000_000  # Background rows × features², since each order has a hybrid for each feature.
_FEWEST_ORDERS, _MOST_ORDERS = 2, 200


class Exact(NamedTuple):
    start: float  # The background's mean premium.
    values: Vector
    errors: Vector  # Standard errors, where orders were sampled.
    n_background: int


class Solver:
    """Solves policies of one product of parts, against the book that its contributions start from."""

    def __init__(self, lake: Lake, record: Record) -> None:
        source = _source(lake, record)
        book = reopened(lake, record, source, held_columns(source.read(lake, PART_SHAP), source), YEARS)
        pool = draw_pool(book, source.n_policies, str(source.mean_by), record.state.settings["seed"])
        size = min(_MOST_SLOW_ROWS if book.is_slow else _MOST_ROWS, _MOST_CELLS // len(book.features) ** 2)
        self._book, self._background = book, pool.thinned(size, np.random.default_rng(0))

    def solve(self, features: pd.DataFrame) -> Exact:
        parts = list(self._book.parts_for(features).values())
        return solve(parts, features, self._background)


def solve(parts: Sequence[Part], policy: pd.DataFrame, background: Background) -> Exact:
    [game] = games(parts, policy, background.frame, background.weights)
    p, m = game.n_players, len(background)
    if p <= MOST_EXACT:
        return Exact(background.mean, exact_shapley(game.worth()), np.zeros(p), m)
    n_orders = int(np.clip(_MOST_CELLS // (m * p**2), _FEWEST_ORDERS, _MOST_ORDERS))
    found = sampled_shapley(game.prices, game.weights, p, n_orders, np.random.default_rng(0))
    return Exact(background.mean, *found, m)


def exact_values(lake: Lake, record: Record, policies: Sequence[Mapping[str, Any]]) -> list[Exact]:
    """Solve rows of attributions. With coverages, they must be rows of part_shap."""
    if not record.state.coverages:
        solver = Solver(lake, record)
        return [solver.solve(_features(record, policy)) for policy in policies]
    p = len(record.feature_names)
    totals = [Exact(0.0, np.zeros(p), np.zeros(p), 0) for _ in policies]
    for name in record.state.coverages:
        totals = list(map(_added, totals, _of_coverage(lake, record, name, policies)))
    return totals


def _of_coverage(lake: Lake, record: Record, name: str, policies: Sequence[Mapping[str, Any]]) -> list[Exact]:
    """Return one coverage's share of each policy's values, as `attribution.total` lays it out."""
    narrow, found, solver = coverage_record(record, name), [], None
    place, take_up = narrow.own.place, narrow.own.expected_take_up
    for policy in policies:
        values, errors = np.zeros((2, len(record.feature_names)))
        mean, n_background = narrow.expected_value or 0.0, 0
        if is_bought := policy["model_prices"][min(place.models.values())] is not None:
            solver = solver or Solver(lake, narrow)
            own = solver.solve(_features(record, policy)[narrow.feature_names])
            mean, values[place.features], errors[place.features], n_background = own
        if place.flag is not None:
            values[place.flag] += mean * (is_bought - take_up)
        found.append(Exact(take_up * mean, values, errors, n_background))
    return found


def _added(one: Exact, other: Exact) -> Exact:
    errors, n_background = np.hypot(one.errors, other.errors), max(one.n_background, other.n_background)
    return Exact(one.start + other.start, one.values + other.values, errors, n_background)


def _source(lake: Lake, record: Record) -> Record:
    """Return the run whose policies are the background: the reference run, if it has the same models."""
    if record.reference_run is None:
        return record
    other = counterpart(require_record(lake, None, record.reference_run, complete=True), record.coverage)
    return other if other and other.has_models_of(record) else record


def _features(record: Record, policy: Mapping[str, Any]) -> pd.DataFrame:
    held = zip(record.state.features.items(), policy["feature_values"], policy["feature_levels"], strict=True)
    return pd.DataFrame(
        {
            name: pd.Series([level], dtype=object)
            if traits.is_categorical
            else pd.Series([value], dtype=float)
            for (name, traits), value, level in held
        }
    )
