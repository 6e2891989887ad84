"""Which sheet is the book, and the text of its cells."""

from datetime import date, datetime

import pytest
import xlsxwriter

from mshap_spark import InputError
from mshap_spark.portfolio.files import data_files, workbooks
from mshap_spark.portfolio.files.listing import list_files

BOOK = [["id", "Age"], [1, 30]]


def saved(folder, sheets, then=lambda sheet: None):
    with xlsxwriter.Workbook(folder / "b.xlsx", {"default_date_format": "dd/mm/yy"}) as workbook:
        for title, rows in sheets.items():
            sheet = workbook.add_worksheet(title)
            for j, row in enumerate(rows):
                sheet.write_row(j, 0, row)
        then(sheet)
    return list_files(None, str(folder / "b.xlsx"))[0]


def test_the_book_is_the_one_sheet_with_the_wanted_columns(tmp_path):
    sheets = {
        "Cover": [["Motor"], ["age", "in years"]],
        "Blank": BOOK[:1],
        "Data": [["Week 40"], *BOOK],
        "Old": BOOK,
    }
    file = saved(tmp_path, sheets, lambda sheet: sheet.hide())
    assert workbooks.choose_sheet(file, ["id", "age"], None) == "Data"


def test_two_sheets_that_could_be_the_book_need_the_config(tmp_path):
    file = saved(tmp_path, {"2025": BOOK, "2026": BOOK})
    with pytest.raises(InputError, match=r"could be the book: '2025', '2026'. Name one in portfolio.sheet"):
        workbooks.choose_sheet(file, ["id"], None)
    assert workbooks.choose_sheet(file, ["id"], "2026") == "2026"
    with pytest.raises(InputError, match=r"no sheet '2026 '\. The closest is '2026'"):
        workbooks.choose_sheet(file, ["id"], "2026 ")


def test_cells_keep_their_values_and_a_formula_with_no_result_is_no_zero(tmp_path):
    def more(sheet):
        sheet.merge_range("A2:A3", "North")
        sheet.write_formula("B2", "=1+1", None, 2)
        sheet.write_formula("C2", "=1/0", None, "#DIV/0!")
        sheet.write_formula("B3", "=B2*2")

    row = ["007", 17.0, 1.234, True, None, date(2026, 1, 5), datetime(2026, 1, 5, 6, 30)]
    assert list(workbooks.rows(saved(tmp_path, {"S": [row]}, more), "S", ",")) == [
        ["007", "17", "1,234", "True", "", "2026-01-05", "2026-01-05 06:30:00"],
        ["North", "2", "#DIV/0!"],
        ["North", "=B2*2"],
    ]


def test_a_workbook_past_the_limit_is_refused_before_it_is_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr(data_files, "MOST_DRIVER_BYTES", 1_000)
    with pytest.raises(InputError, match="Save it as CSV"):
        workbooks.choose_sheet(saved(tmp_path, {"S": BOOK}), ["id"], None)
