"""The ways to compute a part's SHAP values. These travel to the workers, so they hold plain arrays."""

from dataclasses import dataclass

import numpy as np

from mshap_spark.arrays import Matrix, Vector
from mshap_spark.models.features import Rows
from mshap_spark.trees.forest import Forest
from mshap_spark.trees.treeshap import tree_shap


class Explainer:
    """Gives link-scale values that, with the base value, add up to each row's margin."""

    @property
    def base_value(self) -> float:
        raise NotImplementedError

    def shap_values(self, rows: Rows) -> Matrix:
        raise NotImplementedError


@dataclass(frozen=True)
class TreeExplainer(Explainer):
    """Path-dependent TreeSHAP on our kernel."""

    forest: Forest
    missing_range: Matrix | None = None  # (p, 2): the closed range that the library reads as missing.

    @property
    def base_value(self) -> float:
        return self.forest.expected_value

    def shap_values(self, rows: Rows) -> Matrix:
        x = rows.matrix()
        if self.missing_range is not None:
            x[(x >= self.missing_range[:, :1]) & (x <= self.missing_range[:, 1:])] = np.nan
        return tree_shap(self.forest, x)


@dataclass(frozen=True)
class SoftmaxExplainer(Explainer):
    """Explains the expected count Σ k·P(k) of a classifier that has a margin for each class."""

    margins: list[Explainer]
    counts: Vector

    @property
    def base_value(self) -> float:
        return float(_softmax(self._bases()[:, None])[:, 0] @ self.counts)

    def shap_values(self, rows: Rows) -> Matrix:
        return self.combine(np.array([margin.shap_values(rows) for margin in self.margins]))

    def combine(self, phi: Matrix) -> Matrix:
        """Weigh (k, n, p) margin values by the count's mean gradient from the bases to the margins."""
        bases, totals, counts = self._bases()[:, None], phi.sum(axis=2), self.counts[:, None]
        gradient = np.zeros_like(totals)
        for t, weight in zip(*_line_rule(), strict=True):
            chances = _softmax(bases + t * totals)
            gradient += weight * chances * (counts - (chances * counts).sum(axis=0))
        return np.einsum("kn,knp->np", gradient, phi)

    def _bases(self) -> Vector:
        return np.array([margin.base_value for margin in self.margins])


def _softmax(margins: Matrix) -> Matrix:
    odds = np.exp(margins - margins.max(axis=0))
    return odds / odds.sum(axis=0)


def _line_rule(panels: int = 4, order: int = 16) -> tuple[Vector, Vector]:
    """Composite Gauss-Legendre on [0, 1]: good to 1e-9 while two margins move apart by under 30."""
    points, weights = np.polynomial.legendre.leggauss(order)
    t = (np.arange(panels)[:, None] + (points + 1) / 2) / panels
    return t.ravel(), np.tile(weights / (2 * panels), panels)
