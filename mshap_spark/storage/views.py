"""The views for dashboards. They show complete runs only, and never half of a repeat."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from mshap_spark.parts import PARTS
from mshap_spark.storage.coverage_tables import COVERAGE_ATTRIBUTIONS, PRICES
from mshap_spark.storage.kept import Kept, kept_columns
from mshap_spark.storage.queries import as_shown, ranked
from mshap_spark.storage.table import KEPT, Table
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
SELECT {{run}},
  t.policy_id, t.exposure, t.premium, r.expected_value,
  r.feature_names[t.pos] AS feature,
  {as_shown("t.feature_values[t.pos]", "t.feature_levels[t.pos]")} AS value,
  t.feature_values[t.pos] AS numeric_value,
  t.contribution, r.labels[t.pos] AS label{{kept}}
FROM (SELECT *, posexplode(contributions) AS (pos, contribution) FROM {{table}}) t {{join}}
"""
_REASONS = f"""
SELECT {{run}},
  t.policy_id, t.exposure, t.premium, r.expected_value,
  l.pos + 1 AS rank, l.line.reason AS reason, l.line.amount AS amount{{kept}}
FROM {{table}} t {{join}} {ranked()}
"""
_COVERAGES_LONG = """
SELECT {run},
  t.policy_id, t.exposure, t.coverage, t.is_covered, t.premium, t.expected_value,
  r.feature_names[t.pos] AS feature, t.contribution, r.labels[t.pos] AS label{kept}
FROM (SELECT *, posexplode(contributions) AS (pos, contribution) FROM {table}) t {join}
"""
_PRICES_LONG = """
SELECT {run},
  t.policy_id, t.exposure, t.premium, t.price, t.position, r.loading_names[t.position] AS loading,
  t.amount{kept}
FROM (SELECT *, posexplode(loadings) AS (position, amount) FROM {table}) t {join}
"""
_FEATURES = """
SELECT {run}, f.feature, r.labels[f.pos] AS label, r.reasons[f.pos] AS reason
FROM ({runs}) r LATERAL VIEW posexplode(r.feature_names) f AS pos, feature
"""
_OF_CORE_TABLES = {
    RUNS: (("run_features", _FEATURES),),
    ATTRIBUTIONS: (("attributions_long", _LONG), ("reasons", _REASONS)),
    COVERAGE_ATTRIBUTIONS: (("coverage_attributions_long", _COVERAGES_LONG),),
    PRICES: (("prices_long", _PRICES_LONG),),
}

# While a repeat is being published, its record points at the draft's rows. See `runs.writer`.
_JOIN = """
INNER JOIN (
  SELECT *, IF(array_contains(from_json(state, 'held ARRAY<STRING>').held, '{name}'),
    concat(run_id, '{draft}'), run_id) AS rows_id
  FROM ({runs})
) r ON t.run_id = r.rows_id
"""
# A feature's reason is its group, or else its label, or else its name.
_NAMED = """
SELECT *,
  transform(feature_names, (each, j) -> coalesce(feature_labels[j], each)) AS labels,
  transform(feature_names, (each, j) -> coalesce(feature_groups[j], feature_labels[j], each)) AS reasons
FROM ({runs})
"""


def views_of(table: Table) -> dict[str, str]:
    """Return the views that a table has besides `complete_` and `latest_`. Each also has a `latest_` twin.

    In a query, {table} is the table and {join} joins it, as `t`, to its run `r`. {run} stands for the
    columns that name the run, and {kept} for the kept ones, each after a comma.
    """
    return dict(_OF_CORE_TABLES.get(table, table.views))


def kept_in(runs: Iterable[Mapping[str, Any]], tables: Sequence[Table]) -> list[Kept]:
    """Return the kept columns of some rows of `runs`. Each has the same title in every view."""
    keeping = [table for table in tables if KEPT in table.fields]
    queries = " ".join(query for table in keeping for query in views_of(table).values())
    named = re.findall(r"(?: AS |\b[tr]\.)([a-z_]+)(?=[,{\n])", f"{queries} {_OF_THE_RUN},")
    return kept_columns(runs, [*named, *(name for table in keeping for name in table.columns)])


def definitions(
    tables: Sequence[Table], name_of: Callable[[Table], str], kept: Sequence[Kept] = ()
) -> dict[str, str]:
    """Return each view's query. Every view names the book, the day and the models."""
    complete, latest = (query.format(runs=name_of(RUNS)) for query in (_COMPLETE, _LATEST))
    selected = "".join(f", {each.selected}" for each in kept)

    def join(table: Table, runs: str) -> str:
        return _JOIN.format(name=table.name, draft=DRAFT, runs=runs)

    def rows(table: Table, runs: str) -> str:
        """A new column goes last here too, so that `SELECT *` keeps the others in their places."""
        first = [field.name for field in table.fields if field.since <= table.since and field.name != "state"]
        later = [field.name for field in table.fields if field.since > table.since]
        if table is RUNS:
            return f"SELECT {', '.join([*first, 'models', *later])} FROM ({runs})"
        columns = [*(f"t.`{name}`" for name in first[1:]), _OF_THE_RUN, *(f"t.`{name}`" for name in later)]
        more = selected if KEPT in table.fields else ""
        return f"SELECT r.run_id, {', '.join(columns)}{more} FROM {name_of(table)} t{join(table, runs)}"

    def filled(query: str, table: Table, runs: str) -> str:
        runs, run = _NAMED.format(runs=runs), f"r.run_id, {_OF_THE_RUN}"
        return query.format(table=name_of(table), join=join(table, runs), runs=runs, run=run, kept=selected)

    views: dict[str, str] = {}
    for table in tables:
        for name, query in views_of(table).items():
            views |= {name: filled(query, table, complete), f"latest_{name}": filled(query, table, latest)}
        views |= {
            f"complete_{table.name}": rows(table, complete),
            f"latest_{table.name}": rows(table, latest),
        }
    return views
