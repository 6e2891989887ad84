"""Read Parquet files from pandas, R or Spark as one frame, even if their column types differ."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from functools import reduce
from typing import NamedTuple

import pyarrow as pa
from pyspark.errors import PySparkException
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_type

from mshap_spark.errors import InputError
from mshap_spark.models.renaming import underscored
from mshap_spark.portfolio.columns import as_text
from mshap_spark.portfolio.files import footers
from mshap_spark.portfolio.files.data_files import ORIGIN, DataFile, from_driver, origin, require_small
from mshap_spark.portfolio.files.footers import Footer
from mshap_spark.portfolio.keys import column_key, column_keys
from mshap_spark.spark.batches import with_columns

_UNSIGNED = {8: pa.int16(), 16: pa.int32(), 32: pa.int64(), 64: pa.decimal128(20, 0)}
_MICROSECONDS = {"s": 1_000_000, "ms": 1_000, "us": 1}


class Stack(NamedTuple):
    frame: DataFrame  # c0, c1…, then ORIGIN.
    names: list[str]
    dtypes: dict[str, str]  # pandas dtypes, for the columns whose Spark type does not imply one.
    files: Sequence[DataFile] = ()

    def type_of(self, j: int) -> T.DataType:
        return self.frame.schema[column_key(j)].dataType


def unused_unsupported(spark: SparkSession, files: Sequence[DataFile], used: Collection[str]) -> list[str]:
    """Return the unused columns whose type Spark lacks. With these left out, Spark can read the rest."""
    reads_nanoseconds = _reads_nanoseconds(spark)
    found = {name for footer in _by_footer(files) if footer for name in footer.unsupported(reads_nanoseconds)}
    return sorted(name for name in found if {name, underscored(name)}.isdisjoint(used))


def lacking(files: Sequence[DataFile], name: str) -> list[DataFile]:
    """Return the files whose footer has no such column, in any letter case."""
    found = []
    for footer, own in _by_footer(files).items():
        if footer and name.lower() not in map(str.lower, footer.names):
            found += own
    return found


def read(spark: SparkSession, files: Sequence[DataFile], left_out: Collection[str]) -> Stack:
    reads_nanoseconds = _reads_nanoseconds(spark)
    stacks, for_driver = [], []
    way_out = ""
    for footer, own in _by_footer(files).items():
        obstacle = _obstacle(footer, left_out, reads_nanoseconds) if footer else None
        way_out = obstacle or way_out
        for_driver += [(file, footer) for file in own if footer and (obstacle or file.obstacle)]
        if plain := [file for file in own if not (obstacle or file.obstacle)]:
            stacks.append(_read_with_spark(spark, plain, footer, left_out))
    require_small([(file, _unpacked_size(file)) for file, _ in for_driver], way_out)
    stacks += [_read_on_driver(spark, file, footer, left_out) for file, footer in for_driver]
    return stacks[0] if len(stacks) == 1 else _union(stacks)


def _obstacle(footer: Footer, left_out: Collection[str], reads_nanoseconds: bool) -> str | None:
    """Return what the user must do before Spark can read files with this footer, if anything."""
    if footer.obstacle:
        return footer.obstacle
    unsupported = [name for name in footer.unsupported(reads_nanoseconds) if name not in left_out]
    return f"Save {unsupported[0]!r} in a plainer type" if unsupported else None


def _reads_nanoseconds(spark: SparkSession) -> bool:
    with suppress(PySparkException):  # Serverless hides most settings.
        return spark.conf.get("spark.sql.legacy.parquet.nanosAsLong") == "true"
    return False


def _by_footer(files: Sequence[DataFile]) -> dict[Footer | None, list[DataFile]]:
    """Group the files by footer.

    Fetching a remote footer loads the whole file, so the smallest remote file's footer stands for them all.
    """
    local = tuple(file for file in files if not file.is_remote)
    groups: dict[Footer | None, list[DataFile]] = {
        footer: [local[k] for k in positions] for footer, positions in footers.grouped(local).items()
    }
    if (remote := [file for file in files if file.is_remote]) and (spark := remote[0].spark):
        footer = footers.fetch_footer(spark, min(remote, key=lambda file: file.size))
        groups[footer] = groups.get(footer, []) + remote
    return groups


def _read_with_spark(
    spark: SparkSession, files: list[DataFile], footer: Footer | None, left_out: Collection[str]
) -> Stack:
    reader = spark.read
    kinds = dict(zip(footer.names, footer.types, strict=True)) if footer else {}
    if not kinds.keys().isdisjoint(left_out):
        fields = [
            T.StructField(name, _spark_type(kind)) for name, kind in kinds.items() if name not in left_out
        ]
        reader = reader.schema(T.StructType(fields))
    frame = reader.parquet(*(file.spark_path for file in files))
    names, types = frame.columns, [field.dataType for field in frame.schema]
    placed = frame.select("*", *origin(F.col("_metadata.row_index")))
    placed = placed.toDF(*column_keys(len(names)), *ORIGIN)
    times = {
        column_key(j): _as_time(F.col(column_key(j)), kinds[name])
        for j, name in enumerate(names)
        if name in kinds and pa.types.is_temporal(kinds[name]) and types[j] == T.LongType()
    }
    return Stack(with_columns(placed, times), names, _dtypes(footer), files)


def _spark_type(kind: pa.DataType) -> T.DataType:
    """Return the type that Spark would infer for a Parquet column."""
    if pa.types.is_duration(kind) or (pa.types.is_timestamp(kind) and kind.unit == "ns"):
        return T.LongType()
    if pa.types.is_struct(kind):
        return T.StructType(
            [T.StructField(each.name, _spark_type(footers.storage_type(each.type))) for each in kind]
        )
    if pa.types.is_map(kind):
        return T.MapType(_spark_type(kind.key_type), _spark_type(kind.item_type))
    if pa.types.is_nested(kind):
        return T.ArrayType(_spark_type(footers.storage_type(kind.value_type)))
    return T.IntegerType() if pa.types.is_null(kind) else from_arrow_type(_supported_type(kind), True)


def _as_time(count: Column, kind: pa.DataType) -> Column:
    """Turn an integer count back into a duration or a timestamp, or a model would take it for a number.

    Spark reads durations and nanosecond timestamps as such counts.
    """
    if kind.unit == "ns":
        micros = F.call_function("div", count - F.pmod(count, F.lit(1_000)), F.lit(1_000))
    else:
        micros = count * _MICROSECONDS[kind.unit]
    span = F.expr("INTERVAL '0 00:00:00.000001' DAY TO SECOND") * micros
    if pa.types.is_duration(kind):
        return span
    return F.timestamp_micros(micros) if kind.tz else F.expr("TIMESTAMP_NTZ '1970-01-01 00:00:00'") + span


def _unpacked_size(file: DataFile) -> int:
    with footers.opened(file) as parquet:
        return max(file.size, 8 * parquet.metadata.num_rows * parquet.metadata.num_columns)


def _read_on_driver(spark: SparkSession, file: DataFile, footer: Footer, left_out: Collection[str]) -> Stack:
    with footers.opened(file) as parquet:
        table = parquet.read()
    kept = [j for j, name in enumerate(table.column_names) if name not in left_out]
    columns = [_for_spark(table.column(j)) for j in kept]
    # Spark would put a naive timestamp in the session's time zone, so it is sent as an integer count.
    naive = {j: c.type for j, c in enumerate(columns) if pa.types.is_timestamp(c.type) and not c.type.tz}
    sent = [column.cast(pa.int64()) if j in naive else column for j, column in enumerate(columns)]
    frame = from_driver(spark, file, pa.table(sent, names=list(map(str, kept))))
    times = {column_key(j): _as_time(F.col(column_key(j)), kind) for j, kind in naive.items()}
    names = [table.column_names[j] for j in kept]
    return Stack(with_columns(frame, times), names, _dtypes(footer), [file])


def _for_spark(column: pa.ChunkedArray) -> pa.ChunkedArray:
    kind = footers.storage_type(column.type)
    if pa.types.is_nested(kind):  # No model reads one.
        return pa.chunked_array(
            [[None if each is None else str(each) for each in column.to_pylist()]], pa.string()
        )
    return column.cast(kind).cast(_supported_type(kind), safe=False)


def _supported_type(kind: pa.DataType) -> pa.DataType:
    """Return the nearest Arrow type that Spark supports."""
    if pa.types.is_unsigned_integer(kind):
        return _UNSIGNED[kind.bit_width]
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", kind.tz and "UTC")
    if pa.types.is_decimal(kind):
        return pa.decimal128(kind.precision, kind.scale) if kind.precision <= 38 else pa.float64()
    nearest = [
        (pa.types.is_float16, pa.float32()),
        (pa.types.is_duration, pa.duration("us")),
        (pa.types.is_date, pa.date32()),
        (pa.types.is_time, pa.string()),
        (pa.types.is_large_string, pa.string()),
        (pa.types.is_string_view, pa.string()),
        (pa.types.is_large_binary, pa.binary()),
        (pa.types.is_binary_view, pa.binary()),
        (pa.types.is_fixed_size_binary, pa.binary()),
    ]
    return next((plain for fits, plain in nearest if fits(kind)), kind)


def _dtypes(footer: Footer | None) -> dict[str, str]:
    if footer is None:
        return {}
    return {name: dtype for name, dtype in zip(footer.names, footer.dtypes, strict=True) if dtype}


def _union(stacks: list[Stack]) -> Stack:
    """Union the frames by column name, casting each column to a type that holds every file's values."""
    names = list(stacks[0].names)
    for stack in stacks[1:]:
        names += [name for name in stack.names if _position(names, name) is None]
    selections: list[list[Column]] = [[] for _ in stacks]
    dtypes = {}
    for j, name in enumerate(names):
        places = [_position(stack.names, name) for stack in stacks]
        having = [(stack, at) for stack, at in zip(stacks, places, strict=True) if at is not None]
        kind, dtype = _common_type(name, having)
        if dtype is not None:
            dtypes[name] = dtype
        for selection, stack, at in zip(selections, stacks, places, strict=True):
            selection.append(_cast(stack, at, kind).alias(column_key(j)))
    frames = [stack.frame.select(*own, *ORIGIN) for stack, own in zip(stacks, selections, strict=True)]
    return Stack(reduce(lambda one, other: one.union(other), frames), names, dtypes)


