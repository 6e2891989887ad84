"""Reading the portfolio as it was when the run started."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from pathlib import Path

from py4j.protocol import Py4JJavaError
from pyspark.errors import AnalysisException, PySparkException
from pyspark.sql import DataFrame, SparkSession, Window
from pyspark.sql import functions as F

from mshap_spark.config import PortfolioConfig, is_uri
from mshap_spark.config.days import end_of
from mshap_spark.errors import InputError, closest
from mshap_spark.lake import csv_files, sql
from mshap_spark.lake.columns import Columns
from mshap_spark.lake.csv_files import Wanted
from mshap_spark.lake.pin import InputPin
from mshap_spark.lake.session import on_platform
from mshap_spark.lake.store import delta_version, root_cause

_ROW = "__mshap_row"
_TELLING_ROWS = 100  # In a smaller file, a column may be all null by chance.
_GLOB = r"[*?\[\]{}\\]"
_CSV_SUFFIXES = (".csv", ".csv.gz", ".tsv", ".txt")


def title(portfolio: PortfolioConfig) -> str:
    return portfolio.table or str(portfolio.path).rstrip("/").rpartition("/")[2]


def require_local_path(portfolio: PortfolioConfig, way_out: str = "Correct portfolio.path.") -> None:
    """Report a mistyped path without waiting for Spark."""
    path = portfolio.path
    if not (path is None or is_uri(path) or on_platform() or re.search(_GLOB, path) or Path(path).exists()):
        near = closest(Path(path).name, [other.name for other in Path(path).parent.glob("*")])
        raise InputError(f"The portfolio {path} does not exist.{near} {way_out}")


@contextmanager
def reading(portfolio: PortfolioConfig) -> Iterator[None]:
    """Blame the input, not the program, for what Spark finds as it first reads the files."""
    try:
        yield
    except (PySparkException, Py4JJavaError) as error:
        # Unity Catalog reads no version of a table that has a column mask or a row filter.
        is_masked = re.search("COLUMN_MASKS|ROW_LEVEL_SECURITY", str(error))
        way_out = " Name a view over it in portfolio.table." if is_masked else ""
        raise InputError(
            f"Cannot read the portfolio {portfolio.path or portfolio.table}: {root_cause(error)}{way_out}"
        ) from error


def pin(
    spark: SparkSession, portfolio: PortfolioConfig, wanted: Wanted, as_of: date | None = None
) -> InputPin:
    """Note the input's Delta version, or its files. A view has neither."""
    kind = _format(spark, portfolio)
    if kind == "delta":
        return _pin_version(spark, portfolio, as_of if portfolio.time_travel else None)
    if portfolio.time_travel:
        raise InputError(
            f"portfolio.time_travel needs a Delta table, which {title(portfolio)} is not. "
            "Remove the key, and put ${as_of} in the name of each day's extract."
        )
    if kind == "view":
        return InputPin(format=kind)
    pinned = InputPin(format=kind)
    if kind == "csv":
        pinned.dialect = csv_files.inspect(spark, _spark_path(portfolio), title(portfolio), portfolio, wanted)
    frame = _load(spark, portfolio, pinned)
    if portfolio.path:
        pinned.padded = _padded_partitions(frame, portfolio.path)
    return _pin_files(frame, pinned)


def require_unchanged(spark: SparkSession, portfolio: PortfolioConfig, pinned: InputPin) -> None:
    """Rewritten files cannot be read as they were, nor can a table that was dropped and made again."""
    is_replaced = pinned.delta_id and _delta_id(spark, _delta_name(portfolio)) != pinned.delta_id
    if is_replaced or (pinned.files_digest and _pin_files(_load(spark, portfolio, pinned), pinned) != pinned):
        raise InputError(
            f"{title(portfolio)} has changed since this run started. Run it again from the start."
        )


