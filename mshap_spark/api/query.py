"""`query`: read-only SQL over the output's tables and views, by their bare names."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from mshap_spark.analyses.registry import all_tables, load_config, open_lake
from mshap_spark.config import ConfigSource
from mshap_spark.display.terminal import note
from mshap_spark.errors import InputError, listing
from mshap_spark.runs.history import find_record
from mshap_spark.runs.records import Record
from mshap_spark.spark import sql
from mshap_spark.spark.errors import users_sql
from mshap_spark.spark.sql import value_literal
from mshap_spark.storage import views
from mshap_spark.storage.damage import naming_damage
from mshap_spark.storage.lake import Lake
from mshap_spark.storage.migration import kept_so_far
from mshap_spark.storage.rows import Wanted
from mshap_spark.storage.table import KEPT, Table
from mshap_spark.storage.tables import RUNS

_NOT_KEYWORDS = re.compile(r"""--[^\n]*|/\*.*?\*/|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|`[^`]*`""", re.DOTALL)
_READS = re.compile(r"[\s(]*(select|with|from|table|values|describe|desc|show|explain)\b")
_WRITES = re.compile(r"\b(insert|merge|update|delete)\b")


def query(
    config: ConfigSource,
    sql: str,
    parameters: Mapping[str, Any] | None = None,
    *,
    run_id: str | None = None,
    variables: Mapping[str, Any] | None = None,
    spark: SparkSession | None = None,
) -> DataFrame:
    """Return what the `sql` command shows, as a Spark DataFrame. `parameters` has each `:name`'s value."""
    lake = open_lake(load_config(config, variables), spark)
    # Not temporary views: those would replace the user's own, and Spark Connect looks them up only later.
    named = ", ".join(f"{name} AS ({text})" for name, text in named_queries(lake, sql, run_id).items())
    inner = _bound(sql, parameters or {}).rstrip().rstrip(";")
    prefix = f"WITH {named}" if named else ""
    statement = f"{prefix} SELECT * FROM (\n{inner}\n)"
    with query_errors():
        result = lake.spark.sql(statement)
        _ = result.schema  # Spark Connect would find a fault only later.
    return result


def _bound(query: str, parameters: Mapping[str, Any]) -> str:
    """Replace each `:name` by a literal. Under Delta's parser, Spark 4.2 leaves its own `args` unbound."""

    def bind(found: re.Match[str]) -> str:
        return value_literal(parameters[found[1]]) if found[1] in parameters else found[0]

    return re.sub(rf"{_NOT_KEYWORDS.pattern}|(?<![\w:]):(\w+)", bind, query, flags=re.DOTALL)


def named_queries(lake: Lake, query: str, run_id: str | None) -> dict[str, str]:
    """Check that a query only reads, and return the SQL behind each table and view that it names."""
    words = _NOT_KEYWORDS.sub(" ", query).lower()
    if not _READS.match(words) or _WRITES.search(words):
        raise InputError("`sql` only reads. Give it a SELECT or a DESCRIBE.")
    if not lake.exists(RUNS):
        raise InputError(f"{lake.place} has no tables yet. Use `mshap-spark run` first.")
    record = None if run_id is None else find_record(lake, run_id)
    if run_id is not None and record is None:
        absent = InputError(f"{lake.place} has no run {run_id!r}. See them with: SELECT run_id FROM runs")
        raise lake.damaged.get(run_id, absent)
    per_run = "|".join(name for table in lake.tables for name in _names_of(table) if name != RUNS.name)
    bare = re.search(rf"\b({per_run})\b", words)
    if bare and run_id is None and "run_id" not in words and lake.read(RUNS).count() > 1:
        note(f"{bare[0]} spans several runs. For one, use latest_{bare[0]} or --run-id.")
    latest = re.search(r"\blatest_\w+", words)
    if latest and run_id is None and not re.search(r"\b(name|run_id)\b|\*", words):
        complete = lake.fetch(RUNS, Wanted({"status": "complete"}, ["name"]))[0].to_pylist()
        if len(books := sorted(set(complete))) > 1:
            note(f"{latest[0]} has the books {listing(books)}. For one, add WHERE name = {books[0]!r}.")
    return _bare_names(lake, query, record)


@contextmanager
def query_errors() -> Iterator[None]:
    """Turn Spark's error about a user's query into a short InputError."""
    with (
        users_sql(lambda cause: f"The query failed: {cause}{_known_names(cause)}"),
        naming_damage(all_tables()),
    ):
        yield


def _known_names(cause: str) -> str:
    if "TABLE_OR_VIEW_NOT_FOUND" not in cause:
        return ""
    names = [table.name for table in all_tables()] + [
        name for t in all_tables() for name in views.views_of(t)
    ]
    return f"\nThere are {', '.join(names)}, and the views latest_<name> and complete_<table>."


def _names_of(table: Table) -> list[str]:
    return [table.name, *views.views_of(table)]


def _bare_names(lake: Lake, query: str, record: Record | None = None) -> dict[str, str]:
    """Define each table and view that a query mentions, narrowed to one run if asked."""
    used = [table for table in lake.tables if any(name in query.lower() for name in _names_of(table))]
    kept = kept_so_far(lake) if any(KEPT in table.fields for table in used) else []

    def own(table: Table) -> str:
        rows = whole(table)
        if record is None:
            return f"SELECT * FROM {rows}"
        columns = ", ".join(f"`{name}`" for name in table.columns[1:])
        return (
            f"SELECT {sql.literal(record.run_id)} AS run_id, {columns} FROM {rows} "
            f"WHERE run_id = {sql.literal(record.rows_id(table))}"
        )

    def whole(table: Table) -> str:
        return lake.source(table) if table is RUNS or table in used else lake.sql_name(table)

    defined = {table.name: own(table) for table in lake.tables}
    defined |= views.definitions(
        lake.tables, lambda table: f"({own(table)})" if table is RUNS else whole(table), kept
    )
    return {name: text for name, text in defined.items() if re.search(rf"\b{name}\b", query, re.IGNORECASE)}
