"""Read a rating table's labels: levels, groups of them, and bands as people write them."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise
from typing import NamedTuple

from mshap_spark.models.axes import NO_PRICE
from mshap_spark.models.levels import level_text
from mshap_spark.text.cells import fold
from mshap_spark.text.numbers import CURRENCY, DASH, OTHER_MARK, evidence_in, plain_text

Cell = str | float  # A workbook's number stays one, so that no decimal mark is guessed for it.

_MISSING = "(missing)", "missing", "(blank)", "blank", "null", "no value"
_NO_NUMBER = "unknown", "na", "n/a", "none"  # Among bands these mean missing. Elsewhere they may be levels.
_OTHER = "other", "others", "all other", "all others", "(other)", "default", "else", "all"
_N = rf"((?:{CURRENCY} ?)?[-−]?(?:inf|∞|[0-9](?:[0-9.,' ]*[0-9])?)(?: ?(?:%|{CURRENCY}))?)"
_UNIT = r"(?: ?(?!k\b|m\b|mn\b|bn\b)[^\W\d]+\.?)?"  # Such as years. Not k, which changes the number.
_TO = rf" ?(?:{DASH}|to|\.\.) ?"
# Each pattern, and whether its band holds its low end and its high end. None is an open end.
_BANDS: list[tuple[str, bool | None, bool | None]] = [
    (rf"{_N}{_TO}(?:<|under|below) ?{_N}", True, False),
    (rf"(?:>|over|above) ?{_N}{_TO}{_N}", False, True),
    (rf"(?:<=|≤|up to|at most) ?{_N}", None, True),
    (rf"{_N}{_UNIT} (?:and|or|&) (?:under|below|less|fewer|younger)", None, True),
    (rf"(?:<|under|below|less than) ?{_N}", None, False),
    (rf"(?:>=|≥|at least) ?{_N}", True, None),
    (rf"{_N}{_UNIT} ?(?:\+|plus|(?:and|or|&) (?:over|above|more|older|up))", True, None),
    (rf"(?:>|over|above|more than) ?{_N}", False, None),
]


class Span(NamedTuple):
    """A band as it is written. None for `has_low` or `has_high` means that it does not say."""

    low: Cell | None
    high: Cell | None
    has_low: bool | None = None
    has_high: bool | None = None


class Band(NamedTuple):
    low: float
    high: float
    has_low: bool = True
    has_high: bool = True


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
    spans = list(map(_span, labels))
    is_word = [fold(text) in (*_MISSING, *_NO_NUMBER, *_OTHER) for text in texts]
    has_bands = has_bands or any(span and span.low != span.high for span in spans)
    if has_bands and all(span or word for span, word in zip(spans, is_word, strict=True)):
        return _banded(feature, texts, spans, mark)
    listed = [
        each if isinstance(each, Level) else _level(text, texts)
        for each, text in zip(labels, texts, strict=True)
    ]
    return Side(feature, tuple(listed))


def _level(text: str, all_texts: Sequence[str]) -> Level:
    """`A, B, C` is a group, unless its members have rows of their own. It may also be one level's name."""
    members = re.split(r", +|; *", text)
    others = {each for other in all_texts if other != text for each in re.split(r", +|; *", other)}
    members = members if others.isdisjoint(members) else []
    is_missing = any(fold(each) in _MISSING for each in (text, *members))
    return Level(text, tuple(dict.fromkeys([text, *members])), None, is_missing, fold(text) in _OTHER)


def _span(label: Label) -> Span | None:
    if not isinstance(label, str):
        return (
            label
            if isinstance(label, Span)
            else None
            if isinstance(label, Level)
            else Span(label, label, True, True)
        )
    text = fold(label)
    if found := re.fullmatch(rf"([\[(\]]) ?{_N} ?(?:;|,(?= )|,(?=[^,]*$)) ?{_N} ?([\])\[])", text):
        return Span(found[2], found[3], found[1] == "[", found[4] == "]")
    if found := re.fullmatch(rf"{_N}{_TO}{_N}{_UNIT}", text):
        return Span(found[1], found[2])
    for pattern, has_low, has_high in _BANDS:
        if found := re.fullmatch(pattern + _UNIT, text):
            low, high = (
                None if has_low is None else found[1],
                None if has_high is None else found.groups()[-1],
            )
            return Span(low, high, has_low, has_high)
    found = re.fullmatch(_N + "(?: [^\\W\\d]{2,})?", text)
    return Span(found[1], found[1], True, True) if found else None


