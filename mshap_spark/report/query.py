"""The `sql` command."""

import csv
import json
import logging
import re
import sys
from typing import Any

from pyspark.errors import AnalysisException, PySparkException
from pyspark.sql import DataFrame
from pyspark.sql import types as T

from mshap_spark.errors import InputError, first_line
from mshap_spark.lake import views
from mshap_spark.lake.records import find_record
from mshap_spark.lake.schemas import RUNS, TABLES
from mshap_spark.lake.store import Lake
from mshap_spark.report.terminal import note, show, table

_MOST_ROWS = 200
_COMMENTS = r"(?:\s|\(|--[^\n]*\n|/\*.*?\*/)*+"
_READS = re.compile(rf"{_COMMENTS}(select|with|from|table|values|describe|desc|show|explain)\b", re.I | re.S)


def run_query(lake: Lake, query: str, run_id: str | None, as_csv: bool) -> None:
    """Run a query over the tables and views by their bare names."""
    if not _READS.match(query):
        raise InputError("`sql` only reads. Start the query with SELECT, WITH or DESCRIBE.")
    if not lake.exists(RUNS):
        raise InputError(f"{lake.place} has no tables yet. Use `mshap-spark run` first.")
    if run_id is not None and find_record(lake, run_id) is None:
        raise InputError(f"{lake.place} has no run {run_id!r}. See them with: SELECT run_id FROM runs")
    views.create_temporary_views(lake, run_id)
    for name in "SQLQueryContextLogger", "DataFrameQueryContextLogger":  # They repeat the error, as JSON.
        logging.getLogger(name).disabled = True
    try:
        result = lake.spark.sql(query)
        _write_csv(result) if as_csv else _show(result)
    except PySparkException as error:
        raise InputError(f"The query failed: {first_line(error)}{_known_names(error)}") from None


def _known_names(error: PySparkException) -> str:
    if not (isinstance(error, AnalysisException) and error.getCondition() == "TABLE_OR_VIEW_NOT_FOUND"):
        return ""
    return (
        f"\nThere are {', '.join(t.name for t in TABLES)} and attributions_long, each also as latest_<name>."
    )


def _show(result: DataFrame) -> None:
    rows = result.limit(_MOST_ROWS + 1).collect()
    numeric = [j for j, field in enumerate(result.schema) if isinstance(field.dataType, T.NumericType)]
    show(table(result.columns, ([_readable(value) for value in row] for row in rows[:_MOST_ROWS]), numeric))
    if len(rows) > _MOST_ROWS:
        note(f"These are the first {_MOST_ROWS} rows. Use --csv for them all.")


def _readable(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_readable, value))}]"
    if isinstance(value, float):
        return f"{value:.2f}" if 1e4 <= abs(value) < 1e15 else f"{value:.6g}"
    return "NULL" if value is None else str(value)


def _write_csv(result: DataFrame) -> None:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(map(_cell, result.columns))
    writer.writerows(map(_cell, row) for row in result.toLocalIterator())


def _cell(value: Any) -> Any:
    """Keep full precision, and stop a spreadsheet from running text as a formula."""
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=str)
    if (
        isinstance(value, str)
        and re.match(r"\s*[=+@-]", value)
        and not re.fullmatch(r"[+-]?[\d.]*(E-?\d+)?", value)
    ):
        return f"'{value}"
    return value
