"""The measures that add things up. Each takes a function of a batch, and the columns that it reads."""

import operator
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mshap_spark.arrays import Array, Vector
from mshap_spark.spark.lazy import Column
from mshap_spark.spark.scan import Measure, by_name

Totals = dict[str, Vector]
SparseTotals = dict[str, tuple[Array, Vector]]  # By name: the indexes that occur, rising, and their totals.


def row_count(column: str = "exposure") -> Measure[int]:
    """Count the rows. A batch needs a column, so name one that the pass reads anyway."""
    return Measure(by_name(column), len, operator.add, lambda count: count or 0)


def totals(
    of_batch: Callable[[pa.RecordBatch], Mapping[str, Any]],
    columns: Mapping[str, Column] | None = None,
    *,
    highest: Collection[str] = (),
) -> Measure[Totals]:
    """Add up each named number or vector. For the names in `highest`, keep the maximum instead."""

    def state(batch: pa.RecordBatch) -> Totals:
        return {name: np.atleast_1d(values).astype(np.float64) for name, values in of_batch(batch).items()}

    def merge(one: Totals, other: Totals) -> Totals:
        shared = one.keys() & other.keys()
        return (
            one
            | other
            | {name: (np.maximum if name in highest else np.add)(one[name], other[name]) for name in shared}
        )

    return Measure(columns, state, merge, lambda found: found or {})


def totals_by(
    of_batch: Callable[[pa.RecordBatch], pa.Table],
    keys: Sequence[str],
    columns: Mapping[str, Column] | None = None,
    *,
    lowest: Collection[str] = (),
    highest: Collection[str] = (),
) -> Measure[pd.DataFrame]:
    """Add up the rows of every batch's table, as `total_by` does. The result has a row for each key."""

    def add(*tables: pa.Table) -> pa.Table:
        return total_by(pa.concat_tables(tables), keys, lowest=lowest, highest=highest)

    def result(found: pa.Table | None) -> pd.DataFrame:
        return pd.DataFrame(columns=keys) if found is None else found.to_pandas()

    return Measure(columns, lambda batch: add(of_batch(batch)), add, result)


def sparse_totals(
    of_batch: Callable[[pa.RecordBatch], Iterable[tuple[str, Array, Array]]],
    columns: Mapping[str, Column] | None = None,
) -> Measure[SparseTotals]:
    """Add up (name, indexes, values) by name and index. It suits histograms, where most bins are empty."""

    def as_rows(batch: pa.RecordBatch) -> pa.Table:
        return pa.concat_tables(
            pa.table(
                {
                    "name": pa.repeat(name, len(indexes)),
                    "index": indexes.astype(np.int64),
                    "value": values.astype(np.float64),
                }
            )
            for name, indexes, values in of_batch(batch)
        )

    def result(sums: pd.DataFrame) -> SparseTotals:
        groups = sums.sort_values("index").groupby("name")
        return {name: (rows["index"].to_numpy(), rows["value"].to_numpy()) for name, rows in groups}

    return totals_by(as_rows, ["name", "index"], columns).then(result)


def total_by(
    rows: pa.Table, keys: Sequence[str], *, lowest: Collection[str] = (), highest: Collection[str] = ()
) -> pa.Table:
    """Sum the other columns by key. For those in `lowest` and `highest`, keep the minimum and maximum."""
    extremes = dict.fromkeys(lowest, "min") | dict.fromkeys(highest, "max")
    wanted = [(name, extremes.get(name, "sum")) for name in rows.column_names if name not in keys]
    found = rows.group_by(list(keys), use_threads=False).aggregate(wanted)
    return pa.table(
        {key: found[key] for key in keys} | {name: found[f"{name}_{how}"] for name, how in wanted}
    )
