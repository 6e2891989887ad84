"""Map a categorical feature's values to codes. The codes come from training, so every batch agrees."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from mshap_spark.arrays import Array, Vector
from mshap_spark.errors import InputError, listing
from mshap_spark.models.errors import NeedsLevels

UNSEEN = -1
TRUTH_VALUES = {"true": "1", "false": "0", "1": "true", "0": "false"}  # Libraries keep a boolean either way.


class Vocabulary:
    """What a model records of a feature's levels. This base class stands for recording no names at all.

    Some subclasses can work the levels out only once they see the column's values, in `settle`.
    """

    def settle(self, values: Sequence[Any]) -> "Levels":
        """Return the levels to use for a column with these distinct values."""
        raise NeedsLevels(
            "its level names are not stored in the model. List them under `levels`, in code order"
        )

    def given(self, names: Sequence[Any]) -> "Vocabulary":
        """Apply the user's list of levels, which is in code order."""
        return Levels(tuple(names))

    def spellings(self, texts: Sequence[str]) -> list[Any]:
        """Return levels that training certainly saw, including any that these texts may be misspelling."""
        try:
            return self.settle(texts).known
        except InputError:
            return []


@dataclass(frozen=True)
class Levels(Vocabulary):
    """Level names in code order."""

    names: tuple[Any, ...]
    # The number that the trees test for each code, then for null. None means the codes themselves.
    numbers: tuple[float, ...] | None = None
    # Codes that the model prices but never saw; UNSEEN stands for null.
    unseen_codes: frozenset[int] = frozenset()

    def settle(self, values: Sequence[Any]) -> "Levels":
        return self

    def given(self, names: Sequence[Any]) -> Vocabulary:
        if list(self.codes(names)) != list(range(len(self.names))):
            raise InputError(f"`levels` differs from the model's own, {listing(self.names)}. Leave it out")
        return self

    def codes(self, values: Sequence[Any]) -> Array:
        """Return each value's code, or UNSEEN. 3, 3.0 and "3" are one level; "007" and "7" are two."""
        return np.array([self._code(value) for value in values], np.int64)

    def as_numbers(self, codes: Array) -> Vector:
        return np.array(self.numbers or (*range(len(self.names)), np.nan), np.float64)[codes]

    def never_saw(self, value: Any) -> bool:
        """Whether training lacked this level. Pass None to ask about nulls."""
        if value is None:
            return UNSEEN in self.unseen_codes
        code = self._code(value)
        return code == UNSEEN or code in self.unseen_codes

    @property
    def known(self) -> list[Any]:
        return [name for code, name in enumerate(self.names) if code not in self.unseen_codes]

    def _code(self, value: Any) -> int:
        if isinstance(value, str) and value in self._exact:
            return self._exact[value]
        if isinstance(value, str) and not self._exact:
            value = _as_number(value)
        text = level_text(value)
        return self._loose.get(text, self._loose.get(TRUTH_VALUES.get(text, text), UNSEEN))

    @cached_property
    def _exact(self) -> dict[str, int]:
        return {name: code for code, name in enumerate(self.names) if isinstance(name, str)}

    @cached_property
    def _loose(self) -> dict[str, int]:
        return {level_text(name): code for code, name in reversed(list(enumerate(self.names)))}


class BareCodes(Levels):
    """The levels of a feature that was trained on integer codes, which may have stood for names."""


class NamedLevels(Levels):
    """The levels of a model that looks them up by name, so that the user's order for them does not matter."""

    def given(self, names: Sequence[Any]) -> Vocabulary:
        return self


@dataclass(frozen=True)
class OpenLevels(Vocabulary):
    """Levels for a model that handles new ones itself. They reach it unchanged, and count as unseen."""

    seen: Levels | None  # None if the model records no levels. Then none counts as unseen.
    is_certain: bool = True  # If False, `seen` sets only types and order, and none counts as unseen.

    def settle(self, values: Sequence[Any]) -> Levels:
        seen = self.seen or Levels(())
        are_numbers = bool(seen.names) and not any(isinstance(name, str) for name in seen.names)
        found = {
            value if isinstance(value, str) else level_text(value): value
            for value in values
            if seen.never_saw(value)
        }
        new: list[Any] = sorted(found)
        if are_numbers:
            own = (_as_number(text) if isinstance(found[text], str | Real) else found[text] for text in new)
            new = list(dict.fromkeys(value for value in own if not isinstance(value, str)))
        added = range(len(seen.names), len(seen.names) + len(new)) if self.seen and self.is_certain else ()
        return Levels((*seen.names, *new), unseen_codes=seen.unseen_codes.union(added))

    def given(self, names: Sequence[Any]) -> Vocabulary:
        return OpenLevels(Levels(tuple(names))) if self.seen is None else self

    def spellings(self, texts: Sequence[str]) -> list[Any]:
        return self.seen.known if self.seen and self.is_certain else []


def level_text(value: Any) -> str:
    """Return a level's standard text, which is the same whatever type a file or a batch gave it."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    if isinstance(value, date):
        return str(value).removesuffix(" 00:00:00")
    text = str(float(value)) if isinstance(value, np.floating) else unicodedata.normalize("NFC", str(value))
    return text.lower() if text.lower() in ("true", "false") else re.sub(r"^(-?\d+)\.0+$", r"\1", text)


def _as_number(text: str) -> int | float | str:
    for kind in int, float:
        try:
            return kind(text)
        except ValueError:
            continue
    return text
