"""Performance metrics, each as a weighted mean of the policies' scores.

Those that are no plain mean have a nuisance: what they need to know of the whole book. As in Hué, Hurlin,
Pérignon and Saurin, it stays fixed while a policy's features are swapped.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mshap_spark.analyses.xper.config import XperConfig, sign_of
from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.errors import InputError, first_line
from mshap_spark.stats.binning import TIE, bins_of, tie_edges
from mshap_spark.stats.deviance import unit_deviance

_POWERS = {"poisson_deviance": 1, "gamma_deviance": 2}
_DEVIANCES = *_POWERS, "tweedie_deviance"
_OF_A_CLAIM = "auc", "brier", "accuracy", "sensitivity", "specificity"


class NoScore(InputError):
    """The metric has no value for some policy."""


class Nuisance(NamedTuple):
    """The figures of the whole book that one policy's score depends on, such as the variance for R²."""

    mean: float  # Of the target.
    variance: float
    edges: Vector
    ranks: Vector  # By bin of price: the share of the weight below it, with half of its own.

    @classmethod
    def of(cls, edges: Vector, bins: Array, weights: Vector, totals: Vector, squares: Vector) -> "Nuisance":
        """Build it from rows that are policies, or sums of them. `totals` is Σwy, and `squares` is Σwy²."""
        shares = np.bincount(bins, weights, len(edges) + 1) / weights.sum()
        mean, mean_square = totals.sum() / weights.sum(), squares.sum() / weights.sum()
        variance = mean_square - mean**2 if mean_square - mean**2 > 1e-12 * mean_square else np.nan
        return cls(mean or np.nan, variance, edges, np.cumsum(shares) - shares / 2)

    def rank(self, prices: Matrix) -> Matrix:
        return self.ranks[bins_of(prices.ravel(), self.edges)].reshape(prices.shape)


NO_NUISANCE = Nuisance(np.nan, np.nan, np.zeros(0), np.zeros(1))


@dataclass(frozen=True)
class Metric:
    settings: XperConfig
    is_rate: bool = True  # Whether a frequency is a Poisson rate, or else the chance of a claim in a year.

    @property
    def name(self) -> str:
        """Empty for a function of the user's own, whatever that is called."""
        return "" if callable(self.settings.metric) else self.settings.title

    @property
    def sign(self) -> int | None:
        """+1 if higher is better, −1 if lower is, and None for the user's own function."""
        return sign_of(self.name)

    @property
    def is_deviance(self) -> bool:
        return self.name in _DEVIANCES

    @property
    def has_ranks(self) -> bool:
        return self.name in ("auc", "gini")

    @property
    def has_nuisance(self) -> bool:
        return self.has_ranks or self.name in ("r2", "sensitivity", "specificity")

    @property
    def is_of_a_claim(self) -> bool:
        return self.name in _OF_A_CLAIM

    def target(self, actual: Array) -> Array:
        return (actual > 0).astype(np.float64) if self.is_of_a_claim else actual

    def volumes(self, weights: Vector, years: Vector) -> Vector:
        """Return the weights for a mean rate: the metric's, or years for Brier, which has no weights."""
        return years if self.name == "brier" else weights

    def nuisance(self, actual: Vector, weights: Vector, prices: Vector) -> Nuisance:
        """Return the nuisance of policies that are all in memory."""
        edges, y = tie_edges(prices) if self.has_ranks else np.zeros(0), self.target(actual)
        return Nuisance.of(edges, bins_of(prices, edges), weights, weights * y, weights * y * y)

    def scores(self, actual: Array, years: Array, prices: Array, book: Nuisance) -> Array:
        """Return each policy's score, which is not finite where it has none. The arrays broadcast."""
        y = self.target(actual)
        with np.errstate(all="ignore"):
            match self.name:
                case "":
                    return self._own(*np.broadcast_arrays(y, prices))
                case "mse":
                    return (y - prices) ** 2
                case "mae":
                    return np.abs(y - prices)
                case "r2":
                    return 1 - (y - prices) ** 2 / book.variance
                case "gini":
                    return 2 * (y / book.mean - 1) * (book.rank(prices) - 0.5)
                case "auc":  # It is ½ plus the gap between the two classes' mean ranks.
                    return 0.5 + (y - book.mean) * (book.rank(prices) - 0.5) / book.variance
                case "brier":
                    no_claim = np.exp(-prices.clip(min=0)) if self.is_rate else 1 - prices.clip(0, 1)
                    return (1 - no_claim**years - y) ** 2
                case "accuracy" | "sensitivity" | "specificity":
                    return self._at_threshold(y, prices, book)
        return unit_deviance(y, prices, _POWERS.get(self.name) or self.settings.power or 1.5)

    def _at_threshold(self, y: Array, prices: Array, book: Nuisance) -> Array:
        threshold = self.settings.threshold
        assert threshold is not None
        is_right = (prices >= threshold - TIE * abs(threshold)) == y
        if self.name == "accuracy":
            return is_right.astype(np.float64)
        share = 0 if np.isnan(book.mean) else book.mean
        return is_right * (y / share if self.name == "sensitivity" else (1 - y) / (1 - share))

    def _own(self, actual: Array, prices: Array) -> Array:
        title = f"xper.metric: {self.settings.title}(actual, predicted)"
        try:
            found = np.asarray(self.settings.metric(actual.flatten(), prices.flatten()), np.float64)
        except Exception as error:
            raise NoScore(f"{title} must take two NumPy arrays, and it fails: {first_line(error)}") from error
        if found.shape != (prices.size,):
            raise NoScore(f"{title} must give a number for each row, not their mean or total.")
        return found.reshape(prices.shape)