def read(spark: SparkSession, portfolio: PortfolioConfig, pinned: InputPin) -> Columns:
    """Give the pinned rows, numbered if they have no id."""
    frame, dialect = _load(spark, portfolio, pinned), pinned.dialect
    for name in pinned.padded:  # Spark would take 01 for 1, which is another level.
        digits = F.regexp_extract("_metadata.file_path", f".*/{name}=([0-9]+)/", 1)
        frame = frame.withColumn(name, F.coalesce(F.nullif(digits, F.lit("")), F.col(name).cast("string")))
    if dialect:
        frame = csv_files.policies(frame, dialect)
    if portfolio.id is None:
        frame = _numbered(frame, pinned.format)
    return Columns(
        csv_files.decoded(frame, dialect) if dialect else frame,
        title(portfolio),
        _ROW if portfolio.id is None else None,
        dialect.decimal if dialect else None,
        portfolio.null_values or (),
    )


def blank_in_a_file(
    spark: SparkSession, portfolio: PortfolioConfig, pinned: InputPin, names: list[str]
) -> dict[str, str]:
    """Spark reads a column that one Parquet file lacks as null there. Give such a file for each column."""
    if pinned.format != "parquet" or len((frame := _load(spark, portfolio, pinned)).inputFiles()) < 2:
        return {}
    placed = Columns(frame.select("*", F.col("_metadata.file_path").alias(_ROW)), title(portfolio))
    counts = (F.count(placed.raw(name)).alias(f"n{j}") for j, name in enumerate(names))
    files = placed.frame.groupBy(placed.raw(_ROW).alias("file")).agg(F.count("*").alias("rows"), *counts)
    is_large = F.col("rows") >= _TELLING_ROWS
    found = files.agg(
        *(
            F.when(F.sum(f"n{j}") > 0, F.min(F.when(is_large & (F.col(f"n{j}") == 0), F.col("file"))))
            for j in range(len(names))
        )
    ).collect()[0]
    return {name: file.rpartition("/")[2] for name, file in zip(names, found, strict=True) if file}


def unread_folders(portfolio: PortfolioConfig, pinned: InputPin) -> list[str]:
    """Spark passes over any folder within the portfolio's that is not a partition."""
    if pinned.format == "delta" or not portfolio.path or not (path := Path(portfolio.path)).is_dir():
        return []
    folders = (each for each in path.iterdir() if each.is_dir() and not re.search(r"^[_.]|=", each.name))
    return sorted(each.name for each in folders if any(each.iterdir()))


def _padded_partitions(frame: DataFrame, path: str) -> list[str]:
    found = {name for file in frame.inputFiles() for name in re.findall(r"/(\w+)=0[0-9]+(?=/)", file)}
    return sorted(name for name in found if name in frame.columns and f"{name}=" not in path)


def _pin_version(spark: SparkSession, portfolio: PortfolioConfig, day: date | None) -> InputPin:
    """Take the last version, or the last to be committed by the end of a day."""
    name = _delta_name(portfolio)
    history = spark.sql(f"DESCRIBE HISTORY {name}{'' if day else ' LIMIT 1'}")
    if day:
        history = history.where(F.col("timestamp") < end_of(day)).orderBy(F.desc("version")).limit(1)
    for version, committed in history.select("version", F.unix_micros("timestamp")).collect():
        return InputPin(
            format="delta", delta_version=version, committed=committed, delta_id=_delta_id(spark, name)
        )
    raise InputError(
        f"The history of {title(portfolio)} does not go back to {day}. "
        "Name a later day with --as-of, or an extract of that day."
    )


def _delta_name(portfolio: PortfolioConfig) -> str:
    return sql.dotted(portfolio.table) if portfolio.table else sql.delta_path(str(portfolio.path))


def _delta_id(spark: SparkSession, name: str) -> str:
    return str(spark.sql(f"DESCRIBE DETAIL {name}").collect()[0]["id"])


