"""From each level's mean contribution to a relativity with its data interval."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from mshap_spark.arrays import Vector

# A second choice of weight, scaled by this, counts only where the first is zero throughout.
FALLBACK = 1e-30


def exposure_weights(exposure: Vector) -> Vector:
    """A level with no exposure at all weighs its policies alike."""
    return exposure + FALLBACK


def claim_weights(claims: Vector, expected: Vector) -> Vector:
    """A level or a book with no claims weighs by expected claims. NaN is no claim."""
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
        """Give the weighted population deviation from Σw(φ − mean)². From Σwφ² it would lose its digits."""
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
        """Against a base level both errors combine; against the mean only the level's own counts.

        On the response scale, the error of the log is that of the mean over the mean: the delta method.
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


def most_exposed(exposure: Vector, policies: Vector) -> int:
    """Give the default base level. Of equals it is the first, whatever the last bits of the sums."""
    size = exposure if exposure.any() else policies
    return int(np.argmax(size >= size.max() * (1 - 1e-10)))


def _ratio(numerator: Vector, denominator: Vector) -> Vector:
    """NaN where the denominator is not above zero."""
    return np.divide(numerator, denominator, out=np.full(len(numerator), np.nan), where=denominator > 0)
