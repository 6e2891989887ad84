"""Read bands as people write them, and settle which band holds the edge between two."""

import math
import re
from decimal import Decimal
from itertools import pairwise
from typing import NamedTuple

from mshap_spark.models.levels import level_text
from mshap_spark.text.cells import fold
from mshap_spark.text.numbers import CURRENCY, DASH, OTHER_MARK, evidence_in, plain_text

Cell = str | float  # A workbook's number stays one, so that no decimal mark is guessed for it.

_N = rf"((?:{CURRENCY} ?)?[-−]?(?:inf|∞|[0-9]+(?:[.,' ][0-9]+)*(?:e[+-][0-9]+)?)(?: ?(?:%|{CURRENCY}))?)"
_SCALES = "k|m|mn|bn|mio|mln|tsd|thousands?|millions?|lakhs?|crores?"  # They would change the number.
_UNIT = rf"(?: ?(?!(?:to|{_SCALES})\b)[^\W\d]+\.?)?"  # Such as years.
_TO = rf" ?(?:{DASH}|to|\.\.) ?"
# Each pattern, and whether its band holds its low end and its high end. None is an open end.
_BANDS: list[tuple[str, bool | None, bool | None]] = [
    (rf"{_N}{_TO}(?:<|under|below) ?{_N}", True, False),
    (rf"(?:>|over|above) ?{_N}{_TO}{_N}", False, True),
    (rf"(?:<=|≤|up to|at most) ?{_N}", None, True),
    (rf"{_N}{_UNIT} (?:and|or|&) (?:under|below|less|fewer|younger|lower)", None, True),
    (rf"(?:<|under|below|less than) ?{_N}", None, False),
    (rf"(?:>=|≥|at least) ?{_N}", True, None),
    (rf"{_N}{_UNIT} ?(?:\+|plus|(?:and|or|&) (?:over|above|more|older|up|greater|higher))", True, None),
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


def span_of(label: Cell) -> Span | None:
    """Return the band or the one number that a label stands for, if it is either."""
    if not isinstance(label, str):
        return Span(label, label, True, True)
    text = fold(label)
    if found := re.fullmatch(rf"([\[(\]]) ?{_N} ?(?:;|,(?= )|,(?=[^,]*$)) ?{_N} ?([\])\[])", text):
        return Span(found[2], found[3], found[1] == "[", found[4] == "]")
    if found := re.fullmatch(rf"{_N} ?(<=?|≤) ?\w+ ?(<=?|≤) ?{_N}", text):
        return Span(found[1], found[4], found[2] != "<", found[3] != "<")
    if found := re.fullmatch(rf"(>=?|≥) ?{_N}(?: ?&| and|,) ?(<=?|≤) ?{_N}", text):
        return Span(found[2], found[4], found[1] != ">", found[3] != "<")
    if found := re.fullmatch(rf"{_N}{_UNIT}{_TO}{_N}{_UNIT}", text):
        return Span(found[1], found[2])
    for pattern, has_low, has_high in _BANDS:
        if found := re.fullmatch(pattern + _UNIT, text):
            low = None if has_low is None else found[1]
            return Span(low, None if has_high is None else found.groups()[-1], has_low, has_high)
    found = re.fullmatch(rf"{_N}(?: (?={_UNIT}$)[^\W\d]{{2,}})?", text)
    return Span(found[1], found[1], True, True) if found else None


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
    if "%" in end:
        raise ValueError(f"has {end!r} in a band. Write it with no % sign, as the portfolio's number is")
    if (plain := plain_text(end, mark)) is None:
        raise ValueError(f"has {end!r} in a band, which is no number. Correct it")
    return float(plain)


def bands_of(written: dict[int, Span], texts: list[str], of_file: str | None) -> dict[int, Band]:
    """Return each span's band, with no gap or overlap where two of them meet. Raises ValueError."""
    mark = _mark_of(list(written.values()), of_file)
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
            "Write them as 18-24 and 25-29, or as [18, 25) and [25, 30). "
            "With two columns, you can head the second `To, not included`"
        )
    goes_up = says[1] if any(says) else True in hints
    return (up_to_above, above) if goes_up else (below, above._replace(has_low=False))


def _are_consecutive(high: float, low: float) -> bool:
    """Whether the two differ by one in their last digit, as 24 and 25 do, or 0.99 and 1."""
    ends = [Decimal(level_text(end)) for end in (high, low)]
    return ends[1] - ends[0] == Decimal(1).scaleb(min(int(end.as_tuple().exponent) for end in ends))
