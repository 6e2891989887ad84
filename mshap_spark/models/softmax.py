"""Explain a multiclass classifier whose classes are numbers of claims."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.models.explainers import Explainer, TreeExplainer
from mshap_spark.models.rows import Rows
from mshap_spark.trees.treeshap import TABLE_BYTES

_MOST_PANELS = 4096


@dataclass(frozen=True)
class SoftmaxExplainer(Explainer):
    """Explains the expected count Σ k·P(k) of a classifier that has a margin for each class."""

    margins: list[Explainer]
    counts: Vector

    def __post_init__(self) -> None:
        """Divide one model's memory budget for lookup tables among the classes."""
        share = TABLE_BYTES // len(self.margins)
        for k, margin in enumerate(self.margins):
            if isinstance(margin, TreeExplainer) and margin.table_bytes > share:
                self.margins[k] = replace(margin, table_bytes=share)

    @property
    def base_value(self) -> float:
        return float(self._count(self._bases()))

    def shap_values(self, rows: Rows) -> Matrix:
        return self.combine(np.array([margin.shap_values(rows) for margin in self.margins]))

    def predict_margins(self, rows: Rows) -> Vector:
        return self._count([margin.predict_margins(rows) for margin in self.margins])

    def splits_on(self, feature: int) -> tuple[set[int], Vector]:
        codes, cuts = zip(*(margin.splits_on(feature) for margin in self.margins), strict=True)
        return set().union(*codes), np.concatenate(cuts)

    def coalition_margins(self, pool: Rows, players: Array, n_players: int) -> Matrix:
        return self._count([margin.coalition_margins(pool, players, n_players) for margin in self.margins])

    def margins_across(self, rows: Rows, others: Rows, taken: Array) -> Matrix:
        return self._count([margin.margins_across(rows, others, taken) for margin in self.margins])

    def chain_margins(self, starts: Rows, ends: Rows, places: Array, n_steps: int) -> Matrix:
        return self._count([margin.chain_margins(starts, ends, places, n_steps) for margin in self.margins])

    def interventional(self, size: int, players: Array) -> Explainer:
        return replace(self, margins=[margin.interventional(size, players) for margin in self.margins])

    @property
    def background_rows(self) -> int:
        return self.margins[0].background_rows

    def with_background(self, rows: Rows) -> Explainer:
        return replace(self, margins=[margin.with_background(rows) for margin in self.margins])

    @property
    def working_bytes(self) -> int:
        return max(margin.working_bytes for margin in self.margins)

    @property
    def slow_because(self) -> str | None:
        return self.margins[0].slow_because

    def combine(self, phi: Matrix) -> Matrix:
        """Turn the classes' (k, n, p) SHAP values into (n, p) values of the expected count.

        Each class is weighted by the count's mean gradient on the line from the base values to the margins.
        """
        totals = phi.sum(axis=2)
        # Margins that move further apart bend the softmax more sharply, so they need more panels.
        panels = 2 ** np.ceil(np.log2(np.clip(np.nan_to_num(np.ptp(totals, axis=0)) / 4, 1, _MOST_PANELS)))
        gradient = np.zeros_like(totals)
        for n_panels in np.unique(panels):
            chosen = panels == n_panels
            gradient[:, chosen] = self._mean_gradient(totals[:, chosen], int(n_panels))
        return np.einsum("kn,knp->np", gradient, phi)

    def _mean_gradient(self, totals: Matrix, n_panels: int) -> Matrix:
        bases, counts, gradient = self._bases()[:, None], self.counts[:, None], np.zeros_like(totals)
        for t, weight in zip(*_line_rule(n_panels), strict=True):
            chances = softmax(bases + t * totals, axis=0)
            gradient += weight * chances * (counts - (chances * counts).sum(axis=0))
        return gradient

    def _count(self, by_class: Array | list[Array]) -> Array:
        return np.tensordot(self.counts, softmax(np.asarray(by_class), axis=0), 1)

    def _bases(self) -> Vector:
        return np.array([margin.base_value for margin in self.margins])


def _line_rule(panels: int, order: int = 10) -> tuple[Vector, Vector]:
    """Composite Gauss-Legendre on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(order)
    t = (np.arange(panels)[:, None] + (points + 1) / 2) / panels
    return t.ravel(), np.tile(weights / (2 * panels), panels)
