"""The views for dashboards. They show complete runs only, and never half of a repeat."""

from collections.abc import Callable, Sequence

from mshap_spark.parts import PARTS
from mshap_spark.storage.coverage_tables import COVERAGE_ATTRIBUTIONS, PRICES
from mshap_spark.storage.table import Table
from mshap_spark.storage.tables import ATTRIBUTIONS, DRAFT, NEWEST_FIRST, RUNS

# A registry's version is a number. Any other is a digest, which says what it is.
_MODEL = "{0}_model, IF({0}_version RLIKE '^[0-9]+$', ' v', ' '), {0}_version"
_COMPLETE = f"""
SELECT *, coalesce(concat({", ' × ', ".join(map(_MODEL.format, PARTS))}), model_names) AS models
FROM {{runs}} WHERE status = 'complete'
"""
_LATEST = f"""
SELECT * FROM (
  SELECT *, row_number() OVER (PARTITION BY name ORDER BY {" DESC, ".join(NEWEST_FIRST)} DESC) AS recency
  FROM ({_COMPLETE})
) WHERE recency = 1
"""
_OF_THE_RUN = "r.name, r.as_of, r.models, " + ", ".join(f"r.{part}_model, r.{part}_version" for part in PARTS)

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

_COVERAGES_LONG = f"""
SELECT r.run_id, {_OF_THE_RUN},
  t.policy_id, t.exposure, t.coverage, t.is_covered, t.premium, t.expected_value,
  r.feature_names[t.pos] AS feature, t.contribution
FROM (SELECT *, posexplode(contributions) AS (pos, contribution) FROM {{table}}) t
"""
_PRICES_LONG = f"""
SELECT r.run_id, {_OF_THE_RUN},
  t.policy_id, t.exposure, t.premium, t.price, t.position, r.loading_names[t.position] AS loading, t.amount
FROM (SELECT *, posexplode(loadings) AS (position, amount) FROM {{table}}) t
"""
# Each of these tables has a view `<table>_long`, with a row for each item of its array.
LONG_VIEWS = {ATTRIBUTIONS: _LONG, COVERAGE_ATTRIBUTIONS: _COVERAGES_LONG, PRICES: _PRICES_LONG}

# While a repeat is being published, its record points at the draft's rows. See `runs.writer`.
_JOIN = """
INNER JOIN (
  SELECT *, IF(array_contains(from_json(state, 'held ARRAY<STRING>').held, '{name}'),
    concat(run_id, '{draft}'), run_id) AS rows_id
  FROM ({runs})
) r ON t.run_id = r.rows_id
"""


def definitions(tables: Sequence[Table], name_of: Callable[[Table], str]) -> dict[str, str]:
    """Return each view's query. Every view names the book, the day and the models."""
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

    views = {}
    for table, query in LONG_VIEWS.items():
        long = query.format(table=name_of(table))
        views[f"{table.name}_long"] = long + join(table, complete)
        views[f"latest_{table.name}_long"] = long + join(table, latest)
    for table in tables:
        views |= {
            f"complete_{table.name}": rows(table, complete),
            f"latest_{table.name}": rows(table, latest),
        }
    return views
