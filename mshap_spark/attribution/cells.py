"""The book's own claims, added up by Spark over the policies that share every level."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from mshap_spark.arrays import Array
from mshap_spark.stats.glm import Cells
from mshap_spark.stats.outcomes import Engine, Outcome, outcome_of

USABLE_CLAIMS = {"frequency": "on policies with exposure", "severity": "with a positive amount"}

_SPARK = Engine(lambda column: column.isNotNull(), lambda test, yes, no: F.when(test, yes).otherwise(no))


def outcome(part: str) -> Outcome:
    """Give `outcome_of` in part_shap's columns."""
    years, count, amount, severity = map(F.col, ("exposure", "claim_count", "claim_amount", "severity"))
    return outcome_of(part, years, count, amount, severity, _SPARK)


def experience(part_shap: DataFrame, part: str, *more: Column) -> DataFrame:
    """Give `total`, `weight` and more, for the policies that have a rate."""
    found = outcome(part)
    rows = part_shap.where(found.has_rate)
    return rows.select(found.total.alias("total"), found.weight.alias("weight"), *more)


def add_up(
    rows: DataFrame, coders: Sequence[Callable[[pa.RecordBatch], Array]], part: str, most: int
) -> tuple[Cells, bool]:
    """Give at most so many cells of an `experience`, and say whether there were more.

    Past that, cells are drawn by a hash of their levels, the larger ones more surely. No claim plays
    a part in a cell's draw, so the fit is an honest GLM of fewer policies, with wider intervals.
    """

    def pack(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in filter(len, batches):
            codes = np.column_stack([coder(batch) for coder in coders]).astype("<u2", order="C")
            cell = pa.Array.from_buffers(pa.binary(2 * len(coders)), len(batch), [None, pa.py_buffer(codes)])
            yield batch.select(["total", "weight"]).append_column("cell", cell.cast(pa.binary()))

    terms = _terms(part)
    packed = rows.mapInArrow(pack, "total double, weight double, cell binary")
    cells = packed.groupBy("cell").agg(*(F.sum(term).alias(name) for name, term in terms.items()))
    uniform = (F.xxhash64("cell").cast("double") + 2.0**63 + 4096) / (2.0**64 + 16384)
    ranked = cells.withColumn("draw", -F.log(uniform) / F.col("policies")).orderBy("draw")
    found = ranked.limit(most + 1).toArrow()
    drawn = found[:most]
    sums = (drawn[name].to_numpy() for name in terms)
    return Cells(_unpacked(drawn["cell"], len(coders)), *sums), len(found) > most


def _terms(part: str) -> dict[str, Column]:
    total, weight = F.col("total"), F.col("weight")
    if part == "frequency":
        saturated = F.when(total > 0, total * (F.log(total / weight) - 1)).otherwise(0.0)
    else:
        saturated = -weight * (F.log(total / weight) + 1)
    sums = {"total": total, "weight": weight, "squares": total * total / weight, "policies": F.lit(1)}
    return sums | {"saturated": 2 * saturated}


def _unpacked(cells: pa.ChunkedArray, width: int) -> list[Array]:
    packed = cells.combine_chunks().cast(pa.binary(2 * width)).buffers()[1] if len(cells) else b""
    return list(np.frombuffer(packed, "<u2", len(cells) * width).reshape(-1, width).T.copy())
