"""Turning each level's mean contribution into a relativity and its data interval."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from mshap_spark.arrays import Vector

# Scales a fallback weight, so that it matters only where the main weight is zero for every policy.
FALLBACK = 1e-30


def exposure_weights(exposure: Vector) -> Vector:
    """Return weights by exposure. In a level with no exposure at all, the policies weigh the same."""
    return exposure + FALLBACK


def claim_weights(claims: Vector, expected: Vector) -> Vector:
    """Return weights by claims or, in a level or book with none, by expected claims. NaN is no claim."""
    return np.nan_to_num(claims) + FALLBACK * exposure_weights(expected.clip(min=0))


@dataclass(frozen=True)
class LevelMeans:
    """One feature's contributions by level, as weighted sums. A level with no policies has NaN."""

    weight: Vector  # Σw
    weight_squared: Vector  # Σw²
    total: Vector  # Σwφ
    overall: float  # The whole book's mean.

    @property
    def mean(self) -> Vector:
        return _ratio(self.total, self.weight)

    @property
    def n_effective(self) -> Vector:
        return _ratio(self.weight**2, self.weight_squared)

    def deviation(self, squares: Vector) -> Vector:
        """Return the weighted population standard deviation, from Σw(φ − mean)². Σwφ² would lose digits."""
        return np.sqrt(_ratio(squares, self.weight))


@dataclass(frozen=True)
class Baseline:
    """What a relativity of 1 stands for: a base level or, with `base` None, the mean.

    With `start` None, contributions are logs. Otherwise they add to `start`, on the response scale.
    """

    levels: LevelMeans
    base: int | None
    start: float | None = None

    def relativity(self, mean: Vector) -> Vector:
        anchor = self.levels.overall if self.base is None else self.levels.mean[self.base]
        if self.start is None:
            return np.exp(mean - anchor)
        return _ratio(self.start + mean, np.full(len(mean), self.start + anchor))

    def interval(self, deviation: Vector, confidence: float) -> tuple[Vector, Vector]:
        return around(self.relativity(self.levels.mean), self.log_error(deviation), confidence)

    def log_error(self, deviation: Vector) -> Vector:
        """Return the standard error of each log relativity.

        Against a base level, the errors of both levels combine. Against the mean, only the level's own
        counts. On the response scale, the delta method gives the log's error as the mean's error over the
        mean.
        """
        error = deviation / np.sqrt(self.levels.n_effective)
        if self.start is not None:
            error = _ratio(error, self.start + self.levels.mean)
        if self.base is not None:
            error = np.hypot(error, error[self.base])
            error[self.base] = 0
        return error


def around(relativity: Vector, log_error: Vector, confidence: float) -> tuple[Vector, Vector]:
    with np.errstate(over="ignore"):
        margin = np.exp(NormalDist().inv_cdf((1 + confidence) / 2) * log_error)
    margin[np.isinf(margin)] = np.nan
    return relativity / margin, relativity * margin


def claims_interval(
    model: Vector, glm: Vector, glm_error: Vector, confidence: float
) -> tuple[Vector, Vector]:
    """Return an interval for the true relativity: the GLM's, widened where needed to hold the model's value.

    The GLM's error measures what the claims can tell. That error around the model's value would be wrong,
    since a model shrinks its effects towards 1.
    """
    lower, upper = around(glm, glm_error, confidence)
    return np.minimum(lower, model), np.maximum(upper, model)


def most_exposed(exposure: Vector, policies: Vector) -> int:
    """Return the default base level. Of levels that tie, up to rounding, it is the first."""
    size = exposure if exposure.any() else policies
    return int(np.argmax(size >= size.max() * (1 - 1e-10)))


def _ratio(numerator: Vector, denominator: Vector) -> Vector:
    """NaN where the denominator is not above zero."""
    return np.divide(numerator, denominator, out=np.full(len(numerator), np.nan), where=denominator > 0)
