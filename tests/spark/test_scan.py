"""Many measures in one pass, against pandas."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyspark.sql import functions as F

from mshap_spark.errors import InputError
from mshap_spark.portfolio.counts import count_levels, repeated_ids
from mshap_spark.spark.measures import row_count, totals, totals_by
from mshap_spark.spark.sampling import sample
from mshap_spark.spark.scan import SharedScans, by_name, scan

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {
        "id": RNG.integers(0, 9_000, 3_000).astype(str),
        "level": RNG.choice(["a", "b", None], 3_000),
        "x": RNG.normal(size=3_000),
        "order": RNG.permutation(3_000),
    }
)


def frame_of(spark, rows=ROWS):
    return spark.createDataFrame(pa.Table.from_pandas(rows, preserve_index=False)).repartition(3)


def sum_of(column):
    measure = totals(lambda batch: {"sum": batch["x"].to_numpy().sum()}, {"x": column})
    return measure.then(lambda found: found["sum"][0])


@pytest.mark.parametrize("n_tasks", [None, 9], ids=["merged on the driver", "merged on a worker"])
def test_each_measure_gives_pandas_answer(spark, n_tasks, monkeypatch):
    if n_tasks:
        monkeypatch.setattr("mshap_spark.spark.scan.cluster_width", lambda _: n_tasks)

    def by_level(batch):
        return pa.table({"level": batch["level"], "total": batch["x"], "least": batch["x"]})

    count, once, twice, highest, grouped, levels, repeats, drawn = scan(
        frame_of(spark),
        row_count("x"),
        sum_of(F.col("x")),
        sum_of(2 * F.col("x")),  # Another column under the same name.
        totals(lambda batch: {"x": batch["x"].to_numpy().max()}, by_name("x"), highest=["x"]),
        totals_by(by_level, ["level"], by_name("level", "x"), lowest=["least"]),
        count_levels({"level": F.col("level")}),
        repeated_ids(F.col("id")),
        sample(by_name("x"), F.col("order"), 50),
        n_tasks=n_tasks,
    )

    assert (count, highest["x"][0]) == (3_000, ROWS.x.max())
    assert (once, twice) == pytest.approx((ROWS.x.sum(), 2 * ROWS.x.sum()))
    expected = ROWS.fillna({"level": ""}).groupby("level").x.agg(total="sum", least="min")
    pd.testing.assert_frame_equal(grouped.fillna({"level": ""}).set_index("level").sort_index(), expected)
    assert levels == {"level": ROWS.level.value_counts(dropna=False).to_dict()}
    repeated = ROWS.id[ROWS.id.duplicated(keep=False)]
    assert repeats.value == len(repeated)
    assert f"such as {repeated.min()!r}" in repeats.message
    assert drawn["x"].to_pylist() == list(ROWS.sort_values("order").x[:50])


def test_equal_states_from_two_tasks_both_count(spark):
    rows = spark.range(0, 4, 1, 2).select(F.lit("a").alias("id"))
    count, repeats = scan(rows, row_count("id"), repeated_ids(F.col("id")))
    assert (count, repeats.value) == (4, 4)


def test_a_sample_is_whole_though_most_hashes_are_equal(spark):
    rows = spark.range(5_000).select("id", F.xxhash64(F.col("id") % 2).alias("hash"))
    [drawn] = scan(rows, sample(by_name("id"), F.col("hash"), 50, rows, 5_000))
    assert (len(drawn), len(set(drawn["id"].to_numpy() % 2))) == (50, 1)


def test_no_rows_give_empty_results(spark):
    rows = frame_of(spark).where("x > 100")
    count, sums, repeats = scan(rows, row_count("x"), totals(lambda _: {"a": 1}), repeated_ids(F.col("id")))
    assert (count, sums, repeats.passed) == (0, {}, True)


def test_a_workers_refusal_is_raised_whole(spark):
    def refuse(_):
        raise InputError("Two lines,\nboth kept.")

    with pytest.raises(InputError, match=r"^Two lines,\nboth kept\.$"):
        scan(frame_of(spark), totals(refuse), repeated_ids(F.col("id")))


def test_an_announced_measure_needs_no_pass_of_its_own(spark):
    scans, later = SharedScans(), sum_of(F.col("x")).with_key("sum of x")
    assert scans.scan(frame_of(spark), row_count("x"), ahead=lambda: [later]) == [3_000]
    assert scans.scan(None, later) == [pytest.approx(ROWS.x.sum())]  # With no frame, a pass would fail.
