"""Recognise the header of a table of relativities, and say what each of its columns is for."""

import re
from typing import NamedTuple

from mshap_spark.errors import InputError, listing
from mshap_spark.models.rating_table.bands import Cell
from mshap_spark.parts import RATED_PARTS
from mshap_spark.text.cells import fold
from mshap_spark.text.numbers import plain_text

Row = list[Cell]

_NAME, _LEVEL = "(?:rating )?(?:factor|feature|variable)(?: name)?", "(?:factor )?(?:level|band|category)"
_HOLDS = r"(?:,? \(?(?:not )?(?:in|ex)cl\w*\.?\)?)?"
_LOW, _HIGH = f"(?:from|min|lower(?: bound)?){_HOLDS}", f"(?:to|max|upper(?: bound)?){_HOLDS}"
# What a column is for, by its header. The first that fits counts.
_PURPOSES = {
    "value": rf"(?!{'|'.join(RATED_PARTS)})(?:\w+ )?(?:relativit(?:y|ies)|multiplier)|coefficient|exp\W.*",
    "name": f"{_NAME}(?: ?1)?",
    "other name": f"other {_NAME}|{_NAME} ?2",
    "level": f"{_LEVEL}(?: ?1)?",
    "other level": f"other {_LEVEL}|{_LEVEL} ?2",
    "part": "part",
    "low": f"(?:.+ )?{_LOW}|min .+",
    "high": f"(?:.+ )?{_HIGH}|max .+",
    "aside": r"exposure|policies|(?:claim )?count|description|label|notes?|comments?|id|row|#|unnamed: \d+",
}
_LOOSE_VALUES = "factor", "rating factor", "value", "rate"  # Relativities, if no column is named better.
_BASE_RATE = "base(?:[ _](?:rate|premium|price|frequency|severity|level|value))?:?|intercept"
_PAIR = r"\s*[\\×]\s*| (?:x|by|/) "


class ListHeader(NamedTuple):
    """The header of a table that has a row for each level."""

    values: dict[str | None, int]  # Where the relativities are, by part.
    columns: dict[str, int]  # By purpose.
    factors: tuple[str, ...]  # Empty if a column names them.
    cells: Row

    def holds(self, edge: str) -> bool | None:
        """Whether a band holds its "low" or its "high" edge. None if the header does not say."""
        text = word_of(self.cells[self.columns[edge]]) if edge in self.columns else ""
        return False if re.search("not incl|excl", text) else True if "incl" in text else None


def filled(row: Row) -> Row:
    return [cell for cell in row if cell != ""]


def word_of(cell: Cell) -> str:
    return fold(cell) if isinstance(cell, str) else ""


def is_number(cell: Cell) -> bool:
    return not isinstance(cell, str) or any(plain_text(cell, mark) for mark in ".,")


def says_base_rate(cell: Cell) -> bool:
    return re.fullmatch(_BASE_RATE, word_of(cell)) is not None


def is_heading(cell: Cell) -> bool:
    return (
        says_base_rate(cell)
        or word_of(cell) in (*_LOOSE_VALUES, *RATED_PARTS)
        or "value" in _purposes([cell])
    )


def names_in(cell: Cell) -> tuple[str, ...]:
    """Split the name of a two-way table, such as `Age x Power`. Any other name stays whole."""
    return tuple(re.split(_PAIR, cell)) if isinstance(cell, str) else ()


def starts_a_table(row: Row) -> bool:
    return bool(value_columns(row)) or (len(filled(row)) > 2 and len(names_in(filled(row)[0])) == 2)


def value_columns(row: Row) -> dict[str | None, int]:
    """Return where a header's relativities are, by part. A row that is no header has none."""
    cells = filled(row)
    if len(cells) < 2 or any(map(is_number, cells)):
        return {}
    if "value" in (purposes := _purposes(row)):
        return {None: purposes["value"]}
    later = {j: word_of(cell) for j, cell in enumerate(row) if j > row.index(cells[0])}
    if by_part := {
        part: j for j, word in later.items() if (part := word.removesuffix(" relativity")) in RATED_PARTS
    }:
        return dict(by_part.items())
    loose = [j for j, word in later.items() if word in _LOOSE_VALUES and j > purposes.get("level", 0)]
    return {None: loose[-1]} if loose else {}


def list_header(row: Row, title: str | None, where: str) -> ListHeader:
    """Read a row that has `value_columns`. `title` names the factor, if no column or header does."""
    values = value_columns(row)
    _require_one_choice(row, values, where)
    start = min(values.values())
    # Edges to the right of the relativities are the ends of a confidence interval.
    columns = _purposes(row[:start]) | {key: j for key, j in _purposes(row).items() if key == "part"}
    unknown = [j for j in range(start) if row[j] != "" and not _purposes([row[j]])]
    edges = [str(row[columns[edge]]) for edge in ("low", "high") if edge in columns]
    keys = [j for key, j in columns.items() if key in ("level", "low", "high")]
    if keys and unknown and unknown[0] < min(keys):
        raise InputError(
            f"has a column {row[unknown[0]]!r} in {where}, which may split the table. "
            "Give each coverage a file of its own, and write a two-way table as a grid. "
            "If the column only describes the rows, delete it"
        )
    if "name" in columns and (edges or unknown or "level" in columns):
        return ListHeader(values, dict(zip(["level"], unknown, strict=False)) | columns, (), row)
    if edges or "level" in columns:
        stems = [re.sub(f"(?i)(?:^|[ _])(?:{_LOW}|{_HIGH})$|^(?:min|max)[ _]", "", each) for each in edges]
        if name := next(filter(None, [*stems, title]), None):
            return ListHeader(values, columns, (name,), row)
    elif len(unknown) in (1, 2) and "name" not in columns:
        columns |= dict(zip(("level", "other level"), unknown, strict=False))
        return ListHeader(values, columns, tuple(str(row[j]) for j in unknown), row)
    raise InputError(
        f"has a header in {where} that does not say which factor and level a row is for. "
        "If it is a rating table, give it the columns Factor, Level and Relativity"
    )


def _require_one_choice(row: Row, values: dict[str | None, int], where: str) -> None:
    """Refuse a header under which another column could as well hold the relativities."""
    rest = {j: cell for j, cell in enumerate(row) if j not in values.values()}
    after = _purposes(row).get("level", row.index(filled(row)[0]))
    rivals = [cell for cell in rest.values() if "value" in _purposes([cell])]
    if "value" not in _purposes(row):
        rivals += [cell for j, cell in rest.items() if j > after and word_of(cell) in _LOOSE_VALUES]
    if rivals:
        both = listing([row[min(values.values())], *rivals])
        raise InputError(
            f"has two columns of relativities in {where}: {both}. Head only the right one Relativity, "
            "or leave an empty column between two tables"
        )


def _purposes(row: Row) -> dict[str, int]:
    """Return the first column for each purpose."""
    found: dict[str, int] = {}
    for j, cell in enumerate(row):
        text = word_of(cell).replace("_", " ")
        if key := next((key for key, pattern in _PURPOSES.items() if re.fullmatch(pattern, text)), None):
            found.setdefault(key, j)
    return found
