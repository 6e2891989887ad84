"""Read CSV files and workbooks into a frame of text. The driver reads the files that Spark cannot open."""

import codecs
import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache, reduce
from itertools import islice

import pyarrow as pa

from mshap_spark.errors import InputError
from mshap_spark.portfolio.files import workbooks
from mshap_spark.portfolio.files.data_files import ORIGIN, DataFile, from_driver, origin, require_small
from mshap_spark.portfolio.files.dialect import IGNORED, Dialect
from mshap_spark.portfolio.keys import column_keys
from mshap_spark.spark.lazy import Column, DataFrame, F, SparkSession

BROKEN = "broken"

_SPARK_ENCODINGS = {"utf-8": "UTF-8", "utf-16-le": "UTF-16LE", "utf-16-be": "UTF-16BE"}
_BATCH_ROWS = 20_000


def require_driver_can_hold(files: Sequence[DataFile]) -> None:
    require_small([(file, _unpacked_size(file)) for file in files if file.obstacle])


def raw_rows(
    spark: SparkSession, files: Sequence[DataFile], dialect: Dialect, sheet_mark: str | None = None
) -> DataFrame:
    """Return every row, the header included, as the columns c0, c1…, BROKEN and ORIGIN.

    BROKEN holds the text of a row with the wrong number of values. A workbook's numeric cells are written
    with `sheet_mark` as their decimal mark, or else with the dialect's.
    """
    plain = [file for file in files if not file.obstacle]
    frames = [_read_with_spark(spark, plain, dialect)] if plain else []
    for file in (each for each in files if each.obstacle):
        table = table_of(file, dialect, sheet_mark)
        frames.append(from_driver(spark, file, table).toDF(*positions(dialect), BROKEN, *ORIGIN))
    return reduce(lambda one, other: one.union(other), frames)


def table_of(file: DataFile, dialect: Dialect, sheet_mark: str | None = None) -> pa.Table:
    """Read one file on the driver. The last column is BROKEN."""
    width = len(dialect.names)
    if file.kind != "workbook":
        return _parse_csv(file, dialect.encoding, dialect.separator, dialect.is_padded, width)
    rows = workbooks.rows(file, dialect.sheets[file.name], sheet_mark or dialect.decimal)
    return _table((_padded(row, width) for row in rows), width, "\t")


def policies(rows: DataFrame, dialect: Dialect) -> DataFrame:
    """Drop the titles, the header, the empty rows and the totals."""
    rows = rows.where(~signature(dialect).isin("", dialect.header, *dialect.titles))
    if dialect.totals:
        totals = ["\0".join(cell or "" for cell in row) for row in dialect.totals]
        joined = F.concat_ws("\0", *(F.coalesce(name, F.lit("")) for name in positions(dialect)))
        rows = rows.where(~joined.isin(totals))
    return rows.drop(BROKEN)


def signature(dialect: Dialect) -> Column:
    """The Spark version of `signature` in dialect.py."""
    return F.lower(F.translate(F.concat_ws("", *positions(dialect)), IGNORED, ""))


def positions(dialect: Dialect) -> list[str]:
    return column_keys(len(dialect.names))


def _unpacked_size(file: DataFile) -> int:
    return workbooks.unpacked_size(file) if file.kind == "workbook" else len(file.content())


def _read_with_spark(spark: SparkSession, files: Sequence[DataFile], dialect: Dialect) -> DataFrame:
    names = positions(dialect)
    schema = ", ".join(f"{name} string" for name in [*names, BROKEN])
    reader = spark.read.schema(schema).options(columnPruning=False, columnNameOfCorruptRecord=BROKEN)
    rows = reader.csv(
        [file.spark_path for file in files],
        sep=dialect.separator,
        encoding=_SPARK_ENCODINGS.get(dialect.encoding, "ISO-8859-1"),
        escape='"',
        multiLine=True,
        ignoreLeadingWhiteSpace=dialect.is_padded,
    )
    cells = [_decode_code_page(F.col(name), dialect.encoding) for name in names]
    # With mixed line endings, Spark uses the first kind it meets, and leaves stray carriage returns.
    cells[-1] = F.nullif(F.regexp_replace(cells[-1], r"\r\z", ""), F.lit(""))
    named = (cell.alias(name) for cell, name in zip(cells, names, strict=True))
    return rows.select(*named, BROKEN, *origin(F.monotonically_increasing_id()))  # One task reads a file.


def _decode_code_page(column: Column, encoding: str) -> Column:
    """Decode a column that was read as Latin-1, which keeps every byte. Spark has no Windows code pages."""
    if encoding in _SPARK_ENCODINGS:
        return column
    pairs = {chr(byte): bytes([byte]).decode(encoding, "replace") for byte in range(128, 256)}
    changed = {latin: own for latin, own in pairs.items() if latin != own}
    return F.translate(column, "".join(changed), "".join(changed.values()))


@lru_cache(maxsize=12)  # A run reads each file several times.
def _parse_csv(file: DataFile, encoding: str, separator: str, is_padded: bool, width: int) -> pa.Table:
    content = io.BytesIO(file.content().removeprefix(codecs.BOM_UTF8))
    lines = io.TextIOWrapper(content, encoding, "replace", newline="")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=is_padded)
    try:
        return _table(reader, width, separator)
    except csv.Error:
        raise InputError(
            f"{file.name} has an unclosed quote before line {reader.line_num:,}. Remove or close it."
        ) from None


def _padded(row: list[str], width: int) -> list[str]:
    """Cut or pad a row to `width`. In a sheet, a note beside the table is harmless: it shifts no value."""
    return row[:width] + [""] * (width - len(row))


def _table(rows: Iterable[list[str]], width: int, separator: str) -> pa.Table:
    def fitted(row: list[str]) -> list[str | None]:
        broken = separator.join(row) if len(row) != width else None
        return [*(cell or None for cell in _padded(row, width)), broken]

    schema = pa.schema([(str(j), pa.string()) for j in range(width + 1)])
    batches = (
        pa.record_batch(list(zip(*map(fitted, batch), strict=True)), schema) for batch in _batched(rows)
    )
    return pa.Table.from_batches(batches, schema)


def _batched(rows: Iterable[list[str]]) -> Iterator[list[list[str]]]:
    filled = filter(None, rows)
    while batch := list(islice(filled, _BATCH_ROWS)):
        yield batch
