"""Read the columns under portfolio.keep. Each is carried as text, and has a type for the views."""

from collections.abc import Sequence

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql.types import DoubleType

from mshap_spark.portfolio.columns import Columns, as_text
from mshap_spark.portfolio.numbers import trimmed

_TYPES = {"int": "bigint", "float": "double", "bool": "boolean", "datetime": "timestamp_ntz", "date": "date"}
# Digits that a number would not keep: a code with a leading zero, or a long one.
_CODE = r"^0\d|\d{16}$"


def kept_types(columns: Columns, names: Sequence[str]) -> list[str]:
    """Return each column's SQL type. A CSV states none, so a pass finds its columns of numbers."""
    for name in names:
        columns.text(name)  # It refuses a list or a struct.
    if columns.decimal is None or not names:
        return [_stated_type(columns, name) for name in names]
    return list(columns.frame.agg(*(_guessed_type(columns, name) for name in names)).collect()[0])


def kept_values(columns: Columns, names: Sequence[str] | None, types: Sequence[str] | None) -> list[Column]:
    """Return the column `kept_values` in a list, which is empty if nothing is kept."""
    texts = [_text(columns, name, kind) for name, kind in zip(names or (), types or (), strict=True)]
    return [F.array(*texts).alias("kept_values")] if texts else []


def _stated_type(columns: Columns, name: str) -> str:
    kind = columns.spark_type(name).simpleString()
    if kind.startswith("decimal"):
        return "double" if not kind.endswith(",0)") else "string"  # A whole one may be a long id.
    dtype = columns.dtypes()[name] if kind != "string" else ""
    return next((sql for start, sql in _TYPES.items() if dtype.startswith(start)), "string")


def _guessed_type(columns: Columns, name: str) -> Column:
    number, text = columns.number(name), trimmed(columns.raw(name))
    is_text = number.isNull() | F.lower(text).isin("true", "false")
    is_code = text.rlike(_CODE) & ~text.rlike(r"^-?(0|[1-9]\d*)[.,]") | text.rlike(r"^\d+[eE]\d+$")
    return (
        F.when((F.count(number) == 0) | F.bool_or(columns.is_filled(name) & (is_text | is_code)), "string")
        .when(F.bool_and((number % 1 == 0) & (F.abs(number) < 1e15)), "bigint")
        .otherwise("double")
    )


def _text(columns: Columns, name: str, kind: str) -> Column:
    if columns.decimal is not None:
        if kind == "string":
            return F.when(columns.is_filled(name), trimmed(columns.raw(name)))
        return as_text(columns.number(name), DoubleType())
    if columns.dtypes()[name] == "float32":  # 0.7, not 0.699999988.
        return columns.checked(name, as_number=False).cast("string")
    return columns.text(name)
