"""Estimates of the premium's Shapley values that take only the parts' SHAP values and a few means."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mshap_spark.arrays import Matrix, Vector
from mshap_spark.attribution.premium import Product, Scale
from mshap_spark.attribution.score import Scores
from mshap_spark.attribution.shapley.background import Background
from mshap_spark.models.part import Part

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_SHARES = (_POINTS + 1) / 2
_LARGEST_EFFECT = 20  # On the log scale. It keeps a rough effect from overflowing.
_DEAREST = 10  # No mix of a policy with the book is taken to cost over so many times the two.


@dataclass(frozen=True)
class CentredMshap:
    product: Product
    means: Vector

    @classmethod
    def of(cls, parts: Mapping[str, Part], background: Background, scores: Scores) -> "CentredMshap":
        product = Product(
            {name: Scale(part.link, part.base_value, np.zeros(1)) for name, part in parts.items()}
        )
        return cls(product, background.weights @ cls(product, np.zeros(1)).values(scores))

    def values(self, scores: Scores) -> Matrix:
        return self.product.raw({name: each.shap for name, each in scores.items()}) - self.means


@dataclass(frozen=True)
class ProductGame:
    """Shapley values if each feature multiplied the price by exp(its effect), whatever the others are.

    A Shapley value is a feature's gain when each other one is the policy's with chance t, integrated over t.
    Taking the features as independent makes that gain a product of their means over the background.
    """

    levels: Vector  # By t: the mean of price^(1 − t). The next two are weighted by that.
    falls: Matrix  # (t, feature): the mean of exp(−(1 − t)·effect).
    rises: Matrix  # The mean of exp(t·effect).
    typical: float

    @classmethod
    def of(cls, background: Background, effects: Matrix) -> "ProductGame":
        effects, sizes = _limited(effects), np.abs(background.prices) + 1e-9 * background.typical
        tilts = np.array([background.weights * sizes ** (1 - t) for t in _SHARES])
        levels = tilts.sum(axis=1)
        tilts /= levels[:, None]
        falls = [tilt @ np.exp((t - 1) * effects) for t, tilt in zip(_SHARES, tilts, strict=True)]
        rises = [tilt @ np.exp(t * effects) for t, tilt in zip(_SHARES, tilts, strict=True)]
        return cls(levels, np.array(falls), np.array(rises), background.typical)

    def values(self, prices: Vector, effects: Matrix) -> Matrix:
        effects, sizes, total = _limited(effects), np.abs(prices), np.zeros(effects.shape)
        whole = np.exp(effects)
        for k, t in enumerate(_SHARES):
            less = np.exp(-t * effects)
            own, theirs = whole * less * self.falls[k], less * self.rises[k]
            mixed = t * own + (1 - t) * theirs
            with np.errstate(over="ignore"):
                level = sizes**t * self.levels[k] * np.minimum(mixed.prod(axis=1), 1e100)
            level = np.minimum(level, _DEAREST * (sizes + self.typical))
            total += _WEIGHTS[k] / 2 * level[:, None] * (own - theirs) / mixed
        return total


def _limited(effects: Matrix) -> Matrix:
    return effects.clip(-_LARGEST_EFFECT, _LARGEST_EFFECT)
