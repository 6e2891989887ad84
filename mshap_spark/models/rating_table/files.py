"""Open a rating table's file: a CSV, a workbook, or the JSON that we export."""

import csv
import io
import json
import re
import warnings
import zipfile
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any

from mshap_spark.errors import InputError
from mshap_spark.models.rating_table import exports
from mshap_spark.models.rating_table.bands import Cell
from mshap_spark.models.rating_table.headers import Row, is_heading
from mshap_spark.models.rating_table.layouts import find_entries
from mshap_spark.models.rating_table.table import RatingTable, table_of
from mshap_spark.text.cells import tidy, wide_encoding

MOST_BYTES = 20_000_000  # Unpacked.

_TEXT, _WORKBOOKS, _OTHER_SHEETS = (".csv", ".tsv", ".txt"), (".xlsx", ".xlsm"), (".xls", ".xlsb", ".ods")
# As Excel shows 5-9 once it has taken that for a date.
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_MANGLED = re.compile(rf"\d\d?-{_MONTH}|{_MONTH}-\d\d", re.IGNORECASE)


def is_table(path: Path) -> bool:
    with path.open("rb") as stream:
        start = stream.read(256)
    if start.startswith((b"tree", b"\x80")):  # LightGBM's own files end in .txt.
        return False
    return exports.FORMAT.encode() in start or (
        path.suffix.lower() in (*_TEXT, *_WORKBOOKS, *_OTHER_SHEETS) and not start.lstrip().startswith(b"{")
    )


def load(path: Path, part: str | None) -> RatingTable:
    if path.suffix.lower() in _OTHER_SHEETS:
        raise InputError(f"is an {path.suffix} file, which cannot be read. Save it as .xlsx")
    _require_small(path.stat().st_size)
    content = path.read_bytes()
    if exports.FORMAT.encode() in content[:256] and path.suffix.lower() not in (*_TEXT, *_WORKBOOKS):
        return exports.from_json(json.loads(content), part)
    sheets: dict[Any, list[Row]] = _sheets(content) if content.startswith(b"PK") else {None: _rows(content)}
    if exports.is_our_workbook(sheets):
        return exports.from_workbook(sheets, part)
    found = [find_entries(rows, name) for name, rows in sheets.items()]
    entries = [entry for each in found for entry in each.entries]
    for entry in entries:
        if dates := [each for each in entry.labels if isinstance(each, str) and _is_mangled(each)]:
            raise InputError(
                f"has the date {dates[0]} as a level in {entry.where}. If Excel made it from a band such as "
                "5-9, type that as 5 to 9. A date is banded by its year, as in 2020 to 2024"
            )
    strays = [where for each in found for where in each.strays]
    caution = f"has numbers that are in no table, and so in no price: in {', '.join(strays[:5])}"
    return replace(table_of(entries, part, None), cautions=(caution,) if strays else ())


class _Date(str):
    """A workbook's cell that holds a date."""


def _is_mangled(label: str) -> bool:
    return isinstance(label, _Date) or _MANGLED.fullmatch(label) is not None


def _require_small(size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(
            f"is over {MOST_BYTES / 1e6:.0f} MB, the limit for a rating table. Is it the right file? Check it"
        )


def _rows(content: bytes) -> list[Row]:
    """Split a CSV by the separator under which most cells are headings that we know."""
    try:
        text = content.decode(wide_encoding(content) or "utf-8")
    except UnicodeDecodeError:
        text = content.decode("cp1252", "replace")
    text = re.sub(r"^sep=.", "", text.lstrip("\ufeff"))
    choices = [
        [
            list(map(_cell, row))
            for row in csv.reader(io.StringIO(text, newline=""), delimiter=each, skipinitialspace=True)
        ]
        for each in ";\t|,"
    ]
    return max(choices, key=lambda rows: sum(is_heading(cell) for row in rows for cell in row))


def _sheets(content: bytes) -> dict[str, list[Row]]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        _require_small(sum(each.file_size for each in archive.infolist()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions that it does not keep.
        values, written = (
            openpyxl.load_workbook(io.BytesIO(content), data_only=each) for each in (True, False)
        )
    return {sheet.title: _sheet_rows(sheet, written[sheet.title]) for sheet in values.worksheets}


def _sheet_rows(sheet: Any, written: Any) -> list[Row]:
    """Read only the cells that exist, since a stray format can stretch a sheet to a million rows.

    A formula that was never calculated has no result, or 0. It keeps its text, which is then refused.
    """
    rows: list[Row] = []
    for (i, j), cell in sorted(written._cells.items()):
        if cell.value is not None:
            rows += [[] for _ in range(i - len(rows))]
            result = sheet.cell(i, j)
            is_blank = result.value is None and result.data_type in ("s", "str")
            value = (
                cell.value
                if cell.data_type == "f" and result.value is None and not is_blank
                else result.value
            )
            rows[-1] += [*[""] * (j - 1 - len(rows[-1])), _cell(value)]
    return rows


def _cell(value: Any) -> Cell:
    if isinstance(value, date):
        return _Date(f"{value:%Y-%m-%d}")
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    # A spreadsheet shows '=1+1 as text, and our own CSV guards a level so.
    return re.sub(r"^'(?=[-=+@])", "", tidy("" if value is None else str(value)))
