"""A premium that is a sum of coverages. Shapley values add, so its contributions are the sum of theirs."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.attribution.premium import Allocation
from mshap_spark.parts import premium_of
from mshap_spark.portfolio.places import Place


@dataclass(frozen=True)
class Share:
    """One coverage's share of every policy's premium.

    Where k is 1 for a buyer and μ is the buyers' mean premium, the `covered` column gets μ·(k − take_up).
    A buyer's other contributions start from μ. A policy that did not buy has no others.
    """

    place: Place
    allocation: Allocation  # Among the buyers, over the coverage's own features.
    take_up: float

    @property
    def expected_value(self) -> float:
        return self.take_up * self.allocation.expected_value

    def explain(self, batch: pa.RecordBatch, n_features: int) -> tuple[Vector, Matrix]:
        """Return the premiums and contributions, for a batch that has `TotalEffects.columns`."""
        place, bought = self.place, self.place.buyers(batch)
        rows = np.flatnonzero(bought)
        premium = np.zeros(len(batch))
        premium[rows] = premium_of(place.prices(batch, rows).values())
        shap = {part: place.shap(batch, rows, part) for part in self.allocation.product.keys}
        return premium, self.contributions(bought, shap, n_features)

    def contributions(self, bought: Array, shap: Mapping[str, Matrix], n_features: int) -> Matrix:
        """Return every policy's contributions. `shap` has only the buyers, and the coverage's features."""
        values = np.zeros((len(bought), n_features))
        if len(rows := np.flatnonzero(bought)):
            values[rows[:, None], self.place.features] = self.allocation.contributions(shap)
        if self.place.flag is not None:
            values[:, self.place.flag] += self.allocation.expected_value * (bought - self.take_up)
        return values


@dataclass(frozen=True)
class Total:
    shares: Mapping[str, Share]  # By coverage.
    n_features: int

    @property
    def expected_value(self) -> float:
        return sum(share.expected_value for share in self.shares.values())

    def contributions(self, batch: pa.RecordBatch) -> Matrix:
        total = np.zeros((len(batch), self.n_features))
        for share in self.shares.values():
            total += share.explain(batch, self.n_features)[1]
        return total
