"""Whether an output is where the user meant it to be, and may be written."""

import secrets
import tempfile
from contextlib import ExitStack
from pathlib import Path

from mshap_spark.errors import InputError
from mshap_spark.spark import sql
from mshap_spark.spark.errors import root_cause
from mshap_spark.spark.session import is_misread_on_databricks
from mshap_spark.storage.lake import Lake
from mshap_spark.storage.tables import RUNS

_PROBE = "mshap_check"


def misplacement(lake: Lake) -> str | None:
    """Refuse a new output that Databricks would put in DBFS. Only warn of one that is there already."""
    if lake.schema or not is_misread_on_databricks(lake.place):
        return None
    message = (
        f"On Databricks, Spark takes the output {lake.place} for a folder in DBFS, which the whole workspace "
        "can read. Set output.schema, or give output.path a folder under /Volumes."
    )
    if not lake.exists(RUNS):
        raise InputError(message)
    return message


def require_writable(lake: Lake) -> None:
    """Write something small, and take it away. The output's own tables are not changed."""
    try:
        (_try_schema if lake.schema else _try_folder if lake.is_local else _try_storage)(lake)
    except Exception as error:
        cause = error.strerror if isinstance(error, OSError) else root_cause(error).rstrip(".")
        raise InputError(
            f"Cannot write to {lake.place}: {cause}. Ask for access, or choose another output."
        ) from error


def _try_folder(lake: Lake) -> None:
    log = Path(lake.location(RUNS), "_delta_log")
    tempfile.TemporaryFile(dir=next(each for each in (log, *log.parents) if each.exists())).close()


def _try_storage(lake: Lake) -> None:
    """Spark Connect cannot delete a folder, so an empty table stays."""
    probe = sql.delta_path(f"{lake.place.rstrip('/')}/_{_PROBE}")
    lake.spark.sql(f"CREATE OR REPLACE TABLE {probe} (checked boolean) USING delta")


def _try_schema(lake: Lake) -> None:
    """Existing tables need MODIFY, and a first run needs CREATE TABLE."""
    spark, probe = lake.spark, f"{lake.schema}.{_PROBE}_{secrets.token_hex(4)}"
    found = [
        table
        for table, exists in zip(lake.tables, lake.each(lake.exists, lake.tables), strict=True)
        if exists
    ]
    lake.each(lambda table: spark.sql(f"DELETE FROM {lake.sql_name(table)} WHERE false"), found)
    if len(found) == len(lake.tables):
        return
    with ExitStack() as undo:
        if not spark.catalog.databaseExists(str(lake.schema)):
            spark.sql(f"CREATE SCHEMA {lake.schema}")
            undo.callback(spark.sql, f"DROP SCHEMA {lake.schema}")
        spark.sql(f"CREATE TABLE {probe} (checked boolean) USING delta")
        undo.callback(spark.sql, f"DROP TABLE {probe}")
