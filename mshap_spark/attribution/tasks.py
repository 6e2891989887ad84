"""How many tasks a pass gets when it runs the models."""

import math

from mshap_spark.portfolio.portfolio import Portfolio
from mshap_spark.runs.run import Run
from mshap_spark.spark.scan import cluster_width

_FEWEST_TASK_ROWS = 1_000
_FEWEST_SLOW_TASK_ROWS = 20


def tasks_for(run: Run, cap_for_small_book: bool = False) -> int:
    """Return portfolio.partitions if it is set, or else the cluster's width."""
    if run.config.portfolio.partitions:
        return run.config.portfolio.partitions
    return (
        task_count(run.book, run.record.n_policies) if cap_for_small_book else cluster_width(run.lake.spark)
    )


def task_count(book: Portfolio, n_rows: int) -> int:
    """Return enough tasks to keep every core busy, however many files the input has, but no tiny ones."""
    width = cluster_width(book.columns.frame.sparkSession)
    return min(width, math.ceil(n_rows / (_FEWEST_SLOW_TASK_ROWS if book.is_slow else _FEWEST_TASK_ROWS)))
