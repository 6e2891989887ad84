"""A model's inputs, and how a frame's columns become them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.errors import InputError, listing
from mshap_spark.models.levels import UNSEEN, Levels, Vocabulary

# Most libraries compare as float32, and refuse what it cannot hold.
LARGEST = float(np.finfo(np.float32).max)


@dataclass(frozen=True)
class Feature:
    """One input of a model."""

    name: str  # As the model has it.
    column: str  # As the portfolio has it.
    levels: Vocabulary | None = None  # None for a number.
    marker: float | None = None  # A value that stands for missing.
    is_exposure: bool = False  # Held at one year.

    def settled(self, values: Sequence[Any]) -> "Feature":
        """Fix the levels, given the column's distinct values."""
        try:
            return replace(self, levels=self.levels.settle(values)) if self.levels else self
        except InputError as error:
            raise InputError(f"The feature {self.column!r} is categorical, and {error}.") from None


def named_features(names: Iterable[str]) -> list[Feature]:
    """Give numeric features that read the columns of their own names."""
    return [Feature(str(name), str(name)) for name in names]


def positional_names(count: int) -> list[str]:
    """Name the features of a model that was trained on a bare array."""
    return [f"f{j}" for j in range(count)]


@dataclass(frozen=True)
class Rows:
    """Policies as a model takes them: for each feature, float64 numbers or level codes."""

    features: list[Feature]
    columns: list[Array]

    def __len__(self) -> int:
        return len(self.columns[0])

    def matrix(self) -> Matrix:
        """Give (p, n) numbers, with NaN for what is missing or unseen."""
        return np.array([_numbers_of(*pair) for pair in zip(self.features, self.columns, strict=True)])

    def frame(self) -> pd.DataFrame:
        """Give a frame under the model's own names, with training's categories."""
        pairs = zip(self.features, self.columns, strict=True)
        return pd.DataFrame({feature.name: _series_of(feature, column) for feature, column in pairs})


def _numbers_of(feature: Feature, column: Array) -> Vector:
    return np.where(column == UNSEEN, np.nan, column) if feature.levels else column


def _series_of(feature: Feature, column: Array) -> Any:
    if isinstance(feature.levels, Levels):
        return pd.Categorical.from_codes(column, list(feature.levels.names))
    return column


def read_rows(frame: pd.DataFrame, features: Sequence[Feature]) -> Rows:
    """Read each feature's column, whatever its dtype. A value that is no number is an error."""
    pairs = [_read(frame, feature) for feature in features]
    return Rows([feature for feature, _ in pairs], [column for _, column in pairs])


def _read(frame: pd.DataFrame, feature: Feature) -> tuple[Feature, Array]:
    if feature.is_exposure:
        return feature, np.ones(len(frame))
    series = frame[feature.column]
    if feature.levels is None:
        return feature, _read_numbers(series, feature)
    positions, distinct = pd.factorize(series)
    values = list(distinct)
    feature = feature.settled(values)
    assert isinstance(feature.levels, Levels)
    return feature, np.append(feature.levels.codes(values), UNSEEN)[positions]  # A null's position is -1.


def _read_numbers(series: pd.Series, feature: Feature) -> Vector:
    if series.dtype.kind in "biuf":
        numbers = series.to_numpy(np.float64, na_value=np.nan)
    else:
        positions, distinct = pd.factorize(series)
        numbers = np.append(_parse(list(distinct), feature.column), np.nan)[positions]
    if (np.abs(numbers) > LARGEST).any():
        raise InputError(
            f"The column {feature.column!r} holds an infinite or huge value. Cap it, or make it null."
        )
    if feature.marker is None:
        return numbers
    return np.where(numbers.astype(np.float32) == np.float32(feature.marker), np.nan, numbers)


def _parse(values: list[Any], column: str) -> list[float]:
    numbers, strays = [], []
    for value in values:
        try:
            numbers.append(float({"true": 1, "false": 0}.get(str(value).lower(), value)))
        except (TypeError, ValueError):
            strays.append(value)
    if strays:
        raise InputError(
            f"The model takes {column!r} as a number, but it holds {listing(strays)}. "
            "If training used level codes, list the levels in code order under `levels`."
        )
    return numbers
