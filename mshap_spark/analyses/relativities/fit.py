"""The second pass: each level's standard deviation, and how well the factor tables reproduce the model."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mshap_spark.analyses.relativities.balance import Balance, balance, moments, ratio_histogram
from mshap_spark.analyses.relativities.factor_tables import FactorTable
from mshap_spark.arrays import Array, Vector
from mshap_spark.attribution.effects import Effect
from mshap_spark.attribution.policies import Policies
from mshap_spark.spark.measures import SparseTotals, sparse_totals
from mshap_spark.spark.scan import Measure

BASES = ("extracted", "agreed")


@dataclass(frozen=True)
class Fit:
    deviations: dict[tuple[str, str], Vector]  # By part and feature.
    balances: dict[tuple[str, str], Balance]  # By part and basis.


class _Lookup(NamedTuple):
    """What a worker needs of a factor table."""

    part: str
    position: int
    mean: Vector
    extracted: Vector
    agreed: Vector


def table_fit(policies: Policies, tables: list[FactorTable]) -> Measure[Fit]:
    effects, parts = policies.effects, policies.record.rated_parts
    rated = {table.feature: table.rated for table in tables}
    coders = {policies.position(name): each.sums.coder for name, each in rated.items()}
    lookups = [
        _Lookup(t.part, policies.position(t.feature), t.baseline.levels.mean, t.extracted, t.agreed)
        for t in tables
    ]

    def of_batch(batch: pa.RecordBatch) -> Iterator[tuple[str, Array, Vector]]:
        codes = {position: coder.of(batch) for position, coder in coders.items()}
        for part, effect in effects.of(batch).items():
            yield from _sums(part, effect, [each for each in lookups if each.part == part], codes)

    measure = sparse_totals(of_batch, policies.shap_columns | policies.values(rated))
    return measure.then(lambda found: _fit(found, tables, lookups, parts))


def _fit(found: SparseTotals, tables: list[FactorTable], lookups: list[_Lookup], parts: Iterable[str]) -> Fit:
    none = np.zeros(0, np.int64), np.zeros(0)
    deviations = {}
    for table, lookup in zip(tables, lookups, strict=True):
        levels, totals = found.get(f"{table.part} {lookup.position}", none)
        squares = np.bincount(levels, totals, len(lookup.mean)).astype(np.float64)
        deviations[table.part, table.feature] = table.baseline.levels.deviation(squares)
    balances = {
        (part, basis): balance(found[f"{part} {basis}"][1], *found.get(f"{part} {basis} ratio", none))
        for part in parts
        for basis in BASES
    }
    return Fit(deviations, balances)


def _sums(
    part: str, effect: Effect, lookups: list[_Lookup], codes: Mapping[int, Array]
) -> Iterator[tuple[str, Array, Vector]]:
    for lookup in lookups:
        levels = codes[lookup.position]
        gaps = effect.contributions[:, lookup.position] - lookup.mean[levels]
        squares = np.bincount(levels, effect.weights * gaps**2)
        yield f"{part} {lookup.position}", np.flatnonzero(squares), squares[squares != 0]
    for basis in BASES:
        product = np.ones(len(effect.price))
        for lookup in lookups:
            product *= getattr(lookup, basis)[codes[lookup.position]]
        sums = moments(effect.price, product, effect.weights)
        yield f"{part} {basis}", np.arange(len(sums)), sums
        yield f"{part} {basis} ratio", *ratio_histogram(effect.price, product, effect.weights)
