"""The workbook's sheets for the two-way tables, and for the table against the model."""

from typing import Any

import pandas as pd

from mshap_spark.analyses.relativities import tables as t
from mshap_spark.display.sheets import Column, Sheet
from mshap_spark.report.export.rated import RatedTable

INTERACTIONS, FIT = "Interactions", "Table against model"
TOTALS = (
    Column("model_total", "Model's total", 14, "#,##0.0"),
    Column("table_total", "Table's total", 14, "#,##0.0"),
    Column("gap", "Table against model", 11, "+0.0%;-0.0%;0.0%"),
)
_SIZE = Column("n_policies", "Policies", 11, "#,##0"), Column("exposure", "Exposure, years", 12, "#,##0.0")
_CELLS = (
    Column("part", "Part"),
    Column("feature", "Factor", 20),
    Column("other_feature", "Other factor", 20),
    Column("level", "Level", 16),
    Column("other_level", "Other level", 16),
    Column("reads", "Reads", 24),
    Column("relativity", "Relativity"),
    *_SIZE,
    *TOTALS,
)


def with_gaps(rows: pd.DataFrame) -> pd.DataFrame:
    model = rows["model_total"].astype(float)
    return rows.assign(gap=rows["table_total"] / model.where(model != 0) - 1)


def add_fit_sheets(book: Any, table: RatedTable) -> None:
    if len(cells := table.rows(t.RELATIVITY_INTERACTIONS)):
        sheet = Sheet(book, INTERACTIONS)
        sheet.line("Two-way tables", bold=True, font_size=14)
        sheet.line("A cell multiplies the price, as well as its two factors' own relativities.", italic=True)
        sheet.line("A cell with no policies is 1.", italic=True)
        sheet.freeze(0)
        cells = with_gaps(cells).assign(reads=cells["level_label"] + " × " + cells["other_level_label"])
        sheet.table(_CELLS, cells, _ruled(cells, ["part", "feature", "other_feature"]))
    if len(tenths := table.rows(t.TABLE_FIT_BY_PRICE)):
        sheet = Sheet(book, FIT)
        sheet.line("The agreed table against the model, by tenth of price", bold=True, font_size=14)
        sheet.line("The policies are sorted by the model's price. Tenth 10 is the dearest.", italic=True)
        sheet.line("Each factor's sheet has the same totals by level.", italic=True)
        columns = Column("part", "Part"), Column("tenth", "Tenth", 8, "0"), *_SIZE, *TOTALS
        sheet.table(columns, with_gaps(tenths), _ruled(tenths, ["part"]))


def _ruled(rows: pd.DataFrame, keys: list[str]) -> list[dict[str, Any]]:
    return [{"top": int(is_first)} for is_first in ~rows.duplicated(keys)]
