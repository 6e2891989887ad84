"""The worker's job: turn a batch of pairs into rows of renewal_changes."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from mshap_spark.analyses.renewal.game import Change
from mshap_spark.analyses.renewal.pairs import BEFORE
from mshap_spark.analyses.renewal.rates import Rated, rate_contributions
from mshap_spark.analyses.renewal.records import Pair, Traits, Unknown, as_today, pair_of
from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.attribution.loadings import loaded
from mshap_spark.attribution.recorded import shares_of
from mshap_spark.attribution.run_models import CoverageModels
from mshap_spark.attribution.score import Score, Scores, scores_of
from mshap_spark.attribution.total import Share
from mshap_spark.models.columns import Arrays
from mshap_spark.parts import PREMIUM, premium_of, role_of, shap_column
from mshap_spark.portfolio.features import pack_features, unpack_features
from mshap_spark.runs.records import Record
from mshap_spark.spark.batches import array_column, matrix, vector
from mshap_spark.spark.errors import sending_refusals
from mshap_spark.storage.table import KEPT

_SLICE_ROWS = 8_192
_CARRIED = "policy_id", "exposure", PREMIUM, "feature_values", "feature_levels", KEPT.name


class Side(NamedTuple):
    """What a worker needs to know of a run."""

    traits: Traits
    shares: Mapping[str | None, Share]
    versions: Mapping[str, object]  # By role.
    loadings: Mapping[str, str]  # Each one's kind, by name.

    @classmethod
    def of(cls, record: Record) -> "Side":
        kinds = {each.name: each.kind for each in record.loadings}
        return cls(record.state.features, shares_of(record), record.versions, kinds)

    def prices(self, batch: pa.RecordBatch) -> tuple[dict[str, Vector], Vector]:
        """Return what each loading adds, and the price."""
        values = matrix(batch, "loading_values") if self.loadings else np.zeros((len(batch), 0))
        amounts, price = loaded(vector(batch, PREMIUM), list(self.loadings.values()), values)
        return dict(zip(self.loadings, amounts.T, strict=True)), price

    def bought(self, name: str | None, batch: pa.RecordBatch) -> Array:
        if name not in self.shares:
            return np.zeros(len(batch), bool)
        return np.ones(len(batch), bool) if name is None else self.shares[name].place.buyers(batch)

    def rated(self, name: str | None, batch: pa.RecordBatch, rows: Array) -> Rated:
        """Return a coverage's stored prices and SHAP values, for some of its buyers."""
        place, scales = self.shares[name].place, self.shares[name].allocation.product.scales
        scores: Scores
        if name is None:
            scores = {p: Score(vector(batch, p)[rows], matrix(batch, shap_column(p))[rows]) for p in scales}
        else:
            scores = {
                p: Score(own, place.shap(batch, rows, p)) for p, own in place.prices(batch, rows).items()
            }
        return Rated(scales, scores, [list(self.traits)[j] for j in place.features])


def has_same_rates(earlier: Record, today: Record) -> bool:
    """Say whether today's models would surely give every earlier record its earlier premium."""

    def makeup(record: Record) -> tuple[Any, ...]:
        flags = {name: each.coverage.covered for name, each in record.state.coverages.items()}
        return record.versions, record.state.features, flags

    return makeup(earlier) == makeup(today)


@dataclass(frozen=True)
class Splitter:
    old: Side
    new: Side
    coverages: list[CoverageModels]  # Today's.
    rescores: bool  # If not, the rates are the same.
    permutations: int
    seed: int

    def __call__(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        with sending_refusals():
            for batch in batches:
                for start in range(0, len(batch), _SLICE_ROWS):
                    yield self._changes(batch.slice(start, _SLICE_ROWS))

    def _changes(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        own = [name for name in batch.column_names if name.startswith(BEFORE)]
        earlier = batch.select(own).rename_columns([name.removeprefix(BEFORE) for name in own])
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
        change, by_feature = np.zeros(len(earlier)), np.zeros((len(earlier), len(self.new.traits)))
        if self.rescores:
            for coverage, pair in zip(self.coverages, pairs, strict=True):
                if pair.had.any():
                    premium, values = self._rescored(coverage, pair, earlier)
                    change[pair.rows[pair.had]] += premium
                    by_feature[pair.rows[pair.had]] += values
            change = _beyond_rounding(change - vector(earlier, PREMIUM), change)
        base = _beyond_rounding(change - by_feature.sum(axis=1), vector(earlier, PREMIUM))
        return {"rate_change": change, "rate_contributions": array_column(by_feature), "base_change": base}

    def _rescored(
        self, coverage: CoverageModels, pair: Pair, earlier: pa.RecordBatch
    ) -> tuple[Vector, Matrix]:
        """Return today's premium for each earlier record that had the coverage, and why it differs."""
        rows, before, names = (
            pair.rows[pair.had],
            pair.before.take(np.flatnonzero(pair.had)),
            list(self.new.traits),
        )
        scores, twin = scores_of(coverage.parts_for(before), before), self._twin(coverage)
        values, both = np.zeros((len(rows), len(names))), self.old.bought(twin, earlier)[rows]
        if both.any():
            own = {part: Score(prices[both], shap[both]) for part, (prices, shap) in scores.items()}
            same = self._same_parts(coverage)
            today = Rated(coverage.share.allocation.product.scales, own, coverage.features)
            values[both] = rate_contributions(self.old.rated(twin, earlier, rows[both]), today, same, names)
        values[:, [each.is_exposure for each in self.new.traits.values()]] = 0  # It is 1 for every policy.
        return premium_of(each.prices for each in scores.values()), values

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


def _beyond_rounding(amounts: Vector, prices: Vector) -> Vector:
    """Set to zero what is only rounding, so that it is not given as a reason."""
    return np.where(np.abs(amounts) <= 1e-12 * np.abs(prices), 0, amounts)