def _position(names: list[str], name: str) -> int | None:
    """Find a column by name. Like Spark, fall back on ignoring letter case."""
    if name in names:
        return names.index(name)
    return next((j for j, each in enumerate(names) if each.lower() == name.lower()), None)


def _common_type(name: str, having: list[tuple[Stack, int]]) -> tuple[T.DataType, str | None]:
    """Return the Spark type that fits a column in every file, and its dtype if the type does not imply it."""
    if len({stack.type_of(at) for stack, at in having}) > 1:  # pandas saves an empty column as doubles.
        having = [pair for pair in having if not _is_blank(*pair)] or having[:1]
    kinds = {stack.type_of(at) for stack, at in having}
    dtypes = {stack.dtypes.get(stack.names[at]) for stack, at in having}
    if len(dtypes) > 1 and any(str(each).startswith("period") for each in dtypes):
        raise InputError(f"The column {name!r} holds periods in some files only. Save it alike in all.")
    if len(kinds) == 1:
        return kinds.pop(), dtypes.pop() if len(dtypes) == 1 else None
    if all(isinstance(kind, T.IntegralType | T.BooleanType) for kind in kinds):
        return T.LongType(), None
    if all(isinstance(kind, T.IntegralType | T.DecimalType) for kind in kinds):
        return T.DecimalType(38, max(getattr(kind, "scale", 0) for kind in kinds)), None
    if all(isinstance(kind, T.NumericType | T.BooleanType) for kind in kinds):
        return T.DoubleType(), None
    if kinds <= {T.DateType(), T.TimestampNTZType(), T.TimestampType()}:
        return T.TimestampType() if T.TimestampType() in kinds else T.TimestampNTZType(), None
    return T.StringType(), ""  # As in a CSV, the model decides what the text is.


def _is_blank(stack: Stack, at: int) -> bool:
    if stack.type_of(at) == T.NullType():
        return True
    return all(not file.is_remote and footers.is_blank(file, stack.names[at]) for file in stack.files)


def _cast(stack: Stack, at: int | None, kind: T.DataType) -> Column:
    if at is None or (stack.type_of(at) != kind and _is_blank(stack, at)):
        return F.lit(None).cast(kind)
    column = F.col(column_key(at))
    return as_text(column, stack.type_of(at)) if kind == T.StringType() else column.cast(kind)
