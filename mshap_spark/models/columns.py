"""Policies as plain arrays. For one quote, a DataFrame would take longer than the explaining."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mshap_spark.arrays import Array


class Arrays:
    """Features by name, as the job's workers have them: float64 with NaN, or text with None.

    It has as much of a DataFrame's interface as scoring needs.
    """

    def __init__(self, arrays: Mapping[str, Array], n_rows: int) -> None:
        self.arrays, self._n_rows = arrays, n_rows

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Arrays":
        return cls({name: frame[name].to_numpy() for name in frame}, len(frame))

    def __len__(self) -> int:
        return self._n_rows

    def __iter__(self) -> Iterator[str]:
        return iter(self.arrays)

    def __getitem__(self, name: str) -> Array:
        return self.arrays[name]

    def select(self, names: Iterable[str]) -> "Arrays":
        return Arrays({name: self.arrays[name] for name in names}, self._n_rows)

    def take(self, rows: Array) -> "Arrays":
        """Return the rows at these positions."""
        return Arrays({name: each[rows] for name, each in self.arrays.items()}, len(rows))

    def followed_by(self, others: "Arrays") -> "Arrays":
        both = {name: np.concatenate([each, others[name]]) for name, each in self.arrays.items()}
        return Arrays(both, len(self) + len(others))

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.arrays)


def factorised(values: pd.Series | Array) -> tuple[Array, list[Any]]:
    """Return each value's position among the distinct ones, and those. A null's position is -1."""
    if isinstance(values, np.ndarray) and len(values) == 1 and isinstance(values[0], str):
        return np.zeros(1, np.intp), [values[0]]
    positions, distinct = pd.factorize(values)
    return positions, list(distinct)
