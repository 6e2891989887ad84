"""The output's Delta tables: creating, reading, and replacing one run's rows."""

import hashlib
import re
import secrets
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar

import pyarrow as pa

from mshap_spark.config import OutputConfig, is_uri
from mshap_spark.errors import InputError, listing
from mshap_spark.spark import sql
from mshap_spark.spark.batches import frame_of
from mshap_spark.spark.errors import root_cause, storage_trouble
from mshap_spark.spark.lazy import DataFrame, F, SparkSession, errors
from mshap_spark.spark.sql import delta_version
from mshap_spark.storage.damage import DamagedError, naming_damage
from mshap_spark.storage.layout import declared, from_files, in_layout, nulls, too_old_for
from mshap_spark.storage.local_folder import (
    LocalTable,
    NeedsSpark,
    has_commits,
    lacks_partition,
    latest_version,
)
from mshap_spark.storage.retries import retrying
from mshap_spark.storage.rows import EVERYTHING, Rows, Wanted, arrow_schema, as_arrow
from mshap_spark.storage.table import Field, Table
from mshap_spark.storage.tables import FORMAT_VERSION, RUNS

_AT_ONCE = 4
_ABSENT = (
    "PATH_NOT_FOUND",
    "DELTA_PATH_DOES_NOT_EXIST",
    "DELTA_MISSING_DELTA_TABLE",
    "DELTA_TABLE_NOT_FOUND",
    "TABLE_OR_VIEW_NOT_FOUND",
    "SCHEMA_NOT_FOUND",
    "DELTA_SCHEMA_NOT_SET",
)

Item = TypeVar("Item")
Result = TypeVar("Result")


