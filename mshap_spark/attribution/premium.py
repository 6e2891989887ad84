"""mSHAP over link-scale parts, a batch at a time."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mshap_spark.arrays import Matrix, Vector
from mshap_spark.attribution.mshap import distribute_alpha, raw_contributions
from mshap_spark.links import to_response, to_response_scale


@dataclass(frozen=True)
class Scale:
    """How one part's link-scale values become response-scale ones.

    Exposure as a feature is 1 for every policy, so its mean effect tells no two apart. That mean is
    the `shift`: it moves from the feature into the base. Left in, it would pass for the main driver.
    """

    link: str
    base_value: float
    shift: Vector  # By feature.

    @property
    def base(self) -> float:
        """μf or μg."""
        return to_response(self._margin, self.link)

    def contributions(self, phi: Matrix) -> Matrix:
        return to_response_scale(phi - self.shift, self._margin, self.link)

    @property
    def _margin(self) -> float:
        return self.base_value + float(self.shift.sum())


@dataclass(frozen=True)
class Product:
    """Frequency × severity."""

    frequency: Scale
    severity: Scale

    def raw(self, frequency_shap: Matrix, severity_shap: Matrix) -> Matrix:
        """Give s', before α."""
        a, b = self.frequency.contributions(frequency_shap), self.severity.contributions(severity_shap)
        return raw_contributions(a, b, self.frequency.base, self.severity.base)


def product_of(
    bases: Mapping[str, tuple[str, float]],
    names: list[str],
    exposure_features: Mapping[str, str],
    shifts: Mapping[str, float],
) -> Product:
    """`bases` holds each part's link and base value."""

    def scale(role: str) -> Scale:
        shift = [shifts[role] if name == exposure_features.get(role) else 0.0 for name in names]
        return Scale(*bases[role], np.array(shift))

    return Product(scale("frequency"), scale("severity"))


@dataclass(frozen=True)
class Allocation:
    """All that the second pass needs to know of the whole book."""

    product: Product
    rule: str
    expected_value: float  # μh
    means: Vector  # Of s', by feature.

    @property
    def alpha(self) -> float:
        return self.product.frequency.base * self.product.severity.base - self.expected_value

    def contributions(self, frequency_shap: Matrix, severity_shap: Matrix) -> Matrix:
        raw = self.product.raw(frequency_shap, severity_shap)
        return distribute_alpha(raw, self.alpha, self.rule, self.means)


def signed_sums(values: Matrix, weights: Vector) -> Vector:
    """Give the weighted sums of the positive values by feature, then of the negative ones."""
    return np.concatenate([weights @ np.maximum(values, 0), weights @ np.minimum(values, 0)])
