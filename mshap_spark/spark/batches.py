"""Arrow batches as NumPy arrays, and totals over them in one pass."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from mshap_spark.arrays import Matrix, Vector


def vector(batch: pa.RecordBatch, name: str) -> Vector:
    """Give a column of doubles, with NaN for null."""
    return batch[name].to_numpy(zero_copy_only=False)


def matrix(batch: pa.RecordBatch, name: str) -> Matrix:
    """Give a column of equally long arrays as (n, p)."""
    return batch[name].flatten().to_numpy(zero_copy_only=False).reshape(len(batch), -1)


def array_column(values: Matrix) -> pa.Array:
    """Give (n, p) values as a column of arrays."""
    offsets = np.arange(0, values.size + 1, values.shape[1], dtype=np.int32)
    return pa.ListArray.from_arrays(offsets, values.ravel())


def as_batch(rows: pa.Table) -> pa.RecordBatch:
    return rows.combine_chunks().to_batches()[0]


def lot(salt: str, n_lots: int, features: Sequence[Column | str]) -> Column:
    """Deal policies by a hash, with all the rows of an id together. One with no id goes by its values."""
    unit = F.coalesce(F.col("policy_id"), F.xxhash64("exposure", *features).cast("string"))
    return F.pmod(F.xxhash64(F.lit(salt), unit), n_lots)


def drawn(rows: DataFrame, draw: Column, size: int, n_rows: int) -> pa.Table:
    """Give the rows with the least `draw`, a 64-bit hash. Those far too high are never sorted."""
    share = (1.2 * size + 100) / n_rows
    if share < 1:
        found = rows.where(draw < int((2 * share - 1) * 2**63)).orderBy(draw).limit(size).toArrow()
        if len(found) == size:  # Else many rows have the same hash.
            return found
    return rows.orderBy(draw).limit(size).toArrow()


def numbered_copies(rows: DataFrame) -> DataFrame:
    """Tell equal rows apart by a column `copy`. Without it, a hash would draw them all or none."""
    copies = rows.groupBy(*rows.columns).count()
    return copies.select(*rows.columns, F.explode(F.sequence(F.lit(1), "count")).alias("copy"))


def drawn_by_value(rows: DataFrame, size: int, seed: int) -> DataFrame:
    """Draw rows by a hash of their values, so that ids, order and partitions make no difference."""
    numbered = numbered_copies(rows)
    draw = F.xxhash64(*numbered.columns, F.lit(seed))
    return numbered.orderBy(draw, *rows.columns).limit(size).drop("copy")


def total_by(rows: pa.Table, keys: Sequence[str]) -> pa.Table:
    """Sum the other columns by key. Those named `min_…` and `max_…` take the least and the greatest."""
    wanted = [(name, _reducer(name)) for name in rows.column_names if name not in keys]
    found = rows.group_by(keys, use_threads=False).aggregate(wanted)
    return pa.table(
        {key: found[key] for key in keys} | {name: found[f"{name}_{how}"] for name, how in wanted}
    )


def grouped_totals(
    frame: DataFrame,
    measure: Callable[[pa.RecordBatch], pa.Table],
    keys: Mapping[str, str],
    sums: Sequence[str],
) -> pd.DataFrame:
    """Add up, as `total_by` does, the rows that `measure` gives for every batch.

    `keys` has their Spark types, and `sums` are doubles. The driver gets one row for each key.
    """

    def partials(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        so_far: list[pa.Table] = []
        for batch in filter(len, batches):
            so_far = [total_by(pa.concat_tables([*so_far, measure(batch)]), list(keys))]
        for table in so_far:
            yield from table.select([*keys, *sums]).to_batches()

    schema = ", ".join([*(f"`{key}` {kind}" for key, kind in keys.items()), *(f"`{s}` double" for s in sums)])
    reduced = (getattr(F, _reducer(name))(name).alias(name) for name in sums)
    return frame.mapInArrow(partials, schema).groupBy(*keys).agg(*reduced).toArrow().to_pandas()


def totals(frame: DataFrame, measure: Callable[[pa.RecordBatch], Mapping[str, Vector]]) -> dict[str, Vector]:
    """Add up each named vector that `measure` gives for a batch. Names that start `max_` take the largest."""

    def as_rows(batch: pa.RecordBatch) -> pa.Table:
        found = {name: np.atleast_1d(values).astype(np.float64) for name, values in measure(batch).items()}
        values = np.concatenate(list(found.values()))
        return pa.table(
            {
                "name": [name for name, each in found.items() for _ in each],
                "index": np.concatenate([np.arange(len(each)) for each in found.values()]),
                "value": values,
                "max_value": np.nan_to_num(values, nan=np.inf, posinf=np.inf),  # Arrow's maximum skips NaN.
            }
        )

    rows = grouped_totals(frame, as_rows, {"name": "string", "index": "bigint"}, ["value", "max_value"])
    return {
        name: each["max_value" if name.startswith("max_") else "value"].to_numpy()
        for name, each in rows.sort_values("index").groupby("name")
    }


def _reducer(name: str) -> str:
    return name[:3] if name.startswith(("min_", "max_")) else "sum"
