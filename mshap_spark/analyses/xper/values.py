"""Each policy's XPER values, exact or sampled, for policies that are in memory."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from mshap_spark.analyses.xper.config import XperConfig
from mshap_spark.analyses.xper.metrics import Metric, NoScore, Nuisance
from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.errors import InputError
from mshap_spark.models.game import Chains, games
from mshap_spark.models.part import Part, any_slow
from mshap_spark.parts import premium_of
from mshap_spark.portfolio.places import Place
from mshap_spark.stats.alignment import union
from mshap_spark.stats.shapley import exact_shapley, mean_of_draws, random_places

MOST_EXACT_POLICIES, MOST_EXACT_FEATURES = 2_000, 12

_QUICK_HYBRIDS, _QUICK_SLOW_HYBRIDS = 2**26, 2**20  # Up to so many, exact values take seconds.
_ENOUGH_DRAWS, _MOST_PERMUTATIONS = 200_000, 64


def permutations_for(settings: XperConfig, parts: Sequence[Part], n_policies: int) -> int | None:
    """Return the number of permutations for each policy, or None for exact values."""
    p, is_slow = len(features_of(parts)), any_slow(parts)
    is_possible = n_policies <= MOST_EXACT_POLICIES and p <= MOST_EXACT_FEATURES
    if settings.method == "exact" and not is_possible:
        raise InputError(
            f"xper.method: exact values are for up to {MOST_EXACT_POLICIES:,} policies and "
            f"{MOST_EXACT_FEATURES} features, and there are {n_policies:,} and {p}. Leave the key out."
        )
    is_quick = n_policies**2 << max(p, 8) <= (_QUICK_SLOW_HYBRIDS if is_slow else _QUICK_HYBRIDS)
    may_choose = settings.method == "auto" and not settings.permutations
    if settings.method == "exact" or (may_choose and is_possible and is_quick):
        return None
    affordable = 2 if is_slow else min(_ENOUGH_DRAWS // n_policies, _MOST_PERMUTATIONS)
    return settings.permutations or max(affordable, 2)


@dataclass(frozen=True)
class Solver:
    """Computes XPER values on a worker. The parts' levels must be settled.

    The price is their product or, with `places`, the sum over the coverages that the judged policy bought.
    Knowing what it bought is no merit of a model, so that goes to the benchmark.
    """

    parts: Sequence[Part]
    features: list[str]  # The run's.
    metric: Metric
    nuisance: Nuisance
    n_permutations: int | None
    places: Sequence[Place] = ()

    def values(
        self,
        frame: pd.DataFrame,
        actual: Vector,
        years: Vector,
        weights: Vector,
        block: int,
        bought: Array | None = None,
    ) -> tuple[Matrix, Matrix]:
        """Return each policy's benchmark and then its value for each column, and their standard errors.

        `block` is the number of this block of policies. It seeds the sampling.
        `bought` has a row for each policy and a column for each of `places`.
        """
        has = np.zeros((len(frame), 0), bool) if bought is None else bought
        if self.n_permutations is None:
            each = zip(games(self.parts, frame, frame, weights), actual, years, has, strict=True)
            worths = (
                game.worth(partial(self.finite_scores, y, e), partial(self._premium, k))
                for game, y, e, k in each
            )
            values = np.array([[worth[0], *exact_shapley(worth)] for worth in worths])
            return values, np.zeros_like(values)
        chains, rng = Chains.of(self.parts, frame), np.random.default_rng([self.metric.settings.seed, block])

        def scores(starts: Array, ends: Array, places: Array) -> Matrix:
            prices = chains.prices(starts, ends, places, partial(self._premium, has.T[:, :, None]))
            return self.finite_scores(actual[:, None], years[:, None], prices)

        return sampled_xper(scores, weights, frame.shape[1], self.n_permutations, rng)

    def _premium(self, bought: Array, prices: list[Matrix]) -> Matrix:
        if not self.places:
            return premium_of(prices)
        own = (premium_of(prices[k] for k in place.models.values()) for place in self.places)
        return np.sum([np.where(has, each, 0) for has, each in zip(bought, own, strict=True)], axis=0)

    def finite_scores(self, actual: Array, years: Array, prices: Array) -> Array:
        scores = self.metric.scores(actual, years, prices, self.nuisance)
        if not np.isfinite(scores).all():
            settings, at = self.metric.settings, np.unravel_index(np.isfinite(scores).argmin(), scores.shape)
            raise NoScore(
                f"xper.metric: {settings.title} has no value where the {settings.part} is "
                f"{np.broadcast_to(actual, scores.shape)[at]:.4g} and its price is {prices[at]:.4g}, "
                "as for a policy or a mix of two policies' features. Use another metric, such as mse."
            )
        return scores


def features_of(parts: Sequence[Part]) -> list[str]:
    return union(*(part.features for part in parts))


def sampled_xper(
    scores: Callable[[Array, Array, Array], Matrix],
    weights: Vector,
    p: int,
    n_orders: int,
    rng: np.random.Generator,
) -> tuple[Matrix, Matrix]:
    """Estimate each of n rows' benchmark and p values, which add up exactly, and their standard errors.

    `scores` takes n start rows, n end rows, and each feature's place in the order, (n, p). It scores each
    row's outcome at the p + 1 steps from start to end. Each order has its own partner row, sampled by weight.
    """
    n = len(weights)

    def draw() -> Matrix:
        partners, place = rng.choice(n, n, p=weights / weights.sum()), random_places(n, p, rng)
        there, back = scores(partners, np.arange(n), place), scores(np.arange(n), partners, place)
        gains = np.take_along_axis(np.diff(there) - np.diff(back), place, axis=1)
        return np.column_stack([there[:, 0] + back[:, -1], gains]) / 2

    mean, variance = mean_of_draws(draw, n_orders)
    return mean, np.sqrt(variance)
