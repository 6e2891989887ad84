"""Read the level names that XGBoost stores, and repair the ones that it garbles.

XGBoost 3.1 to 3.3 count a name's length in characters, then keep only that many bytes of the joined
text. So one accent shifts every later name, and cuts off the last. The model does not say which way it
was written, and saving it again with a newer XGBoost keeps the damage.
"""

import codecs
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

from mshap_spark.errors import InputError, listing
from mshap_spark.models.errors import NeedsLevels
from mshap_spark.models.levels import Levels, Vocabulary, level_text


class _Name(NamedTuple):
    """A level name, of which only the start may have survived."""

    start: str
    length: int

    @property
    def is_whole(self) -> bool:
        return len(self.start) == self.length

    def fits(self, text: str) -> bool:
        return len(text) == self.length and text.startswith(self.start)


def read_levels(stored: Mapping[str, Any], garbles: bool) -> Vocabulary:
    """Read one entry of `cats.enc`. `garbles` is true if the installed XGBoost has the bug."""
    if not stored.get("values") and not stored.get("offsets"):
        return Vocabulary()
    if "offsets" not in stored:
        return Levels(tuple(stored["values"]))
    data, cuts = bytes(value & 0xFF for value in stored["values"]), list(pairwise(stored["offsets"]))
    if data.isascii():
        return Levels(tuple(data[start:end].decode() for start, end in cuts))
    text = codecs.getincrementaldecoder("utf-8")().decode(data)  # Holds back half a character.
    by_characters = [_Name(text[start:end], end - start) for start, end in cuts]
    try:
        by_bytes = [_Name(name, len(name)) for name in (data[start:end].decode() for start, end in cuts)]
    except UnicodeDecodeError:
        return _Accented([by_characters])
    return _Accented([by_characters, by_bytes] if garbles else [by_bytes, by_characters])


@dataclass(frozen=True)
class _Accented(Vocabulary):
    """The possible decodings of the stored names, likeliest first. The portfolio's values pick one."""

    decodings: list[list[_Name]]

    def settle(self, values: Sequence[Any]) -> Levels:
        texts = {value if isinstance(value, str) else level_text(value) for value in values}
        return _complete(max(self.decodings, key=lambda names: _support(names, texts)), texts)

    def given(self, names: Sequence[Any]) -> Vocabulary:
        texts = [str(name) for name in names]
        for stored in self.decodings:
            if len(stored) == len(texts) and all(map(_Name.fits, stored, texts)):
                return Levels(tuple(texts))
        known = listing(name.start for name in self.decodings[0])
        raise InputError(f"`levels` differs from the model's own, which start {known}. Keep training's order")


def _support(names: list[_Name], texts: set[str]) -> int:
    return sum(
        name.start in texts if name.is_whole else bool(name.start) and any(map(name.fits, texts))
        for name in names
    )


def _complete(names: list[_Name], texts: set[str]) -> Levels:
    """Complete each cut-off name with the only value in the portfolio that fits it."""
    spare = sorted(texts - {name.start for name in names if name.is_whole})
    found: list[str] = []
    for code, name in enumerate(names):
        fitting = [name.start] if name.is_whole else list(filter(name.fits, spare))
        if len(fitting) > 1 or (fitting and fitting[0] in found):
            raise NeedsLevels(
                f"XGBoost lost the end of its level names, so {listing(fitting)} cannot be placed. "
                "List the levels in code order under `levels`"
            )
        found.append(fitting[0] if fitting else f"\0lost {code}")
    return Levels(tuple(found))
