"""List every file at a path. A local path is listed without Spark, whose listing hides some files."""

import glob
import json
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote, urlsplit

from mshap_spark.config import is_uri
from mshap_spark.errors import InputError
from mshap_spark.portfolio.files.data_files import GLOB, DataFile
from mshap_spark.spark.lazy import F, SparkSession, errors

_CLUTTER = re.compile(
    r"desktop\.ini|\.DS_Store|(eh)?thumbs\.db|Icon\r|\.directory|\.git\w*|\.keep|\._.*|~\$.*|\.~lock\..*"
    r"|_SUCCESS|.*\.crc|_(common_)?metadata|_(committed|started)_.*|.*_\$folder\$|.*:Zone\.Identifier"
    r"|__MACOSX|_temporary|\.spark-staging.*|\.ipynb_checkpoints|\.Trash.*|\$RECYCLE\.BIN",
    re.IGNORECASE,
)


def is_clutter(name: str) -> bool:
    """Whether a name is one that Windows, macOS, Office or Spark leaves behind in folders."""
    return _CLUTTER.fullmatch(name) is not None


def local_roots(path: str) -> list[Path]:
    """Return the local files and folders that a path or a glob pattern matches."""
    if is_uri(path):
        if not path.startswith("file:"):
            return []
        plain = re.sub(r"^file:(//(localhost)?(?=/))?", "", path)
        return local_roots(plain) or local_roots(unquote(plain))
    if os.path.exists(path):  # noqa: PTH110 - Path.exists raises in a folder that is closed to us.
        return [Path(path).absolute()]
    patterns = (each.replace("[^", "[!") for each in _alternatives(path))
    found = {match for each in patterns for match in glob.glob(each, include_hidden=True)}  # noqa: PTH207
    return [Path(match).absolute() for match in sorted(found) if not is_clutter(Path(match).name)]


def list_files(spark: SparkSession, path: str) -> list[DataFile]:
    roots = local_roots(path)
    # Spark lists a stream's output too, since the stream's log says which files count.
    if not roots or any((root / "_spark_metadata").is_dir() for root in roots):
        return _listed_by_spark(spark, path)
    try:
        return [file for root in roots for file in (_walk(root) if root.is_dir() else [local_file(root)])]
    except PermissionError as error:
        raise InputError(f"You may not read {error.filename}. Ask for access to it.") from None
    except OSError as error:
        raise InputError(f"{error.filename} is a link that leads nowhere. Mend or remove it.") from None


def _alternatives(pattern: str) -> list[str]:
    """Expand Hadoop's {a,b} into one pattern for each alternative."""
    if found := re.fullmatch(r"(.*)\{([^{}]*)\}(.*)", pattern):
        return [each for part in found[2].split(",") for each in _alternatives(found[1] + part + found[3])]
    return [pattern]


def _walk(folder: Path, above: tuple[str, ...] = (), seen: tuple[Path, ...] = ()) -> Iterator[DataFile]:
    if folder.resolve() in seen:  # A symlink to a folder above.
        return
    entries = sorted(folder.iterdir())
    leftovers = _not_committed(entries)
    for entry in entries:
        if is_clutter(entry.name) or entry.name in leftovers:
            continue
        if entry.is_dir():
            yield from _walk(entry, (*above, entry.name), (*seen, folder.resolve()))
        else:
            yield local_file(entry, above)


def local_file(path: Path, above: tuple[str, ...] = ()) -> DataFile:
    found = path.stat()
    return DataFile(str(path), (*above, path.name), found.st_size, found.st_mtime_ns // 1_000_000 * 1_000)


def _not_committed(entries: list[Path]) -> set[str]:
    """Name the leftovers of failed or overwritten Databricks writes, which marker files identify."""
    names = {entry.name for entry in entries}
    leftovers = set()
    for entry in entries:
        if entry.name.startswith("_committed_"):
            with suppress(ValueError, KeyError, TypeError):
                leftovers.update(json.loads(entry.read_bytes())["removed"])
        elif (write := entry.name.removeprefix("_started_")) != entry.name:
            is_whole = f"_committed_{write}" in names
            leftovers.update(name for name in names if f"-tid-{write}-" in name and not is_whole)
    return leftovers


def _listed_by_spark(spark: SparkSession, path: str) -> list[DataFile]:
    reader = spark.read.format("binaryFile").option("recursiveFileLookup", True)
    _require_none_hidden(spark, path)
    rows = reader.load(path).select("path", "length", F.unix_micros("modificationTime")).collect()
    files = [
        DataFile(uri, _below(uri, path), size, modified, spark=spark) for uri, size, modified in sorted(rows)
    ]
    return [file for file in files if not any(map(is_clutter, file.parts))]


def _below(uri: str, path: str) -> tuple[str, ...]:
    """Return the parts of a file's path that lie below the portfolio's path."""
    own, named = ([part for part in _uri_path(each).split("/") if part] for each in (uri, path))
    return tuple(own[len(named) :] or own[-1:])


def _uri_path(path: str) -> str:
    return urlsplit(re.sub("[?#]", "_", path)).path


def _require_none_hidden(spark: SparkSession, path: str) -> None:
    """Refuse data files whose names start with `_`.

    Spark never lists them. It does raise when a pattern matches nothing, so no error means that there is one.
    """
    if re.search(GLOB, path):
        return
    for folder in "", "*=*/":
        try:
            pattern = f"{path.rstrip('/')}/{folder}_*.{{csv,tsv,txt,dat,gz,zip,xlsx,parquet}}"
            spark.read.format("binaryFile").load(pattern).inputFiles()
        except errors.AnalysisException:
            continue
        raise InputError(
            f"{path} holds a data file whose name starts with '_', which Spark cannot read there. "
            "Rename it, or move it away if it holds no policies."
        )
