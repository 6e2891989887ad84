"""Work out each column's pandas dtype from the whole column, so that every batch gets the same one."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from mshap_spark.models.dates import DAYS_A_YEAR, FIRST_YEAR, SECONDS_A_DAY
from mshap_spark.models.features import SOURCE_TYPE, Feature
from mshap_spark.models.source_types import SourceType
from mshap_spark.portfolio.columns import Columns
from mshap_spark.portfolio.numbers import trimmed
from mshap_spark.spark.lazy import Column, F, T


def source_type(dtype: str, is_guess: bool = False) -> SourceType:
    """Pair a dtype with its null. pandas reads None in Parquet's text and booleans, and NaN elsewhere."""
    null = None if dtype in ("object", "bool") and not is_guess else np.nan
    return SourceType(dtype, (), (null,), is_guess)


def column_types(columns: Columns, features: Iterable[Feature]) -> dict[str, SourceType]:
    """Return each column's type.

    This scans the portfolio only if the user's own code reads a column whose type is in doubt.
    """
    dtypes = columns.dtypes()
    own_typed = [f for f in features if f.dtype == SOURCE_TYPE and not f.is_exposure and f.column in dtypes]
    untyped = sorted({f.column for f in own_typed if not dtypes[f.column] and columns.is_text(f.column)})
    whole = sorted({f.column for f in own_typed if dtypes[f.column].startswith("int")})
    types = {name: source_type(dtype, is_guess=not dtype) for name, dtype in dtypes.items()}
    if untyped or whole:
        tallies = (_tally(columns, name) for name in untyped)
        n_rows, *found = columns.frame.agg(
            F.count("*"), *map(F.count, map(columns.raw, whole)), *tallies
        ).collect()[0]
        types |= {name: source_type("float64") for name, n in zip(whole, found, strict=False) if n < n_rows}
        for name, tally in zip(untyped, found[len(whole) :], strict=True):
            witnesses = [f.inner_feature for f in own_typed if f.column == name and f.inner_feature]
            levels = [level for each in witnesses if each.seen for level in each.seen.names]
            witnessed = [level for level in levels if isinstance(level, str)]
            types[name] = source_type(_guess(tally, n_rows, witnessed), is_guess=True)
    return types


def _tally(columns: Columns, name: str) -> Column:
    text = columns.number_text(name)
    kinds = {
        "filled": text.isNotNull(),
        "numbers": columns.number(name).isNotNull(),
        "whole": text.rlike(r"^-?\d+$"),
        "truths": text.isin("true", "false"),
        "codes": trimmed(columns.raw(name)).rlike(r"^0\d+$"),
    }
    return F.struct(*(F.count_if(condition).alias(kind) for kind, condition in kinds.items()))


def _guess(tally: Any, n_rows: int, witnessed: list[str]) -> str:
    """Guess a text column's dtype. A few stray texts among numbers are a fault to report, not levels."""
    strays = tally.filled - tally.numbers
    if tally.codes or strays > (0 if witnessed else tally.numbers) or any(map(str.isdigit, witnessed)):
        return "object"
    if tally.truths == tally.filled > 0:
        return "bool"
    return "int64" if tally.whole == n_rows else "float64"


def time_as_number(columns: Columns, name: str) -> Column:
    """Convert dates to years and durations to days, as `models.dates` does. Text must be ISO 8601."""
    column = columns.raw(name)
    kind = columns.frame.select(column).schema[0].dataType
    if isinstance(kind, T.NumericType):  # From part_shap.
        return column.cast("double")
    if isinstance(kind, T.DayTimeIntervalType):
        return column.cast("decimal(24,6)").cast("double") / SECONDS_A_DAY
    if isinstance(kind, T.TimestampType):
        micros = F.unix_micros(column)
    else:
        if columns.is_text(name):
            column = F.when(trimmed(column).rlike(r"^\d{4}-\d\d-\d\d"), column)
        micros = F.timestamp_diff(
            "MICROSECOND", F.expr("TIMESTAMP_NTZ '1970-01-01'"), column.try_cast("timestamp_ntz")
        )
    return FIRST_YEAR + micros / (1e6 * SECONDS_A_DAY * DAYS_A_YEAR)
