"""Read policies from a frame into `Rows`, and convert them to the types that a model expects."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.errors import InputError, listing
from mshap_spark.models import dates
from mshap_spark.models.columns import Arrays, factorised
from mshap_spark.models.errors import NeedsLevels
from mshap_spark.models.features import (
    DIGITS,
    FILL_IT,
    LARGEST,
    ORDERED,
    PARSED_DATE,
    PARSED_NUMBER,
    SOURCE_NUMBER,
    SOURCE_TYPE,
    Feature,
)
from mshap_spark.models.levels import UNSEEN, Levels


@dataclass(frozen=True)
class Rows:
    """Policies as one array for each feature, of float64 numbers or of level codes."""

    features: list[Feature]
    columns: list[Array]

    def __len__(self) -> int:
        return len(self.columns[0])

    def __getitem__(self, positions: slice | Array) -> "Rows":
        return Rows(self.features, [column[positions] for column in self.columns])

    def require_priced(self) -> None:
        for feature, column in zip(self.features, self.columns, strict=True):
            if not feature.takes_missing and (column == UNSEEN if feature.levels else np.isnan(column)).any():
                found = "a null or an unseen level" if feature.levels else "a null"
                raise InputError(
                    f"The column {feature.column!r} holds {found}, which the model cannot price. {FILL_IT}"
                )

    def followed_by(self, others: "Rows") -> "Rows":
        return Rows(self.features, [np.concatenate(pair) for pair in self._paired(others)])

    def mixed(self, sources: Array) -> "Rows":
        """Return n rows. (p, n) `sources` has the position that each value is taken from."""
        return Rows(self.features, [column[at] for column, at in zip(self.columns, sources, strict=True)])

    def hybrids(self, first: int, from_last: Array) -> "Rows":
        """Mix some rows, from `first` on, with the last row.

        `from_last` has the shape (rows, mixes, features), and is true where a mix takes the last row's value.
        """
        own = slice(first, first + len(from_last))
        mixed = (np.where(from_last[:, :, j], x[-1], x[own, None]) for j, x in enumerate(self.columns))
        return Rows(self.features, [column.ravel() for column in mixed])

    def across(self, others: "Rows", taken: Array) -> "Rows":
        """Pair each row with each of the others. The `taken` features come from the other row."""
        pairs = zip(self._paired(others), taken, strict=True)
        return Rows(
            self.features,
            [np.tile(y, len(x)) if is_taken else np.repeat(x, len(y)) for (x, y), is_taken in pairs],
        )

    def towards(self, ends: "Rows", places: Array, n_steps: int) -> "Rows":
        """Copy each row for each step t. Features whose (n, p) `places` are below t come from its end row."""
        pairs = zip(self._paired(ends), places.T, strict=True)
        steps = np.arange(n_steps + 1)
        return Rows(
            self.features,
            [np.where(at[:, None] < steps, y[:, None], x[:, None]).ravel() for (x, y), at in pairs],
        )

    def _paired(self, others: "Rows") -> Iterator[tuple[Array, Array]]:
        for ours, theirs in zip(self.features, others.features, strict=True):
            if getattr(ours.levels, "names", None) != getattr(theirs.levels, "names", None):
                raise RuntimeError(f"Rows with different codes for {ours.column!r} cannot be mixed.")
        return zip(self.columns, others.columns, strict=True)

    def matrix(self) -> Matrix:
        """Return (p, n) numbers, with NaN for missing values and unseen levels."""
        return np.array([_numbers_of(*pair) for pair in zip(self.features, self.columns, strict=True)])

    def numbers(self, feature: int) -> Vector:
        return _numbers_of(self.features[feature], self.columns[feature])

    def distinct(self, feature: int) -> tuple[Array, Sequence[Any]]:
        """Return each row's position among some values of a feature, and those. A null's position is -1."""
        own = self.features[feature]
        if isinstance(own.levels, Levels) and own.dtype != "codes":
            return self.columns[feature], own.levels.names
        return factorised(self.numbers(feature))

    def frame(self) -> pd.DataFrame:
        """Return a frame with the model's column names, and the types that its library expects."""
        pairs = zip(self.features, self.columns, strict=True)
        return pd.DataFrame({feature.name: _series_of(feature, column) for feature, column in pairs})


def _numbers_of(feature: Feature, column: Array) -> Vector:
    return feature.levels.as_numbers(column) if isinstance(feature.levels, Levels) else column


