"""The last pass: how closely the factor tables reproduce the model, overall, by level and by price."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from mshap_spark.analyses.relativities.balance import (
    Balance,
    balance,
    moments,
    price_histograms,
    ratio_histograms,
    shares_within,
    tenths,
)
from mshap_spark.analyses.relativities.factor_tables import FactorTable
from mshap_spark.analyses.relativities.terms import PartTable, Placed, Placer
from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.attribution.policies import Policies
from mshap_spark.spark.batches import vector
from mshap_spark.spark.measures import SparseTotals, sparse_totals
from mshap_spark.spark.scan import Measure

BASES = ("extracted", "agreed")
SUMS = "n_policies", "exposure", "model_total", "table_total"
_NONE = np.zeros(0, np.int64), np.zeros(0)

Sparse = Iterator[tuple[str, Array, Vector]]


@dataclass(frozen=True)
class Fit:
    """One part's. All but `balances` are of the agreed table, with its base rate."""

    balances: dict[str, Balance]  # By basis.
    within: tuple[float, float]  # Of the policies with a price: the shares within 5% and 10% of it.
    by_level: Matrix  # SUMS, at each of `PartTable.values`.
    by_tenth: Matrix  # SUMS, for each tenth of those policies, cheapest first.


def table_fit(policies: Policies, tables: Sequence[PartTable]) -> Measure[dict[str, Fit]]:
    placer = Placer.of(policies, tables)
    values = {table.part: {basis: table.values(basis) for basis in BASES} for table in tables}

    def of_batch(batch: pa.RecordBatch) -> Sparse:
        for part, placed in placer(batch):
            found = _sums(placed, values[part], vector(batch, "exposure"))
            yield from ((f"{part} {name}", bins, sums) for name, bins, sums in found)

    def result(found: SparseTotals) -> dict[str, Fit]:
        return {part: _fit(found, part, len(own["agreed"])) for part, own in values.items()}

    return sparse_totals(of_batch, placer.columns(policies)).then(result)


def _sums(placed: Placed, values: dict[str, Vector], years: Vector) -> Sparse:
    weights, prices, _ = placed
    for basis, own in values.items():
        product = placed.product(own)
        sums = moments(prices, product, weights)
        bins, by_weight, by_count = ratio_histograms(prices, product, weights)
        yield from ((basis, np.arange(len(sums)), sums), (f"{basis} ratio", bins, by_weight))
    yield "count", bins, by_count  # From here on, the basis is the last: the agreed.
    terms = np.ones(len(prices)), years, weights * prices, weights * product
    bins, by_price = price_histograms(prices[prices != 0], [each[prices != 0] for each in terms])
    for name, term, histogram in zip(SUMS, terms, by_price, strict=True):
        yield f"level {name}", np.arange(len(own)), placed.by_level(term, len(own))
        yield f"price {name}", bins, histogram


def _fit(found: SparseTotals, part: str, size: int) -> Fit:
    def own(name: str) -> tuple[Array, Vector]:
        return found.get(f"{part} {name}", _NONE)

    balances = {basis: balance(own(basis)[1], *own(f"{basis} ratio")) for basis in BASES}
    base_rate = balances["agreed"].base_rate
    scale = np.array([1, 1, 1, base_rate])[:, None]
    by_level, by_price = (
        np.array([own(f"{by} {name}")[1] for name in SUMS]) * scale for by in ("level", "price")
    )
    within = shares_within(*own("count"), base_rate, by_price[0].sum())
    return Fit(balances, within, by_level.reshape(len(SUMS), size), tenths(by_price))


def deviations(policies: Policies, tables: Sequence[FactorTable]) -> Measure[dict[tuple[str, str], Vector]]:
    """Measure the standard deviation of each level's contributions, by part and feature."""
    effects = policies.effects
    coders = {policies.position(table.feature): table.rated.sums.coder for table in tables}
    means = {(table.part, policies.position(table.feature)): table.baseline.levels.mean for table in tables}

    def of_batch(batch: pa.RecordBatch) -> Sparse:
        codes, parts = {position: coder.of(batch) for position, coder in coders.items()}, effects.of(batch)
        yield "", *_NONE  # A book may have no factor.
        for (part, position), mean in means.items():
            gaps = parts[part].contributions[:, position] - mean[codes[position]]
            squares = np.bincount(codes[position], parts[part].weights * gaps**2)
            yield f"{part} {position}", np.flatnonzero(squares), squares[squares != 0]

    def result(found: SparseTotals) -> dict[tuple[str, str], Vector]:
        spreads = {}
        for table in tables:
            levels, totals = found.get(f"{table.part} {policies.position(table.feature)}", _NONE)
            squares = np.bincount(levels, totals, len(table.extracted)).astype(np.float64)
            spreads[table.part, table.feature] = table.baseline.levels.deviation(squares)
        return spreads

    columns = policies.shap_columns | policies.values(table.feature for table in tables)
    return sparse_totals(of_batch, columns).then(result)
