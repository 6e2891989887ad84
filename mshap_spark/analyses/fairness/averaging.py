"""Prices with the protected features averaged out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from mshap_spark.analyses.fairness.config import FairMethod
from mshap_spark.arrays import Matrix, Vector
from mshap_spark.links import LINKS
from mshap_spark.models.part import Part

_CELLS_AT_ONCE = 1_000_000  # Of prices.


class Prices(NamedTuple):
    frequency: Vector
    severity: Vector
    fair_frequency: Vector
    fair_severity: Vector


@dataclass(frozen=True)
class Averager:
    """What a worker is sent. The parts' levels must be settled, so that every frame has the same codes."""

    parts: Sequence[Part]  # Frequency, then severity.
    profiles: pd.DataFrame  # Combinations of values of the protected features.
    shares: Vector  # Of the book, by profile.
    method: FairMethod

    def prices(self, policies: pd.DataFrame) -> Prices:
        """The fair ones are not yet calibrated."""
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
        """Give each policy's margin, and its margin under each profile if that makes a difference."""
        rows, taken = part.rows(policies), np.isin(part.features, list(self.profiles))
        own = part.explainer.predict_margins(rows)
        if not taken.any():
            return own, own[:, None]
        rest = policies.iloc[[0] * len(self.shares)].drop(columns=list(self.profiles))
        others = part.rows(pd.concat([rest.set_axis(self.profiles.index), self.profiles], axis=1))
        return own, part.explainer.margins_across(rows, others, taken)

    def _mean(self, values: Matrix) -> Vector:
        """Not by a matrix product, whose last bit depends on a row's place."""
        return values[:, 0].copy() if values.shape[1] == 1 else (values * self.shares).sum(axis=1)
