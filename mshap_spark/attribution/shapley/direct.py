"""Shapley values straight from the models' prices, for a sample. They judge the estimates."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.attribution.shapley.background import Background, mixed_price
from mshap_spark.models.game import Chains
from mshap_spark.models.part import Part, any_slow
from mshap_spark.stats.shapley import random_places

_FIRST_ROWS = 100  # Background rows for each sampling of a policy.
_MOST_HYBRIDS = 4_000_000  # For each of the two samplings of all the policies.
_NEGLIGIBLE = 1e-3  # Of a typical premium.
_THREADS = min(os.cpu_count() or 1, 8)


class Truth(NamedTuple):
    """Two independent, unbiased samplings of some policies' Shapley values. Their gap shows their noise."""

    one: Matrix
    other: Matrix
    least_size: float = 1e-100  # Errors are a share of no less, so that a flat price has a measure too.

    @property
    def values(self) -> Matrix:
        return (self.one + self.other) / 2

    @property
    def noise(self) -> float:
        """The relative error of `values` themselves."""
        return self._share(np.abs(self.one - self.other).sum() / 2)

    def error_of(self, estimates: Matrix) -> float:
        """Return Σ|estimate − truth| / Σ|truth|, allowing for the noise.

        One sampling has twice the variance of their mean. So the squared gap to each is carried on to none.
        """
        both, one, other = (
            self._share(np.abs(estimates - each).sum()) for each in (self.values, self.one, self.other)
        )
        return float(np.sqrt(np.maximum(2 * both**2 - ((one + other) / 2) ** 2, 0)))

    def _share(self, total: float) -> float:
        return float(total / max(np.abs(self.values).sum(), self.least_size))


@dataclass(frozen=True)
class Oracle:
    """Turns background rows into a policy, a feature at a time, in a random order and in its reverse.

    `guide` has rough log-scale effects for the background's rows and then the policies. It serves as a
    control variate: a poor guide leaves more noise, but no guide can bias the result.
    """

    chains: Chains
    background: Background
    prices: Vector  # The policies'.
    guide: Matrix

    @classmethod
    def of(
        cls,
        parts: Sequence[Part],
        background: Background,
        policies: pd.DataFrame,
        prices: Vector,
        guide: Matrix,
    ) -> "Oracle":
        frame = pd.concat([background.frame, policies], ignore_index=True)
        return cls(Chains.of(parts, frame), background, prices, guide)

    def truth(self, noise: float, seed: list[int]) -> Truth:
        """Solve every policy. Add background rows until the noise is this low, or they cost too much."""
        n, p = len(self.prices), self.guide.shape[1]
        most = max(_MOST_HYBRIDS // (max(n, 100) * (2 * p + 2)), _FIRST_ROWS)
        total, done, wanted = np.zeros((2, n, p)), 0, _FIRST_ROWS
        least_size = _NEGLIGIBLE * self.background.typical * n
        while True:
            total += (wanted - done) * self._solve_all(wanted - done, [*seed, done])
            found, done = Truth(total[0] / wanted, total[1] / wanted, least_size), wanted
            if found.noise <= noise or done >= most:
                return found
            wanted = min(int(done * max((found.noise / noise) ** 2, 1.5)), most)

    def _solve_all(self, n_rows: int, seed: list[int]) -> Array:
        def solve(policy: int) -> Matrix:
            return self.solve(policy, n_rows, np.random.default_rng([*seed, policy]))

        # A slow model runs its user's own code, which may not be safe in threads.
        with ThreadPoolExecutor(1 if any_slow(self.chains.parts) else _THREADS) as threads:
            return np.stack(list(threads.map(solve, range(len(self.prices)))), axis=1)

    def solve(self, policy: int, n_rows: int, rng: np.random.Generator) -> Matrix:
        """Return two samplings of one policy's values, each against `n_rows` background rows of its own."""
        m, sizes = len(self.background), self._sizes(policy)
        own, theirs, shares = self.guide[m + policy], self.guide[:m], self.background.weights * sizes
        expected = shares.sum() * own - shares @ theirs
        found, missed, slopes = [], [], []
        for _ in range(2):
            rows, weights = self.background.draw(n_rows, rng)
            steps, guess = self._steps(rows, m + policy, rng), sizes[rows, None] * (own - theirs[rows])
            found.append(weights @ steps)
            missed.append(expected - weights @ guess)
            slopes.append(weights**2 @ (steps * guess) / np.maximum(weights**2 @ guess**2, 1e-300))
        # Each sampling takes the other's slopes, since its own would bias it.
        return np.array(found) + np.clip(slopes[::-1], 0, 1.5) * missed

    def _sizes(self, policy: int) -> Vector:
        """Return the rough price of the policy's hybrids with each background row."""
        own, theirs = abs(self.prices[policy]), np.abs(self.background.prices)
        return mixed_price(own, theirs, np.sqrt(own * theirs))

    def _steps(self, rows: Array, policy: int, rng: np.random.Generator) -> Matrix:
        p = self.guide.shape[1]
        forward = random_places(len(rows), p, rng)
        places = np.concatenate([forward, p - 1 - forward])
        prices = self.chains.prices(np.tile(rows, 2), np.full(len(places), policy), places)
        return np.take_along_axis(np.diff(prices), places, axis=1).reshape(2, len(rows), p).mean(axis=0)