def _banded(feature: str, texts: list[str], spans: list[Span | None], mark: str | None) -> Side:
    written = {k: span for k, span in enumerate(spans) if span}
    try:
        bands, problem = _bands(written, texts, _mark_of(list(written.values()), mark)), None
    except ValueError as error:
        bands, problem = {}, str(error)
    levels = [
        Level(text, (text,), bands.get(k), fold(text) in (*_MISSING, *_NO_NUMBER), fold(text) in _OTHER)
        for k, text in enumerate(texts)
    ]
    return Side(feature, tuple(levels), True, problem=problem)


def _mark_of(spans: list[Span], of_file: str | None) -> str:
    evidence = evidence_in([end for span in spans for end in span[:2] if isinstance(end, str)])
    if sure := [mark for mark in OTHER_MARK if evidence[f"sure{mark}"] or evidence[f"money{mark}"]]:
        return sure[0]
    if of_file is None and evidence["open."]:
        raise ValueError(
            f"has {evidence['open.']!r} in a band, which could have decimals or thousands. Write it plainly"
        )
    return of_file or "."


def _number(end: Cell | None, mark: str, if_open: float) -> float:
    if not isinstance(end, str):
        return if_open if end is None else end
    if re.search("inf|∞", end):
        return if_open
    if (plain := plain_text(end, mark)) is None:
        raise ValueError(f"has {end!r} in a band, which is no number. Correct it")
    return float(plain)


def _bands(written: dict[int, Span], texts: list[str], mark: str) -> dict[int, Band]:
    """Return each span's band, with no gap or overlap where two of them meet. Raises ValueError."""
    bands = {
        k: Band(
            _number(low, mark, -math.inf),
            _number(high, mark, math.inf),
            has_low is not False,
            has_high is not False,
        )
        for k, (low, high, has_low, has_high) in written.items()
    }
    if backwards := [k for k, band in bands.items() if band.low > band.high]:
        raise ValueError(f"has the band {texts[backwards[0]]!r}, which runs backwards. Correct it")
    neighbours = list(pairwise(sorted(bands, key=lambda k: bands[k][:2])))
    meetings = [
        (written[a].has_high, written[b].has_low) for a, b in neighbours if bands[a].high == bands[b].low
    ]
    # Whether an edge belongs to the band above it, wherever just one of the two says.
    hints = {
        above if below is None else not below
        for below, above in meetings
        if (below is None) != (above is None)
    }
    for a, b in neighbours:
        both = f"{texts[a]!r} and {texts[b]!r}"
        bands[a], bands[b] = _met(bands[a], bands[b], written[a], written[b], hints, both)
    return bands


def _met(
    below: Band, above: Band, first: Span, second: Span, hints: set[bool | None], both: str
) -> tuple[Band, Band]:
    up_to_above = below._replace(high=above.low, has_high=not above.has_low)
    if first.high is None and first.has_low is None and second.high is None:  # A column of lower edges alone.
        return up_to_above, above
    if second.low is None and second.has_high is None and first.low is None:
        return below, above._replace(low=below.high, has_low=not below.has_high)
    if below.high < above.low:
        is_next = below.has_high and above.has_low and _are_consecutive(below.high, above.low)
        return (up_to_above if is_next else below), above
    if below.high == above.low and not (below.has_high and above.has_low):
        return below, above
    says = first.has_high is not None, second.has_low is not None
    if below.high > above.low or all(says) or (not any(says) and len(hints) != 1):
        raise ValueError(
            f"has the bands {both}, which overlap or share an edge. "
            "Write them as 18-24 and 25-29, or as [18, 25) and [25, 30)"
        )
    goes_up = says[1] if any(says) else True in hints
    return (up_to_above, above) if goes_up else (below, above._replace(has_low=False))


def _are_consecutive(high: float, low: float) -> bool:
    """Whether the two differ by one in their last digit, as 24 and 25 do, or 0.99 and 1."""
    ends = [Decimal(level_text(end)) for end in (high, low)]
    return ends[1] - ends[0] == Decimal(1).scaleb(min(int(end.as_tuple().exponent) for end in ends))
