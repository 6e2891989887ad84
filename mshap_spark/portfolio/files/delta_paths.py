"""Recognise paths in Delta, Hudi and Iceberg tables.

Such files must not be read as plain Parquet: only the table's log says which of them still count.
"""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from mshap_spark.errors import InputError
from mshap_spark.portfolio.files import partitions
from mshap_spark.portfolio.files.data_files import GLOB, DataFile
from mshap_spark.portfolio.files.listing import local_roots
from mshap_spark.spark import sql
from mshap_spark.spark.sql import delta_version


class DeltaPath(NamedTuple):
    table: str
    partition: dict[str, str | None]  # The partition values in the rest of the path.


def delta_path(spark: SparkSession, path: str) -> DeltaPath | None:
    """Split a path into a Delta table and a partition of it. Return None if it is not in such a table."""
    roots = local_roots(path)
    if len(roots) > 1 or (roots and not roots[0].is_dir()):
        return None
    table, selected = _above_partitions(str(roots[0].resolve()) if roots else path.rstrip("/"))
    if roots and (roots[0] / "_delta_log").is_dir():
        return DeltaPath(str(roots[0]) if re.search(GLOB, path) else path, {})
    if roots:
        return DeltaPath(table, selected) if Path(table, "_delta_log").is_dir() else None
    if re.search(GLOB, path):
        return None
    if selected and _is_delta(spark, table):
        return DeltaPath(table, selected)
    return DeltaPath(path, {}) if _is_delta(spark, path) else None


def in_partition(frame: DataFrame, partition: Mapping[str, str | None], path: str) -> DataFrame:
    for name, value in partition.items():
        if name not in frame.columns:
            raise InputError(
                f"{path} is inside a Delta table that has no column {name!r}. Name the table's own folder."
            )
        column, wanted = F.col(sql.identifier(name)), F.lit(value).try_cast(frame.schema[name].dataType)
        frame = frame.where(column.isNull() if value is None else column == wanted)
    return frame


def require_outside_tables(spark: SparkSession, files: Iterable[DataFile]) -> None:
    """Refuse Parquet files that belong to a Delta, Hudi or Iceberg table."""
    places = {file.path.rpartition("/")[0]: file for file in files}
    asked = {_above_partitions(place)[0]: file for place, file in places.items() if file.spark}
    for table, file in asked.items():
        if _is_delta(spark, table):
            raise _inside(file, "Delta", table)
    for file in (each for each in places.values() if not each.spark and not each.member):
        path = Path(file.path).resolve()
        for folder in path.parents:
            below = path.relative_to(folder).parts[:-1]
            if kind := _table_kind(folder, below):
                raise _inside(file, kind, str(folder))


def _table_kind(folder: Path, below: tuple[str, ...]) -> str | None:
    # With column mapping, Delta keeps its files in folders of two random characters.
    if (folder / "_delta_log").is_dir() and all(re.search(r"=|^\w\w$|^_", name) for name in below):
        return "Delta"
    if (folder / ".hoodie").is_dir():
        return "Hudi"
    return "Iceberg" if below[:1] == ("data",) and any(folder.glob("metadata/*.metadata.json")) else None


def _inside(file: DataFile, kind: str, table: str) -> InputError:
    way_out = "Name the table in portfolio.table."
    if kind == "Delta":
        way_out = "Name that folder, or one partition's, in portfolio.path, and leave out portfolio.format."
    return InputError(
        f"{file.name} belongs to the {kind} table at {table}. Read as plain Parquet, it would bring back "
        f"policies that were deleted or changed. {way_out}"
    )


def _above_partitions(path: str) -> tuple[str, dict[str, str | None]]:
    parts = path.split("/")
    depth = max((j + 1 for j, name in enumerate(parts) if "=" not in name), default=0)
    return "/".join(parts[:depth]), partitions.values_in(parts[depth:])


def _is_delta(spark: SparkSession, path: str) -> bool:
    try:
        delta_version(spark, sql.delta_path(path))
    except AnalysisException:
        return False
    return True
