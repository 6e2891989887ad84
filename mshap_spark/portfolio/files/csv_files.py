"""Work out how CSV files and workbooks were saved, and refuse malformed ones.

Every value is read as text, so that `007` and `None` survive.
"""

import csv
import io
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import astuple, dataclass
from itertools import islice
from urllib.parse import unquote

from mshap_spark.config import PortfolioConfig
from mshap_spark.errors import InputError, listing
from mshap_spark.models.features import Feature
from mshap_spark.models.renaming import underscored
from mshap_spark.portfolio.files import csv_columns, csv_rows, workbooks
from mshap_spark.portfolio.files.data_files import FILE, OLD_OFFICE, DataFile
from mshap_spark.portfolio.files.dialect import MOST_TITLE_ROWS, Dialect, sniff
from mshap_spark.portfolio.keys import column_key
from mshap_spark.portfolio.numbers import decimal_evidence, decimal_mark, number_lists, trimmed
from mshap_spark.spark.lazy import Column, DataFrame, F, SparkSession
from mshap_spark.text.cells import wide_encoding

_HEAD_LINES, _HEAD_BYTES = 3 * MOST_TITLE_ROWS, 1_000_000
NO_MARK = "·"  # A neutral decimal mark, so that a workbook's numeric cells are no evidence for . or ,
FAULTS = {
    "swallowed": "has a value that runs over other rows, so a quote before it is not closed: {}. "
    "Remove or close it.",
    "broken": "has a row with more or fewer values than its header: {}. "
    "Quote any value that holds the separator, and end every line alike.",
    "title": "has a title among its policies: {}. Drop it.",
}


@dataclass(frozen=True)
class WantedColumns:
    """The columns that the models and the config name."""

    needed: Collection[str] = ()
    numbers: Collection[str] = ()  # The needed columns that are read as numbers.
    watched: Collection[str] = ()  # Named by the user's expectations, or as protected.

    def __or__(self, other: "WantedColumns") -> "WantedColumns":
        return WantedColumns(*([*a, *b] for a, b in zip(astuple(self), astuple(other), strict=True)))

    def with_features(self, inputs: Iterable[Feature]) -> "WantedColumns":
        """Put the columns that some models read before these."""
        read = [each for each in inputs if not each.is_exposure]
        numbers = [each.column for each in read if not (each.levels or each.is_time)]
        return WantedColumns([each.column for each in read], numbers) | self


def inspect(
    spark: SparkSession, files: Sequence[DataFile], name: str, section: PortfolioConfig, wanted: WantedColumns
) -> Dialect:
    """Return the files' dialect. Raise InputError for a file that would be misread."""
    csv_rows.require_driver_can_hold(files)
    dialect = _sniff_files(spark, files, name, section, [*wanted.needed, *wanted.watched])
    needed, numbers = (wanted_names(dialect.names, each) for each in (wanted.needed, wanted.numbers))
    rows = csv_rows.raw_rows(spark, files, dialect, NO_MARK)
    examples = _check_rows(
        rows, dialect, [F.col(column_key(dialect.names.index(each))) for each in numbers], name
    )
    dialect.decimal = section.decimal or decimal_mark(examples, dialect.separator, name)
    if numbers or section.id in needed:
        rows = csv_rows.raw_rows(spark, files, dialect) if dialect.sheets else rows
        csv_columns.inspect_columns(csv_rows.policies(rows, dialect), dialect, section, needed, numbers, name)
    return dialect


def wanted_names(names: Sequence[str], wanted: Collection[str]) -> list[str]:
    """Return the names that are wanted, either as written or as LightGBM spells them."""
    return [name for name in names if not {name, underscored(name)}.isdisjoint(wanted)]


def _sniff_files(
    spark: SparkSession, files: Sequence[DataFile], name: str, section: PortfolioConfig, wanted: list[str]
) -> Dialect:
    sheets = {f.name: workbooks.choose_sheet(f, wanted, section.sheet) for f in files if f.kind == "workbook"}
    if texts := [file for file in files if file.kind != "workbook"]:
        head = _head(spark, max(texts, key=lambda file: file.size), name)
        encoding = wide_encoding(head) or section.encoding or _narrow_encoding(spark, texts, name)
        dialect = sniff(head.decode(encoding, "replace"), wanted, name, encoding)
        dialect.encoding_is_guess = encoding == "cp1252" and not section.encoding
    else:
        dialect = sniff(sheet_head(files[0], sheets[files[0].name]), wanted, name, "utf-8", "\t")
    dialect.sheets = sheets
    return dialect


def _head(spark: SparkSession, file: DataFile, name: str) -> bytes:
    if file.obstacle or not file.is_remote:
        return b"\n".join(file.head(_HEAD_BYTES).split(b"\n")[:_HEAD_LINES])
    head = _first_lines(spark.read.text(file.spark_path))
    if head.startswith((b"PK\x03\x04", OLD_OFFICE, b"PAR1")):
        raise InputError(f"{name} is a workbook, an archive or Parquet, not a CSV. Correct its name.")
    # In UTF-16, a byte of č would pass for a carriage return.
    return _first_lines(spark.read.text(file.spark_path, lineSep="\n")) if wide_encoding(head) else head


