"""The worker's job: turn a batch of pairs into rows of renewal_changes."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from mshap_spark.analyses.renewal.game import Change
from mshap_spark.analyses.renewal.pairs import BEFORE
from mshap_spark.analyses.renewal.rates import Move, Rated, moves
from mshap_spark.analyses.renewal.records import Pair, Unknown, as_today, pair_of
from mshap_spark.analyses.renewal.sides import Side
from mshap_spark.arrays import Array, Vector
from mshap_spark.attribution.run_models import CoverageModels
from mshap_spark.attribution.score import Score, scores_of
from mshap_spark.models.columns import Arrays
from mshap_spark.parts import PREMIUM, premium_of, role_of
from mshap_spark.portfolio.features import pack_features, unpack_features
from mshap_spark.spark.batches import array_column, vector
from mshap_spark.spark.errors import sending_refusals
from mshap_spark.storage.table import KEPT

_SLICE_ROWS = 8_192
_CARRIED = "policy_id", "exposure", PREMIUM, "feature_values", "feature_levels", KEPT.name


@dataclass(frozen=True)
class Splitter:
    old: Side
    new: Side
    coverages: list[CoverageModels]  # Today's.
    rescores: bool  # If not, the rates are the same.
    permutations: int
    seed: int
    typical: Mapping[tuple[str | None, str], Vector] = field(default_factory=dict)  # By coverage and part.

    def centred_on(self, sample: pa.RecordBatch) -> "Splitter":
        """Return a copy that knows each feature's typical change in rates, from a sample of the pairs."""
        earlier, typical = _earlier_half(sample), dict(self.typical)
        before, now, _ = self._records(earlier, sample)
        for each in self.coverages:
            _, _, found = self._rescored(each, pair_of(each, before, now, self._same_parts(each)), earlier)
            typical |= {(each.name, part): move.typical for part, move in found.items()}
        return replace(self, typical=typical)

    def __call__(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        with sending_refusals():
            for batch in batches:
                for start in range(0, len(batch), _SLICE_ROWS):
                    yield self._changes(batch.slice(start, _SLICE_ROWS))

    def _changes(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        earlier = _earlier_half(batch)
        before, now, unknown = self._records(earlier, batch)
        pairs = [pair_of(each, before, now, self._same_parts(each)) for each in self.coverages]
        columns = {name: batch[name] for name in _CARRIED} | {"premium_before": earlier[PREMIUM]}
        columns |= self._of_the_policy(pairs, batch["policy_id"].to_pylist())
        columns |= self._of_the_rates(pairs, earlier) | self._of_the_loadings(earlier, batch)
        return pa.record_batch(columns | self._held(before, [unknown, *(each.unknown for each in pairs)]))

    def _records(self, earlier: pa.RecordBatch, batch: pa.RecordBatch) -> tuple[Arrays, Arrays, Unknown]:
        stored = Arrays.of(unpack_features(earlier, self.old.traits))
        now = Arrays.of(unpack_features(batch, self.new.traits))
        before, unknown = as_today(stored, self.old.traits, now, self.new.traits)
        # A new `covered` column has an earlier value all the same: whether the policy had those coverages.
        for flag in {each.flag for each in self.coverages if each.flag and each.flag not in self.old.traits}:
            had = [self.old.bought(self._twin(each), earlier) for each in self.coverages if each.flag == flag]
            if not self.new.traits[flag].is_categorical:
                before[flag] = np.any(had, axis=0).astype(np.float64)
        return Arrays(before, len(now)), now, unknown

    def _twin(self, coverage: CoverageModels) -> str | None:
        """Return the coverage's name in the earlier run. If each run has just one, they are the same."""
        is_only = len(self.old.shares) == len(self.new.shares) == 1
        return next(iter(self.old.shares)) if is_only else coverage.name

    def _same_parts(self, coverage: CoverageModels) -> list[str]:
        """Return the parts whose model is the earlier run's."""
        old, new, twin = self.old.versions, self.new.versions, self._twin(coverage)
        parts = coverage.share.place.models
        return [part for part in parts if old.get(role_of(twin, part)) == new[role_of(coverage.name, part)]]

    def _of_the_policy(self, pairs: list[Pair], ids: list[str]) -> dict[str, pa.Array]:
        total, variances = np.zeros((2, len(ids), len(self.new.traits)))
        is_exact = np.ones(len(ids), bool)
        for k, (coverage, pair) in enumerate(zip(self.coverages, pairs, strict=True)):
            if len(pair.rows):
                values, spread = Change.of(coverage, pair).values(ids, self.permutations, [self.seed, k])
                total[pair.rows] += values
                variances[pair.rows] += np.nan_to_num(spread)
                is_exact[pair.rows] &= np.isnan(spread[:, 0])
        errors = array_column(np.sqrt(variances)).take(pa.array(np.arange(len(ids)), mask=is_exact))
        return {"contributions": array_column(total), "std_errors": errors}

    def _of_the_rates(self, pairs: list[Pair], earlier: pa.RecordBatch) -> dict[str, Any]:
        before = vector(earlier, PREMIUM)
        premium, values = np.zeros(len(earlier)), np.zeros((len(earlier), len(self.new.traits)))
        for coverage, pair in zip(self.coverages, pairs, strict=True) if self.rescores else ():
            own, rows, found = self._rescored(coverage, pair, earlier)
            premium[pair.rows[pair.had]] += own
            for part, move in found.items():
                values[rows] += move.in_money(self.typical.get((coverage.name, part), 0))
        values[:, [each.is_exposure for each in self.new.traits.values()]] = 0  # It is 1 for every policy.
        values = _beyond_rounding(values, before[:, None])
        change = _beyond_rounding(premium - before, before) if self.rescores else premium
        base = _beyond_rounding(change - values.sum(axis=1), before)
        return {"rate_change": change, "rate_contributions": array_column(values), "base_change": base}

    def _rescored(
        self, coverage: CoverageModels, pair: Pair, earlier: pa.RecordBatch
    ) -> tuple[Vector, Array, dict[str, Move]]:
        """Return today's premium for each earlier record that has the coverage.

        Then return those rows that the earlier run priced for it too, and how their SHAP values moved.
        """
        rows, before, twin = (
            pair.rows[pair.had],
            pair.before.take(np.flatnonzero(pair.had)),
            self._twin(coverage),
        )
        scores = scores_of(coverage.parts_for(before), before)
        premium, both = (
            premium_of(each.prices for each in scores.values()),
            self.old.bought(twin, earlier)[rows],
        )
        if not both.any():
            return premium, rows[both], {}
        own = {part: Score(prices[both], shap[both]) for part, (prices, shap) in scores.items()}
        old = self.old.rated(twin, earlier, rows[both])
        new = Rated(coverage.share.allocation.product.scales, own, coverage.features)
        return premium, rows[both], moves(old, new, self._same_parts(coverage), list(self.new.traits))

    def _of_the_loadings(self, earlier: pa.RecordBatch, batch: pa.RecordBatch) -> dict[str, Any]:
        (before, price_before), (now, price) = self.old.prices(earlier), self.new.prices(batch)
        changes = [amounts - before.get(name, 0) for name, amounts in now.items()]
        total = (price - vector(batch, PREMIUM)) - (price_before - vector(earlier, PREMIUM))
        each = (
            array_column(np.column_stack(changes))
            if changes
            else pa.nulls(len(batch), pa.list_(pa.float64()))
        )
        prices = {"price_before": price_before, "price": price}
        return prices | {"loading_change": _beyond_rounding(total, price), "loading_changes": each}

    def _held(self, before: Arrays, unknown: list[Unknown]) -> dict[str, pa.Array]:
        """Return the columns that describe the earlier record."""
        names = list(before)
        is_unknown = np.zeros((len(before), len(names)), bool)
        for name, rows in (item for each in unknown for item in each.items()):
            is_unknown[:, names.index(name)] |= rows
        offsets = np.append(0, is_unknown.sum(axis=1).cumsum()).astype(np.int32)
        listed = pa.ListArray.from_arrays(offsets, pa.array(names).take(np.nonzero(is_unknown)[1]))
        numbers, levels = pack_features(before, self.new.traits)
        return {"values_before": numbers, "levels_before": levels, "unknown_before": listed}


def _earlier_half(pairs: pa.RecordBatch) -> pa.RecordBatch:
    own = [name for name in pairs.column_names if name.startswith(BEFORE)]
    return pairs.select(own).rename_columns([name.removeprefix(BEFORE) for name in own])


def _beyond_rounding(amounts: Array, prices: Array) -> Array:
    """Set to zero what is only rounding, so that it is not given as a reason."""
    return np.where(np.abs(amounts) <= 1e-12 * np.abs(prices), 0, amounts)
