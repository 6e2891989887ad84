"""Pin the portfolio when a run starts, and read the same rows in every later stage."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
from py4j.protocol import Py4JJavaError
from pyspark.errors import AnalysisException, PySparkException
from pyspark.sql import DataFrame, SparkSession, Window
from pyspark.sql import functions as F

from mshap_spark.config import PortfolioConfig, is_uri
from mshap_spark.config.days import end_of
from mshap_spark.errors import InputError, closest
from mshap_spark.portfolio.columns import Columns
from mshap_spark.portfolio.files import csv_files, csv_rows, delta_paths, parquet_files, partitions
from mshap_spark.portfolio.files.csv_files import WantedColumns
from mshap_spark.portfolio.files.data_files import FILE, GLOB, MODIFIED, ORDER, ORIGIN, SIZE, DataFile, origin
from mshap_spark.portfolio.files.folders import choose
from mshap_spark.portfolio.files.listing import list_files, local_roots
from mshap_spark.portfolio.files.parquet_files import Stack
from mshap_spark.portfolio.files.read_errors import in_plain_words
from mshap_spark.portfolio.keys import column_key, column_keys
from mshap_spark.portfolio.pin import InputPin
from mshap_spark.spark import sql
from mshap_spark.spark.batches import frame_of
from mshap_spark.spark.session import is_misread_on_databricks, on_platform

_ROW = "__mshap_row"
_FEWEST_ROWS_TO_JUDGE = 100  # In a smaller file, a column may be all null by chance.
_MOST_UNREAD = 100
_IN_DBFS = " On Databricks, Spark looks for this path in DBFS. Name a table, or a file under /Volumes."
_MOST_COMMITS = 200  # That are searched for the last one that changed any row.
# Commits that change no row. Predictive optimisation makes the first three unasked.
_UPKEEP = {"OPTIMIZE", "VACUUM START", "VACUUM END", "REORG", "SET TBLPROPERTIES", "UNSET TBLPROPERTIES"}
_UPKEEP |= {"CLUSTER BY", "COMPUTE STATS", "ADD CONSTRAINT", "DROP CONSTRAINT"}


def title(portfolio: PortfolioConfig) -> str:
    return portfolio.table or str(portfolio.path).rstrip("/").rpartition("/")[2]


def require_local_path(portfolio: PortfolioConfig, way_out: str = "Correct portfolio.path.") -> None:
    """Report a mistyped path without waiting for Spark."""
    path = portfolio.path
    if path is None or is_uri(path) or on_platform() or local_roots(path):
        return
    if re.search(GLOB, path):
        raise InputError(
            f"The portfolio {path} does not exist, and as a pattern it matches no file. {way_out}"
        )
    near = closest(Path(path).name, [other.name for other in Path(path).parent.glob("*")])
    raise InputError(f"The portfolio {path} does not exist.{near} {way_out}")


@contextmanager
def reading(portfolio: PortfolioConfig) -> Iterator[None]:
    """Report Spark's errors in first reading the portfolio as bad input, not as a bug."""
    try:
        yield
    except (PySparkException, Py4JJavaError) as error:
        source = portfolio.path or portfolio.table
        hint = _IN_DBFS if is_misread_on_databricks(str(source)) else ""
        raise InputError(f"Cannot read the portfolio {source}: {in_plain_words(error)}{hint}") from error


def pin(
    spark: SparkSession, portfolio: PortfolioConfig, wanted: WantedColumns, as_of: date | None = None
) -> InputPin:
    """Record the input's Delta version, or a digest of its files. A view has neither."""
    pinned = _pin_table(spark, portfolio)
    if pinned and pinned.format == "delta":
        return _pin_version(spark, portfolio, pinned, as_of if portfolio.time_travel else None)
    if portfolio.time_travel:
        raise InputError(
            f"portfolio.time_travel needs a Delta table, which {title(portfolio)} is not. "
            "Remove the key, and put ${as_of} in the name of each day's extract."
        )
    if pinned and pinned.format == "view":
        return pinned
    pinned = pinned or _pin_files(spark, portfolio, wanted)
    newest, pinned.files_digest = _digest(next(_file_lists(_load(spark, portfolio, pinned))))
    pinned.newest_file = pinned.newest_file or newest
    return pinned


def require_unchanged(spark: SparkSession, portfolio: PortfolioConfig, pinned: InputPin) -> None:
    """Refuse an input that cannot be read as pinned: rewritten files, or a dropped and recreated table."""
    if pinned.delta_id and _delta_id(spark, _delta_name(portfolio, pinned)) != pinned.delta_id:
        raise _changed(portfolio)
    if pinned.files_digest:
        digests = (_digest(files)[1] for files in _file_lists(_load(spark, portfolio, pinned)))
        if pinned.files_digest not in digests:
            raise _changed(portfolio)


