"""How features travel between Spark and Python.

A user's column name may hold any character, so in a Spark frame the run's features are named by position:
x0, x1… Each is a double or a string. The per-policy tables hold them in two arrays, `feature_values` and
`feature_levels`. Convert between these forms with the functions here. Before a column is matched to a
feature, it is named by `keys.column_key`.
"""

from collections.abc import Mapping, Sequence, Sized

import numpy as np
import pandas as pd
import pyarrow as pa
from pydantic import BaseModel

from mshap_spark.arrays import Vector
from mshap_spark.models.columns import Arrays
from mshap_spark.spark.batches import matrix
from mshap_spark.spark.lazy import Column, F


class FeatureTraits(BaseModel):
    """What a stage must know of a feature when it has part_shap but not the models."""

    parts: list[str]  # The roles of the models that read it.
    is_categorical: bool = False
    is_flag: bool = False  # It says who bought a coverage.
    is_exposure: bool = False  # Held at one year.
    is_float32: bool = False  # In the portfolio.
    is_date: bool = False  # Held as a year with a fraction.
    dtype: str = ""  # As pandas would read the portfolio.
    is_guessed: bool = False  # The dtype was guessed from a CSV's values.
    markers: list[float] = []  # Values that a model takes for missing.

    def held_at(self, position: int) -> Column:
        """Return the feature from a per-policy table's arrays, with the values that the models were given."""
        return F.col("feature_levels" if self.is_categorical else "feature_values")[position]

    def unmarked(self, numbers: Vector) -> Vector:
        """Replace each missing-value marker with NaN. They are compared as float32, as the libraries do."""
        return np.where(
            np.isin(numbers.astype(np.float32), np.array(self.markers, np.float32)), np.nan, numbers
        )

    def unmarked_column(self, numbers: Column) -> Column:
        """Replace each missing-value marker with null."""
        is_marker = numbers.cast("float").isin([F.lit(marker).cast("float") for marker in self.markers])
        return F.when(~is_marker, numbers) if self.markers else numbers


def feature_key(position: int) -> str:
    return f"x{position}"


def feature_keys(features: Sized) -> list[str]:
    return [feature_key(j) for j in range(len(features))]


def named_features(rows: pd.DataFrame | pa.RecordBatch | pa.Table, features: Sequence[str]) -> pd.DataFrame:
    """Return just the features of some rows, under their own names, as a model takes them."""
    keys = feature_keys(features)
    frame = rows[keys] if isinstance(rows, pd.DataFrame) else rows.select(keys).to_pandas()
    return frame.set_axis(features, axis=1)


def features_from_arrays(traits: Mapping[str, FeatureTraits]) -> list[Column]:
    """Return x0, x1… from a per-policy table's arrays."""
    return [each.held_at(j).alias(feature_key(j)) for j, each in enumerate(traits.values())]


def features_as_arrays(traits: Mapping[str, FeatureTraits]) -> list[Column]:
    """Return a per-policy table's two arrays from x0, x1… Each has nulls where the other has values."""

    def array(kind: str) -> Column:
        is_held = (each.is_categorical == (kind == "string") for each in traits.values())
        return F.array(
            *(F.col(feature_key(j)) if held else F.lit(None).cast(kind) for j, held in enumerate(is_held))
        )

    return [array("double").alias("feature_values"), array("string").alias("feature_levels")]


def unpack_features(batch: pa.RecordBatch, traits: Mapping[str, FeatureTraits]) -> pd.DataFrame:
    """Return the features under their own names, from rows of a per-policy table."""
    numbers, levels = matrix(batch, "feature_values"), matrix(batch, "feature_levels")
    return pd.DataFrame(
        {
            name: (levels if each.is_categorical else numbers)[:, j]
            for j, (name, each) in enumerate(traits.items())
        }
    )


def pack_features(policies: Arrays, traits: Mapping[str, FeatureTraits]) -> tuple[pa.Array, pa.Array]:
    """Undo `unpack_features`: return `feature_values` and `feature_levels`."""
    numbers, levels = (
        np.full((len(policies), len(traits)), np.nan),
        np.full((len(policies), len(traits)), None),
    )
    for j, (name, each) in enumerate(traits.items()):
        (levels if each.is_categorical else numbers)[:, j] = policies[name]
    offsets = np.arange(0, numbers.size + 1, len(traits), dtype=np.int32)
    return (
        pa.ListArray.from_arrays(offsets, pa.array(numbers.ravel(), from_pandas=True)),
        pa.ListArray.from_arrays(offsets, pa.array(levels.ravel(), pa.string(), from_pandas=True)),
    )
