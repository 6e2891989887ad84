"""Reading a `covered` column, which says yes or no for every policy."""

import numpy as np
import pandas as pd

from mshap_spark.arrays import Array
from mshap_spark.spark.lazy import Column, F

_YES, _NO = r"\s*(1([.,]0*)?|true|t|yes|y)\s*", r"\s*(0([.,]0*)?|false|f|no|n)\s*"


def as_flag(column: Column) -> Column:
    """Return true for a yes and false for a no, as text or as a number. Anything else is null."""
    text = F.lower(column.cast("string"))
    return F.when(text.rlike(rf"^{_YES}\z"), True).when(text.rlike(rf"^{_NO}\z"), False)


def is_yes(flags: pd.Series) -> Array:
    """Read a flag that is among the features: as 1 or 0 or, if a model takes it as levels, as its text."""
    if pd.api.types.is_numeric_dtype(flags):
        return flags.to_numpy() == 1
    return flags.str.fullmatch(_YES, case=False).to_numpy(np.bool_)
