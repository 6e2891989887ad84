"""Quote text, values and names for SQL statements, so that a user's text is never run as SQL."""

import re
from collections.abc import Iterable
from datetime import date, datetime
from numbers import Integral, Real

from mshap_spark.errors import InputError
from mshap_spark.spark.lazy import SparkSession

_NAME_PART = r"`(?:[^`]|``)+`|[^.`]+"


def literal(text: str) -> str:
    """Return a string literal, in hex: Spark would expand `${x}` even inside quotes."""
    return f"CAST(X'{text.encode().hex()}' AS STRING)"


def value_literal(value: object) -> str:
    """Return the literal for text, a number, a boolean, a day or None."""
    if value is None:
        return "NULL"
    if isinstance(value, str):
        return literal(value)
    kinds = {bool: "BOOLEAN", Integral: "BIGINT", Real: "DOUBLE", datetime: "TIMESTAMP", date: "DATE"}
    for kind, name in kinds.items():
        if isinstance(value, kind):
            return f"CAST({literal(str(value))} AS {name})"
    raise InputError(f"A query's parameter is text, a number, a boolean or a day, not {value!r:.60}.")


def comment(text: str) -> str:
    """Quote our own text for a COMMENT clause, which takes no expression. Unsafe for a user's text."""
    return "'" + text.replace("\\", "\\\\").replace("'", "\\'") + "'"


def is_in(column: str, texts: Iterable[str]) -> str:
    return f"{column} IN ({', '.join(map(literal, texts))})"


def identifier(name: str) -> str:
    """Quote one part of a name, or a path."""
    if "${" in name:
        raise InputError(f"{name!r} holds '${{', which Spark reads as a variable. Use another name.")
    return "`" + name.replace("`", "``") + "`"


def dotted(name: str) -> str:
    """Quote each part of `catalog.schema.table`. A part may already be in backticks."""
    if not re.fullmatch(rf"(?:{_NAME_PART})(?:\.(?:{_NAME_PART})){{0,2}}", name):
        raise InputError(f"{name!r} is not a name of the form catalog.schema.table.")
    parts = re.findall(_NAME_PART, name)
    return ".".join(identifier(p[1:-1].replace("``", "`") if p.startswith("`") else p) for p in parts)


def delta_path(path: str) -> str:
    """Name the Delta table at a path."""
    return f"delta.{identifier(path)}"


def delta_version(spark: SparkSession, sql_name: str) -> int:
    return int(spark.sql(f"DESCRIBE HISTORY {sql_name} LIMIT 1").collect()[0]["version"])
