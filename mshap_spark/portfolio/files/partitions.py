"""Read partition columns from folder names such as year=2025.

A file outside such a folder keeps the values in its own column.
"""

import re
from collections.abc import Iterable, Sequence
from urllib.parse import unquote

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from mshap_spark.portfolio.files.data_files import FILE, DataFile
from mshap_spark.portfolio.keys import column_key

_NULL = "__HIVE_DEFAULT_PARTITION__"
_TYPES = {  # The first that fits every value is used. 01 fits none, since it is not the level 1.
    "int": r"0|-?[1-9]\d{0,8}",
    "bigint": r"0|-?[1-9]\d{0,17}",
    "double": r"-?(0|[1-9]\d{0,14})(\.\d+)?([eE][+-]?\d+)?",
    "date": r"\d{4}-(0[1-9]|1[0-2])-[0-3]\d",
}


def values_in(folders: Iterable[str]) -> dict[str, str | None]:
    pairs = (folder.split("=", 1) for folder in folders if "=" in folder[1:])
    return {unquote(key): None if value in (_NULL, "") else unquote(value) for key, value in pairs}


def with_partitions(
    frame: DataFrame, names: Sequence[str], files: Sequence[DataFile]
) -> tuple[DataFrame, list[str]]:
    """Add the partition columns to a frame of c0, c1…. Return it with the names of all its columns."""
    folders = {folder for file in files for folder in file.parts[:-1] if "=" in folder[1:]}
    keys = dict.fromkeys(f.split("=")[0] for file in files for f in file.parts[:-1] if f in folders)
    named = list(names)
    for key in keys:
        name = unquote(key)
        texts = [f.split("=", 1)[1] for f in folders if f.startswith(f"{key}=")]
        own = next((column_key(j) for j, each in enumerate(names) if each.lower() == name.lower()), None)
        if own:
            typed = _value(key).try_cast(frame.schema[own].dataType)
            frame = frame.withColumn(own, F.coalesce(typed, F.col(own)))
        else:
            frame = frame.withColumn(column_key(len(named)), _value(key).try_cast(_type(texts)))
            named.append(name)
    return frame, named


def _type(texts: Sequence[str]) -> str:
    known = [text for text in texts if text not in (_NULL, "")]
    fitting = (kind for kind, form in _TYPES.items() if known and all(re.fullmatch(form, t) for t in known))
    return next(fitting, "string")


def _value(key: str) -> Column:
    """Extract a partition's value from the file's path. It is escaped twice: by the writer and as a URI."""
    text = F.regexp_extract(_unescaped(F.col(FILE)), rf".*/{re.escape(key)}=([^/]*)/", 1)
    return F.nullif(_unescaped(F.regexp_replace(text, f"^{_NULL}$", "")), F.lit(""))


def _unescaped(text: Column) -> Column:
    """URL-decode text, but keep a `+`, and any `%` that starts no escape."""
    safe = F.regexp_replace(text, "%(?![0-9A-Fa-f]{2})", "%25")
    return F.url_decode(F.replace(safe, F.lit("+"), F.lit("%2B")))
