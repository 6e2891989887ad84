"""Prices with the protected features averaged out."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mshap_spark.analyses.fairness.config import FairMethod
from mshap_spark.arrays import Matrix, Vector
from mshap_spark.links import LINKS
from mshap_spark.models.dependence import margins_at
from mshap_spark.models.part import Part
from mshap_spark.parts import PREMIUM, premium_of
from mshap_spark.portfolio.flags import is_yes

_CELLS_AT_ONCE = 1_000_000  # Of prices.


@dataclass(frozen=True)
class Averager:
    """Computes fair prices on a worker. The parts' levels must be settled."""

    parts: Mapping[str, Part]
    profiles: pd.DataFrame  # Combinations of values of the protected features.
    shares: Vector  # Of the book, by profile.
    method: FairMethod

    @property
    def columns(self) -> list[str]:
        return [*self.parts, *(f"fair_{name}" for name in self.parts)]

    def prices(self, policies: pd.DataFrame) -> dict[str, Vector]:
        """Return `columns`: each part's own prices, then its fair prices before calibration."""
        size = _CELLS_AT_ONCE // len(self.shares)
        pieces = [self._prices(policies[start : start + size]) for start in range(0, len(policies), size)]
        return dict(zip(self.columns, np.concatenate(pieces, axis=1), strict=True))

    def _prices(self, policies: pd.DataFrame) -> Matrix:
        own, fair = [], []
        weights = np.ones((len(policies), 1))  # The earlier parts' prices multiplied, under each profile.
        for part in self.parts.values():
            to_price, (margin, margins) = LINKS[part.link].to_response, self._margins(part, policies)
            own.append(to_price(margin))
            if self.method == "debiased":  # As if every component with a protected feature were dropped.
                fair.append(to_price(self._mean(margins)))
            else:
                fair.append(self._weighted_mean(prices := to_price(margins), weights))
                weights = weights * prices
        return np.array([*own, *fair])

    def _weighted_mean(self, prices: Matrix, weights: Matrix) -> Vector:
        """Weight a severity by its frequency, so that the parts' means multiply to the mean premium."""
        total = self._mean(weights)
        return np.divide(self._mean(weights * prices), total, out=self._mean(prices), where=total != 0)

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


@dataclass(frozen=True)
class TotalAverager:
    """`Averager` for a sum of coverages. Each has its own profiles, and keeps its own total."""

    # For each coverage: its averager, its calibration factor c, and its `covered` feature if it has one.
    coverages: list[tuple[Averager, float, str | None]]

    parts = (PREMIUM,)
    columns = (PREMIUM, "fair_premium")

    def prices(self, policies: pd.DataFrame) -> dict[str, Vector]:
        totals = np.zeros((2, len(policies)))
        for averager, c, covered in self.coverages:
            bought = is_yes(policies[covered]) if covered else np.ones(len(policies), bool)
            if bought.any():
                found = averager.prices(policies[bought])
                totals[0, bought] += premium_of(found[part] for part in averager.parts)
                totals[1, bought] += c * premium_of(found[f"fair_{part}"] for part in averager.parts)
        return dict(zip(self.columns, totals, strict=True))
