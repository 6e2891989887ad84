"""Friedman's H: how strongly two features interact, from their partial dependence."""

from typing import NamedTuple

import numpy as np

from mshap_spark.arrays import Vector


class Interaction(NamedTuple):
    h_squared: float  # The share of a pair's joint variation that its two own effects leave unexplained.
    strength: float  # H before that division: the standard deviation of the pure interaction.

    @classmethod
    def of(cls, joint: Vector, first: Vector, second: Vector) -> "Interaction":
        """Compute H from a pair's joint partial dependence and each feature's own, at the same points."""
        pure = float(np.std(joint - first - second))
        if pure <= 1e-9 * np.abs(joint).max() or not np.ptp(joint):  # Rounding alone gives that much.
            return cls(0.0, 0.0)
        return cls(pure**2 / float(np.var(joint)), pure)
