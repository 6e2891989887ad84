"""Convert a DataFrame's columns to the job's two types: float64 with NaN, and text with None."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mshap_spark.arrays import Array, Vector
from mshap_spark.models import dates
from mshap_spark.models.columns import factorised
from mshap_spark.models.levels import level_text
from mshap_spark.portfolio import fault_words as words
from mshap_spark.portfolio.column_sums import ColumnSums, currency_of
from mshap_spark.portfolio.columns import not_numbers, time_in
from mshap_spark.text.numbers import DASH, NUMBER, plain_text, unit_of

_TRUTHS = {"true": 1.0, "false": 0.0}


@dataclass
class Cells:
    """Converts one frame's columns, and collects a message for each fault."""

    title: str
    mark: str | None  # The decimal mark of numbers that are written as text. If None, they must be plain.
    null_values: Collection[str]  # Stripped, in lower case.
    problems: list[str] = field(default_factory=list)
    units: dict[str, ColumnSums] = field(default_factory=dict)  # For the columns that have a % or a currency.

    def fault(self, name: str, is_faulty: Array, values: Any, what: words.Words) -> None:
        if is_faulty.any():
            example = str(np.asarray(values)[is_faulty][0])
            self.problems.append(what.message(name, self.title, example, is_faulty.sum(), len(is_faulty)))

    def numbers(self, name: str, column: pd.Series, is_feature: bool) -> Vector:
        kind = column.dtype
        if isinstance(kind, np.dtype) and kind.kind in "biuf":
            return column.to_numpy().astype(np.float64)
        positions, values = self._distinct(name, column)
        if time := time_in(str(kind), *map(_kind_of_time, values[:1])):
            self.problems.append(not_numbers(name, self.title, time, str(kind)))
            return np.zeros(len(column))
        found = [self._number(value) for value in values]
        strays = {k: str(values[k]) for k, number in enumerate(found) if number is None}
        dashes = [k for k, text in strays.items() if re.fullmatch(DASH, text.strip())]
        if strays:
            self.fault(name, np.isin(positions, dashes), column, words.DASH)
            others = np.isin(positions, list(strays.keys() - dashes))
            self.fault(name, others, column, words.no_number(self.mark, is_feature))
        elif self.mark:
            self._note_units(name, values, found)
        return np.array([*(1.0 if each is None else each for each in found), np.nan])[positions]

    def times(self, name: str, column: pd.Series) -> Vector:
        """Return dates as years, and lengths of time as days. A number is taken to be so already."""
        if column.dtype.kind in "iuf":
            return column.to_numpy(np.float64, na_value=np.nan)
        if column.dtype.kind in "mM":
            return dates.to_numbers(column)
        positions, values = self._distinct(name, column)
        found = [np.nan if self._is_blank(value) else time_of(value) for value in values]
        strays = [k for k, number in enumerate(found) if number is None]
        self.fault(name, np.isin(positions, strays), column, words.NO_DATE)
        return np.array([*(1.0 if each is None else each for each in found), np.nan])[positions]

    def texts(
        self, name: str, column: pd.Series, respell: Callable[[list[str]], dict[str, str | None]]
    ) -> Array:
        positions, values = self._distinct(name, column)
        texts = list(map(as_text, values))
        if garbled := [k for k, text in enumerate(texts) if "\ufffd" in text]:
            self.fault(name, np.isin(positions, garbled), column, words.GARBLED)
        changes = respell([value for value in values if isinstance(value, str)])
        return np.array([*(changes.get(text, text) for text in texts), None], object)[positions]

    def _distinct(self, name: str, column: pd.Series) -> tuple[Array, list[Any]]:
        if isinstance(column.dtype, pd.CategoricalDtype):
            positions, codes = column.array.codes, column.dtype.categories
            if len(positions) == 1:
                return (positions, []) if positions[0] < 0 else (np.zeros(1, np.intp), [codes[positions[0]]])
        try:
            return factorised(column.to_numpy() if column.dtype == object else column)
        except (TypeError, NotImplementedError):
            self.problems.append(f"The column {name!r} of {self.title} holds lists. Give one value a row.")
            return np.zeros(len(column), np.intp), [1]

    def _is_blank(self, value: Any) -> bool:
        return isinstance(value, str) and value.strip().lower() in ("", *self.null_values)

    def _number(self, value: Any) -> float | None:
        """Return NaN for a blank, and None for what is no number."""
        if not isinstance(value, str):
            return float(value) if isinstance(value, Real | Decimal | np.bool_) else None
        if self._is_blank(value):
            return np.nan
        text = value.strip().lower()
        plain = plain_text(value, self.mark) if self.mark else text if re.match(NUMBER, text) else None
        return _TRUTHS.get(text) if plain is None else float(plain)

    def _note_units(self, name: str, values: Sequence[Any], numbers: Sequence[Any]) -> None:
        signs = [
            unit_of(v) if isinstance(v, str) and abs(n) > 0 else None
            for v, n in zip(values, numbers, strict=True)
        ]
        if any(signs):
            plain = [abs(number) for number, sign in zip(numbers, signs, strict=True) if not sign]
            self.units[name] = ColumnSums(
                n_percent=signs.count("%"),
                largest_plain=float(np.nanmax([0, *plain])),
                currencies=frozenset(currency_of(sign) for sign in signs if sign and sign != "%"),
            )


def as_text(value: Any) -> str:
    """Write a level as Spark does: text as it is, and a whole number as `17`."""
    return str(value) if isinstance(value, str | datetime) else level_text(value)


def _kind_of_time(value: Any) -> str:
    return "date" if isinstance(value, date) else "timedelta" if isinstance(value, timedelta) else ""


def time_of(value: Any) -> float | None:
    """Return a date as a year, or a length of time as days. Anything else gives None."""
    if isinstance(value, str):
        try:  # As the job does, take the time of day as it is written, whatever its offset.
            is_iso = re.match(r"\d{4}-\d\d-\d\d", value := value.strip())
            value = datetime.fromisoformat(value).replace(tzinfo=None) if is_iso else None
        except ValueError:
            return None
    if not isinstance(value, date | timedelta | np.datetime64):
        return None
    try:
        moment = pd.Timedelta(value) if isinstance(value, timedelta) else pd.Timestamp(value)
        return float(dates.to_numbers(pd.Series(pd.array([moment.as_unit("us").asm8])))[0])
    except (TypeError, ValueError):
        return None
