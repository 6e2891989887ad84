"""The premium's Shapley values for any policies, as a blend of several estimates that adds up."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.attribution.score import Scores, scores_of
from mshap_spark.attribution.shapley.background import Background
from mshap_spark.attribution.shapley.blend import Terms
from mshap_spark.attribution.shapley.formulas import CentredMshap, ProductGame
from mshap_spark.attribution.shapley.guide import Guide
from mshap_spark.attribution.shapley.surrogate import Levels, Surrogate, SurrogateShap, encoded
from mshap_spark.models.part import Part, any_slow
from mshap_spark.parts import premium_of

_SLOW_ROWS = 200  # The background rows that a slow model explains, for the formulas' means.
_NO_EFFECT = 1e-12  # On the log scale. It is rounding.


class Fit(NamedTuple):
    """All that a run keeps. With the same models, it gives the same estimator."""

    background: Background
    levels: Levels
    surrogate: Surrogate | None = None
    blend: Vector = np.zeros(0)

    @property
    def n_trees(self) -> int:
        return len(self.surrogate.price.roots) if self.surrogate else 0


@dataclass(frozen=True)
class Estimator:
    """A policy's values depend on no other policy in its batch, to the last bit."""

    fit: Fit
    guide: Guide
    usual_mshap: CentredMshap
    guided_mshap: CentredMshap
    product_game: ProductGame
    is_read: Array  # By feature: whether it moves any price in the background.
    kernels: SurrogateShap | None = None

    @classmethod
    def of(cls, parts: Mapping[str, Part], fit: Fit) -> "Estimator":
        guide, sample = Guide.of(parts, fit.background), fit.background
        if any_slow(parts.values()):
            sample = sample.thinned(_SLOW_ROWS, np.random.default_rng(0))
        usual = scores_of(parts, sample.frame)
        guided = guide.scores(sample.frame, usual)
        effects = guide.effects(guided)
        estimator = cls(
            fit,
            guide,
            CentredMshap.of(parts, sample, usual),
            CentredMshap.of(guide.parts, sample, guided),
            ProductGame.of(sample, effects),
            np.asarray(_moves(guide, guided).any(axis=0)),
        )
        return estimator.with_surrogate(fit.surrogate) if fit.surrogate else estimator

    def with_surrogate(self, surrogate: Surrogate) -> "Estimator":
        fit, background = self.fit._replace(surrogate=surrogate), self.fit.background
        columns, guides = (self.encoded(frame) for frame in (background.frame, self.guide.rows))
        return replace(
            self, fit=fit, kernels=SurrogateShap.of(surrogate, columns, background.weights, guides)
        )

    def encoded(self, frame: pd.DataFrame) -> Matrix:
        return encoded(
            frame, self.fit.levels, [each for part in self.guide.parts.values() for each in part.inputs]
        )

    def reading_as(self, parts: Mapping[str, Part]) -> "Estimator":
        """Return a copy that knows the levels of these parts, which are of the same models."""
        own = {name: each.with_inputs(parts[name].inputs) for name, each in self.guide.parts.items()}
        return replace(self, guide=replace(self.guide, parts=own))

    def with_blend(self, blend: Vector) -> "Estimator":
        return replace(self, fit=self.fit._replace(blend=blend))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"guide": self.guide.for_workers()}

    @property
    def start(self) -> float:
        return self.fit.background.mean

    @property
    def parts(self) -> list[str]:
        return list(self.guide.parts)

    @property
    def features(self) -> list[str]:
        return list(self.fit.background.frame)

    def values(self, frame: pd.DataFrame, scores: Scores) -> Matrix:
        """Return (n, p) values that add up to the premiums less `start`. `scores` are the run's own."""
        return self.terms(frame, scores).blended(self.fit.blend)

    def terms(self, frame: pd.DataFrame, scores: Scores) -> Terms:
        background, prices = self.fit.background, premium_of(each.prices for each in scores.values())
        guided = self.guide.scores(frame, scores)
        effects = self.guide.effects(guided)
        by_trees, missed = np.zeros(effects.shape), effects
        if self.kernels:
            columns = self.encoded(frame)
            by_trees, missed = (
                self.kernels.price.values(columns),
                effects - self.kernels.log_price.values(columns),
            )
        estimates = [
            self.usual_mshap.values(scores),
            self.guided_mshap.values(guided),
            self.product_game.values(prices, effects),
            background.typical * by_trees,
            background.mixed_with(prices)[:, None] * missed,
        ]
        is_free = _moves(self.guide, guided)
        is_free[~is_free.any(axis=1)] = self.is_read  # The guide's rows can miss a rare surcharge.
        return Terms.of(estimates, is_free, prices - self.start)


def _moves(guide: Guide, scores: Scores) -> Array:
    """Return (n, p) flags. A feature that moves no part's price for a policy gets exactly zero."""
    return np.any(
        [guide.scales[name] * np.abs(each.shap) > _NO_EFFECT for name, each in scores.items()], axis=0
    )
