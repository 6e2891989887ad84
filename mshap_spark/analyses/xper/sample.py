"""The policies on which segments are found and tried, with their features as numbers for a tree."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import functions as F

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.attribution.policies import Policies
from mshap_spark.portfolio.features import FeatureTraits, feature_key
from mshap_spark.spark.batches import as_batch, matrix, vector
from mshap_spark.spark.sampling import draw_sample, fold_of
from mshap_spark.stats.bands import roundest
from mshap_spark.stats.binning import as_held, as_typed

HELD_OUT = 0.3

_LOTS = 1_000_000
_MOST_ROWS, _MOST_CELLS = 300_000, 40_000_000
_MOST_LEVELS, _MOST_EDGES = 30, 40  # Of one feature.


class Question(NamedTuple):
    """A column of the design: how many of a number's edges it reaches, or else whether it is this level."""

    feature: str
    edges: tuple[float, ...] = ()
    level: str | None = None  # With no edges either, whether it is missing.


@dataclass(frozen=True)
class Sample:
    questions: list[Question]
    design: Matrix
    values: Matrix
    actual: Vector
    years: Vector
    weights: Vector
    predicted: Vector
    lots: Vector  # Uniform from 0 to 1, and the same for all the rows of an id.

    @classmethod
    def of(cls, batch: pa.RecordBatch, traits: Mapping[str, FeatureTraits]) -> "Sample":
        asked = [
            pair
            for j, (name, about) in enumerate(traits.items())
            for pair in _questions(name, about, batch[feature_key(j)].to_pandas())
        ]
        design = np.column_stack([np.zeros((len(batch), 0), np.float32), *(column for _, column in asked)])
        outcome = (vector(batch, name) for name in ("actual", "exposure", "weight", "predicted", "lot"))
        return cls([question for question, _ in asked], design, matrix(batch, "xper_values"), *outcome)

    @property
    def is_held_out(self) -> Array:
        return self.lots < HELD_OUT


def draw_policies(policies: Policies, n_policies: int, seed: int) -> Sample:
    """`policies` holds the rows of xper_policies."""
    rows = policies.part_shap.select(
        "policy_id",
        "exposure",
        "weight",
        "actual",
        "predicted",
        "xper_values",
        *map(policies.value, policies.traits),
    )
    features = rows.columns[-len(policies.traits) :]
    lots = fold_of(f"lot {seed}", _LOTS, features) / _LOTS
    width = sum(_MOST_LEVELS if traits.is_categorical else 4 for traits in policies.traits.values())
    draw = F.xxhash64(F.lit(f"segments {seed}"), "policy_id", "exposure", "xper_values", *features)
    found = draw_sample(rows.withColumn("lot", lots), draw, min(_MOST_ROWS, _MOST_CELLS // width), n_policies)
    return Sample.of(as_batch(found), policies.traits)


def _questions(name: str, traits: FeatureTraits, column: pd.Series) -> list[tuple[Question, Array]]:
    """A missing number reaches no edge."""
    present = column.dropna()
    found = [(Question(name), column.isna().to_numpy())] if len(present) < len(column) else []
    if traits.is_categorical:
        levels = present.value_counts().sort_index().nlargest(_MOST_LEVELS).index
        found += [(Question(name, level=level), (column == level).to_numpy()) for level in levels]
    elif present.nunique() > 1:
        cuts = np.unique(np.quantile(present, np.linspace(0, 1, _MOST_EDGES + 1), method="inverted_cdf"))
        edges = [roundest(low, high, high) for low, high in pairwise(as_typed(cuts, traits.is_float32))]
        reached = np.searchsorted(
            as_held(np.array(edges), traits.is_float32), column.fillna(-np.inf), "right"
        )
        found.append((Question(name, tuple(edges)), reached))
    return [(question, answers.astype(np.float32)) for question, answers in found]
