"""One file of a portfolio: its format, its compression, and whether Spark or the driver must read it."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import IO, Any, Literal
from urllib.parse import quote

import pyarrow as pa

from mshap_spark.errors import InputError, first_line
from mshap_spark.portfolio.keys import column_keys
from mshap_spark.spark.batches import frame_of
from mshap_spark.spark.lazy import Column, DataFrame, F, SparkSession
from mshap_spark.text.cells import wide_encoding

Kind = Literal["parquet", "csv", "workbook", "zip", "other"]

MOST_DRIVER_BYTES = 100_000_000  # Unpacked. A Spark Connect message holds 128 MiB.
OLD_OFFICE = b"\xd0\xcf\x11\xe0"  # The start of an .xls, and of any workbook with a password.
GLOB = r"[*?\[\]{}\\]"
# Columns that say where a row came from: its file's URI, size and time, and its position in the file.
FILE, SIZE, MODIFIED, ORDER = ORIGIN = "__mshap_file", "__mshap_size", "__mshap_modified", "__mshap_order"

_COMPRESSIONS: dict[str, tuple[bytes, Callable[[Any], Any]]] = {
    ".gz": (b"\x1f\x8b", gzip.open),
    ".bz2": (b"BZh91AY", bz2.open),
    ".xz": (b"\xfd7zXZ", lzma.open),
    ".zst": (b"\x28\xb5\x2f\xfd", lambda stream: pa.CompressedInputStream(stream, "zstd")),
}
_SPARK_COMPRESSIONS = ".gz", ".bz2"
_SUFFIXES: dict[Kind, str] = {
    "parquet": "parquet parq pq",
    "csv": "csv tsv tab psv txt dat",
    "workbook": "xlsx xlsm",
    "zip": "zip",
    "other": "json jsonl ndjson xml html htm md rst yml yaml toml ini cfg log py ipynb r sql sas sh pdf png "
    "jpg docx pptx xls xlsb ods orc avro feather arrow pkl rds sas7bdat db tar tgz bak old tmp part md5",
}
_KINDS = {f".{suffix}": kind for kind, suffixes in _SUFFIXES.items() for suffix in suffixes.split()}
_DAMAGE_ERRORS = EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException


@dataclass(frozen=True)
class DataFile:
    path: str
    parts: tuple[str, ...]  # The folders below the portfolio's, then the name.
    size: int
    modified: int  # Microseconds.
    member: str | None = None  # Its name in the zip archive at `path`.
    spark: SparkSession | None = field(default=None, compare=False)  # Set if only Spark can reach the file.

    @property
    def name(self) -> str:
        return "/".join(self.parts)

    @property
    def suffix(self) -> str:
        """The extension, ignoring that of any compression: `.csv` for book.csv.gz."""
        name = Path(self.parts[-1].lower())
        return (name.with_suffix("") if name.suffix in _COMPRESSIONS else name).suffix

    @property
    def is_remote(self) -> bool:
        return self.spark is not None and self.member is None

    @property
    def spark_path(self) -> str:
        """The path with its glob characters escaped, so that Spark does not take it for a pattern."""
        return re.sub(GLOB, r"\\\g<0>", self.path)

    @cached_property
    def kind(self) -> Kind | None:
        """The format, from the first bytes. A remote or empty file goes by its extension: None if unknown."""
        named = _KINDS.get(self.suffix)
        if self.is_remote or not self.size:
            return named
        start = self.head(512)
        if start.startswith(b"PAR1"):
            return named if named == "other" else "parquet"
        if start.startswith(b"PK\x03\x04"):
            return self._zipped_kind()
        is_binary = re.search("[\x01-\x08]", start.decode(wide_encoding(start) or "latin-1", "replace"))
        if start.startswith(OLD_OFFICE) or (is_binary and named != "csv"):
            return "parquet" if named == "parquet" else "other"
        return "other" if named == "other" else "csv"

    @cached_property
    def compression(self) -> str | None:
        """The compression, as an extension such as `.gz`, or None."""
        if self.is_remote:
            return next((each for each in _COMPRESSIONS if self.path.lower().endswith(each)), None)
        with self._open_raw() as stream:
            start = stream.read(8)
        start = re.sub(rb"^BZh\d", b"BZh9", start)  # The digit is the block size.
        return next((each for each, (magic, _) in _COMPRESSIONS.items() if start.startswith(magic)), None)

    @property
    def obstacle(self) -> str | None:
        """What the user must do before Spark can open the file. None if Spark can already."""
        name = self.parts[-1]
        if self.kind == "workbook":
            return "Save it as CSV"
        if self.member or (self.compression and self.compression not in _SPARK_COMPRESSIONS):
            return "Unpack it"
        if self.kind == "parquet":
            if self.compression and not self.is_remote:
                return "Unpack it"
        elif self.compression != next((each for each in _COMPRESSIONS if name.endswith(each)), None):
            return f"End its name with {self.compression or '.csv'}"
        if name.startswith(("_", ".")):
            return f"Drop the {name[0]!r} from the start of its name"
        # Hadoop takes what is before a colon for a scheme.
        if not self.is_remote and ":" in (self.path[2:] if re.search(GLOB, self.path) else name):
            return "Drop the colon from its path"
        return None

    def head(self, size: int) -> bytes:
        with self.opened() as stream:
            return stream.read(size)

    def tail(self, spark: SparkSession, size: int) -> bytes:
        """Fetch the last `size` bytes through Spark. One task holds the whole file in memory."""
        whole = spark.read.format("binaryFile").load(self.spark_path)
        start = F.greatest(F.length("content") - size + 1, F.lit(1))
        return bytes(whole.select(F.substr("content", start)).collect()[0][0])

    def content(self) -> bytes:
        data = self.head(MOST_DRIVER_BYTES + 1)
        require_small([(self, len(data))])
        return data

    @contextmanager
    def opened(self) -> Iterator[IO[bytes]]:
        with self._open_raw() as stream:
            yield _COMPRESSIONS[self.compression][1](stream) if self.compression else stream

    def members(self) -> list["DataFile"]:
        """List the files in this zip archive."""
        with self._open_raw() as stream, zipfile.ZipFile(stream) as archive:
            found = [each for each in archive.infolist() if not each.is_dir()]
        if any(each.flag_bits & 1 for each in found):
            raise InputError(f"{self.name} has a password. Unpack it, and name the file or folder.")
        if any(each.compress_type not in (0, 8, 12, 14) for each in found):  # Windows' Deflate64, mostly.
            raise InputError(f"{self.name} is packed by a method that cannot be read here. Unpack it.")
        return [
            DataFile(
                self.path,
                (*self.parts, *re.split(r"[/\\]", each.filename)),
                each.file_size,
                self.modified,
                each.filename,
                self.spark,
            )
            for each in found
        ]

    def _zipped_kind(self) -> Kind:
        with self.opened() as stream, zipfile.ZipFile(stream) as archive:
            names = set(archive.namelist())
        if "xl/workbook.xml" in names:
            return "workbook"
        return "other" if self.member or names & {"[Content_Types].xml", "mimetype"} else "zip"

    @contextmanager
    def _open_raw(self) -> Iterator[IO[bytes]]:
        try:
            with ExitStack() as stack:
                stream: IO[bytes] = stack.enter_context(
                    self._fetch(self.spark) if self.spark else Path(self.path).open("rb")  # noqa: SIM115
                )
                if self.member:
                    archive = stack.enter_context(zipfile.ZipFile(stream))
                    stream = stack.enter_context(archive.open(self.member))
                yield stream
        except PermissionError:
            raise InputError(f"You may not read {self.path}. Ask for access, or close it in Excel.") from None
        except _DAMAGE_ERRORS as error:
            raise damaged(self.name, first_line(error, 120)) from None

    def _fetch(self, spark: SparkSession) -> IO[bytes]:
        if self.is_remote and self.size > MOST_DRIVER_BYTES:
            raise _too_large(self, "Unpack it, or save it as CSV")
        return io.BytesIO(self.tail(spark, 2**31 - 1))


def damaged(name: str, detail: str = "") -> InputError:
    found = f" ({detail.rstrip('.')})" if detail else ""
    return InputError(f"{name} is damaged or cut short{found}. Copy or export it again.")


def require_small(sizes: Sequence[tuple[DataFile, int]], way_out: str = "") -> None:
    """Refuse files whose unpacked sizes add up to more than the driver should hold."""
    if sum(size for _, size in sizes) > MOST_DRIVER_BYTES:
        largest, _ = max(sizes, key=lambda pair: pair[1])
        raise _too_large(largest, largest.obstacle or way_out)


def _too_large(file: DataFile, way_out: str) -> InputError:
    return InputError(
        f"Spark cannot open {file.name} itself, and such files may hold {MOST_DRIVER_BYTES / 1e6:,.0f} MB "
        f"of data in all, which this book exceeds. {way_out}."
    )


def origin(order: Column) -> list[Column]:
    """Return the ORIGIN columns for rows that Spark reads itself."""
    modified = F.unix_micros("_metadata.file_modification_time")
    found = F.col("_metadata.file_path"), F.col("_metadata.file_size"), modified, order
    return [column.alias(name) for column, name in zip(found, ORIGIN, strict=True)]


def from_driver(spark: SparkSession, file: DataFile, table: pa.Table) -> DataFrame:
    """Turn a table that the driver read into a frame of c0, c1… and the ORIGIN columns."""
    names = column_keys(table.num_columns)
    numbered = table.rename_columns(names).append_column(ORDER, pa.array(range(len(table)), pa.int64()))
    uri = quote(f"{file.path}/{file.member}" if file.member else file.path, safe="/:=")
    # Without the shuffle, Spark would work out every later step on the driver, while it plans.
    frame = frame_of(spark, numbered).repartition(len(table) // 100_000 + 1, ORDER)
    values = F.lit(uri), F.lit(file.size).cast("long"), F.lit(file.modified).cast("long")
    return frame.select(
        *names, *(each.alias(name) for each, name in zip(values, ORIGIN, strict=False)), ORDER
    )
