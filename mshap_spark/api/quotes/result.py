"""What the explainer returns."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from mshap_spark.arrays import Vector
from mshap_spark.attribution.mshap import MshapResult
from mshap_spark.models.columns import Arrays


@dataclass(frozen=True)
class Quotes:
    """For each row, `expected_value` plus its `contributions` is its `premium`.

    The premium plus its `loadings` is its `price`. The DataFrames have the index of the quotes.
    """

    premium: Vector
    expected_value: float
    contributions: pd.DataFrame
    price: Vector
    _loadings: tuple[Any, list[str]] = field(repr=False)
    _policies: Arrays = field(repr=False)
    _labels: list[str] = field(repr=False)

    @property
    def loadings(self) -> pd.DataFrame:
        """What each loading adds, in their order."""
        return pd.DataFrame(self._loadings[0], self.contributions.index, self._loadings[1])

    def to_explanation(self) -> Any:
        """Return a `shap.Explanation`, for shap's own plots. It has the features' labels and values."""
        result = MshapResult(self.contributions.to_numpy(), self.expected_value, self._labels)
        return result.to_explanation(self._policies.frame().to_numpy())