def _first_lines(lines: DataFrame) -> bytes:
    first = lines.where(F.col("_metadata.file_block_start") == 0).limit(_HEAD_LINES)
    return b"\n".join(bytes(row[0]) for row in first.select(F.col("value").cast("binary")).collect())


def sheet_head(file: DataFile, sheet: str) -> str:
    rows = list(islice(workbooks.rows(file, sheet, "."), _HEAD_LINES))
    text = io.StringIO()
    width = max(map(len, rows), default=0)
    csv.writer(text, delimiter="\t").writerows(row + [""] * (width - len(row)) for row in rows)
    return text.getvalue()


def _narrow_encoding(spark: SparkSession, files: Sequence[DataFile], name: str) -> str:
    """Choose UTF-8 or cp1252. Every line is read, since the first accent may be a million rows down."""
    found = [accents(file.content()) for file in files if file.obstacle]
    if paths := [file.spark_path for file in files if not file.obstacle]:
        is_valid = F.is_valid_utf8("value")
        is_accented = is_valid & (F.octet_length("value") > F.length("value"))
        sums = F.min(F.when(~is_valid, F.make_valid_utf8("value"))), F.count_if(is_accented) > 0
        found += [(row[0], row[1]) for row in spark.read.text(paths).agg(*sums).collect()]
    return encoding_from(found, name)


def encoding_from(found: Sequence[tuple[str | None, bool]], name: str) -> str:
    """Choose from each file's `accents`."""
    invalid = next((line for line, _ in found if line), None)
    if invalid and any(is_accented for _, is_accented in found):
        raise InputError(
            f"{name} is partly UTF-8 and partly not, as in {invalid!r:.80}. Save all of it as CSV UTF-8."
        )
    return "cp1252" if invalid else "utf-8"


def accents(content: bytes) -> tuple[str | None, bool]:
    """Return the first line that is not UTF-8, if any, and whether any line has a valid UTF-8 accent."""
    with suppress(UnicodeDecodeError):
        return None, not content.decode().isascii()
    lines = [line.decode(errors="replace") for line in content.splitlines() if not line.isascii()]
    return next(line for line in lines if "\ufffd" in line), any("\ufffd" not in line for line in lines)


def _check_rows(rows: DataFrame, dialect: Dialect, numbers: list[Column], name: str) -> dict[str, str | None]:
    """Refuse malformed rows, and return examples for `decimal_mark`. It takes one pass."""
    # Added as columns, or Spark would compute each again at every use.
    rows = rows.withColumns({"signature": csv_rows.signature(dialect)} | number_lists(numbers))
    found = _fault_columns(dialect) | decimal_evidence()
    is_policy = ~F.col("signature").isin("", dialect.header, *dialect.titles)
    files = rows.groupBy(FILE).agg(
        (F.bool_or(is_policy) & ~F.bool_or(F.col("signature") == dialect.header)).alias("headless"),
        *(F.min(F.when(is_policy, column)).alias(f"e{j}") for j, column in enumerate(found.values())),
    )
    headless, *values = files.agg(
        F.min(F.when(F.col("headless"), F.col(FILE))), *(F.min(f"e{j}") for j in range(len(found)))
    ).collect()[0]
    if headless:
        raise InputError(
            f"{unquote(headless.rpartition('/')[2])} lacks the header that {name} starts with: "
            f"{listing(dialect.names)}. Give every file the same columns, in the same order and encoding, "
            "or move it away if it holds no policies."
        )
    examples = dict(zip(found, values, strict=True))
    for kind, fault in FAULTS.items():
        if examples[kind]:
            raise InputError(f"{name} {fault.format(repr(examples[kind].strip()[:100]))}")
    return examples


def _fault_columns(dialect: Dialect) -> dict[str, Column]:
    """Return a column for each of FAULTS: the text that shows the fault, or null in a sound row."""
    cells = [F.nullif(trimmed(F.col(name)), F.lit("")) for name in csv_rows.positions(dialect)]
    row, width = F.concat_ws(dialect.separator, *cells), len(cells)
    n_filled = F.array_size(F.array_compact(F.array(*cells)))

    def swallowed(cell: Column) -> Column:
        n_separators = F.length(cell) - F.length(F.translate(cell, dialect.separator, ""))
        return F.when(
            (cell.contains("\n") | cell.contains("\r")) & (n_separators >= width - 1),
            F.left(cell, F.lit(100)),
        )

    return {
        "swallowed": F.coalesce(*map(swallowed, cells)),
        "broken": F.col(csv_rows.BROKEN),
        "title": F.when(F.lit(width > 2) & (n_filled == 1) & row.rlike(r"\p{L}.* "), row),
    }
