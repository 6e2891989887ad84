"""A table's columns, as Spark frames and statements need them."""

import re
from collections.abc import Sequence
from pathlib import Path

from mshap_spark.spark import sql
from mshap_spark.spark.lazy import DataFrame, F, SparkSession
from mshap_spark.storage.table import Field, Table

_PATTERN_SIGN = re.compile(r"[\\*?\[\]{}]")


def from_files(spark: SparkSession, table: Table, files: Sequence[Path], run_id: str) -> DataFrame:
    """Read one run's files as plain Parquet. Through Delta, every query would first read the table's log."""
    schema = ", ".join(f"`{field.name}` {field.type}" for field in table.fields)
    paths = (_PATTERN_SIGN.sub(r"\\\g<0>", file.as_posix()) for file in files)
    return spark.read.schema(schema).parquet(*paths).withColumn("run_id", F.lit(run_id))


def in_layout(table: Table, frame: DataFrame) -> DataFrame:
    """Select a table's columns. One that the frame lacks, such as a single model's severity, is null."""
    has = set(frame.columns)
    return frame.selectExpr(*(f"`{f.name}`" if f.name in has else nulls([f])[0] for f in table.fields))


def too_old_for(table: Table, columns: Sequence[str]) -> list[Field]:
    return [field for field in table.fields if field.since > table.since and field.name not in columns]


def declared(fields: Sequence[Field]) -> str:
    return ", ".join(f"`{field.name}` {field.type} COMMENT {sql.comment(field.comment)}" for field in fields)


def nulls(fields: Sequence[Field]) -> list[str]:
    return [f"CAST(NULL AS {field.type}) AS `{field.name}`" for field in fields]
