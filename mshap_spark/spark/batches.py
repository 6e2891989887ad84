"""Converting between Arrow batches and NumPy arrays."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pyarrow as pa

from mshap_spark.arrays import Matrix, Vector
from mshap_spark.spark.lazy import Column, DataFrame, SparkSession

_LARGE_ROWS, _LARGE_BYTES = 60_000, 32_000_000


def vector(batch: pa.RecordBatch, name: str) -> Vector:
    """Return a column of doubles, with NaN for null."""
    return batch[name].to_numpy(zero_copy_only=False)


def matrix(batch: pa.RecordBatch, name: str) -> Matrix:
    """Return a column of equally long arrays as an (n, p) matrix."""
    return batch[name].flatten().to_numpy(zero_copy_only=False).reshape(len(batch), -1)


def array_column(values: Matrix) -> pa.Array:
    """Return an (n, p) matrix as a column of arrays."""
    offsets = np.arange(0, values.size + 1, values.shape[1], dtype=np.int32)
    return pa.ListArray.from_arrays(offsets, values.ravel())


def as_batch(rows: pa.Table) -> pa.RecordBatch:
    return rows.combine_chunks().to_batches()[0]


def enlarged(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Join Spark's batches into larger ones, and drop empty ones. Much of a measure's work is per batch."""
    held: list[pa.RecordBatch] = []
    for batch in filter(len, batches):
        held.append(batch)
        if sum(map(len, held)) >= _LARGE_ROWS or sum(each.nbytes for each in held) >= _LARGE_BYTES:
            batch, held = pa.concat_batches(held), []
            yield batch
    if held:
        yield pa.concat_batches(held)


def frame_of(spark: SparkSession, table: pa.Table) -> DataFrame:
    """Turn an Arrow table into a Spark frame. Spark Connect must be told the schema of an empty one."""
    from pyspark.sql.pandas.types import from_arrow_schema

    return spark.createDataFrame(table, None if len(table) else from_arrow_schema(table.schema))


def with_columns(frame: DataFrame, columns: Mapping[str, Column]) -> DataFrame:
    """As `withColumns`, which Spark Connect refuses when there are none."""
    return frame.withColumns(dict(columns)) if columns else frame
