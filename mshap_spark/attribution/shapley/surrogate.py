"""Trees that mimic the premium on hybrids. Shapley values are linear in the model, so theirs are near its."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mshap_spark.arrays import Matrix, Vector
from mshap_spark.models.columns import factorised
from mshap_spark.models.features import Feature
from mshap_spark.trees.forest import Forest
from mshap_spark.trees.interventional import Interventional

Levels = Mapping[str, list[str]]  # By categorical feature: its levels, in the order of their codes.

_MOST_LEVELS = 1_000
_TABLE_BYTES = 10**9  # `MOST_TREES` is the limit that counts.


class Surrogate(NamedTuple):
    """Two forests with the same splits."""

    price: Forest  # In typical premiums.
    log_price: Forest  # What the splits can express of the parts' margins. The guide supplies the rest.


@dataclass(frozen=True)
class SurrogateShap:
    price: Interventional
    log_price: Interventional

    @classmethod
    def of(cls, forests: Surrogate, background: Matrix, weights: Vector, guides: Matrix) -> "SurrogateShap":
        """`guides` are the guide's own background rows, so that their sampling error cancels."""
        price = Interventional(forests.price, background, np.arange(len(background)), _TABLE_BYTES, weights)
        return cls(price, price.with_leaves_of(forests.log_price, guides))


def levels_in(frame: pd.DataFrame) -> Levels:
    """Return the commonest levels. To the trees, any other is missing."""
    names = [name for name in frame if frame[name].dtype.kind not in "biuf"]
    counts = {name: frame[name].dropna().astype(str).value_counts().sort_index() for name in names}
    return {name: list(each.nlargest(_MOST_LEVELS).index) for name, each in counts.items()}


def encoded(frame: pd.DataFrame, levels: Levels, inputs: Sequence[Feature]) -> Matrix:
    """Return (p, n) numbers and level codes, with NaN for what is missing. `inputs` are the models'."""
    return np.array(
        [
            _codes(frame[name], levels[name], [f for f in inputs if f.column == name])
            if name in levels
            else _numbers(frame[name])
            for name in frame
        ]
    )


def _codes(column: pd.Series, levels: Sequence[str], inputs: Sequence[Feature]) -> Vector:
    """A level with another spelling, such as 1 for true, is read as the models read it."""
    positions, distinct = factorised(column)
    known = dict(zip(levels, range(len(levels)), strict=True))
    codes = np.array([known.get(str(each), -1) for each in distinct], float)
    if (is_new := codes < 0).any():
        readings = _as_read([*levels, *compress(distinct, is_new)], inputs)
        first = {reading: code for code, reading in reversed(list(enumerate(readings[: len(levels)])))}
        codes[is_new] = [first.get(reading, np.nan) for reading in readings[len(levels) :]]
    return np.append(codes, np.nan)[positions]


def _as_read(values: Sequence[Any], features: Sequence[Feature]) -> list[tuple[Any, ...]]:
    """Return what the models see of each value: a level's code, or the value itself."""
    by_model = [each.levels.settle(values).codes(values) if each.levels else values for each in features]
    return [tuple(each[k] for each in by_model) for k in range(len(values))]


def _numbers(column: pd.Series) -> Vector:
    if isinstance(column, np.ndarray) and column.dtype == np.float64:
        return column
    return pd.to_numeric(pd.Series(column), errors="coerce").to_numpy(np.float64, na_value=np.nan)
