"""Convert dates and durations to numbers and back, for models that take them as inputs.

A date is held as a year with a fraction, so that it is banded and compared like any other number.
"""

from typing import Any

import numpy as np
import pandas as pd

from mshap_spark.arrays import Vector

FIRST_YEAR, SECONDS_A_DAY, DAYS_A_YEAR = 1970, 86_400, 365.2425
DATE_OBJECTS, DATE_TEXT = "date", "date text"  # The other dtypes for a date are pandas' own.


def is_date_dtype(dtype: str | None) -> bool:
    """Whether a dtype is DATE_OBJECTS, DATE_TEXT, or a date of pandas' or Arrow's in any unit and zone."""
    return str(dtype).startswith("date")


def is_duration_dtype(dtype: str | None) -> bool:
    return str(dtype).startswith("timedelta")


def to_numbers(series: pd.Series) -> Vector:
    """Convert dates to years and durations to days. Raises ValueError for text that is not ISO 8601."""
    if series.dtype.kind == "m":
        return (series.dt.total_seconds() / SECONDS_A_DAY).to_numpy(np.float64)
    is_time = isinstance(series.dtype, np.dtype | pd.DatetimeTZDtype) and series.dtype.kind == "M"
    moments = pd.to_datetime(series if is_time else series.astype(object), format="ISO8601", utc=True)
    epoch = pd.Timestamp(0, tz="UTC").as_unit("s")  # In nanoseconds, 9999-12-31 would overflow.
    days = (moments - epoch).dt.total_seconds() / SECONDS_A_DAY
    return (FIRST_YEAR + days / DAYS_A_YEAR).to_numpy(np.float64)


def from_numbers(numbers: Vector, dtype: str) -> Any:
    """Undo `to_numbers`, to the millisecond. A year in a float64 is no more precise than that."""
    is_duration = is_duration_dtype(dtype)
    days = numbers if is_duration else (numbers - FIRST_YEAR) * DAYS_A_YEAR
    lengths = pd.Series(np.round(days * SECONDS_A_DAY * 1000).astype("timedelta64[ms]"))
    if is_duration:
        return lengths.astype("timedelta64[ns]")
    moments = pd.Series(np.datetime64(0, "ms") + lengths.to_numpy())
    if dtype in (DATE_OBJECTS, DATE_TEXT):
        shown = moments.dt.date if dtype == DATE_OBJECTS else moments.map(as_text)
        return shown.astype(object).where(moments.notna(), None)
    return (moments.dt.tz_localize("UTC") if "," in dtype else moments).astype(dtype)


def as_text(moment: pd.Timestamp) -> str:
    return str(moment).removesuffix(" 00:00:00")
