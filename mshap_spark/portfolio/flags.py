"""Reading a `covered` column, which says yes or no for every policy."""

import re

import numpy as np
import pandas as pd

from mshap_spark.arrays import Array
from mshap_spark.models.columns import factorised
from mshap_spark.spark.lazy import Column, F

_YES, _NO = r"\s*(1([.,]0*)?|true|t|yes|y)\s*", r"\s*(0([.,]0*)?|false|f|no|n)\s*"


def as_flag(column: Column) -> Column:
    """Return true for a yes and false for a no, as text or as a number. Anything else is null."""
    text = F.lower(column.cast("string"))
    return F.when(text.rlike(rf"^{_YES}\z"), True).when(text.rlike(rf"^{_NO}\z"), False)


def is_yes(flags: pd.Series | Array) -> Array:
    """Read a flag that is among the features: as 1 or 0 or, if a model takes it as levels, as its text."""
    if flags.dtype.kind in "biuf":
        return np.asarray(flags) == 1
    positions, texts = factorised(flags)
    return np.array([*(read_flag(text) is True for text in texts), False])[positions]


def read_flag(text: str) -> bool | None:
    """Do as `as_flag` does, for one value."""
    text = text.lower()
    return True if re.fullmatch(_YES, text) else False if re.fullmatch(_NO, text) else None
