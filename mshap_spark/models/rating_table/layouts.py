"""Find a rating table's entries in a sheet: in one long list, in a block for each factor, or in a grid."""

import re
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

from mshap_spark.errors import InputError, listing
from mshap_spark.models.rating_table.bands import Cell, Span
from mshap_spark.models.rating_table.headers import (
    ListHeader,
    Row,
    filled,
    is_number,
    list_header,
    names_in,
    says_base_rate,
    starts_a_table,
    value_columns,
    word_of,
)
from mshap_spark.models.rating_table.labels import Label, text_of
from mshap_spark.models.rating_table.table import Entry
from mshap_spark.parts import PARTS

_OPEN_END = r"|[-–+∞]|-?inf\w*|m(?:in|ax)\w*|(?:and |or )?(?:over|above|more|under|below|less|up)"
_LEVEL_PAIR = " [x×] "


@dataclass
class Found:
    entries: list[Entry] = field(default_factory=list)
    strays: list[str] = field(default_factory=list)  # The rows with a number that no table holds.


class _Grid(NamedTuple):
    factors: tuple[str, ...]
    corner: int
    header: Row


def find_entries(rows: list[Row], sheet: str | None) -> Found:
    found, width = Found(), max(map(len, rows), default=0)
    rows = [[*row, *[""] * (width - len(row))] for row in rows]
    for columns in _side_by_side(rows, width):
        _Scan(found, sheet, part=word if (word := word_of(sheet or "")) in PARTS else None).read(
            [row[columns] for row in rows]
        )
    return found


def _side_by_side(rows: list[Row], width: int) -> list[slice]:
    """Cut the sheet at its empty columns, if two of the pieces stand on their own."""

    def is_used(j: int) -> bool:
        return any(row[j] != "" for row in rows)

    def stands_alone(row: Row) -> bool:
        cells = filled(row)
        return starts_a_table(row) or (len(cells) == 2 and says_base_rate(cells[0]) and is_number(cells[1]))

    runs = [list(run) for used, run in groupby(range(width), is_used) if used]
    pieces = [slice(run[0], run[-1] + 1) for run in runs]
    return (
        pieces if sum(any(stands_alone(row[each]) for row in rows) for each in pieces) > 1 else [slice(width)]
    )


