"""Samples by a hash, on real Spark."""

import pytest
from pyspark.sql import functions as F

from mshap_spark.spark.sampling import draw_sample


@pytest.mark.parametrize(("size", "distinct"), [(50, 5_000), (50, 3), (6_000, 5_000)])
def test_a_draw_is_the_rows_with_the_least_hashes_however_many_are_equal(spark, size, distinct):
    rows = spark.range(5_000, numPartitions=2).select(F.xxhash64(F.col("id") % distinct).alias("hash"))
    everything = sorted(rows.toArrow()["hash"].to_pylist())
    assert draw_sample(rows, F.col("hash"), size, 5_000)["hash"].to_pylist() == everything[:size]