def read(spark: SparkSession, portfolio: PortfolioConfig, pinned: InputPin) -> Columns:
    """Read the pinned rows. If the portfolio has no id column, number them."""
    stack, dialect = _load(spark, portfolio, pinned), pinned.dialect
    frame = csv_rows.policies(stack.frame, dialect) if dialect else stack.frame
    frame, names = partitions.with_partitions(frame, stack.names, stack.files)
    frame = _numbered(frame, pinned.format) if portfolio.id is None else frame
    added = [_ROW] if portfolio.id is None else []
    return Columns(
        frame.select(*column_keys(len(names)), *added).toDF(*names, *added),
        title(portfolio),
        _ROW if added else None,
        dialect.decimal if dialect else None,
        portfolio.null_values or (),
        mark=portfolio.decimal,
        dtypes=stack.dtypes,
        zero_dashes=dialect.zero_dashes if dialect else (),
        ids_as_written=bool(dialect and dialect.ids_as_written),
    )


def blank_in_a_file(
    spark: SparkSession, portfolio: PortfolioConfig, pinned: InputPin, names: list[str]
) -> dict[str, str]:
    """Find the columns that some file lacks or leaves all null. Return {column: one such file}."""
    if pinned.format not in ("parquet", "csv"):
        return {}
    stack = _load(spark, portfolio, pinned)
    if len(stack.files or stack.frame.inputFiles()) < 2:
        return {}
    own = {name: stack.names.index(name) for name in names if name in stack.names}
    found = _null_throughout(stack.frame, own) if own and not pinned.dialect else {}
    in_folders = {file: partitions.values_in(file.parts[:-1]) for file in stack.files}
    for name in names:
        if any(name in values for values in in_folders.values()):
            found.pop(name, None)
        if name not in own:
            lacking = stack.files
        elif pinned.dialect:  # Every CSV has the same header.
            lacking = []
        else:
            lacking = parquet_files.lacking(stack.files, name)
        if file := next((each for each in lacking if name not in in_folders[each]), None):
            found[name] = file.name
    return found


def _null_throughout(frame: DataFrame, positions: dict[str, int]) -> dict[str, str]:
    counts = (F.count(column_key(j)).alias(f"n{j}") for j in positions.values())
    files = frame.groupBy(FILE).agg(F.count("*").alias("rows"), *counts)
    is_large = F.col("rows") >= _FEWEST_ROWS_TO_JUDGE
    found = files.agg(
        *(
            F.when(F.sum(f"n{j}") > 0, F.min(F.when(is_large & (F.col(f"n{j}") == 0), F.col(FILE))))
            for j in positions.values()
        )
    ).collect()[0]
    return {
        name: unquote(file.rpartition("/")[2]) for name, file in zip(positions, found, strict=True) if file
    }


def _changed(portfolio: PortfolioConfig) -> InputError:
    return InputError(f"{title(portfolio)} has changed since this run started. Run it again from the start.")


def _pin_table(spark: SparkSession, portfolio: PortfolioConfig) -> InputPin | None:
    """Start a pin for a table or a view, found by name or by path. Return None for plain files."""
    if portfolio.table:
        return InputPin(format=_table_format(spark, sql.dotted(portfolio.table)))
    if portfolio.format in ("parquet", "csv"):
        return None
    found = delta_paths.delta_path(spark, str(portfolio.path))
    if found is None:
        return InputPin(format="delta") if portfolio.format else None
    table = None if found.table == portfolio.path else found.table
    return InputPin(format="delta", delta_table=table, partition=found.partition)


def _pin_files(spark: SparkSession, portfolio: PortfolioConfig, wanted: WantedColumns) -> InputPin:
    kind, files, unread = choose(list_files(spark, str(portfolio.path)), title(portfolio), portfolio.format)
    pinned = InputPin(
        format=kind, newest_file=max(file.modified for file in files), unread=unread[:_MOST_UNREAD]
    )
    if kind == "csv":
        pinned.dialect = csv_files.inspect(spark, files, title(portfolio), portfolio, wanted)
    else:
        delta_paths.require_outside_tables(spark, files)
        pinned.left_out = parquet_files.unused_unsupported(spark, files, [*wanted.needed, *wanted.watched])
    return pinned


def _pin_version(
    spark: SparkSession, portfolio: PortfolioConfig, pinned: InputPin, day: date | None
) -> InputPin:
    """Pin the latest Delta version or, with `day`, the last one committed by the end of that day."""
    name = _delta_name(portfolio, pinned)
    history = spark.sql(f"DESCRIBE HISTORY {name}{'' if day else f' LIMIT {_MOST_COMMITS}'}")
    if day:
        history = history.where(F.col("timestamp") < end_of(day)).orderBy(F.desc("version"))
    if (
        commits := history.limit(_MOST_COMMITS)
        .select("version", F.unix_micros("timestamp"), "operation")
        .collect()
    ):
        pinned.delta_version, pinned.delta_id = commits[0].version, _delta_id(spark, name)
        last_change = next((each for each in commits if each.operation not in _UPKEEP), commits[-1])
        pinned.data_version, pinned.committed, _ = last_change
        return pinned
    raise InputError(
        f"The history of {title(portfolio)} does not go back to {day}. "
        "Name a later day with --as-of, or an extract of that day."
    )


