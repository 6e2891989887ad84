"""The Spark side of the segments: sampling for the tree, assigning every policy, and describing each segment.

In all of them, `policies` holds the rows of xper_policies.
"""

from functools import reduce

import numpy as np
import pandas as pd
from pyspark.sql import Column, Window
from pyspark.sql import functions as F

from mshap_spark.analyses.xper.sample import MOST_LEVELS, Sample
from mshap_spark.analyses.xper.segments import Answer, Segments
from mshap_spark.attribution.policies import Policies
from mshap_spark.portfolio.features import feature_keys, named_features
from mshap_spark.spark.batches import as_batch
from mshap_spark.spark.sampling import draw_sample, fold_of
from mshap_spark.stats.binning import as_held

_SPLIT_STEPS = 1_000_000
_MOST_ROWS, _MOST_CELLS = 300_000, 40_000_000


def sample_policies(policies: Policies, n_policies: int, seed: int) -> Sample:
    carried = "policy_id", "exposure", "weight", "actual", "predicted", "xper_values"
    features = feature_keys(policies.traits)
    split = fold_of(f"lot {seed}", _SPLIT_STEPS, features) / _SPLIT_STEPS
    rows = policies.part_shap.select(*carried, *map(policies.value, policies.traits)).withColumn(
        "split", split
    )
    width = sum(MOST_LEVELS if traits.is_categorical else 4 for traits in policies.traits.values())
    rank = F.xxhash64(F.lit(f"segments {seed}"), "policy_id", "exposure", "xper_values", *features)
    batch = as_batch(draw_sample(rows, rank, min(_MOST_ROWS, _MOST_CELLS // width), n_policies))
    return Sample.of(batch, named_features(batch, list(policies.traits)), policies.traits)


def segment_column(policies: Policies, segments: Segments) -> Column:
    inside = (
        reduce(Column.__and__, (_holds(answer, policies) for answer in path), F.lit(True))
        for path in segments.paths
    )
    return F.coalesce(*(F.when(each, k) for k, each in enumerate(inside, 1)))


def profiles(policies: Policies) -> pd.DataFrame:
    """Return each segment's mean of each numeric feature, and its commonest level of each categorical one."""
    null = F.lit(None)
    cells = (
        F.struct(
            (null.cast("double") if traits.is_categorical else policies.value(name)).alias("number"),
            (policies.value(name) if traits.is_categorical else null.cast("string")).alias("level"),
        )
        for name, traits in policies.traits.items()
    )
    rows = policies.part_shap.select("segment", "weight", F.posexplode(F.array(*cells)))
    number, weight = F.col("col.number"), F.col("weight")
    sums = rows.groupBy("segment", "pos", F.col("col.level").alias("commonest_level")).agg(
        F.sum(weight).alias("weight"),
        F.try_divide(F.sum(weight * number), F.sum(F.when(number.isNotNull(), weight))).alias("mean"),
    )
    feature, is_level = Window.partitionBy("segment", "pos"), F.col("commonest_level").isNotNull()
    ranked = sums.withColumns(
        {
            "level_share": F.when(is_level, weight / F.sum(weight).over(feature)),
            # As floats, so that the last bit of a sum breaks no tie.
            "rank": F.row_number().over(feature.orderBy(~is_level, -weight.cast("float"), "commonest_level")),
        }
    )
    return ranked.where(F.col("rank") == 1).drop("rank", "weight").toArrow().to_pandas()


def _holds(answer: Answer, policies: Policies) -> Column:
    value = policies.value(answer.feature)
    if answer.edge is None:
        return value.eqNullSafe(F.lit(answer.level)) == answer.is_yes
    held = as_held(np.array([answer.edge]), policies.traits[answer.feature].is_float32)
    return F.coalesce(value >= float(held[0]), F.lit(False)) == answer.is_yes
