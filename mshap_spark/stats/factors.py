"""A rating factor: a feature's levels in their order, and the level that each value has."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from mshap_spark.arrays import Array, Vector
from mshap_spark.models.levels import TRUTH_VALUES, level_text

MISSING = "(missing)"
NO_LEVEL = -1
BAND = r"\[(-?[\d.]+), (-?[\d.]+)\)"  # The label of an inner band.

_LONGEST_LABEL = 60
_LEADING_NUMBER = re.compile(r"([\[(<>=≤≥£$€\s]*)(-inf\b|-?\d+(?:\.\d+)?(?:e[+-]?\d+)?)(.*)", re.DOTALL)


@dataclass(frozen=True)
class Factor:
    """A feature's levels. The last is always the level for missing values."""

    name: str
    kind: str  # "levels" of a categorical feature; "values" or "bands" of a numeric one.
    names: tuple[str, ...]
    numbers: tuple[float, ...] = ()  # Each level's value, or the inner edges.
    members: Mapping[str | None, str] = field(default_factory=dict)  # Each grouped level's group.

    @cached_property
    def labels(self) -> list[str]:
        missing = MISSING
        while missing in self.names:  # A real level may be spelt so.
            missing = f"({missing})"
        return [*self.names, missing]

    @property
    def missing(self) -> int:
        return len(self.names)

    @property
    def bounds(self) -> list[tuple[float | None, float | None]]:
        """Each level's (from, to). A band holds its `from` but not its `to`; a value is both."""
        if self.kind == "bands":
            return [*pairwise([None, *self.numbers, None]), (None, None)]
        if self.kind == "values":
            return [*((number, number) for number in self.numbers), (None, None)]
        return [(None, None)] * len(self.labels)

    def of_numbers(self, values: Vector) -> Array:
        """Return each number's level. NaN is missing, and a value with no level gets NO_LEVEL."""
        numbers = np.array(self.numbers)
        codes = np.searchsorted(numbers, values, "right")
        if self.kind == "values":
            codes = np.where(np.isin(values, numbers), codes - 1, NO_LEVEL)
        return np.where(np.isnan(values), self.missing, codes)

    def of_texts(self, values: Iterable[str | None]) -> Array:
        levels = (self.members.get(value, value) for value in values)
        codes = [self.missing if level is None else self._codes.get(level, NO_LEVEL) for level in levels]
        return np.array(codes, np.int64)

    def of_column(self, column: pa.Array) -> Array:
        """Return each value's level, for an Arrow column of texts or doubles. Null is missing."""
        if self.kind != "levels":
            return self.of_numbers(column.to_numpy(zero_copy_only=False))
        encoded = column.dictionary_encode("encode")
        return self.of_texts(encoded.dictionary.to_pylist())[encoded.indices.to_numpy()]

    def find(self, typed: str) -> int:
        """Return the level that a config's text means, or NO_LEVEL.

        The text may be the level's label, a member of its group, or a number in its band.
        """
        if typed in self._codes:
            return self._codes[typed]
        if typed == self.labels[-1]:
            return int(self.of_texts([None])[0])
        if self.kind == "levels":
            found = self._spellings.find(typed)
            return NO_LEVEL if found is None else int(self.of_texts([found])[0])
        whole = [whole_band(each).replace("–", "-") for each in self.names]
        if (plain := typed.replace("–", "-")) in whole and as_number(typed) is None:
            return whole.index(plain)
        number = as_number(typed)
        return NO_LEVEL if number is None else int(self.of_numbers(np.array([number]))[0])

    def including(self, typed: str) -> "Factor":
        """Return the factor with a level for `typed`, even if no policy has it."""
        if self.find(typed) != NO_LEVEL:
            return self
        if self.kind == "levels":
            return replace(self, names=(*self.names, typed))
        number = as_number(typed)
        return self if number is None else by_value(self.name, [*self.numbers, number])

    @cached_property
    def _spellings(self) -> "Spellings":
        return Spellings([*self.names, *self.members])

    @cached_property
    def _codes(self) -> dict[str, int]:
        return {name: code for code, name in enumerate(self.names)}