def _delta_name(portfolio: PortfolioConfig, pinned: InputPin) -> str:
    if portfolio.table:
        return sql.dotted(portfolio.table)
    return sql.delta_path(pinned.delta_table or str(portfolio.path))


def _delta_id(spark: SparkSession, name: str) -> str:
    return str(spark.sql(f"DESCRIBE DETAIL {name}").collect()[0]["id"])


def _table_format(spark: SparkSession, name: str) -> str:
    spark.read.table(name).schema  # noqa: B018 - a missing table must not pass for a view.
    try:
        kind = spark.sql(f"DESCRIBE DETAIL {name}").collect()[0]["format"]
    except AnalysisException:
        return "view"
    return kind if kind in ("delta", "parquet") else "view"


def _load(spark: SparkSession, portfolio: PortfolioConfig, pinned: InputPin) -> Stack:
    if portfolio.table or pinned.format == "delta":
        return _load_table(spark, portfolio, pinned)
    files = _pinned_files(spark, portfolio, pinned)
    if pinned.dialect:
        return Stack(csv_rows.raw_rows(spark, files, pinned.dialect), pinned.dialect.names, {}, files)
    return parquet_files.read(spark, files, pinned.left_out)._replace(files=files)


def _pinned_files(spark: SparkSession, portfolio: PortfolioConfig, pinned: InputPin) -> Sequence[DataFile]:
    """List the portfolio's files, leaving out those added since the run started."""
    found = list_files(spark, str(portfolio.path))
    earlier = [file for file in found if pinned.newest_file is None or file.modified <= pinned.newest_file]
    try:
        kind, files, _ = choose(earlier, title(portfolio), portfolio.format)
    except InputError:
        raise _changed(portfolio) from None
    sheets = pinned.dialect.sheets if pinned.dialect else {}
    if kind != pinned.format or any(file.kind == "workbook" and file.name not in sheets for file in files):
        raise _changed(portfolio)
    return files


def _load_table(spark: SparkSession, portfolio: PortfolioConfig, pinned: InputPin) -> Stack:
    reader = spark.read
    if pinned.delta_version is not None:
        reader = reader.option("versionAsOf", pinned.delta_version)
    if portfolio.table:
        frame = reader.table(sql.dotted(portfolio.table))
    else:
        frame = reader.format("delta").load(pinned.delta_table or portfolio.path)
        frame = delta_paths.in_partition(frame, pinned.partition, str(portfolio.path))
    names, added = frame.columns, []
    if pinned.format == "parquet":
        added = origin(F.col("_metadata.row_index"))
    elif pinned.format == "delta" and portfolio.id is None:  # One task reads each block of a file in order.
        added = origin(F.struct("_metadata.file_block_start", F.monotonically_increasing_id()))
    frame = frame.select("*", *added).toDF(*column_keys(len(names)), *ORIGIN[: len(added)])
    if pinned.newest_file is not None:
        frame = frame.where(F.col(MODIFIED) <= pinned.newest_file)
    return Stack(frame, names, {})


def _file_lists(stack: Stack) -> Iterator[DataFrame]:
    """Yield the files' names, sizes and times: from the listing if there is one, and then from the rows.

    The second takes a pass. A table has no listing, and format 1 always used the rows.
    """
    if stack.files:
        names = [file.path if is_uri(file.path) else f"file:{file.path}" for file in stack.files]
        listed = {
            SIZE: [file.size for file in stack.files],
            MODIFIED: [file.modified for file in stack.files],
        }
        yield frame_of(stack.frame.sparkSession, pa.table({FILE: names} | listed)).coalesce(1).distinct()
    yield stack.frame.select(FILE, SIZE, MODIFIED).distinct()


def _digest(files: DataFrame) -> tuple[int | None, str | None]:
    """Return the newest file's time, and a hash of every file's name, size and time."""
    newest, digest = files.agg(F.max(MODIFIED), F.hex(F.bit_xor(F.xxhash64(*files.columns)))).collect()[0]
    return newest, digest and digest.lower()


def _numbered(frame: DataFrame, kind: str) -> DataFrame:
    """Number the rows from 1, by file and then position, however Spark happens to split the input."""
    if kind == "view":  # No files, so no order but that of the values.
        return frame.withColumn(_ROW, F.row_number().over(Window.orderBy(F.xxhash64("*"))))
    if kind == "parquet":
        position = F.col(ORDER) + 1
    else:
        position = F.row_number().over(Window.partitionBy(FILE).orderBy(ORDER))
    placed = frame.withColumn(_ROW, position)
    sizes = placed.groupBy(FILE).agg(F.max(_ROW).alias("size"))
    in_order = Window.orderBy(F.regexp_replace(FILE, "^file:/*", "/"))  # The driver's files have no scheme.
    before = F.sum("size").over(in_order) - F.col("size")
    offsets = F.broadcast(sizes.select(FILE, before.alias("__mshap_before")))
    return placed.join(offsets, FILE, "left").withColumn(_ROW, F.col(_ROW) + F.col("__mshap_before"))
