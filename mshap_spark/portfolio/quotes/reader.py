"""Turn a DataFrame of quotes into features and loadings, or raise one InputError that names every fault."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.checks import Check
from mshap_spark.config.premium import LOADING_LIMITS
from mshap_spark.errors import InputError, closest, raise_all
from mshap_spark.models.columns import Arrays
from mshap_spark.models.features import LARGEST, Feature, seen_levels
from mshap_spark.models.part import Part
from mshap_spark.portfolio import fault_words as words
from mshap_spark.portfolio.column_sums import column_problems, percentages
from mshap_spark.portfolio.features import FeatureTraits
from mshap_spark.portfolio.flags import is_yes, read_flag
from mshap_spark.portfolio.portfolio import Makeup
from mshap_spark.portfolio.quotes.cells import Cells, as_text
from mshap_spark.portfolio.spelling import level_changes


class Quoted(NamedTuple):
    policies: Arrays
    loadings: Matrix  # Each loading's factor, amount, share or minimum.
    checks: list[Check]


@dataclass(frozen=True)
class QuoteReader:
    """What a run needs of a policy, and how its own book was read."""

    traits: Mapping[str, FeatureTraits]
    parts: Mapping[str, Part]  # By role.
    makeup: Makeup
    null_values: Sequence[str]  # Stripped, in lower case.
    mark: str | None  # portfolio.decimal.
    respells: bool  # Whether the run's book was a CSV, whose levels it respelt.

    @cached_property
    def columns(self) -> list[str]:
        """The columns that a quote must have."""
        features = [name for name, each in self.traits.items() if not each.is_exposure]
        return list(dict.fromkeys([*features, *self.makeup.numbers.values()]))

    @property
    def numbers(self) -> list[str]:
        others = {name for name, each in self.traits.items() if each.is_categorical or each.is_flag}
        return [name for name in self.columns if name not in others | self._times]

    def read(self, frame: Any, title: str = "the frame", decimal: str | None = None) -> Quoted:
        """`decimal` is the mark of the CSV that the frame came from, if it did."""
        self._require_columns(frame, title)
        cells = Cells(title, decimal or self.mark, self.null_values)
        features = {name: self._feature(name, frame, cells, decimal) for name in self.traits}
        loadings = self._loadings(frame, cells)
        for role, feature, flag in self._never_missing:
            values = features[feature.column]
            numbers = (
                values if values.dtype.kind == "f" else cells.numbers(feature.column, pd.Series(values), True)
            )
            is_missing = np.isnan(numbers) | feature.is_marker(numbers)
            cells.fault(
                feature.column,
                is_missing & (is_yes(features[flag]) if flag else True),
                values,
                words.missing(role),
            )
        raise_all([*dict.fromkeys(cells.problems), *column_problems(title, cells.units, None)])
        return Quoted(Arrays(features, len(frame)), loadings, list(percentages(cells.units, self.traits)))

    def _require_columns(self, frame: Any, title: str) -> None:
        if not isinstance(frame, pd.DataFrame):
            raise InputError("Give a pandas DataFrame. For one policy, that is pd.DataFrame([values]).")
        names = frame.columns
        if not (names.nlevels == 1 and names.is_unique and all(name in names for name in self.columns)):
            raise_all(list(self._column_problems(list(map(str, names)), title)))
        if not len(frame):
            raise InputError(f"There are no rows in {title}, so there is nothing to explain.")

    def _column_problems(self, names: list[str], title: str) -> Iterator[str]:
        for name in self.columns:
            if names.count(name) > 1:
                yield f"There are two columns named {name!r} in {title}. Drop one."
            elif name not in names:
                near = closest(name, set(names) - set(self.columns))
                yield f"{self._needed_by(name)} needs the column {name!r}, which {title} lacks.{near} Add it."

    def _needed_by(self, name: str) -> str:
        users = [part.title for part in self.parts.values() if name in part.features]
        users += [f"The coverage {each.name!r}" for each in self.makeup.coverages if each.covered == name]
        users += [f"The loading {each.name!r}" for each in self.makeup.loadings if each.column == name]
        return users[0]

    def _feature(self, name: str, frame: pd.DataFrame, cells: Cells, decimal: str | None) -> Array:
        traits = self.traits[name]
        if traits.is_exposure:
            return np.ones(len(frame))
        if traits.is_flag:
            return self._flag(name, frame[name], cells, decimal)
        if traits.is_categorical:
            return cells.texts(name, frame[name], partial(self._respelt, name, decimal))
        if name in self._times:
            return cells.times(name, frame[name])
        numbers = _finite(name, cells.numbers(name, frame[name], is_feature=True), cells)
        if traits.is_float32 and not cells.problems:  # The run priced a 2.37 as 2.3699999.
            return numbers.astype(np.float32).astype(np.float64)
        return numbers

    def _respelt(self, name: str, decimal: str | None, found: list[str]) -> dict[str, str | None]:
        decimal = decimal or ("." if self.respells else None)
        if not (decimal or self.null_values) or self.known[name].issuperset(found):
            return {}
        return level_changes(name, found, self._inputs, decimal, self.null_values)

    def _flag(self, name: str, column: pd.Series, cells: Cells, decimal: str | None) -> Array:
        is_level = self.traits[name].is_categorical
        texts = cells.texts(name, column, partial(self._respelt, name, decimal) if is_level else lambda _: {})
        flags = {text: read_flag(text or "") for text in set(texts)}
        if None in flags.values():
            key = next(key for key, each in self.makeup.flags.items() if each == name)
            is_empty = np.array([not (text or "").strip() for text in texts])
            is_stray = np.array([flags[text] is None for text in texts]) & ~is_empty
            cells.fault(name, is_empty, texts, words.bad_flag(key, is_empty=True))
            cells.fault(name, is_stray, texts, words.bad_flag(key, is_empty=False))
        return texts if is_level else np.array([bool(flags[text]) for text in texts], np.float64)

    def _loadings(self, frame: pd.DataFrame, cells: Cells) -> Matrix:
        values = np.empty((len(frame), len(self.makeup.loadings)))
        for j, each in enumerate(self.makeup.loadings):
            if not (name := each.column):
                values[:, j] = each.value
                continue
            n_problems = len(cells.problems)
            values[:, j] = own = _finite(name, cells.numbers(name, frame[name], name in self.traits), cells)
            cells.fault(name, np.isnan(own), own, words.no_loading(each))
            if each.kind in LOADING_LIMITS and len(cells.problems) == n_problems:
                cells.fault(name, ~LOADING_LIMITS[each.kind][0](own), own, words.bad_loading(each))
        return values

    @cached_property
    def known(self) -> dict[str, frozenset[str]]:
        """By categorical feature, levels that every model surely saw. They need no closer look."""
        found: dict[str, frozenset[str]] = {}
        for feature in filter(lambda each: each.levels, self._inputs):
            texts = frozenset(map(as_text, seen_levels(feature)))
            found[feature.column] = found.get(feature.column, texts) & texts
        return found

    @cached_property
    def _inputs(self) -> list[Feature]:
        return [feature for part in self.parts.values() for feature in part.inputs]

    @cached_property
    def _times(self) -> set[str]:
        return {f.column for f in self._inputs if f.is_time and not self.traits[f.column].is_categorical}

    @cached_property
    def _never_missing(self) -> list[tuple[str, Feature, str | None]]:
        """The numbers that a model needs, each with its role and the column that says whom it prices."""
        flags = {role: each.covered for each in self.makeup.coverages for role in each.roles.values()}
        return [
            (role, each, flags.get(role))
            for role, part in self.parts.items()
            for each in part.inputs
            if not (each.takes_missing or each.levels or each.is_exposure or each.is_time)
        ]


def _finite(name: str, numbers: Vector, cells: Cells) -> Vector:
    cells.fault(name, np.abs(numbers) > LARGEST, numbers, words.HUGE)
    return numbers
