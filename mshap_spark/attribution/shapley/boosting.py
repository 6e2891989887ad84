"""Fit the surrogate's trees to the prices of hybrids. XGBoost chooses the splits."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.attribution.shapley.estimator import Estimator
from mshap_spark.attribution.shapley.surrogate import Surrogate
from mshap_spark.models.game import Chains, prices_at
from mshap_spark.models.part import Part
from mshap_spark.parts import premium_of
from mshap_spark.trees.refit import refitted

_BINS = 1_024
_SETTINGS = {
    "grow_policy": "lossguide",
    "max_leaves": 200,
    "max_depth": 8,  # A path on more features would not fit the kernel's lookup tables.
    "max_bin": _BINS,
    "max_cat_to_onehot": 2,
    "base_score": 0,
}
_HYBRIDS_A_POLICY, _HYBRIDS_A_TREE, _HYBRIDS_OF_ANY_BOOK = 20, 3_000, 150_000
_MOST_HYBRIDS, _MOST_CELLS = 1_000_000, 20_000_000
_FLOOR = 0.3  # In typical premiums. It limits how little, or how much, a very cheap policy can count.


class Booster:
    """Each hybrid mixes two policies, in a share that is uniform: just as a Shapley value weighs them.

    Dear policies are drawn more often, since they are few and hold much of the error.
    """

    def __init__(self, parts: Sequence[Part], policies: pd.DataFrame, estimator: Estimator) -> None:
        self._chains, self._estimator = Chains.of(parts, policies), estimator
        self._columns = estimator.encoded(policies)
        self._columns[~estimator.is_read] = 0  # Else the trees could use one in place of a feature like it.
        kinds = ["c" if name in estimator.fit.levels else "q" for name in policies]
        self._types: dict[str, Any] = {"feature_types": kinds, "enable_categorical": True}
        unmixed = self._targets(np.broadcast_to(np.arange(len(policies)), self._columns.shape))
        self._means, self._chances = unmixed.mean(axis=1, keepdims=True), np.abs(unmixed[0]) + _FLOOR

    def fitted(self, n_trees: int, rng: np.random.Generator) -> Surrogate:
        import xgboost  # Not at the top: it takes a second, and most runs do without.

        from mshap_spark.models.xgboost import forest_of

        columns, targets, weights = self._hybrids(_HYBRIDS_A_TREE * max(n_trees, 50), rng)
        rows, rate = np.ascontiguousarray(columns.T, np.float32), min(2 / n_trees**0.5, 0.5)
        binned = xgboost.QuantileDMatrix(rows, targets[0], weight=weights, max_bin=_BINS, **self._types)
        splits = forest_of(xgboost.train(_SETTINGS | {"eta": rate}, binned, n_trees))
        # Boosting sets each leaf once. Going over them all again gains as much as twice the trees would.
        return Surrogate(*refitted(splits, columns, targets, weights, rate))

    def _hybrids(self, wanted: int, rng: np.random.Generator) -> tuple[Matrix, Matrix, Vector]:
        """Return the columns, targets and weights of up to so many hybrids."""
        p, n_policies = self._columns.shape
        n = min(
            wanted, max(_HYBRIDS_A_POLICY * n_policies, _HYBRIDS_OF_ANY_BOOK), _MOST_HYBRIDS, _MOST_CELLS // p
        )
        ends = rng.choice(n_policies, (2, n), p=self._chances / self._chances.sum()).astype(np.int32)
        sources = np.where(rng.random((p, n), np.float32) < rng.random(n), ends[0], ends[1])
        columns, targets = np.take_along_axis(self._columns, sources, axis=1), self._targets(sources)
        # The trees minimise squares, but the error is absolute. So dear hybrids must not rule.
        weights = ((np.abs(targets[0]) + _FLOOR) * self._chances[ends].prod(axis=0)) ** -0.5
        return columns, targets - self._means, weights / weights.mean()

    def _targets(self, sources: Array) -> Matrix:
        """Return the hybrids' prices and rough log prices. (p, n) `sources` has each value's policy."""
        parts, scales = self._chains.parts, self._estimator.guide.scales.values()
        margins = self._chains.margins_of_mixes(sources)
        prices = premium_of(prices_at(parts, margins))
        logs = sum(scale * m for scale, m in zip(scales, margins, strict=True))
        return np.array([prices / self._estimator.fit.background.typical, logs])