@dataclass
class _Scan:
    """Goes down a sheet. A header opens a table, and the rows below it are that table's."""

    found: Found
    sheet: str | None
    table: ListHeader | _Grid | None = None
    title: str | None = None  # The row above, if it has one cell.
    names: tuple[str, ...] = ()  # The factor of the row above, which a merged cell leaves blank below.
    where: str = ""
    is_apart: bool = True  # An empty row or a title is above this one.
    has_rows: bool = False  # The table that is open has some.
    part: str | None = None  # From a title or the sheet's name, such as Severity.

    def read(self, rows: list[Row]) -> None:
        used = [(n, row) for n, row in enumerate(rows, 1) if filled(row)]
        for (n, row), (_, following) in zip(used, [*used[1:], (0, [])], strict=False):
            self.where = f"row {n}" + (f" of the sheet {self.sheet!r}" if self.sheet else "")
            self.is_apart = n == 1 or not filled(rows[n - 2]) or self.title is not None
            self._row(row, following)

    def _row(self, row: Row, following: Row) -> None:
        cells, title, self.title = filled(row), self.title, None
        numbers = list(filter(is_number, cells))
        if self.is_apart and self.has_rows:  # A gap ends a block. In a long list it ends only the factor.
            self.table = None if self._factor_cell(row) is None else self.table
            self.names = self.names if title else ()
        if title and says_base_rate(title) and cells == numbers[:1]:
            self._add(None, (), (), cells[0])
        elif value_columns(row):
            self.table, self.names = list_header(row, title or self.sheet, self.where), ()
            self.has_rows = False
            if [word_of(name) for name in self.table.factors] == [self.part]:  # As in payment frequency.
                self.part = None
        elif grid := self._grid(row, title):
            self.table, self.has_rows = grid, False
        elif len(cells) == 1 and self._is_title(row, following):
            self.title = str(cells[0])
            self.part = word_of(cells[0]) if word_of(cells[0]) in PARTS else self.part
            self.names = names_in(cells[0])
            self.table = None if self._factor_cell(row) is None else self.table
        elif self._is_base_rate(row):
            self._base_rate(row, numbers)
        elif isinstance(self.table, ListHeader) and (numbers or not self.is_apart):
            self._list_row(self.table, row)
        elif isinstance(self.table, _Grid) and (numbers or not self.is_apart):
            self._grid_row(self.table, row)
        elif numbers:
            self._stray(row, numbers)
        else:  # A note, or a header that we do not know. The rows below it are not this table's.
            self.table = None

    def _add(
        self, part: str | None, factors: tuple[str, ...], labels: tuple[Label, ...], value: Cell
    ) -> None:
        self.has_rows = True
        self.found.entries.append(Entry(part or self.part, factors, labels, value, self.where))

    def _stray(self, row: Row, numbers: Row) -> None:
        """A row with decimals may belong to a table that was not seen. A year or a count is only noted."""
        if any(re.search("[.,%]", text_of(each)) for each in numbers):
            raise InputError(
                f"has numbers in {self.where} that are in no table: {listing(map(text_of, filled(row)))}. "
                "Put a header with Relativity above them, or delete them"
            )
        self.found.strays.append(self.where)

    def _factor_cell(self, row: Row) -> Cell | None:
        """Return the row's cell under Factor, or None if its table has no such column."""
        table = self.table
        return row[table.columns["name"]] if isinstance(table, ListHeader) and not table.factors else None

    def _is_title(self, row: Row, following: Row) -> bool:
        """Tell a title or a note from a level that lacks its relativity."""
        [cell] = filled(row)
        is_outside = self.table is None or self.is_apart or starts_a_table(following)
        return not is_number(cell) and bool(is_outside or says_base_rate(cell) or self._factor_cell(row))

    def _is_base_rate(self, row: Row) -> bool:
        """`Base` may also be one of a factor's levels."""
        first = self._factor_cell(row) or filled(row)[0]
        may_be_level = self.table and not self._factor_cell(row) and word_of(first) in ("base", "base level")
        return says_base_rate(first) and not may_be_level

    def _base_rate(self, row: Row, numbers: Row) -> None:
        table = self.table
        if isinstance(table, ListHeader) and all(row[j] != "" for j in table.values.values()):
            self._values(table, row, (), ())
        elif numbers[1:]:
            raise InputError(f"has several numbers for the base rate in {self.where}. Keep one")
        else:
            part = next((word for cell in row for word in word_of(cell).split() if word in PARTS), None)
            self._add(part, (), (), numbers[0] if numbers else "")

    def _values(
        self, table: ListHeader, row: Row, factors: tuple[str, ...], labels: tuple[Label, ...]
    ) -> None:
        first = table.cells.index(filled(table.cells)[0])
        if strays := [
            c for j, c in enumerate(row) if j > first and table.cells[j] == "" != c and is_number(c)
        ]:
            raise InputError(
                f"has {text_of(strays[0])!r} in {self.where}, in a column with no header. "
                "If a comma split a number or a level, put that in quotes"
            )
        named = word_of(row[table.columns["part"]]) if "part" in table.columns else None
        if named == "" and factors:
            raise InputError(f"has no part in {self.where}. Write it in every row")
        for part, j in table.values.items():
            self._add(part or named or None, factors, labels, row[j])

    def _list_row(self, table: ListHeader, row: Row) -> None:
        own = {key: row[j] for key, j in table.columns.items() if row[j] != ""}
        if "name" in own:
            self.names = tuple(
                name for key in ("name", "other name") if key in own for name in names_in(text_of(own[key]))
            )
        factors, labels = table.factors or self.names, [_label(table, own)]
        if "other level" in own:
            labels.append(own["other level"])
        elif len(factors) == 2 and isinstance(labels[0], str):
            labels = list(re.split(_LEVEL_PAIR, labels[0]))
        if not factors or len(labels) != len(factors) or "" in labels:
            raise InputError(
                f"does not give a factor and a level in {self.where}: {listing(map(text_of, filled(row)))}. "
                "Write both, with (missing) as the level for policies that have no value"
            )
        self._values(table, row, factors, tuple(labels))

    def _grid(self, row: Row, title: str | None) -> _Grid | None:
        """A grid names its two factors in its corner, or in a title above an empty corner."""
        cells = filled(row)
        if len(cells) < 2 or re.search(_LEVEL_PAIR, text_of(cells[1])):
            return None  # A row of a long list: `Age x Power`, `18-24 x 4`.
        first = row.index(cells[0])
        if (
            first
            and len(names := names_in(title or "")) == 2
            and not re.search(_LEVEL_PAIR, text_of(cells[0]))
        ):
            return _Grid(names, first - 1, row)
        if len(names := names_in(cells[0])) == 2 and cells[2:] and (self.is_apart or not self.table):
            return _Grid(names, first, row)
        return None

    def _grid_row(self, grid: _Grid, row: Row) -> None:
        for j, cell in enumerate(row):
            if j > grid.corner and grid.header[j] != "" and row[grid.corner] != "":
                self._add(None, grid.factors, (row[grid.corner], grid.header[j]), cell)
            elif j != grid.corner and cell != "" and is_number(cell):
                raise InputError(
                    f"has {text_of(cell)!r} in {self.where}, with no level for its row or its column. Add one"
                )


def _label(table: ListHeader, own: dict[str, Cell]) -> Label:
    """Return a row's band if it has edges, and otherwise its level."""
    ends = [own.get(edge, "") for edge in ("low", "high")]
    if not any(is_number(end) for end in ends if end != ""):
        return next((own[key] for key in ("level", "low", "high") if key in own), "")
    low, high = (
        None if isinstance(end, str) and re.fullmatch(_OPEN_END, word_of(end)) else end for end in ends
    )
    return (
        Span(low, high, True, True)
        if low == high
        else Span(low, high, table.holds("low"), table.holds("high"))
    )