class Lake:
    """One output: a folder of Delta tables, or a schema. Spark starts when it is first needed.

    If `is_spark_local`, Spark sees the same folders as this process, so a few rows can be read without it.
    """

    def __init__(
        self,
        output: OutputConfig,
        tables: Sequence[Table],
        start_spark: Callable[[], SparkSession],
        is_spark_local: bool = False,
    ) -> None:
        self.tables = tables
        self._start_spark, self._starting = cache(start_spark), threading.Lock()
        self._path = output.path and output.path.rstrip("/")
        self.schema = output.schema_name and sql.dotted(output.schema_name)
        self.place = str(output.path or output.schema_name)
        self.is_local = is_spark_local and not (self.schema or is_uri(self.place))
        self._needs_spark = not (self.is_local and find_spec("deltalake"))  # Even to read a few rows.
        self.damaged: dict[str, DamagedError] = {}  # By id, the runs whose row of `runs` cannot be read.
        self._lacking: dict[str, list[Field]] = {}  # By table found, the columns that it is too old for.
        self._newest_format = 0
        sql.identifier(self.place)  # Refuse now what no statement could name later.

    @property
    def spark(self) -> SparkSession:
        with self._starting:
            return self._start_spark()

    def each(self, action: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Act on several tables or views at once: a small commit uses one core, and waits on storage."""
        if not self.is_local:
            _ = self.spark  # Only this thread may see the platform's session.
        with ThreadPoolExecutor(_AT_ONCE) as threads:
            return list(threads.map(action, items))

    def location(self, table: Table) -> str:
        """Return the table's path or its dotted name."""
        return f"{self.place}.{table.name}" if self.schema else f"{self._path}/{table.name}"

    def sql_name(self, table: Table) -> str:
        return f"{self.schema}.{table.name}" if self.schema else sql.delta_path(self.location(table))

    def source(self, table: Table) -> str:
        """Return SQL for the rows that `read` returns. An absent table has no rows."""
        if not self.exists(table):
            return f"(SELECT {', '.join(nulls(table.fields))} LIMIT 0)"
        known = [f"`{field.name}`" for field in table.fields if field not in self._lacking[table.name]]
        columns = ", ".join([*known, *nulls(self._lacking[table.name])]) if self._lacking[table.name] else "*"
        return f"(SELECT {columns} FROM {self.sql_name(table)} WHERE {self._is_readable(table)})"

    def read(self, table: Table, run_id: str | None = None) -> DataFrame:
        """Return a table's rows, or one run's. A column that an older format lacks is null."""
        if table.since > 1 and table.since > self.format_version and not self.exists(table):
            return self.small_frame(table, [])
        if run_id is not None and (local := self._without_spark(table)):
            files = local.files_of(run_id)
            return from_files(self.spark, table, files, run_id) if files else self.small_frame(table, [])
        frame = self._load(table)
        if table.fields[-1].since > table.since:
            frame = frame.selectExpr("*", *nulls(too_old_for(table, frame.columns)))
        if table is RUNS and self.exists(RUNS) and self.damaged:
            frame = frame.where(self._is_readable(RUNS))
        return frame if run_id is None else frame.where(F.col("run_id") == run_id)

    def fetch(self, table: Table, wanted: Wanted = EVERYTHING) -> pa.Table:
        """Bring a few rows to the driver. They are those that `read` has, and an absent table has none."""
        if not self.exists(table):
            return arrow_schema(table, wanted.columns).empty_table()
        return self._fetch(table, wanted)

    def exists(self, table: Table) -> bool:
        """Say whether a table exists. Raises InputError if it does but this release cannot use it."""
        if table.name in self._lacking:
            return True
        if (columns := self._columns(table)) is None:
            return False
        if table is RUNS and "format_version" in columns:
            self._open_runs()
        if lacking := [f.name for f in table.fields if f.since <= table.since and f.name not in columns]:
            raise InputError(
                f"{self.location(table)} is not a table of mshap-spark: it lacks {listing(lacking)}. "
                "Choose another output."
            )
        self._lacking[table.name] = too_old_for(table, columns)
        return True

    @property
    def format_version(self) -> int:
        """The newest format of any run that was here when the output was opened, or 0."""
        return self._newest_format if self.exists(RUNS) else 0

    def create_tables(self, wanted: Sequence[Table] = ()) -> None:
        """Create absent tables and columns before any write: of two racing first writes, one can be lost.

        By default a schema gets every table, since its views and dashboards must find them all.
        """
        wanted = wanted or [table for table in self.tables if self.schema or not table.on_demand]
        absent = [
            table for table, found in zip(wanted, self.each(self.exists, wanted), strict=True) if not found
        ]
        try:
            if absent and self.schema and not self.spark.catalog.databaseExists(self.schema):
                self.spark.sql(f"CREATE SCHEMA IF NOT EXISTS {self.schema}")
            self.each(self._create, absent)
        except Exception as error:
            if not all(self.each(self.exists, absent)):  # Else another run has just made them.
                is_file = Path(self._path or "").is_file()
                cause = "it is a file. Set output.path to a folder." if is_file else root_cause(error)
                raise InputError(f"Cannot create tables in {self.place}: {cause}") from error
        self.each(self._add_columns, wanted)

    def replace(self, table: Table, frame: DataFrame, run_id: str) -> None:
        """Replace a run's rows in one commit. Each run is a partition, so two runs never conflict."""
        rows = in_layout(table, frame.withColumn("run_id", F.lit(run_id)))
        writer = rows.write.format("delta").mode("overwrite")
        retrying(self._save, table, writer.option("replaceWhere", f"run_id = {sql.literal(run_id)}"))

    def add(self, table: Table, frame: DataFrame, run_id: str) -> None:
        """Append the rows of a run that has none in this table. That is quicker than `replace`."""
        rows = in_layout(table, frame.withColumn("run_id", F.lit(run_id)))
        retrying(self._save, table, rows.write.format("delta").mode("append"))

    def swap(self, table: Table, frame: DataFrame, run_id: str, column: str, expected: str) -> bool:
        """Replace a run's one row, if its column still has the expected text. Say whether it did."""
        view, digest = f"mshap_{secrets.token_hex(8)}", hashlib.sha256(expected.encode()).hexdigest()
        in_layout(table, frame.withColumn("run_id", F.lit(run_id))).createTempView(view)
        statement = (
            f"MERGE INTO {self.sql_name(table)} t USING {view} s "
            f"ON t.run_id = {sql.literal(run_id)} AND sha2(t.{column}, 256) = '{digest}' "
            "WHEN MATCHED THEN UPDATE SET *"
        )
        try:
            return bool(retrying(lambda: self.spark.sql(statement).collect()[0]["num_affected_rows"]))
        finally:
            self.spark.catalog.dropTempView(view)

    def delete(self, table: Table, run_ids: Sequence[str], condition: str = "true") -> None:
        if self.exists(table):
            which = f"{sql.is_in('run_id', run_ids)} AND {condition}"
            retrying(self.spark.sql, f"DELETE FROM {self.sql_name(table)} WHERE {which}")

    def small_frame(self, table: Table, rows: Rows) -> DataFrame:
        """Turn a few rows into a Spark frame. Made from Arrow, it needs no Python worker."""
        return frame_of(self.spark, as_arrow(table, rows)).coalesce(1)

    def version(self, table: Table) -> int:
        folder = self._local_folder(table)
        return latest_version(folder) if folder else delta_version(self.spark, self.sql_name(table))

    def is_new_to(self, table: Table, run_id: str) -> bool:
        """Say whether a table surely never had rows of a run. If that is not quick to tell, say no."""
        folder = self._local_folder(table)
        return folder is not None and lacks_partition(folder, run_id)

    def _local_folder(self, table: Table) -> Path | None:
        folder = Path(self.location(table))
        return folder if self.is_local and folder.is_dir() else None

    def _without_spark(self, table: Table) -> LocalTable | None:
        try:
            return None if self._needs_spark else LocalTable(table, Path(self.location(table)))
        except NeedsSpark as why:
            self._needs_spark = True
            print(
                f"Reading with Spark, since delta-rs cannot read {self.location(table)}: {why}.",
                file=sys.stderr,
            )
            return None

    def _columns(self, table: Table) -> list[str] | None:
        """Return the columns that the table has now, or None if it is absent."""
        if self.is_local and not has_commits(Path(self.location(table))):
            return None
        if local := self._without_spark(table):
            return local.columns
        try:
            return self._load(table).columns
        except Exception as error:
            if isinstance(error, errors.AnalysisException) and any(each in str(error) for each in _ABSENT):
                return None
            if re.search("REQUIRES_SINGLE_PART_NAMESPACE|CATALOG_NOT_FOUND", str(error)):
                raise InputError(
                    f"The output {self.place} is in no known catalog. Correct output.schema."
                ) from error
            if trouble := storage_trouble(error):
                raise InputError(f"Cannot open the output {self.place}: {trouble}") from error
            raise

    def _fetch(self, table: Table, wanted: Wanted) -> pa.Table:
        if local := self._without_spark(table):
            return local.fetch(wanted, passed_over=self.damaged if table is RUNS else ())
        rows = in_layout(table, self._load(table).where(self._is_readable(table)))
        for name, value in wanted.equal.items():
            rows = rows.where(F.col(name).isNull() if value is None else F.col(name) == value)
        if wanted.order:
            rows = rows.orderBy(
                *map(F.desc_nulls_last if wanted.is_descending else F.asc_nulls_last, wanted.order)
            )
        schema = arrow_schema(table, wanted.columns)
        rows = rows.select(*schema.names)
        with naming_damage(self.tables):
            return (rows.limit(wanted.limit) if wanted.limit else rows).toArrow().cast(schema)

    def _load(self, table: Table) -> DataFrame:
        reader = self.spark.read
        return (
            reader.table(self.sql_name(table))
            if self.schema
            else reader.format("delta").load(self.location(table))
        )

    def _is_readable(self, table: Table) -> str:
        return f"NOT {sql.is_in('run_id', self.damaged)}" if table is RUNS and self.damaged else "true"

    def _open_runs(self) -> None:
        """Read every file of `runs`, to find the newest format and the runs whose file is lost."""
        try:
            formats = self._fetch(RUNS, Wanted(columns=["format_version"]))[0]
        except DamagedError as error:
            if error.run_id in self.damaged:
                raise
            self.damaged[error.run_id] = error
            print(f"Warning: {error} Until then, that run is passed over.", file=sys.stderr)
            return self._open_runs()
        self._newest_format = max(filter(None, formats.to_pylist()), default=0)
        if self._newest_format > FORMAT_VERSION:  # One such run is enough: any table may have changed.
            raise InputError(
                f"{self.place} has tables of format version {self._newest_format}, and this mshap-spark "
                f"knows up to {FORMAT_VERSION}. Upgrade mshap-spark."
            )
        return None

    def _create(self, table: Table) -> None:
        """Create it without deletion vectors, which a workspace may turn on and some readers lack."""
        retrying(
            self.spark.sql,
            f"CREATE TABLE IF NOT EXISTS {self.sql_name(table)} ({declared(table.fields)}) USING delta "
            f"PARTITIONED BY (run_id) COMMENT {sql.comment(table.comment)} "
            "TBLPROPERTIES (delta.enableDeletionVectors = false)",
        )
        self._lacking[table.name] = []

    def _add_columns(self, table: Table) -> None:
        if not (self.exists(table) and self._lacking[table.name]):
            return
        try:
            columns = declared(self._lacking[table.name])
            retrying(self.spark.sql, f"ALTER TABLE {self.sql_name(table)} ADD COLUMNS ({columns})")
        except Exception as error:
            if too_old_for(table, self._load(table).columns):  # Else another run has just added them.
                raise InputError(
                    f"Cannot add this release's columns to {self.location(table)}: {root_cause(error)}\n"
                    "Run once as the owner of the tables."
                ) from error
        self._lacking[table.name] = []

    def _save(self, table: Table, writer: Any) -> None:
        self._add_columns(table)
        if self.schema:
            writer.saveAsTable(self.sql_name(table))
        else:
            writer.save(self.location(table))
