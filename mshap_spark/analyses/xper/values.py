"""Every policy's XPER values.

A hash deals the book into hands of a few thousand policies, and a policy's partners come from its own hand.
So any policy may be any other's partner, no worker holds the book, and partitions make no difference.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from mshap_spark.analyses.xper.config import XperConfig
from mshap_spark.analyses.xper.metrics import Metric, NoScore, Nuisance
from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.errors import InputError
from mshap_spark.models.game import Chains, games
from mshap_spark.models.part import Part
from mshap_spark.portfolio.features import feature_key
from mshap_spark.spark.batches import array_column
from mshap_spark.spark.errors import apply_in_arrow
from mshap_spark.spark.sampling import numbered_copies
from mshap_spark.stats.alignment import union, widen
from mshap_spark.stats.shapley import exact_shapley, sampled_xper

MOST_EXACT_POLICIES, MOST_EXACT_FEATURES = 2_000, 12

_HAND_ROWS, _HAND_CELLS = 10_000, 2_000_000
_QUICK_HYBRIDS, _QUICK_SLOW_HYBRIDS = 2**26, 2**20  # Up to so many, exact values take seconds.
_ENOUGH_DRAWS, _MOST_PERMUTATIONS = 200_000, 64
_ADDED = (
    "score double, benchmark double, xper_values array<double>, "
    "benchmark_error double, std_errors array<double>"
)


def permutations_for(settings: XperConfig, parts: Sequence[Part], n_policies: int) -> int | None:
    """Give how many each policy gets, or None for exact values."""
    p, is_slow = len(_players(parts)), any(part.explainer.slow_because for part in parts)
    is_possible = n_policies <= MOST_EXACT_POLICIES and p <= MOST_EXACT_FEATURES
    if settings.method == "exact" and not is_possible:
        raise InputError(
            f"xper.method: exact values are for up to {MOST_EXACT_POLICIES:,} policies and "
            f"{MOST_EXACT_FEATURES} features, and there are {n_policies:,} and {p}. Leave the key out."
        )
    is_quick = n_policies**2 << max(p, 8) <= (_QUICK_SLOW_HYBRIDS if is_slow else _QUICK_HYBRIDS)
    is_free = settings.method == "auto" and not settings.permutations
    if settings.method == "exact" or (is_free and is_possible and is_quick):
        return None
    return settings.permutations or (
        2 if is_slow else max(min(_ENOUGH_DRAWS // n_policies, _MOST_PERMUTATIONS), 2)
    )


@dataclass(frozen=True)
class Solver:
    """What a worker is sent. The price is the product of the parts, whose levels must be settled."""

    parts: Sequence[Part]
    features: list[str]  # The run's.
    metric: Metric
    nuisance: Nuisance
    n_permutations: int | None

    def on_spark(self, rows: DataFrame, n_policies: int, n_tasks: int) -> DataFrame:
        """Add the values to rows with `exposure`, `weight`, `actual`, `predicted` and x0, x1…"""
        size = min(_HAND_ROWS, _HAND_CELLS // len(self.features))
        n_hands = math.ceil(n_policies / size) if self.n_permutations else 1
        # Without the price, so that two models of one book are given the same partners.
        named = (name for name in rows.columns if name != "predicted")
        draw = F.xxhash64(F.lit(f"xper {self.metric.settings.seed}"), *named, "copy")
        dealt = numbered_copies(rows).select(
            *rows.columns, draw.alias("draw"), F.pmod(draw, n_hands).alias("hand")
        )
        schema = ", ".join([*(f"{name} {kind}" for name, kind in rows.dtypes), _ADDED])
        hands = dealt.repartition(min(n_hands, 4 * n_tasks), "hand").groupBy("hand")
        return apply_in_arrow(hands, self.solve, schema)

    def solve(self, hand: pa.Table) -> pa.Table:
        number, order = hand["hand"][0].as_py(), ["draw", *hand.column_names[:-2]]
        hand = hand.sort_by([(name, "ascending") for name in order]).drop_columns(["draw", "hand"])
        players = _players(self.parts)
        frame = hand.select([feature_key(self.features.index(name)) for name in players]).to_pandas()
        actual, years, weights, predicted = (
            hand[name].to_numpy() for name in ("actual", "exposure", "weight", "predicted")
        )
        values, errors = self.values(frame.set_axis(players, axis=1), actual, years, weights, number)
        by_feature = (array_column(widen(each[:, 1:], players, self.features)) for each in (values, errors))
        added = dict(zip(("xper_values", "std_errors"), by_feature, strict=True))
        return pa.table(
            {name: hand[name] for name in hand.column_names}
            | {"score": self._scores(actual, years, predicted), "benchmark": values[:, 0]}
            | {"benchmark_error": errors[:, 0], **added}
        )

    def values(
        self, frame: pd.DataFrame, actual: Vector, years: Vector, weights: Vector, hand: int
    ) -> tuple[Matrix, Matrix]:
        """Give each policy's benchmark and then its value for each column, and their standard errors."""
        if self.n_permutations is None:
            triples = zip(games(self.parts, frame, frame, weights), actual, years, strict=True)
            worths = (game.worth(partial(self._scores, y, e)) for game, y, e in triples)
            values = np.array([[worth[0], *exact_shapley(worth)] for worth in worths])
            return values, np.zeros_like(values)
        chains, rng = Chains.of(self.parts, frame), np.random.default_rng([self.metric.settings.seed, hand])

        def scores(starts: Array, ends: Array, places: Array) -> Matrix:
            return self._scores(actual[:, None], years[:, None], chains.prices(starts, ends, places))

        return sampled_xper(scores, weights, frame.shape[1], self.n_permutations, rng)

    def _scores(self, actual: Array, years: Array, prices: Array) -> Array:
        scores = self.metric.scores(actual, years, prices, self.nuisance)
        if not np.isfinite(scores).all():
            settings, at = self.metric.settings, np.unravel_index(np.isfinite(scores).argmin(), scores.shape)
            raise NoScore(
                f"xper.metric: {settings.title} has no value where the {settings.part} is "
                f"{np.broadcast_to(actual, scores.shape)[at]:.4g} and its price is {prices[at]:.4g}, "
                "as for a policy or a mix of two policies' features. Use another metric, such as mse."
            )
        return scores


def _players(parts: Sequence[Part]) -> list[str]:
    return union(parts[0].features, parts[-1].features)
