"""Every way in which policies are sampled. Rows are chosen by a hash, so partitions change no result."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa

from mshap_spark.spark.lazy import Column, DataFrame, F
from mshap_spark.spark.scan import Measure, by_name, scan

_MOST_SORTED_BY_SPARK = 50_000  # It keeps the lowest rows in a heap, which is slow for a large sample.


def draw_sample(rows: DataFrame, rank: Column, size: int, n_rows: int) -> pa.Table:
    """Return the `size` rows with the lowest `rank`, a 64-bit hash, in that order."""
    if (cutoff := _cutoff(size, n_rows)) is not None:
        found = _lowest(rows.where(rank < cutoff), rank, size)
        if len(found) == size:  # Else many rows have the same hash.
            return found
    return _lowest(rows, rank, size)


def _lowest(rows: DataFrame, rank: Column, size: int) -> pa.Table:
    if size <= _MOST_SORTED_BY_SPARK:
        return rows.orderBy(rank).limit(size).toArrow()
    return scan(rows, sample(by_name(*rows.columns), rank, size))[0]


def sample(
    columns: Mapping[str, Column], rank: Column, size: int, frame: DataFrame | None = None, n_rows: int = 0
) -> Measure[pa.Table]:
    """Draw the same rows as `draw_sample`, as one measure of a scan.

    Pass the frame and its number of rows if that is known. Rows whose rank is far too high then stay in
    Spark. Otherwise every task returns a whole sample of its own.
    """
    cutoff = _cutoff(size, n_rows) if n_rows else None
    named = [column.alias(name) for name, column in columns.items()]
    if cutoff is not None:
        columns = {name: F.when(rank < cutoff, column) for name, column in columns.items()}

    def of_batch(batch: pa.RecordBatch) -> pa.Table:
        rows = pa.table(batch)
        return lowest_ranks(rows if cutoff is None else rows.filter(rows["rank"].to_numpy() < cutoff), size)

    def merge(one: pa.Table, other: pa.Table) -> pa.Table:
        return lowest_ranks(pa.concat_tables([one, other]), size)

    def result(found: pa.Table | None) -> pa.Table:
        if frame is not None and len(found or ()) < min(size, n_rows):  # Many rows have the same hash.
            found = draw_sample(frame.select(*named, rank.alias("rank")), F.col("rank"), size, n_rows)
        assert found is not None
        return found.drop_columns("rank")

    return Measure({**columns, "rank": rank}, of_batch, merge, result)


def lowest_ranks(rows: pa.Table, size: int) -> pa.Table:
    """Keep the `size` rows with the lowest `rank` column, in that order."""
    return rows.take(np.argsort(rows["rank"].to_numpy(), kind="stable")[:size])


def draw_by_value(rows: DataFrame, size: int, seed: int) -> DataFrame:
    """Draw rows by a hash of their values, so that ids and row order make no difference either."""
    numbered = numbered_copies(rows)
    rank = F.xxhash64(*numbered.columns, F.lit(seed))
    return numbered.orderBy(rank, *rows.columns).limit(size).drop("copy")


def row_key(columns: Sequence[Column]) -> Column:
    """Hash some columns for a join. Which are null is hashed too, since xxhash64 skips nulls."""
    return F.xxhash64(*columns, *(column.isNull() for column in columns))


def numbered_copies(rows: DataFrame) -> DataFrame:
    """Add a column `copy` that tells equal rows apart. Without it, a hash would draw them all or none."""
    copies = rows.groupBy(*rows.columns).count()
    return copies.select(*rows.columns, F.explode(F.sequence(F.lit(1), "count")).alias("copy"))


def fold_of(salt: str, n_folds: int, features: Sequence[Column | str]) -> Column:
    """Assign each policy to a fold by a hash of its id or, if it has none, of its exposure and features."""
    unit = F.coalesce(F.col("policy_id"), F.xxhash64("exposure", *features).cast("string"))
    return F.pmod(F.xxhash64(F.lit(salt), unit), n_folds)


def _cutoff(size: int, n_rows: int) -> int | None:
    """Return a hash below which there are comfortably more than `size` rows. The rest need no sorting."""
    share = (1.2 * size + 100) / n_rows
    return int((2 * share - 1) * 2**63) if share < 1 else None
