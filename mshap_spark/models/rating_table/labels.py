"""Read a rating table's labels: levels, groups of them, and bands."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mshap_spark.models.axes import NO_PRICE
from mshap_spark.models.levels import level_text
from mshap_spark.models.rating_table.bands import Band, Cell, Span, bands_of, span_of
from mshap_spark.text.cells import fold

_MISSING = "(missing)", "missing", "(blank)", "blank", "null", "no value"
_NO_NUMBER = "unknown", "na", "n/a", "none"  # Among bands these mean missing. Elsewhere they may be levels.
_OTHER = "other", "others", "all other", "all others", "(other)", "default", "else", "all"
_BETWEEN_MEMBERS = r", +|; *|,(?!\d)"


class Level(NamedTuple):
    label: str
    members: tuple[str, ...] = ()  # The texts that it holds.
    band: Band | None = None
    is_missing: bool = False
    is_other: bool = False


Label = Cell | Span | Level


@dataclass(frozen=True, eq=False)
class Side:
    """One feature's levels in one table."""

    feature: str
    levels: tuple[Level, ...]
    is_numeric: bool = False
    markers: tuple[float, ...] = ()  # Numbers that stand for missing.
    problem: str | None = None  # Why its bands cannot be used on numbers. As labels, they still can.

    @property
    def missing(self) -> int:
        return next((k for k, level in enumerate(self.levels) if level.is_missing), NO_PRICE)

    @property
    def other(self) -> int:
        return next((k for k, level in enumerate(self.levels) if level.is_other), NO_PRICE)


def text_of(label: Label) -> str:
    if isinstance(label, Span):
        return " ".join(
            f"{word} {text_of(end)}"
            for word, end in zip(("from", "to"), label, strict=False)
            if end is not None
        )
    return label.label if isinstance(label, Level) else label if isinstance(label, str) else level_text(label)


def side_of(feature: str, labels: Sequence[Label], mark: str | None, has_bands: bool = False) -> Side:
    """Read a factor's labels. `mark` is the file's decimal mark, if that is known.

    `has_bands` says that another table bands this feature, so that plain numbers here are bands too.
    """
    texts = list(map(text_of, labels))
    n_rows = Counter(member for text in set(texts) for member in set(re.split(_BETWEEN_MEMBERS, text)))
    levels = [each if isinstance(each, Level) else _level(text_of(each), n_rows) for each in labels]
    spans = [
        each if isinstance(each, Span) else None if isinstance(each, Level) else span_of(each)
        for each in labels
    ]
    if not (has_bands or any(span and span.low != span.high for span in spans)):
        return Side(feature, tuple(levels))
    levels = [each._replace(is_missing=True) if fold(each.label) in _NO_NUMBER else each for each in levels]
    written = {k: found for k, span in enumerate(spans) if (found := span or _run_of(levels[k]))}
    try:
        for k, level in enumerate(levels):
            if not (k in written or level.is_missing or level.is_other):
                raise ValueError(f"has {level.label!r} among its bands. Write it as in 18-24, <18 or 65+")
        bands = bands_of(written, texts, mark)
    except ValueError as error:
        return Side(feature, tuple(levels), True, problem=str(error))
    return Side(feature, tuple(level._replace(band=bands.get(k)) for k, level in enumerate(levels)), True)


def _level(text: str, n_rows: Counter[str]) -> Level:
    """`A, B, C` is a group, unless its members have rows of their own. It may also be one level's name."""
    members = re.split(_BETWEEN_MEMBERS, text)
    members = members if all(n_rows[each] == 1 for each in members) else []
    is_missing = any(fold(each) in _MISSING for each in (text, *members))
    return Level(text, tuple(dict.fromkeys([text, *members])), None, is_missing, fold(text) in _OTHER)


def _run_of(level: Level) -> Span | None:
    """Read a group such as `1, 2, 3` as a band."""
    members = level.members[1:]
    if members and all(map(str.isdecimal, members)):
        first = int(members[0])
        if list(map(int, members)) == list(range(first, first + len(members))):
            return Span(members[0], members[-1], True, True)
    return None
