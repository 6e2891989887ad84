"""Detect a CSV's separator, header and title rows from its first lines."""

import csv
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from typing import Literal, NamedTuple

from pydantic import BaseModel

from mshap_spark.errors import InputError, listing
from mshap_spark.text.cells import fold, tidy

SEPARATORS = ",;\t|"
MOST_TITLE_ROWS = 40
IGNORED = '\ufeff" \t\r\n\xa0'  # Characters that `signature` drops.


class Dialect(BaseModel):
    """How the files were saved: all that is needed to read them again in the same way."""

    encoding: str
    encoding_is_guess: bool = False
    separator: str
    is_padded: bool  # A space follows each separator.
    decimal: Literal[".", ","] = "."
    names: list[str]  # Column names, tidied, and spelt as in the models and the config.
    header: str  # The header row's `signature`.
    titles: list[str]  # The `signature` of each row above the header.
    sheets: dict[str, str] = {}  # The sheet to read, by workbook name.
    totals: list[list[str | None]] = []  # The rows that add up the others, cell by cell.
    zero_dashes: list[str] = []  # The columns in which a dash is 0.
    ids_as_written: bool = False  # If False, the id 100.0 is read as 100.


class _Header(NamedTuple):
    n_wanted: int
    n_names: int
    separator: str
    rows: list[list[str]]
    position: int


def signature(cells: Sequence[str]) -> str:
    """Join a row's cells in lower case, without quotes or spaces, to compare it with a header or title."""
    return "".join(cells).translate(dict.fromkeys(map(ord, IGNORED))).lower()


def sniff(
    head: str, wanted: Collection[str], name: str, encoding: str, separators: str = SEPARATORS
) -> Dialect:
    """Find the header and the separator in a file's first lines.

    Each separator is tried on each row. The first row that holds the most wanted names is the header.
    """
    best = max(
        _headers(head.lstrip("\ufeff"), wanted, separators), key=lambda header: header[:2], default=None
    )
    if best is None:
        raise InputError(f"{name} is empty. There is nothing to attribute.")
    cells = best.rows[best.position]
    below = [row for row in best.rows[best.position + 1 : -1] if signature(row)]
    if below and all(len(row) == len(cells) + 1 and not row[-1].strip() for row in below):
        cells = [*cells, ""]  # Every row but the header ends in a separator.
    titles = [row for row in best.rows[: best.position] if signature(row)]
    for row in titles:
        n_filled = sum(bool(tidy(cell)) for cell in row)
        if n_filled >= best.n_names > 2 and any(re.fullmatch(r"[\d.,-]+", cell) for cell in row):
            raise InputError(
                f"{name} has a row like a policy's above its header: {best.separator.join(row)!r:.80}. "
                "Put the header first."
            )
    return Dialect(
        encoding=encoding,
        separator=best.separator,
        is_padded=len(cells) > 1 and all(cell.startswith(" ") for cell in cells[1:] if cell),
        names=_names(cells, wanted, name),
        header=signature(cells),
        titles=[signature(row[: len(cells)]) for row in titles],
    )


def _headers(head: str, wanted: Collection[str], separators: str) -> Iterator[_Header]:
    folded = set(map(fold, wanted))
    for separator in separators:
        rows: list[list[str]] = []
        with suppress(csv.Error):  # The head may end inside a quotation.
            rows.extend(csv.reader(re.split(r"(?<=\n)|(?<=\r)(?!\n)", head), delimiter=separator))
        for position, row in enumerate(rows[:MOST_TITLE_ROWS]):
            names = {fold(_unquoted(cell)) for cell in row} - {""}
            n_wanted = len(names & folded)
            # With no wanted name, only the first row scores: else a policy with more cells could win.
            n_names = sum(any(map(str.isalpha, name)) for name in names) if n_wanted or not position else 0
            if names:
                yield _Header(n_wanted, n_names, separator, rows, position)


def _unquoted(cell: str) -> str:
    """Strip the quotes that `csv` leaves on a cell when a space comes before them."""
    return found[1].replace('""', '"') if (found := re.fullmatch(r' +"(.*)"', cell)) else cell


def _names(cells: list[str], wanted: Collection[str], name: str) -> list[str]:
    cells = list(map(_unquoted, cells))
    names = [cell if cell in wanted else tidy(cell) or f"_c{j}" for j, cell in enumerate(cells)]
    for column in (column for column in wanted if column not in names):
        near = [j for j, found in enumerate(names) if fold(found) == fold(column) and found not in wanted]
        if len(near) > 1:
            raise InputError(
                f"{name} has {listing(cells[j] for j in near)}, and either could be {column!r}. Rename one."
            )
        if near:
            names[near[0]] = column
    return names
