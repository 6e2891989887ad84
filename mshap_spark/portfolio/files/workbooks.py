"""Read Excel workbooks as rows of text, which are then treated like a CSV's."""

import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from datetime import datetime
from functools import lru_cache
from itertools import islice
from typing import Any

from mshap_spark.errors import InputError, MshapError, closest, first_line, listing
from mshap_spark.portfolio.files.data_files import DataFile, damaged, require_small
from mshap_spark.portfolio.files.dialect import MOST_TITLE_ROWS
from mshap_spark.text.cells import fold

_XML_PER_BYTE = 4  # A sheet's XML is about so many times the size of its CSV.


class SeveralSheetsError(InputError):
    def __init__(self, name: str, sheets: list[str]) -> None:
        super().__init__(
            f"{name} has several sheets that could be the book: {listing(sheets)}. "
            "Name one in portfolio.sheet. If the book runs over them all, save each as a CSV in one folder."
        )
        self.sheets = sheets


def unpacked_size(file: DataFile) -> int:
    with file.opened() as stream, zipfile.ZipFile(stream) as archive:
        return sum(each.file_size for each in archive.infolist()) // _XML_PER_BYTE


def choose_sheet(file: DataFile, wanted: Collection[str], named: str | None) -> str:
    """Return the named sheet, or else the one whose header has the most wanted names. A tie is an error."""
    with _opened(file) as workbook:
        sheets = {sheet.title: sheet for sheet in workbook.worksheets}
        if named is not None:
            if named not in sheets:
                hint = closest(named, sheets) or f" It has {listing(sheets)}."
                raise InputError(f"{file.name} has no sheet {named!r}.{hint} Correct portfolio.sheet.")
            return named
        scores = {title: _score(sheet, set(map(fold, wanted))) for title, sheet in sheets.items()}
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if not best or not scores[best[0]][0]:
        raise InputError(f"{file.name} is empty. There is nothing to attribute.")
    if len(best) > 1:
        raise SeveralSheetsError(file.name, best)
    return best[0]


def rows(file: DataFile, sheet: str, decimal: str) -> Iterator[list[str]]:
    """Return the sheet's rows as text, with `decimal` as the decimal mark of numeric cells."""
    return ([_text(value, decimal) for value in row] for row in _values(file, sheet))


def _score(sheet: Any, wanted: set[str]) -> tuple[bool, int, bool]:
    top = [row for row in islice(_rows_of(sheet), MOST_TITLE_ROWS + 1) if row]
    n_found = max((len(wanted & {fold(str(value)) for value in row}) for row in top), default=0)
    return len(top) > 1, n_found, sheet.sheet_state == "visible"


@lru_cache(maxsize=12)  # A run reads each file several times, and a large one takes a minute.
def _values(file: DataFile, title: str) -> list[list[Any]]:
    with _opened(file) as workbook:
        values = list(_rows_of(workbook[title]))
        path = workbook[title]._worksheet_path
    with zipfile.ZipFile(io.BytesIO(file.content())) as archive:
        xml = archive.read(path)
        is_uncalculated = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
    if is_uncalculated and re.search(rb"<f[ >]", xml):
        _show_formulas(values, file, title)
    for first, column, last in _merged(xml):
        value = values[first][column] if first < len(values) and column < len(values[first]) else None
        for row in values[first + 1 : last + 1]:
            _put(row, column, value)
    return values


def _show_formulas(values: list[list[Any]], file: DataFile, title: str) -> None:
    """Put each formula's text in its cell if it has no result, or 0, as when a program wrote the file.

    The text is then refused if the column is needed.
    """
    with _opened(file, data_only=False) as workbook:
        for row, written in zip(values, _rows_of(workbook[title]), strict=False):
            for j, formula in enumerate(written):
                if str(formula).startswith("=") and (j >= len(row) or not row[j]):
                    _put(row, j, formula)


def _merged(xml: bytes) -> Iterator[tuple[int, int, int]]:
    """Yield (first row, column, last row) for each cell that is merged downwards."""
    from openpyxl.utils import range_boundaries

    for cells in re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', xml):
        left, top, right, bottom = range_boundaries(cells.decode())
        if left == right:
            yield top - 1, left - 1, bottom - 1


def _put(row: list[Any], column: int, value: Any) -> None:
    row += [None] * (column + 1 - len(row))
    row[column] = value


def _rows_of(sheet: Any) -> Iterator[list[Any]]:
    sheet.reset_dimensions()  # Some programs state a smaller range than they fill.
    for cells in sheet.iter_rows(values_only=True):
        row = list(cells)
        while row and row[-1] is None:
            row.pop()
        yield row


def _text(value: Any, decimal: str) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else repr(value).replace(".", decimal)
    if isinstance(value, datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value)


@contextmanager
def _opened(file: DataFile, data_only: bool = True) -> Iterator[Any]:
    import openpyxl

    require_small([(file, unpacked_size(file))])
    content = io.BytesIO(file.content())
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions that it does not keep.
            yield openpyxl.load_workbook(content, read_only=True, data_only=data_only, keep_links=False)
    except MshapError:
        raise
    except Exception as error:  # openpyxl can raise anything on bad XML.
        raise damaged(file.name, first_line(error, 120)) from None
