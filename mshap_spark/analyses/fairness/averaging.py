"""Prices with the protected features averaged out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from mshap_spark.analyses.fairness.config import FairMethod
from mshap_spark.arrays import Matrix, Vector
from mshap_spark.links import LINKS
from mshap_spark.models.dependence import margins_at
from mshap_spark.models.part import Part

_CELLS_AT_ONCE = 1_000_000  # Of prices.


class Prices(NamedTuple):
    frequency: Vector
    severity: Vector
    fair_frequency: Vector
    fair_severity: Vector


@dataclass(frozen=True)
class Averager:
    """Computes fair prices on a worker. The parts' levels must be settled."""

    parts: Sequence[Part]  # Frequency, then severity.
    profiles: pd.DataFrame  # Combinations of values of the protected features.
    shares: Vector  # Of the book, by profile.
    method: FairMethod

    def prices(self, policies: pd.DataFrame) -> Prices:
        """Return each policy's own prices, and its fair prices before calibration."""
        size = _CELLS_AT_ONCE // len(self.shares)
        pieces = [self._prices(policies[start : start + size]) for start in range(0, len(policies), size)]
        return Prices(*np.concatenate(pieces, axis=1))

    def _prices(self, policies: pd.DataFrame) -> Matrix:
        (own_f, f), (own_g, g) = (self._margins(part, policies) for part in self.parts)
        to_f, to_g = (LINKS[part.link].to_response for part in self.parts)
        if self.method == "debiased":  # The same as dropping every component that holds a protected feature.
            return np.array([to_f(own_f), to_g(own_g), to_f(self._mean(f)), to_g(self._mean(g))])
        claims, costs = to_f(f), to_g(g)
        frequency = self._mean(claims)
        # Severity is averaged over the claims, so that the product is the mean of the premiums.
        severity = np.divide(
            self._mean(claims * costs), frequency, out=self._mean(costs), where=frequency != 0
        )
        return np.array([to_f(own_f), to_g(own_g), frequency, severity])

    def _margins(self, part: Part, policies: pd.DataFrame) -> tuple[Vector, Matrix]:
        """Return each policy's margin, and its margin under each profile.

        If the part uses no protected feature, the second has just one column.
        """
        rows = part.rows(policies)
        own = part.explainer.predict_margins(rows)
        if set(self.profiles).isdisjoint(part.features):
            return own, own[:, None]
        return own, margins_at(part, policies, self.profiles)(rows)

    def _mean(self, values: Matrix) -> Vector:
        """Average over the profiles. A matrix product's last bit would depend on the row's position."""
        return values[:, 0].copy() if values.shape[1] == 1 else (values * self.shares).sum(axis=1)