def _series_of(feature: Feature, column: Array) -> Any:
    if not isinstance(feature.levels, Levels):
        return _cast(column, feature)
    if feature.dtype == "codes":
        return feature.levels.as_numbers(column)
    if feature.is_category:
        return pd.Categorical.from_codes(column, list(feature.levels.names), feature.dtype == ORDERED)
    by_code = pd.Series([*feature.levels.names, feature.null], dtype=object)
    names = pd.Series(by_code.array[column], dtype=object)
    if feature.dtype == PARSED_DATE:
        return _times(names, feature, lambda texts: pd.to_datetime(texts, format="ISO8601"))
    if feature.dtype == PARSED_NUMBER:
        numbers = pd.Series(_parse(list(names.fillna("nan")), feature.column))
        return pd.to_numeric(numbers, downcast="integer")
    is_text = any(isinstance(name, str) for name in feature.levels.names) or not feature.levels.names
    return names if is_text else names.infer_objects()


def _cast(numbers: Vector, feature: Feature) -> Any:
    """Cast numbers to the feature's dtype. As in pandas, a null or a fraction keeps integers as floats."""
    dtype, is_null = feature.dtype, np.isnan(numbers)
    if dtype is None or dtype in (SOURCE_NUMBER, SOURCE_TYPE):
        return numbers
    if feature.is_time:
        return dates.from_numbers(numbers, dtype)
    if dtype == DIGITS:
        return pd.Series([f"{number:.0f}" for number in numbers], dtype=object).mask(is_null)
    if dtype == "bool" and feature.basis != "model" and is_null.any() and set(numbers[~is_null]) <= {0, 1}:
        return pd.Series(np.where(is_null, feature.null, (numbers == 1).astype(object)), dtype=object)
    if pd.api.types.is_extension_array_dtype(dtype):  # Such as Int64, which can hold a null.
        with suppress(TypeError):
            return pd.Series(numbers).astype(dtype)
        return numbers
    with np.errstate(invalid="ignore"):
        cast = numbers.astype(dtype)
    return cast if cast.dtype.kind == "f" or (cast == numbers).all() else numbers


def _times(series: pd.Series, feature: Feature, read: Callable[[pd.Series], Any]) -> Any:
    try:
        return read(series)
    except (TypeError, ValueError):
        raise InputError(
            f"The model reads {feature.column!r} as dates, but not every value is one. "
            "Write them as 2026-01-31."
        ) from None


def read_rows(frame: pd.DataFrame | Arrays, features: Sequence[Feature]) -> Rows:
    """Read each feature's column, whatever its dtype. A non-number in a numeric feature is an error."""
    pairs = [_read(frame, feature) for feature in features]
    rows = Rows([feature for feature, _ in pairs], [column for _, column in pairs])
    rows.require_priced()
    return rows


def _read(frame: pd.DataFrame | Arrays, feature: Feature) -> tuple[Feature, Array]:
    if feature.is_exposure:
        return feature, np.ones(len(frame))
    series = frame[feature.column]
    if feature.levels is None:
        return feature, _read_numbers(series, feature)
    positions, values = factorised(series)
    feature = feature.settled(values)
    assert isinstance(feature.levels, Levels)
    codes = feature.levels.codes(values)
    if not feature.takes_missing and (unseen := list(compress(values, codes == UNSEEN))):
        raise InputError(
            f"The column {feature.column!r} holds {listing(unseen)}, which the model cannot price. "
            f"It knows {listing(feature.levels.known)}. Recode them."
        )
    return feature, np.append(codes, UNSEEN)[positions]  # A null's position is -1.


def _read_numbers(series: pd.Series | Array, feature: Feature) -> Vector:
    if series.dtype.kind in "biuf":
        numbers = series if isinstance(series, np.ndarray) else series.to_numpy(np.float64, na_value=np.nan)
    elif feature.is_time:
        numbers = _times(pd.Series(series), feature, dates.to_numbers)
    elif series.dtype.kind in "mM":
        raise InputError(
            f"The model takes {feature.column!r} as a number, but it holds dates or lengths of time. "
            "Give it the number that is meant, such as a year or a count of days."
        )
    else:
        positions, distinct = pd.factorize(series)
        numbers = np.append(_parse(list(distinct), feature.column), np.nan)[positions]
    if (np.abs(numbers) > LARGEST).any():
        raise InputError(
            f"The column {feature.column!r} holds an infinite or huge value. Cap it, or make it null."
        )
    if feature.marker is None:
        return numbers
    return np.where(feature.is_marker(numbers), np.nan, numbers)


def _parse(values: list[Any], column: str) -> list[float]:
    numbers, strays = [], []
    for value in values:
        try:
            numbers.append(float({"true": 1, "false": 0}.get(str(value).lower(), value)))
        except (TypeError, ValueError):
            strays.append(value)
    if strays:
        raise NeedsLevels(
            f"The model takes {column!r} as a number, but it holds {listing(strays)}. "
            "If training used level codes, list the levels in code order under `levels`."
        )
    return numbers
