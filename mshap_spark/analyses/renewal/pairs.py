"""Match the two runs' policies by id."""

from typing import NamedTuple

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from mshap_spark.attribution.recorded import effects_of
from mshap_spark.parts import PREMIUM
from mshap_spark.portfolio.features import features_from_arrays
from mshap_spark.runs.records import Record
from mshap_spark.spark.sampling import row_key
from mshap_spark.storage.table import KEPT

BEFORE = "before_"  # Starts the names of the earlier run's columns in a pair.
_PRICED = "feature_values", "feature_levels", "loading_values"


class Ids(NamedTuple):
    in_both: int
    repeated: int  # Those of them that are on several rows of either run.
    new: int
    lapsed: int
    missing: int  # Today's rows with no id.


def count_ids(before: DataFrame, now: DataFrame) -> Ids:
    """Count the ids of two runs' part_shap."""
    sides = [rows.select("policy_id", F.lit(k).alias("is_now")) for k, rows in enumerate([before, now])]
    counts = F.sum(1 - F.col("is_now")).alias("before"), F.sum("is_now").alias("now")
    by_id = sides[0].union(sides[1]).groupBy("policy_id").agg(*counts)
    has_id, n_before, n_now = F.col("policy_id").isNotNull(), F.col("before"), F.col("now")
    in_both = has_id & (n_before > 0) & (n_now > 0)
    kinds = in_both, in_both & (n_before + n_now > 2), has_id & (n_before == 0), has_id & (n_now == 0)
    missing = F.sum(F.when(has_id, 0).otherwise(n_now))
    return Ids(*by_id.agg(*map(F.count_if, kinds), missing).collect()[0])


def paired(
    earlier: tuple[Record, DataFrame], today: tuple[Record, DataFrame], ids: Ids, n_tasks: int, rescores: bool
) -> DataFrame:
    """Return a row for each renewal. If it `rescores`, the earlier run's SHAP values come along."""

    def side(record: Record, part_shap: DataFrame, columns: list[str]) -> DataFrame:
        names = dict.fromkeys(["policy_id", "exposure", PREMIUM, *_PRICED, *columns])
        rows = part_shap.where(F.col("policy_id").isNotNull()).select(*names)
        rows = rows.repartition(n_tasks, "policy_id")
        return _one_row_each(record, rows) if ids.repeated else rows

    before = side(*earlier, effects_of(earlier[0]).columns if rescores else []).drop("exposure")
    before = before.toDF(*(name if name == "policy_id" else BEFORE + name for name in before.columns))
    return side(*today, [KEPT.name]).join(before, "policy_id", "inner")


def _one_row_each(record: Record, rows: DataFrame) -> DataFrame:
    """Merge an id's rows if they are priced alike. Otherwise drop them: nothing says which one renews."""
    key = row_key([*features_from_arrays(record.state.features), F.col("loading_values")])
    order = KEPT.name if KEPT.name in rows.columns else "exposure"
    in_order = Window.partitionBy("policy_id").orderBy(order)
    whole = in_order.rowsBetween(Window.unboundedPreceding, Window.unboundedFollowing)
    columns = {
        "is_alike": F.min("key").over(whole) == F.max("key").over(whole),
        "is_first": F.row_number().over(in_order) == 1,
        "exposure": F.sum("exposure").over(whole),
    }
    return (
        rows.withColumn("key", key).withColumns(columns).where("is_alike AND is_first").select(*rows.columns)
    )
