"""Describe a model's inputs: their names, levels and types."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from mshap_spark.arrays import Array, Vector
from mshap_spark.errors import InputError
from mshap_spark.models.dates import is_date_dtype, is_duration_dtype
from mshap_spark.models.levels import Levels, OpenLevels, Vocabulary
from mshap_spark.models.renaming import underscored

# Most libraries compare values as float32, and refuse larger ones.
LARGEST = float(np.finfo(np.float32).max)
# Placeholder dtypes, replaced by the portfolio column's dtype because the user's code may depend on it.
# SOURCE_NUMBER accepts only a numeric dtype. SOURCE_TYPE accepts any.
SOURCE_NUMBER, SOURCE_TYPE = "own number", "own type"
ORDERED = "ordered category"
# Conversions to the type used in training: text to dates, text to numbers, and numbers to text.
PARSED_DATE, PARSED_NUMBER, DIGITS = "parsed date", "parsed number", "digits"
FILL_IT = "Fill it in, or put an imputer before the model."


@dataclass(frozen=True)
class Feature:
    """One input of a model."""

    name: str  # The name in the model.
    column: str  # The name in the portfolio.
    levels: Vocabulary | None = None  # None for a number.
    marker: float | None = None  # A value that stands for missing.
    is_exposure: bool = False  # If so, it is always read as 1, for one year.
    takes_missing: bool = True
    # The type that the library expects: a pandas dtype, "codes", or one of the constants above.
    # None means float64, or a pandas category for levels.
    dtype: str | None = None
    null: Any = np.nan  # How the library spells a missing level, with the dtype "object".
    is_underscored: bool = False  # The library turned the spaces in its name into underscores.
    # Where `dtype` came from. A hint is a signature, the user's `levels`, or an uncertain `InnerFeature`.
    basis: Literal["model", "hint", "source", "guess"] = "model"
    null_from: Literal["model", "source"] | None = "model"  # Where `null` came from, if known yet.
    inner_feature: "InnerFeature | None" = None  # What a model inside a black box records of this column.

    @property
    def awaits_source(self) -> bool:
        return self.dtype in (SOURCE_NUMBER, SOURCE_TYPE) or self.null_from is None

    @property
    def is_category(self) -> bool:
        return self.levels is not None and self.dtype in (None, ORDERED)

    @property
    def is_date(self) -> bool:
        return self.levels is None and is_date_dtype(self.dtype)

    @property
    def is_time(self) -> bool:
        """Whether the model takes dates or durations. They are held as numbers: see `dates`."""
        return self.is_date or is_duration_dtype(self.dtype)

    def is_marker(self, numbers: Vector) -> Array:
        """Say which numbers stand for missing. They are compared as float32, as the libraries do."""
        if self.marker is None:
            return np.zeros(len(numbers), bool)
        return numbers.astype(np.float32) == np.float32(self.marker)

    def answers_to(self, name: str | None) -> bool:
        names = self.name, self.column
        return name in names or (self.is_underscored and underscored(str(name)) in names)

    def settled(self, values: Sequence[Any]) -> "Feature":
        """Return a copy with its levels fixed, given the column's distinct values."""
        try:
            return replace(self, levels=self.levels.settle(values)) if self.levels else self
        except InputError as error:
            raise type(error)(f"The feature {self.column!r} is categorical, and {error}.") from None


class InnerFeature(NamedTuple):
    """A feature as recorded by an encoder or a booster inside a black box."""

    feature: Feature
    is_certain: bool  # False if the user's code may change the column before it gets there.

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
    """Return the level names that the model records, if they are known without seeing any values."""
    return list(levels.names) if (levels := _recorded(feature)) else []


def seen_levels(feature: Feature) -> list[Any]:
    """Return those of them that training surely saw."""
    return levels.known if (levels := _recorded(feature)) else []


def features_called(names: Iterable[str], **traits: Any) -> list[Feature]:
    """Make a numeric feature for each name. Each reads the column of the same name."""
    return [Feature(str(name), str(name), **traits) for name in names]


def probe(features: Sequence[Feature]) -> pd.DataFrame:
    """Make up one row that the model can price: 1 for each number, and each category's first level."""

    def typical(feature: Feature) -> Any:
        return 1.0 if feature.levels is None else next(iter(known_levels(feature)), "0")

    return pd.DataFrame({feature.column: [typical(feature)] for feature in features})


def positional_names(count: int) -> list[str]:
    """Name the features of a model that was trained on a bare array."""
    return [f"f{j}" for j in range(count)]


def are_positional(names: Iterable[str]) -> bool:
    """Whether these are `positional_names`, so that the model has no names of its own."""
    listed = list(names)
    return listed == positional_names(len(listed))
