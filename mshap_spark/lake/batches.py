"""Arrow batches as NumPy arrays, and totals over them in one pass."""

from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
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


def totals(frame: DataFrame, measure: Callable[[pa.RecordBatch], Mapping[str, Vector]]) -> dict[str, Vector]:
    """Add up each named vector that `measure` gives for a batch. Names that start `max_` take the largest."""

    def partials(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in filter(len, batches):
            found = {
                name: np.atleast_1d(values).astype(np.float64) for name, values in measure(batch).items()
            }
            yield pa.record_batch({"name": list(found), "values": list(found.values())})

    cells = frame.mapInArrow(partials, "name string, values array<double>").select(
        "name", F.posexplode("values")
    )
    total = F.when(F.col("name").startswith("max_"), F.max("col")).otherwise(F.sum("col"))
    found: dict[str, list[float]] = {}
    for name, _, value in sorted(cells.groupBy("name", "pos").agg(total).collect()):
        found.setdefault(name, []).append(value)
    return {name: np.array(values) for name, values in found.items()}
