"""The weighted policies that stand for a book, and drawing a few that stand for them in turn."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mshap_spark.arrays import Array, Vector

_PRICE_FIRST = 5  # How far apart a factor of e in price sets two policies, if a whole feature's range is 1.


@dataclass(frozen=True)
class Background:
    frame: pd.DataFrame  # A column for each feature.
    weights: Vector  # They sum to 1.
    prices: Vector
    is_in_order: bool = False  # Whether rows that are alike already stand together.

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def mean(self) -> float:
        return float(np.sum(self.weights * self.prices))

    @cached_property
    def typical(self) -> float:
        """The mean size of a price, which is never zero."""
        return float(np.sum(self.weights * np.abs(self.prices))) or 1.0

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Array, Vector]:
        """Return some rows' positions, and weights that make their sums unbiased.

        The rows are evenly spaced along the ladder, so they cover every kind of policy. Dear ones are drawn
        more often, since a few of them cause most of a plain sample's error.
        """
        order, chances, ends = self._ladder
        steps = ends.searchsorted((np.arange(size) + rng.random()) / size * ends[-1], side="right")
        rows = order[steps.clip(max=len(order) - 1)]
        return rows, self.weights[rows] / chances[rows] / size

    def thinned(self, size: int, rng: np.random.Generator) -> "Background":
        """Return at most `size` rows that stand for all of these, in the ladder's order."""
        rows = self._ladder[0]
        weights = self.weights[rows]
        if len(rows) > size:
            drawn, weights = self.draw(size, rng)
            which, rows = pd.factorize(drawn)
            weights = np.bincount(which, weights) / weights.sum()
        return Background(self.frame.iloc[rows].reset_index(drop=True), weights, self.prices[rows], True)

    def evenly(self, size: int, power: float) -> pd.DataFrame:
        """Return `size` rows of equal weight, for this background weighted by its prices to a power."""
        order = self._ladder[0]
        ends = np.cumsum((self.weights * (np.abs(self.prices) + 0.01 * self.typical) ** power)[order])
        return self.frame.iloc[order[ends.searchsorted((np.arange(size) + 0.5) / size * ends[-1])]]

    def mixed_with(self, prices: Vector) -> Vector:
        """Return the rough mean price of each policy's hybrids with the background."""
        return mixed_price(np.abs(prices), self.typical, np.sqrt(np.abs(prices)) * self._mean_root)

    @cached_property
    def _mean_root(self) -> float:
        return float(np.sum(self.weights * np.sqrt(np.abs(self.prices))))

    @cached_property
    def _ladder(self) -> tuple[Array, Vector, Vector]:
        """The rows in order, each row's chance, and the running total of chances in that order."""
        chances = self.weights * (np.abs(self.prices) + self.typical)
        chances /= chances.sum()
        order = np.arange(len(self)) if self.is_in_order else self._alike_together()
        order = order[chances[order] > 0]
        return order, chances, np.cumsum(chances[order])

    def _alike_together(self) -> Array:
        """Order the rows as the leaves of a k-d tree, which splits by price and then by the features."""
        from scipy.spatial import KDTree

        ranks = [
            pd.factorize(column, sort=column.dtype.kind in "biuf")[0] for _, column in self.frame.items()
        ]
        points = [each / max(each.max(), 1) for each in ranks]
        log_prices = np.arcsinh(10 * self.prices / self.typical)  # A price may be zero or less.
        return KDTree(np.column_stack([_PRICE_FIRST * log_prices, *points]), leafsize=4).indices


def mixed_price(one: Vector | float, other: Vector | float, geometric_mean: Vector) -> Vector:
    """Simpson's rule for the mean price on the way from one policy to another, if the log moves evenly."""
    return (one + other) / 6 + 2 / 3 * geometric_mean
