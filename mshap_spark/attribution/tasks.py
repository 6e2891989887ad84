"""How many tasks a pass gets when it runs the models."""

import math

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from mshap_spark.portfolio.portfolio import Portfolio
from mshap_spark.runs.run import Run
from mshap_spark.spark.scan import cluster_width

_FEWEST_TASK_ROWS = 1_000
_FEWEST_SLOW_TASK_ROWS = 20
_COSTLY_SHUFFLE = 10_000_000  # Policies × features.
_UNEVEN = 1.1  # The largest task's rows against the mean, at which waiting for it costs as much as a shuffle.


def tasks_for(run: Run, cap_for_small_book: bool = False) -> int:
    """Return portfolio.partitions if it is set, or else the cluster's width."""
    if run.config.portfolio.partitions:
        return run.config.portfolio.partitions
    return (
        task_count(run.book, run.record.n_policies) if cap_for_small_book else cluster_width(run.lake.spark)
    )


def task_count(book: Portfolio, n_rows: int) -> int:
    """Return enough tasks to keep every core busy, however many files the input has, but no tiny ones."""
    return tasks_of(book.columns.frame.sparkSession, n_rows, book.is_slow)


def tasks_of(spark: SparkSession, n_rows: int, is_slow: bool) -> int:
    return min(
        cluster_width(spark), math.ceil(n_rows / (_FEWEST_SLOW_TASK_ROWS if is_slow else _FEWEST_TASK_ROWS))
    )


def spread(run: Run, policies: DataFrame, n_tasks: int) -> DataFrame:
    """Share the book's rows evenly among the tasks. If its files already do that, spare the shuffle."""
    book, n_rows = run.book, run.record.n_policies
    is_quick_to_count = "id" in book.roles and run.record.state.input.format in ("parquet", "delta")
    if is_quick_to_count and not book.is_slow and n_rows * len(book.features) >= _COSTLY_SHUFFLE:
        as_stored = policies.coalesce(n_tasks)
        sizes = [row["count"] for row in as_stored.groupBy(F.spark_partition_id()).count().collect()]
        if max(sizes, default=0) <= _UNEVEN * n_rows / n_tasks:
            return as_stored
    return policies.repartition(n_tasks)
