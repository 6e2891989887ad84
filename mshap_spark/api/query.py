"""The `sql` command, and `query`."""

import csv
import json
import logging
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import chain, islice
from typing import Any

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T

from mshap_spark.config import ConfigSource, load_config
from mshap_spark.display.files import as_text
from mshap_spark.display.terminal import note, show, table
from mshap_spark.errors import InputError
from mshap_spark.runs.records import find_record
from mshap_spark.spark.sql import value_literal
from mshap_spark.storage import views
from mshap_spark.storage.all_tables import TABLES
from mshap_spark.storage.damage import naming_damage
from mshap_spark.storage.lake import Lake, open_lake, root_cause
from mshap_spark.storage.tables import RUNS

_MOST_ROWS = 200
_NOT_KEYWORDS = re.compile(r"""--[^\n]*|/\*.*?\*/|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|`[^`]*`""", re.DOTALL)
_READS = re.compile(r"[\s(]*(select|with|from|table|values|describe|desc|show|explain)\b")
_WRITES = re.compile(r"\b(insert|merge|update|delete)\b")
_PER_RUN = re.compile(rf"\b({'|'.join(t.name for t in TABLES if t is not RUNS)}|attributions_long)\b")


def query(
    config: ConfigSource,
    sql: str,
    parameters: Mapping[str, Any] | None = None,
    *,
    run_id: str | None = None,
    variables: Mapping[str, Any] | None = None,
    spark: SparkSession | None = None,
) -> DataFrame:
    """Give what the `sql` command shows, as a Spark DataFrame. `parameters` has the value of each `:name`."""
    lake = open_lake(load_config(config, variables), spark)
    # Not temporary views: those would replace the user's own, and Spark Connect looks them up only later.
    named = ", ".join(f"{name} AS ({text})" for name, text in _definitions(lake, sql, run_id).items())
    inner = _bound(sql, parameters or {}).rstrip().rstrip(";")
    statement = f"{'WITH ' * bool(named)}{named} SELECT * FROM (\n{inner}\n)"
    with _blaming_the_query():
        result = lake.spark.sql(statement)
        _ = result.schema  # Spark Connect would find a fault only later.
    return result


def run_query(lake: Lake, query: str, run_id: str | None, as_csv: bool) -> None:
    """Run a query over the tables and views by their bare names."""
    for name, text in _definitions(lake, query, run_id).items():
        lake.spark.sql(text).createOrReplaceTempView(name)
    with _blaming_the_query():
        result = lake.spark.sql(query)
        _write_csv(result) if as_csv else _show(result)


def _bound(query: str, parameters: Mapping[str, Any]) -> str:
    """Spell each `:name` as a literal. Under Delta's parser, Spark 4.2 leaves its own `args` unbound."""

    def bind(found: re.Match[str]) -> str:
        return value_literal(parameters[found[1]]) if found[1] in parameters else found[0]

    return re.sub(rf"{_NOT_KEYWORDS.pattern}|(?<![\w:]):(\w+)", bind, query, flags=re.DOTALL)


def _definitions(lake: Lake, query: str, run_id: str | None) -> dict[str, str]:
    words = _NOT_KEYWORDS.sub(" ", query).lower()
    if not _READS.match(words) or _WRITES.search(words):
        raise InputError("`sql` only reads. Give it a SELECT or a DESCRIBE.")
    if not lake.exists(RUNS):
        raise InputError(f"{lake.place} has no tables yet. Use `mshap-spark run` first.")
    record = None if run_id is None else find_record(lake, run_id)
    if run_id is not None and record is None:
        absent = InputError(f"{lake.place} has no run {run_id!r}. See them with: SELECT run_id FROM runs")
        raise lake.damaged.get(run_id, absent)
    bare = _PER_RUN.search(words)
    if bare and run_id is None and "run_id" not in words and lake.read(RUNS).count() > 1:
        note(f"{bare[0]} spans several runs. For one, use latest_{bare[0]} or --run-id.")
    return views.bare_names(lake, query, record)


@contextmanager
def _blaming_the_query() -> Iterator[None]:
    for name in "SQLQueryContextLogger", "DataFrameQueryContextLogger":  # They repeat the error, as JSON.
        logging.getLogger(name).disabled = True
    try:
        with naming_damage():
            yield
    except (PySparkException, Py4JJavaError) as error:
        raise InputError(f"The query failed: {root_cause(error)}{_known_names(error)}") from None


def _known_names(error: Exception) -> str:
    if "TABLE_OR_VIEW_NOT_FOUND" not in str(error):
        return ""
    return (
        f"\nThere are {', '.join(t.name for t in TABLES)} and attributions_long, "
        "and the views latest_<name> and complete_<table>."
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
    rows = result.toLocalIterator()
    first = list(islice(rows, 1))  # A query that fails at once leaves no header behind.
    writer.writerows(map(_cell, row) for row in chain([result.columns], first, rows))


def _cell(value: Any) -> Any:
    """Keep full precision, and stop a spreadsheet from running text as a formula."""
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=str)
    return as_text(value) if isinstance(value, str) else value
