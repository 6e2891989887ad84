"""The `sql` command."""

import csv
import json
import sys
from itertools import chain, islice
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import types as T

from mshap_spark.api.query import named_queries, query_errors
from mshap_spark.display.files import as_text
from mshap_spark.display.terminal import note, show, table
from mshap_spark.storage.lake import Lake

_MOST_ROWS = 200


def run_query(lake: Lake, query: str, run_id: str | None, as_csv: bool) -> None:
    """Run a query over the tables and views by their bare names."""
    for name, text in named_queries(lake, query, run_id).items():
        lake.spark.sql(text).createOrReplaceTempView(name)
    with query_errors():
        result = lake.spark.sql(query)
        if as_csv:
            _write_csv(result)
        else:
            _show(result)


def _show(result: DataFrame) -> None:
    rows = result.limit(_MOST_ROWS + 1).collect()
    numeric = [j for j, field in enumerate(result.schema) if isinstance(field.dataType, T.NumericType)]
    show(table(result.columns, ([_readable(value) for value in row] for row in rows[:_MOST_ROWS]), numeric))
    if len(rows) > _MOST_ROWS:
        note(f"These are the first {_MOST_ROWS} rows. Use --csv for them all.")


def _readable(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_readable, value))}]"
    if isinstance(value, bytes | bytearray):
        return f"{len(value):,} bytes"
    if isinstance(value, float):
        return f"{value:.2f}" if 1e4 <= abs(value) < 1e15 else f"{value:.6g}"
    return "NULL" if value is None else str(value)


def _write_csv(result: DataFrame) -> None:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    rows = result.toLocalIterator()
    first = list(islice(rows, 1))  # A query that fails at once leaves no header behind.
    writer.writerows(map(_cell, row) for row in chain([result.columns], first, rows))


def _cell(value: Any) -> Any:
    """Keep full precision, and stop a spreadsheet from running text as a formula."""
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=str)
    return as_text(value) if isinstance(value, str) else value
