"""The data for a GLM: the book's claims, added up over the policies that share every level."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql import functions as F

from mshap_spark.arrays import Array, Vector
from mshap_spark.parts import PREMIUM
from mshap_spark.spark.batches import vector
from mshap_spark.spark.engine import SPARK
from mshap_spark.spark.sampling import lowest_ranks
from mshap_spark.spark.scan import GroupBy, Measure, by_name
from mshap_spark.stats.experience import CLAIMS
from mshap_spark.stats.glm import FAMILIES, Cells, saturated_deviance
from mshap_spark.stats.outcomes import NUMPY, Outcome, outcome_of

USABLE_CLAIMS = {
    "frequency": "on policies with exposure",
    "severity": "with a positive amount",
    "premium": "with a positive amount, on policies with exposure",
}

_SUMS = "total", "weight", "squares", "policies", "saturated", "claimants"  # In the order of `Cells`.


def outcome(part: str) -> Outcome:
    """Return `outcome_of` as expressions over part_shap's columns."""
    years, count, amount, severity = map(F.col, ("exposure", "claim_count", "claim_amount", "severity"))
    return outcome_of(part, years, count, amount, severity, SPARK)


def actual_rate(part: str) -> Column:
    """Return what the part's price should have been for each policy, or null if that is not known."""
    known = outcome(part)
    return F.when(known.has_rate, known.total / known.weight)


def usable_claims(part: str) -> Column:
    """Return the number of each policy's claims that the part's GLM can be fitted to."""
    known = outcome(part)
    count = (known.total > 0).cast("double") if part == PREMIUM else F.col("claim_count")
    return F.when(known.has_rate, count).otherwise(0.0)


def claim_cells(
    part: str,
    columns: Mapping[str, Column],
    coders: Sequence[Callable[[pa.RecordBatch], Array]],
    most: int,
    with_model: bool = False,
) -> Measure[tuple[Cells, bool]]:
    """Add up a part's claims by cell. The result also says whether there were more than `most` cells.

    Each coder finds one factor's levels in a batch of `columns`. Beyond `most`, cells are sampled by a hash
    of their levels, and larger ones are likelier. The sampling ignores claims, so the fit is still a fair
    GLM, of fewer policies and with wider intervals.
    """

    cell_type = pa.binary(2 * len(coders))
    names = (*(_SUMS if part == PREMIUM else _SUMS[:-1]), *(["modelled"] if with_model else []))

    def by_cell(batch: pa.RecordBatch) -> dict[str, Any]:
        years, count, amount = (vector(batch, name) for name in CLAIMS)
        known = outcome_of(
            part, years, count, amount, np.nan * years, NUMPY
        )  # A fitted premium has no severity.
        is_used = known.has_rate & (known.total >= 0)
        batch = batch.filter(is_used)
        codes = np.column_stack([coder(batch) for coder in coders]).astype("<u2", order="C")
        cell = pa.Array.from_buffers(cell_type, len(batch), [None, pa.py_buffer(codes)])
        terms = _terms(part, known.total[is_used], known.weight[is_used])
        if with_model:
            terms["modelled"] = terms["weight"] * vector(batch, part).clip(min=0)
        return {"key": cell.cast(pa.binary())} | terms

    def of_batch(cells: pa.RecordBatch) -> pa.Table:
        uniform = (cells["hash"].to_numpy() + 2.0**63 + 4096) / (2.0**64 + 16384)
        return within_limit(
            pa.table(cells).append_column("rank", pa.array(-np.log(uniform) / vector(cells, "policies")))
        )

    def merge(one: pa.Table, other: pa.Table) -> pa.Table:
        return within_limit(pa.concat_tables([one, other]))  # They share no cell.

    def within_limit(cells: pa.Table) -> pa.Table:
        """Keep one cell too many, to show the cut. Sorting is put off until a tenth more have come."""
        return cells if len(cells) <= 1.1 * most else lowest_ranks(cells, most + 1)

    def result(found: pa.Table | None) -> tuple[Cells, bool]:
        if found is None:
            return Cells([np.zeros(0, "<u2")] * len(coders), *[np.zeros(0)] * len(names)), False
        cells = lowest_ranks(found, most)
        packed = cells["key"].combine_chunks().cast(cell_type).buffers()[1]
        codes = np.frombuffer(packed, "<u2", len(cells) * len(coders))
        sums = {name: cells[name].to_numpy() for name in names}
        sums["policies"] = sums["policies"].astype(np.int64)
        modelled = sums.pop("modelled", None)
        found_cells = Cells(list(codes.reshape(-1, len(coders)).T.copy()), *sums.values())
        return found_cells._replace(modelled=modelled), len(found) > most

    prices = by_name(part) if with_model else {}
    return Measure(
        {**by_name(*CLAIMS), **prices, **columns}, of_batch, merge, result, GroupBy(by_cell, names)
    )


def _terms(part: str, total: Vector, weight: Vector) -> dict[str, Array]:
    saturated = saturated_deviance(total, weight, FAMILIES[part])
    terms = total, weight, total * total / weight, np.ones(len(total), np.int64), saturated, np.sign(total)
    return dict(zip(_SUMS, terms, strict=True))
