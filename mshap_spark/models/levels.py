"""A categorical feature's vocabulary: one, from training, so that no row depends on its batch."""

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

UNSEEN = -1
TRUTH_VALUES = {"true": "1", "false": "0", "1": "true", "0": "false"}  # Libraries keep a boolean either way.


class Vocabulary:
    """What a model knows of its levels. Some models know too little until they meet the values."""

    def settle(self, values: Sequence[Any]) -> "Levels":
        """Give the levels with which to read these distinct values."""
        raise InputError(
            "its level names are not stored in the model. List them under `levels`, in code order"
        )

    def given(self, names: Sequence[Any]) -> "Vocabulary":
        """Take the user's list of levels, in code order."""
        return Levels(tuple(names))

    def spellings(self, texts: Sequence[str]) -> list[Any]:
        """Give levels that training surely had, among them any that these texts may be meant for."""
        try:
            return self.settle(texts).known
        except InputError:
            return []


@dataclass(frozen=True)
class Levels(Vocabulary):
    """Level names in code order."""

    names: tuple[Any, ...]
    # What the trees test for each code, then for null. Else the codes.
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
        """Give each value's code, or UNSEEN. 3, 3.0 and "3" are one level; "007" and "7" are two."""
        return np.array([self._code(value) for value in values], np.int64)

    def as_numbers(self, codes: Array) -> Vector:
        return np.array(self.numbers or (*range(len(self.names)), np.nan), np.float64)[codes]

    def never_saw(self, value: Any) -> bool:
        """Say whether training lacked this level, or nulls if it is None."""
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
    """A categorical feature that was trained on integers, which may have stood for names."""


@dataclass(frozen=True)
class OpenLevels(Vocabulary):
    """For a model with its own rule for a new level: the level reaches it as it is, and is counted."""

    seen: Levels | None  # None when the model does not say, so that nothing can be counted.
    is_certain: bool = True  # If not, `seen` gives only the levels' types and order, and none is counted.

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
    """Spell a level the same way, whichever type a file or a batch gave it."""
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