def _format(spark: SparkSession, portfolio: PortfolioConfig) -> str:
    if portfolio.table:
        return _table_format(spark, sql.dotted(portfolio.table))
    if portfolio.format:
        return portfolio.format
    path = Path(str(portfolio.path))
    if (path / "_delta_log").is_dir():
        return "delta"
    files = (p for p in path.rglob("*") if p.is_file() and not p.name.startswith(("_", ".")))
    sample = next(files, path) if path.is_dir() else path
    if sample.name.lower().endswith(_CSV_SUFFIXES):
        return "csv"
    if path.exists() or path.suffix.lower() == ".parquet":
        return "parquet"
    try:
        delta_version(spark, sql.delta_path(str(portfolio.path)))
    except AnalysisException:
        return "parquet"
    return "delta"


def _table_format(spark: SparkSession, name: str) -> str:
    spark.read.table(name).schema  # noqa: B018 - a missing table must not pass for a view.
    try:
        kind = spark.sql(f"DESCRIBE DETAIL {name}").collect()[0]["format"]
    except AnalysisException:
        return "view"
    return kind if kind in ("delta", "parquet") else "view"


def _load(spark: SparkSession, portfolio: PortfolioConfig, pinned: InputPin) -> DataFrame:
    reader = spark.read
    if pinned.delta_version is not None:
        reader = reader.option("versionAsOf", pinned.delta_version)
    if portfolio.table:
        frame = reader.table(sql.dotted(portfolio.table))
    elif pinned.format == "delta":
        frame = reader.format("delta").load(portfolio.path)
    elif pinned.dialect:
        frame = csv_files.raw_rows(spark, _spark_path(portfolio), pinned.dialect)
    else:
        frame = reader.parquet(_spark_path(portfolio))
    if pinned.newest_file is None:
        return frame
    return frame.where(
        F.col("_metadata.file_modification_time") <= F.timestamp_micros(F.lit(pinned.newest_file))
    )


def _spark_path(portfolio: PortfolioConfig) -> str:
    """A file's own brackets are no pattern."""
    path = str(portfolio.path)
    return re.sub(_GLOB, r"\\\g<0>", path) if Path(path).exists() else path


def _pin_files(frame: DataFrame, pinned: InputPin) -> InputPin:
    modified = F.unix_micros("_metadata.file_modification_time").alias("modified")
    files = frame.select("_metadata.file_path", "_metadata.file_size", modified).distinct()
    newest, digest = files.agg(F.max("modified"), F.hex(F.bit_xor(F.xxhash64(*files.columns)))).collect()[0]
    return pinned.model_copy(update={"newest_file": newest, "files_digest": digest and digest.lower()})


def _numbered(frame: DataFrame, kind: str) -> DataFrame:
    """Number the rows from 1, by file and then position, however Spark happens to split the input."""
    if kind == "view":  # No files, so no order but that of the values.
        return frame.withColumn(_ROW, F.row_number().over(Window.orderBy(F.xxhash64("*"))))
    placed = frame.withColumn("__mshap_file", F.col("_metadata.file_path"))
    if kind == "parquet":
        placed = placed.withColumn(_ROW, F.col("_metadata.row_index") + 1)
    else:  # No row index, but one task reads each block of a file in order.
        order = F.struct("_metadata.file_block_start", F.monotonically_increasing_id())
        position = F.row_number().over(Window.partitionBy("__mshap_file").orderBy("__mshap_order"))
        placed = placed.withColumn("__mshap_order", order).withColumn(_ROW, position).drop("__mshap_order")
    sizes = placed.groupBy("__mshap_file").agg(F.max(_ROW).alias("size"))
    before = F.sum("size").over(Window.orderBy("__mshap_file")) - F.col("size")
    offsets = F.broadcast(sizes.select("__mshap_file", before.alias("__mshap_before")))
    numbered = placed.join(offsets, "__mshap_file", "left").withColumn(
        _ROW, F.col(_ROW) + F.col("__mshap_before")
    )
    return numbered.drop("__mshap_file", "__mshap_before")
