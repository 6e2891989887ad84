"""mSHAP over link-scale parts, a batch at a time."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mshap_spark.arrays import Matrix, Vector
from mshap_spark.attribution.mshap import distribute_alpha, raw_contributions
from mshap_spark.links import to_response, to_response_scale
from mshap_spark.parts import SHAPLEY, premium_of


@dataclass(frozen=True)
class Scale:
    """How one part's link-scale values become response-scale ones.

    If exposure is a feature, it is 1 for every policy, so its mean SHAP value says nothing about any of them.
    That mean is the `shift`, which is moved from the feature into the base. Otherwise exposure would look
    like the main driver.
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
    """A premium as the product of its one or two parts. `shap` is always their link-scale values, by part."""

    scales: Mapping[str, Scale]

    @property
    def keys(self) -> tuple[str, ...]:
        """The keys of `shap`."""
        return tuple(self.scales)

    @property
    def base(self) -> float:
        return premium_of(scale.base for scale in self.scales.values())

    def raw(self, shap: Mapping[str, Matrix]) -> Matrix:
        """Return the contributions before α is shared: s' in the paper."""
        values = [scale.contributions(shap[part]) for part, scale in self.scales.items()]
        if len(values) == 1:
            return values[0]
        (a, b), (mu_f, mu_g) = values, (scale.base for scale in self.scales.values())
        return raw_contributions(a, b, mu_f, mu_g)


@dataclass(frozen=True)
class ShapleyProduct(Product):
    """A product whose Shapley values were estimated along with the parts' own. `shap` has them too."""

    start: float  # The mean premium of their background.

    @property
    def keys(self) -> tuple[str, ...]:
        return *self.scales, SHAPLEY

    @property
    def base(self) -> float:
        return self.start

    def raw(self, shap: Mapping[str, Matrix]) -> Matrix:
        return shap[SHAPLEY]


def product_of(
    bases: Mapping[str, tuple[str, float]],
    names: list[str],
    exposure_features: Mapping[str, str],
    shifts: Mapping[str, float],
) -> Product:
    """`bases` holds each part's link and base value."""

    def scale(part: str) -> Scale:
        shift = [shifts[part] if name == exposure_features.get(part) else 0.0 for name in names]
        return Scale(*bases[part], np.array(shift))

    return Product({part: scale(part) for part in bases})


@dataclass(frozen=True)
class Allocation:
    """All that is needed of the whole book to turn one policy's SHAP values into its contributions."""

    product: Product
    rule: str
    expected_value: float  # μh
    means: Vector  # Of s', by feature.

    @property
    def alpha(self) -> float:
        return self.product.base - self.expected_value

    def contributions(self, shap: Mapping[str, Matrix]) -> Matrix:
        return distribute_alpha(self.product.raw(shap), self.alpha, self.rule, self.means)
