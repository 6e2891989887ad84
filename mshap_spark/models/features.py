"""A model's inputs, and how a frame's columns become them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.errors import InputError, listing
from mshap_spark.models import dates
from mshap_spark.models.levels import UNSEEN, Levels, OpenLevels, Vocabulary

# Most libraries compare as float32, and refuse what it cannot hold.
LARGEST = float(np.finfo(np.float32).max)
# Users' own steps can depend on a column's type, so they get the source's: a numeric one, or any at all.
OWN_NUMBER, OWN_TYPE = "own number", "own type"
ORDERED = "ordered category"
# For a model that was trained on another type than the source has: text as dates or numbers, and the reverse.
PARSED_DATE, PARSED_NUMBER, DIGITS = "parsed date", "parsed number", "digits"
FILL_IT = "Fill it in, or put an imputer before the model."


@dataclass(frozen=True)
class Feature:
    """One input of a model."""

    name: str  # As the model has it.
    column: str  # As the portfolio has it.
    levels: Vocabulary | None = None  # None for a number.
    marker: float | None = None  # A value that stands for missing.
    is_exposure: bool = False  # Held at one year.
    takes_missing: bool = True
    # How the library wants it: a dtype of pandas', "codes", or one of those above.
    # None is float64, or a pandas category for levels.
    dtype: str | None = None
    null: Any = np.nan  # How the library spells a missing level, with the dtype "object".
    underscored: bool = False  # The library turned the spaces in its name into underscores.
    # Where `dtype` is from. A hint is a signature, the user's `levels`, or a witness behind the user's code.
    basis: Literal["model", "hint", "source", "guess"] = "model"
    null_from: Literal["model", "source"] | None = "model"  # None until the source shows a null.
    witness: "Witness | None" = None

    @property
    def awaits_source(self) -> bool:
        return self.dtype in (OWN_NUMBER, OWN_TYPE) or self.null_from is None

    @property
    def is_category(self) -> bool:
        return self.levels is not None and self.dtype in (None, ORDERED)

    @property
    def is_date(self) -> bool:
        return self.levels is None and str(self.dtype).startswith("date")

    @property
    def is_time(self) -> bool:
        """Say whether the model reads dates or lengths of time. They travel as numbers: see `dates`."""
        return self.is_date or str(self.dtype).startswith("timedelta")

    def answers_to(self, name: str | None) -> bool:
        names = self.name, self.column
        return name in names or (self.underscored and str(name).replace(" ", "_") in names)

    def settled(self, values: Sequence[Any]) -> "Feature":
        """Fix the levels, given the column's distinct values."""
        try:
            return replace(self, levels=self.levels.settle(values)) if self.levels else self
        except InputError as error:
            raise InputError(f"The feature {self.column!r} is categorical, and {error}.") from None


class Witness(NamedTuple):
    """A feature of an encoder or a booster inside a black box."""

    feature: Feature
    is_certain: bool  # If not, the user's own code may have changed the column on its way there.

    @property
    def seen(self) -> Levels | None:
        return _recorded(self.feature)

    @property
    def seen_no_null(self) -> bool:
        return self.seen is None or self.seen.never_saw(None)


def _recorded(feature: Feature) -> Levels | None:
    levels = feature.levels.seen if isinstance(feature.levels, OpenLevels) else feature.levels
    return levels if isinstance(levels, Levels) else None


def known_levels(feature: Feature) -> list[Any]:
    """Give the names that the model records, if it can do so before it meets any values."""
    return list(levels.names) if (levels := _recorded(feature)) else []


def named_features(names: Iterable[str], **traits: Any) -> list[Feature]:
    """Give numeric features that read the columns of their own names."""
    return [Feature(str(name), str(name), **traits) for name in names]


def probe(features: Sequence[Feature]) -> pd.DataFrame:
    """Give a made-up row that any model with these features can price: ones, and first levels."""

    def typical(feature: Feature) -> Any:
        return 1.0 if feature.levels is None else [*known_levels(feature), "0"][0]

    return pd.DataFrame({feature.column: [typical(feature)] for feature in features})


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

    def __getitem__(self, positions: slice | Array) -> "Rows":
        return Rows(self.features, [column[positions] for column in self.columns])

    def followed_by(self, others: "Rows") -> "Rows":
        return Rows(self.features, [np.concatenate(pair) for pair in self._paired(others)])

    def hybrids(self, first: int, from_last: Array) -> "Rows":
        """Copy m rows from `first` c times each, with the last row's values at (m, c, p) `from_last`."""
        own = slice(first, first + len(from_last))
        mixed = (np.where(from_last[:, :, j], x[-1], x[own, None]) for j, x in enumerate(self.columns))
        return Rows(self.features, [column.ravel() for column in mixed])

    def across(self, others: "Rows", taken: Array) -> "Rows":
        """Copy each row once for each of the others, with that one's values where `taken`."""
        pairs = zip(self._paired(others), taken, strict=True)
        return Rows(
            self.features,
            [np.tile(y, len(x)) if is_taken else np.repeat(x, len(y)) for (x, y), is_taken in pairs],
        )

    def towards(self, ends: "Rows", places: Array, n_steps: int) -> "Rows":
        """Copy each row for each step t, with its end's values where the (n, p) `places` are below t."""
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
        """Give (p, n) numbers, with NaN for what is missing or unseen."""
        return np.array([_numbers_of(*pair) for pair in zip(self.features, self.columns, strict=True)])

    def frame(self) -> pd.DataFrame:
        """Give a frame under the model's own names, typed as the library wants it."""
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
    names = pd.Series(
        pd.Series([*feature.levels.names, feature.null], dtype=object).array[column], dtype=object
    )
    if feature.dtype == PARSED_DATE:
        return _times(names, feature, lambda texts: pd.to_datetime(texts, format="ISO8601"))
    if feature.dtype == PARSED_NUMBER:
        return pd.Series(_parse(list(names.fillna("nan")), feature.column)).pipe(
            pd.to_numeric, downcast="integer"
        )
    is_text = any(isinstance(name, str) for name in feature.levels.names) or not feature.levels.names
    return names if is_text else names.infer_objects()


def _cast(numbers: Vector, feature: Feature) -> Any:
    """Integers with a null or a fraction among them stay floats, as they would in pandas."""
    dtype, is_null = feature.dtype, np.isnan(numbers)
    if dtype is None or dtype in (OWN_NUMBER, OWN_TYPE):
        return numbers
    if feature.is_time:
        return dates.from_numbers(numbers, dtype)
    if dtype == DIGITS:
        return pd.Series([f"{number:.0f}" for number in numbers], dtype=object).mask(is_null)
    if dtype == "bool" and feature.basis != "model" and is_null.any() and set(numbers[~is_null]) <= {0, 1}:
        return pd.Series(np.where(is_null, feature.null, (numbers == 1).astype(object)), dtype=object)
    if dtype == "boolean" or dtype[0].isupper():  # One of pandas' own, which can hold a null.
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


def read_rows(frame: pd.DataFrame, features: Sequence[Feature]) -> Rows:
    """Read each feature's column, whatever its dtype. A value that is no number is an error."""
    pairs = [_read(frame, feature) for feature in features]
    for feature, column in pairs:
        if not feature.takes_missing and (column == UNSEEN if feature.levels else np.isnan(column)).any():
            raise InputError(
                f"The column {feature.column!r} holds a null{' or an unseen level' * bool(feature.levels)}, "
                f"which the model cannot price. {FILL_IT}"
            )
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
    elif feature.is_time:
        numbers = _times(series, feature, dates.to_numbers)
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
