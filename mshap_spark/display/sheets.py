"""Write Excel workbooks with XlsxWriter."""

import io
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import pandas as pd
import xlsxwriter

_LINE_WIDTH = 120


def workbook(*writers: Callable[[Any], None]) -> bytes:
    out = io.BytesIO()
    with xlsxwriter.Workbook(out, {"in_memory": True}) as book:
        for write in writers:
            write(book)
    return out.getvalue()


class Column(NamedTuple):
    key: str
    heading: str
    width: int = 11
    number: str = "0.000"


class Sheet:
    """A worksheet, filled from the top. Text is written as strings, so none becomes a formula or a link."""

    def __init__(self, book: Any, name: str) -> None:
        self.book = book
        self.sheet = book.add_worksheet(name)
        self.row = 0
        self._formats: dict[str, Any] = {}
        self.sheet.set_landscape()
        self.sheet.fit_to_pages(1, 0)
        self.sheet.hide_gridlines(2)

    def format(self, **style: Any) -> Any:
        if repr(style) not in self._formats:
            self._formats[repr(style)] = self.book.add_format(style)
        return self._formats[repr(style)]

    def line(self, text: str = "", **style: Any) -> None:
        if text:
            self.sheet.write_string(self.row, 0, text, self.format(**style))
        self.row += 1

    def warn(self, warnings: Iterable[str]) -> None:
        """Write warnings in red, wrapped so that a long one does not run off the page."""
        for warning in warnings:
            for sentence in textwrap.wrap(f"Warning: {warning}", _LINE_WIDTH):
                self.line(sentence, bold=True, font_color="#B42318")

    def link(self, text: str, sheet: str) -> None:
        self.sheet.write_url(self.row, 0, f"internal:'{sheet}'!A1")
        self.line(text, font_color="#0B5CAD", underline=1)

    def freeze(self, n_columns: int) -> None:
        """Freeze the next row as a header, on the screen and on every printed page."""
        self.sheet.freeze_panes(self.row + 1, n_columns)
        self.sheet.repeat_rows(self.row)

    def table(self, columns: Sequence[Column], rows: pd.DataFrame, styles: Sequence[dict[str, Any]]) -> None:
        self.sheet.set_row(self.row, 48)
        for j, column in enumerate(columns):
            is_number = pd.api.types.is_numeric_dtype(rows[column.key])
            side = {"align": "right"} if is_number else {"align": "left", "indent": int(j > 0)}
            heading = self.format(bold=True, text_wrap=True, bg_color="#E8EDF2", bottom=1, **side)
            self.sheet.set_column(j, j, column.width)
            self.sheet.write_string(self.row, j, column.heading, heading)
            number_format = column.number if is_number else "@"
            for i, (value, style) in enumerate(zip(rows[column.key], styles, strict=True), self.row + 1):
                self._cell(i, j, value, self.format(num_format=number_format, **side, **style))
        self.row += len(rows) + 1

    def _cell(self, row: int, column: int, value: Any, style: Any) -> None:
        if isinstance(value, str) and value:
            self.sheet.write_string(row, column, value, style)
        elif isinstance(value, str) or pd.isna(value):
            self.sheet.write_blank(row, column, None, style)
        else:
            self.sheet.write_number(row, column, value, style)
