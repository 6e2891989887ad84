"""The second pass: each level's deviation about its mean, and every policy priced by the tables."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mshap_spark.analyses.relativities.balance import Balance, balance, moments, ratio_histogram
from mshap_spark.analyses.relativities.factor_tables import FactorTable
from mshap_spark.arrays import Array, Vector
from mshap_spark.attribution.policies import RATED_PARTS, Effect, Policies
from mshap_spark.spark.batches import grouped_totals

BASES = ("extracted", "agreed")

_KEYS = {"name": "string", "index": "bigint"}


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


def fit(policies: Policies, tables: list[FactorTable]) -> Fit:
    effects, rated = policies.effects, {table.feature: table.rated for table in tables}
    coders = {policies.position(name): each.sums.coder for name, each in rated.items()}
    lookups = [
        _Lookup(t.part, policies.position(t.feature), t.baseline.levels.mean, t.extracted, t.agreed)
        for t in tables
    ]

    def measure(batch: pa.RecordBatch) -> pa.Table:
        codes = {position: coder.of(batch) for position, coder in coders.items()}
        return pa.concat_tables(
            pa.table({"name": pa.repeat(name, len(index)), "index": index, "value": values})
            for part, effect in effects.of(batch).items()
            for name, index, values in _sums(part, effect, [k for k in lookups if k.part == part], codes)
        )

    sums = grouped_totals(policies.with_effects(list(rated)), measure, _KEYS, ["value"]).sort_values("index")
    found = {
        name: (rows["index"].to_numpy(), rows["value"].to_numpy()) for name, rows in sums.groupby("name")
    }
    none = np.zeros(0, np.int64), np.zeros(0)
    deviations = {
        (table.part, table.feature): table.baseline.levels.deviation(
            np.bincount(*found.get(f"{table.part} {lookup.position}", none), len(lookup.mean)).astype(
                np.float64
            )
        )
        for table, lookup in zip(tables, lookups, strict=True)
    }
    balances = {
        (part, basis): balance(found[f"{part} {basis}"][1], *found.get(f"{part} {basis} ratio", none))
        for part in RATED_PARTS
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
