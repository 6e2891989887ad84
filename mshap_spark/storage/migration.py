"""Bringing an output up to this release's format. Only a command that writes does so.

A format may add a table, add a column at the end of one, or change a view. Each step is one commit, is
skipped if it is already made, and leaves every older view working. So a kill or a second run does no harm.
No run is recorded in the new format until all the steps are made.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from mshap_spark.errors import InputError
from mshap_spark.spark.errors import root_cause
from mshap_spark.storage import views
from mshap_spark.storage.kept import Kept
from mshap_spark.storage.lake import Lake
from mshap_spark.storage.retries import retrying
from mshap_spark.storage.rows import Wanted
from mshap_spark.storage.tables import FORMAT_VERSION, RUNS


def migrate(lake: Lake, keeping: Mapping[str, Any] | None = None) -> None:
    """Make the tables and views that are absent, and update those of an older format.

    `keeping` has the `kept_names` and `kept_types` of a new run. The views get any column that they lack.
    """
    lake.create_tables()
    if lake.schema:
        kept = kept_so_far(lake, *filter(None, [keeping]))
        wanted = views.definitions(lake.tables, lake.sql_name, kept)
        lake.each(lambda name: _make_view(lake, name, wanted[name], kept if keeping else []), list(wanted))


def kept_so_far(lake: Lake, *more: Mapping[str, Any]) -> list[Kept]:
    """Return the columns that any run has kept, the oldest first."""
    wanted = Wanted(columns=["started_at", "kept_names", "kept_types"], order=["started_at"])
    runs = lake.fetch(RUNS, wanted).to_pylist() if lake.format_version > 1 else []
    return views.kept_in([*runs, *more], lake.tables)


def migrate_if_older(lake: Lake) -> None:
    if lake.format_version < FORMAT_VERSION:
        migrate(lake)


def _make_view(lake: Lake, name: str, query: str, kept: Sequence[Kept]) -> None:
    view = f"{lake.schema}.{name}"
    may_be_outdated = lake.format_version < FORMAT_VERSION or any(each.selected in query for each in kept)
    try:
        if not lake.spark.catalog.tableExists(view):
            retrying(lake.spark.sql, f"CREATE VIEW IF NOT EXISTS {view} AS {query}")
        elif may_be_outdated and not _is_defined_as(lake, view, query):
            # CREATE OR REPLACE would drop the view's grants.
            retrying(lake.spark.sql, f"ALTER VIEW {view} AS {query}")
    except Exception as error:
        is_made_by_another_run = lake.spark.catalog.tableExists(view) and _is_defined_as(lake, view, query)
        if not is_made_by_another_run:
            raise InputError(
                f"Cannot create or update the view {lake.place}.{name}: {root_cause(error)}\n"
                "Run once as the owner of the schema's tables and views."
            ) from error


def _is_defined_as(lake: Lake, view: str, query: str) -> bool:
    facts = {row[0]: row[1] for row in lake.spark.sql(f"DESCRIBE TABLE EXTENDED {view}").collect()}
    return facts.get("View Text", "").split() == query.split()
