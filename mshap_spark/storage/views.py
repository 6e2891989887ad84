"""The views for dashboards. They show complete runs only, and never half of a repeat."""

import re
from collections.abc import Callable

from mshap_spark.runs.records import DRAFT, NEWEST_FIRST, Record
from mshap_spark.spark import sql
from mshap_spark.storage.all_tables import TABLES
from mshap_spark.storage.lake import Lake
from mshap_spark.storage.table import Table
from mshap_spark.storage.tables import ATTRIBUTIONS, RUNS

# A registry's version is a number. Any other is a digest, which says what it is.
_MODEL = "{0}_model, IF({0}_version RLIKE '^[0-9]+$', ' v', ' '), {0}_version"
_COMPLETE = f"""
SELECT *, concat({_MODEL.format("frequency")}, ' × ', {_MODEL.format("severity")}) AS models
FROM {{runs}} WHERE status = 'complete'
"""
_LATEST = f"""
SELECT * FROM (
  SELECT *, row_number() OVER (PARTITION BY name ORDER BY {" DESC, ".join(NEWEST_FIRST)} DESC) AS recency
  FROM ({_COMPLETE})
) WHERE recency = 1
"""
_OF_THE_RUN = (
    "r.name, r.as_of, r.models, r.frequency_model, r.frequency_version, r.severity_model, r.severity_version"
)

_LONG = f"""
SELECT r.run_id, {_OF_THE_RUN},
  t.policy_id, t.exposure, t.premium, r.expected_value,
  r.feature_names[t.pos] AS feature,
  coalesce(t.feature_levels[t.pos], CASE
    WHEN t.feature_values[t.pos] % 1 = 0 AND abs(t.feature_values[t.pos]) < 1e15
    THEN CAST(CAST(t.feature_values[t.pos] AS BIGINT) AS STRING)
    ELSE CAST(t.feature_values[t.pos] AS STRING) END) AS value,
  t.feature_values[t.pos] AS numeric_value,
  t.contribution
FROM (SELECT *, posexplode(contributions) AS (pos, contribution) FROM {{table}}) t
"""

# While a repeat is being published, its record points at the draft's rows. See `writer`.
_JOIN = """
INNER JOIN (
  SELECT *, IF(array_contains(from_json(state, 'held ARRAY<STRING>').held, '{name}'),
    concat(run_id, '{draft}'), run_id) AS rows_id
  FROM ({runs})
) r ON t.run_id = r.rows_id
"""


def definitions(name_of: Callable[[Table], str]) -> dict[str, str]:
    """Give each view's query. Every view names the book, the day and the models."""
    complete, latest = (query.format(runs=name_of(RUNS)) for query in (_COMPLETE, _LATEST))

    def join(table: Table, runs: str) -> str:
        return _JOIN.format(name=table.name, draft=DRAFT, runs=runs)

    def rows(table: Table, runs: str) -> str:
        """A new column goes last here too, so that `SELECT *` keeps the others in their places."""
        first = [field.name for field in table.fields if field.since <= table.since and field.name != "state"]
        later = [field.name for field in table.fields if field.since > table.since]
        if table is RUNS:
            return f"SELECT {', '.join([*first, 'models', *later])} FROM ({runs})"
        columns = [*(f"t.`{name}`" for name in first[1:]), _OF_THE_RUN, *(f"t.`{name}`" for name in later)]
        return f"SELECT r.run_id, {', '.join(columns)} FROM {name_of(table)} t{join(table, runs)}"

    long = _LONG.format(table=name_of(ATTRIBUTIONS))
    views = {
        "attributions_long": long + join(ATTRIBUTIONS, complete),
        "latest_attributions_long": long + join(ATTRIBUTIONS, latest),
    }
    for table in TABLES:
        views |= {
            f"complete_{table.name}": rows(table, complete),
            f"latest_{table.name}": rows(table, latest),
        }
    return views


def bare_names(lake: Lake, query: str, record: Record | None = None) -> dict[str, str]:
    """Define each table and view that a query mentions, narrowed to one run if asked."""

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
        is_used = table is RUNS or table.name in query.lower()
        return lake.source(table) if is_used else lake.sql_name(table)

    defined = {table.name: own(table) for table in TABLES}
    defined |= definitions(lambda table: f"({own(table)})" if table is RUNS else whole(table))
    return {name: text for name, text in defined.items() if re.search(rf"\b{name}\b", query, re.IGNORECASE)}
