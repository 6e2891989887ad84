"""The axes of a term that pick a place: by a feature's level, or by its band. See `terms.py`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mshap_spark.arrays import Array, Vector
from mshap_spark.errors import InputError, listing
from mshap_spark.models.errors import NoPrice
from mshap_spark.models.levels import UNSEEN, Levels, level_text
from mshap_spark.models.rows import Rows

NO_PRICE = -1


@dataclass(frozen=True, eq=False)
class LevelAxis:
    """A level's place is its code."""

    feature: int
    levels: Levels
    other: int = NO_PRICE  # The place of any other level.
    missing: int = NO_PRICE

    def __call__(self, rows: Rows) -> Array:
        if rows.features[self.feature].levels is self.levels:
            places = np.append(np.arange(len(self.levels.names)), self.missing)[rows.columns[self.feature]]
        else:
            positions, values = rows.distinct(self.feature)
            codes = self.levels.codes(values)
            places = np.append(np.where(codes == UNSEEN, self.other, codes), self.missing)[positions]
        return require_priced(rows, self.feature, places)


@dataclass(frozen=True, eq=False)
class BandAxis:
    """Bands that are closed on the left. Place 0 is for missing values, and the lowest band has place 1."""

    feature: int
    edges: Vector

    def __call__(self, rows: Rows) -> Array:
        numbers = rows.numbers(self.feature)
        return np.where(np.isnan(numbers), 0, np.searchsorted(self.edges, numbers, "right") + 1)


def require_priced(rows: Rows, feature: int, places: Array, way_out: str = "Recode those policies.") -> Array:
    if (lacking := places == NO_PRICE).any():
        positions, values = rows[np.flatnonzero(lacking)].distinct(feature)
        found = [None if at < 0 else values[at] for at in np.unique(positions)]
        raise no_price(rows.features[feature].column, found, way_out)
    return places


def no_price(column: str, values: Sequence[Any], way_out: str) -> InputError:
    shown = listing("(missing)" if each is None else level_text(each) for each in values)
    return NoPrice(f"The model has no price where {column!r} is {shown}. {way_out}")