def banded(name: str, edges: Iterable[float]) -> Factor:
    """Return a factor of bands. Its labels depend only on the edges.

    They are spelt so that a spreadsheet takes none of them for a date or a formula.
    """
    numbers = tuple(map(float, edges))
    texts = list(map(number_text, numbers))
    inner = (f"[{low}, {high})" for low, high in pairwise(texts))
    return Factor(name, "bands", (f"<{texts[0]}", *inner, f">={texts[-1]}") if texts else ("all",), numbers)


def whole_band(label: str) -> str:
    """Reword a band of whole numbers for a person: `[7, 8)` as `7`, and `[18, 22)` as `18–21`."""
    if not (found := re.fullmatch(BAND, label)):
        return label
    first, last = math.ceil(float(found[1])), math.ceil(float(found[2])) - 1
    if first >= last:
        return str(first) if first == last else label
    return f"{first} to {last}" if first < 0 else f"{first}–{last}"


def by_value(name: str, values: Iterable[float]) -> Factor:
    numbers = tuple(sorted(set(map(float, values))))
    return Factor(name, "values", tuple(map(number_text, numbers)), numbers)


def by_level(
    name: str, levels: Iterable[str], groups: Mapping[str, Sequence[str]], order: Sequence[str] = ()
) -> Factor:
    """Return a categorical factor. Levels in `order` come first, and the rest in natural order."""
    levels = list(levels)
    spellings = Spellings(levels)
    members = {
        spellings.find(typed) or (None if typed == MISSING else typed): group
        for group, listed in groups.items()
        for typed in listed
    }
    names = sorted({*groups, *(level for level in levels if level not in members)}, key=natural_key)
    natural = Factor(name, "levels", tuple(names), members=members)
    first = [names[code] for code in map(natural.find, order) if 0 <= code < len(names)]
    return replace(natural, names=tuple(dict.fromkeys([*first, *names])))


class Spellings:
    """Finds a level, though a config may spell 3 as 3.0, or 1 as true."""

    def __init__(self, levels: Iterable[str | None]) -> None:
        self._exact = {level for level in levels if level is not None}

    def find(self, typed: str) -> str | None:
        if typed in self._exact:
            return typed
        text = level_text(typed)
        return self._loose.get(text, self._loose.get(TRUTH_VALUES.get(text, text)))

    @cached_property
    def _loose(self) -> dict[str, str]:
        return {level_text(level): level for level in sorted(self._exact)}


def natural_key(level: str) -> tuple[Any, ...]:
    """Sort as a person would: 2 before 10, B2 before B10, and <25 before 25-34 before >65."""
    text = level.casefold()
    if not text.startswith(("[", "(")):  # In [1,500) the comma separates two numbers.
        text = re.sub(r"(?<=\d),(?=\d{3}(?!\d))", "", text)
    if found := _LEADING_NUMBER.fullmatch(text):
        side = bool(set(found[1]) & set(">≥")) - bool(set(found[1]) & set("<≤"))
        return 0, float(found[2]), side, _chunks(found[3]), level
    return 1, 0.0, 0, _chunks(text), level


def _chunks(text: str) -> list[str | float]:
    return [float(chunk) if j % 2 else chunk for j, chunk in enumerate(re.split(r"(\d+)", text))]


def number_text(number: float) -> str:
    """Return the shortest text that means exactly this number."""
    if 1e-9 < abs(number) < 1e16 or not number:
        return np.format_float_positional(number + 0.0, trim="-")
    return repr(number)


def as_number(typed: str) -> float | None:
    try:
        number = float({"true": "1", "false": "0"}.get(typed.lower(), typed))
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def label_for(members: list[str]) -> str:
    """Return a group's label: its first few members, and a count of the rest."""
    fitting = max(int((np.cumsum([len(text) + 2 for text in members]) <= _LONGEST_LABEL).sum()), 1)
    label = ", ".join(members[:fitting])
    return f"{label} and {len(members) - fitting:,} more" if fitting < len(members) else label
