"""Read a rating table as a model: a base rate, times a relativity from each one-way or two-way table.

`files.py` opens the file. `layouts.py` and `exports.py` find its entries, `labels.py` and `bands.py` read
their levels, and `table.py` makes them a `RatingTable`. This file explains one.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import compress
from typing import Any

import numpy as np

from mshap_spark.arrays import Array, Vector
from mshap_spark.config import PartOptions
from mshap_spark.errors import listing
from mshap_spark.models.axes import NO_PRICE, require_priced
from mshap_spark.models.estimators import Predictor
from mshap_spark.models.features import SOURCE_TYPE, Feature
from mshap_spark.models.levels import UNSEEN, Levels, NamedLevels, OpenLevels
from mshap_spark.models.part import ParsedModel
from mshap_spark.models.rating_table.labels import Side
from mshap_spark.models.rating_table.others import require_bands, require_truly_other, unused_rows
from mshap_spark.models.rating_table.table import RatingTable
from mshap_spark.models.rows import Rows
from mshap_spark.models.terms import Term, TermsExplainer


def read(model: RatingTable, options: PartOptions) -> ParsedModel:
    names = list(dict.fromkeys(side.feature for table in model.tables for side in table.sides))
    terms = [
        Term(tuple(_SideAxis(names.index(side.feature), side) for side in sides), np.log(relativities))
        for sides, relativities in model.tables
    ]
    features = [_feature(name, model) for name in names]
    explainer = TermsExplainer(float(np.log(model.base_rate)), terms)
    predictor = Predictor(model, by_name=True)
    return ParsedModel(
        features,
        explainer,
        predictor,
        "of a rating table",
        "log",
        cautions=model.cautions,
        doubts=partial(_doubts, terms),
        is_by_name=True,
        has_gaps=any(side.is_numeric for table in model.tables for side in table.sides),
    )


def _doubts(terms: list[Term], rows: Rows) -> Iterator[str]:
    for axis in (axis for term in terms for axis in term.axes):
        assert isinstance(axis, _SideAxis)
        yield from unused_rows(axis.side, axis(rows))


def _feature(name: str, model: RatingTable) -> Feature:
    sides = [side for table in model.tables for side in table.sides if side.feature == name]
    takes_missing = all(side.missing != NO_PRICE for side in sides)
    if name in model.dates:
        return Feature(name, name, takes_missing=takes_missing, dtype="datetime64[ns]")
    if any(side.is_numeric for side in sides):  # The portfolio may hold numbers, or the bands' own labels.
        return Feature(name, name, takes_missing=takes_missing, dtype=SOURCE_TYPE)
    listed = tuple(dict.fromkeys(each for side in sides for level in side.levels for each in level.members))
    has_other = all(side.other != NO_PRICE for side in sides)
    if has_other or takes_missing:  # Keep a new level apart from a null, which has a price of its own.
        vocabulary = _TableLevels(Levels(listed), is_certain=not has_other)
        return Feature(name, name, vocabulary, takes_missing=takes_missing, dtype="object")
    return Feature(name, name, NamedLevels(listed), takes_missing=False, dtype="object")


class _TableLevels(OpenLevels):
    """A level that `Other` holds is not counted as unseen. A misspelt one is still put right."""

    def spellings(self, texts: Any) -> list[Any]:
        return self.seen.known if self.seen else []


@dataclass(frozen=True, eq=False)
class _SideAxis:
    feature: int
    side: Side

    def __call__(self, rows: Rows) -> Array:
        feature, side = rows.features[self.feature], self.side
        if side.is_numeric and not (feature.levels and feature.dtype != "codes"):
            places = _of_numbers(side, rows.numbers(self.feature), feature.dtype == "float32")
        else:
            positions, values = rows.distinct(self.feature)
            places = _of_levels(side, tuple(values))[positions]
        known = listing((level.label for level in side.levels), 8)
        return require_priced(
            rows, self.feature, places, f"Its table has {known}. Add a row for those policies."
        )


def _of_numbers(side: Side, numbers: Vector, is_float32: bool = False) -> Array:
    """Find each number's band. A float32 column's 0.7 is below 0.7, so its edges are rounded alike."""
    require_bands(side)
    bands = sorted((level.band, k) for k, level in enumerate(side.levels) if level.band)
    edges = np.array([(band.low, band.high) for band, _ in bands], np.float32 if is_float32 else np.float64)
    lows, highs = edges.astype(np.float64).reshape(-1, 2).T
    lows = np.where([band.has_low for band, _ in bands], lows, np.nextafter(lows, np.inf))
    highs = np.where([band.has_high for band, _ in bands], highs, np.nextafter(highs, -np.inf))
    order = np.argsort(lows, kind="stable")
    at = np.append(order, -1)[np.searchsorted(lows[order], numbers, "right") - 1]
    places = np.array([*(k for _, k in bands), side.other])
    found = np.where(numbers <= np.append(highs, np.nan)[at], places[at], side.other)
    return np.where(np.isnan(numbers) | np.isin(numbers, side.markers), side.missing, found)


@lru_cache(maxsize=256)
def _of_levels(side: Side, values: tuple[Any, ...]) -> Array:
    """Return the place of each value, and then of a null."""
    owners = {member: k for k, level in enumerate(side.levels) for member in level.members}
    codes = Levels(tuple(owners)).codes(values)
    places = np.array([*owners.values(), side.other])[codes]
    if side.is_numeric:
        numbers = np.array([_number(value) for value in values])
        if (is_number := (codes == UNSEEN) & ~np.isnan(numbers)).any():
            places[is_number] = _of_numbers(side, numbers[is_number])
    if side.other != NO_PRICE:
        require_truly_other(side, compress(values, places == side.other))
    return np.append(places, side.missing)


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return np.nan
