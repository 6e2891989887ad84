"""Weigh several estimates of the same values, and make the result add up."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mshap_spark.arrays import Array, Matrix, Vector

_PASSES = 20


class Terms(NamedTuple):
    estimates: list[Matrix]  # Each is (n, p).
    is_free: Array  # (n, p): false where the value is known to be zero.
    totals: Vector  # What each row must add up to.

    @classmethod
    def of(cls, estimates: Sequence[Matrix], is_free: Array, totals: Vector) -> "Terms":
        # In C order, the rounding of a row's sum does not depend on the number of rows.
        is_free = np.ascontiguousarray(is_free)
        return cls([np.ascontiguousarray(np.where(is_free, each, 0)) for each in estimates], is_free, totals)

    def blended(self, blend: Vector) -> Matrix:
        values = self._weighed(blend)
        return values + (self.totals - values.sum(axis=1))[:, None] * self._shares(values)

    def best_blend(self, truth: Matrix) -> Vector:
        """Return the weights with the least absolute error. They are never worse than any one estimate."""
        tried = list(np.eye(len(self.estimates)))

        def error(blend: Vector) -> float:
            return float(np.abs(self.blended(blend) - truth).sum())

        blend = min(tried, key=error)
        for _ in range(_PASSES if truth.any() else 0):
            tried.append(blend := self._improved(blend, truth))
        return min(tried, key=error)

    def _improved(self, blend: Vector, truth: Matrix) -> Vector:
        """Take a step of reweighted least squares. No weight is negative, so no two errors need to cancel."""
        from scipy.optimize import nnls

        shares = self._shares(self._weighed(blend))
        x = np.column_stack([(each - each.sum(axis=1)[:, None] * shares).ravel() for each in self.estimates])
        y, unit = (truth - self.totals[:, None] * shares).ravel(), np.abs(truth).mean()
        roots = (np.abs(y - x @ blend) / unit + 1e-3) ** -0.5 / unit
        return nnls(x * roots[:, None], y * roots, maxiter=1_000)[0]

    def _weighed(self, blend: Vector) -> Matrix:
        return sum(
            (w * each for w, each in zip(blend, self.estimates, strict=True)), np.zeros(self.is_free.shape)
        )

    def _shares(self, values: Matrix) -> Matrix:
        """Share out a row's gap. An error grows about as the root of its value."""
        roots = np.sqrt(np.abs(values)) + 1e-100 * self.is_free
        return roots / np.maximum(roots.sum(axis=1, keepdims=True), 1e-300)
