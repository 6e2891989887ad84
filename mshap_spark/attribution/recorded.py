"""What a run's record says of turning rows of part_shap into contributions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from mshap_spark.attribution.effects import Effects, TotalEffects, premium_in
from mshap_spark.attribution.premium import Allocation, Product, ShapleyProduct, product_of
from mshap_spark.attribution.total import Share, Total
from mshap_spark.parts import PREMIUM, SHAPLEY, premium_of
from mshap_spark.portfolio.places import Place
from mshap_spark.runs.coverage_record import coverage_record
from mshap_spark.runs.records import Record
from mshap_spark.spark.batches import array_column
from mshap_spark.spark.lazy import DataFrame, F
from mshap_spark.storage.lake import Lake
from mshap_spark.storage.tables import PART_SHAP


def effects_of(record: Record) -> Effects | TotalEffects:
    is_settled = record.alpha_rule is not None
    if record.state.coverages:
        return TotalEffects(total_of(record) if is_settled else None, record.method)
    links = {part: record.of(part, "link") for part in record.parts}
    method = "mshap" if record.state.shapley_start is None else SHAPLEY
    return Effects(links, allocation_of(record) if is_settled else None, method)


def total_of(record: Record) -> Total:
    shares = {
        name: Share(own.place, allocation_of(coverage_record(record, name)), own.expected_take_up)
        for name, own in record.state.coverages.items()
    }
    return Total(shares, len(record.feature_names))


def shares_of(record: Record) -> Mapping[str | None, Share]:
    """Return each coverage's share. A book that names no coverage is its own only one, under None."""
    if record.state.coverages:
        return dict(total_of(record).shares.items())
    models, features = {part: k for k, part in enumerate(record.parts)}, range(len(record.feature_names))
    return {None: Share(Place(0, models, list(features), None), allocation_of(record), 1.0)}


def product_in(record: Record, shifts: Mapping[str, float]) -> Product:
    bases = {part: (record.of(part, "link"), record.of(part, "base")) for part in record.parts}
    product = product_of(bases, record.feature_names, record.state.exposure_feature, shifts)
    start = record.state.shapley_start
    return product if start is None else ShapleyProduct(product.scales, start)


def allocation_of(record: Record) -> Allocation:
    """Return the allocation that `combine` used. It turns any row of part_shap into its contributions."""
    assert record.alpha_rule is not None
    assert record.expected_value is not None
    means = np.array([record.state.raw_means[name] for name in record.feature_names])
    product = product_in(record, {part: record.of(part, "shift") for part in record.parts})
    return Allocation(product, record.alpha_rule, record.expected_value, means)


def priced_part_shap(lake: Lake, record: Record) -> DataFrame:
    """Return a run's part_shap with its `premium`, which format 1 did not store."""
    rows = record.read(lake, PART_SHAP)
    return rows.withColumn(PREMIUM, premium_of(map(F.col, record.parts))) if record.parts else rows


def explained_rows(record: Record, rows: pa.RecordBatch) -> list[dict[str, Any]]:
    """Add `premium` and `contributions` to some rows of a record's part_shap."""
    added = {"contributions": array_column(effects_of(record).in_money(rows))}
    if record.parts:
        added[PREMIUM] = pa.array(premium_in(rows, record.parts))
    return pa.table({name: rows[name] for name in rows.column_names} | added).to_pylist()
