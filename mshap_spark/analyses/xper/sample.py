"""The policies on which segments are found and tried, with their features as numbers for a tree."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.spark.batches import matrix, vector
from mshap_spark.stats.bands import quantile_edges
from mshap_spark.stats.binning import bands_of

if TYPE_CHECKING:
    from mshap_spark.portfolio.features import FeatureTraits

HELD_OUT = 0.3
MOST_LEVELS = 30  # Of one feature, as are the edges.

_MOST_EDGES = 40


class Question(NamedTuple):
    """A column of the design.

    With `edges`, it counts how many of them a number reaches. Otherwise it says whether the feature is
    `level`.
    """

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
    split: Vector  # Uniform from 0 to 1, by id. It decides which policies are held out.

    @classmethod
    def of(
        cls, batch: pa.RecordBatch, features: pd.DataFrame, traits: Mapping[str, "FeatureTraits"]
    ) -> "Sample":
        asked = [pair for name, about in traits.items() for pair in _questions(name, about, features[name])]
        design = np.column_stack([np.zeros((len(batch), 0), np.float32), *(column for _, column in asked)])
        outcome = (vector(batch, name) for name in ("actual", "exposure", "weight", "predicted", "split"))
        return cls([question for question, _ in asked], design, matrix(batch, "xper_values"), *outcome)

    @property
    def is_held_out(self) -> Array:
        return self.split < HELD_OUT


def _questions(name: str, traits: "FeatureTraits", column: pd.Series) -> list[tuple[Question, Array]]:
    """Return a feature's questions, each with every policy's answer. A missing number reaches no edge."""
    present = column.dropna()
    found = [(Question(name), column.isna().to_numpy())] if len(present) < len(column) else []
    if traits.is_categorical:
        levels = present.value_counts().sort_index().nlargest(MOST_LEVELS).index
        found += [(Question(name, level=level), (column == level).to_numpy()) for level in levels]
    elif present.nunique() > 1:
        edges = quantile_edges(present.to_numpy(), _MOST_EDGES, traits.is_float32)
        reached = bands_of(column.fillna(-np.inf).to_numpy(np.float64), edges, traits.is_float32)
        found.append((Question(name, tuple(edges)), reached))
    return [(question, answers.astype(np.float32)) for question, answers in found]
