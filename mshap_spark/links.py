"""Link functions, and the conversion of link-scale SHAP values to the response scale."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mshap_spark.arrays import Matrix, Vector


@dataclass(frozen=True)
class Link:
    """A link g, its inverse h, and the slope (h(m + Φ) − h(m)) / Φ, which is h'(m) at Φ = 0."""

    to_margin: Callable[[Vector], Vector]
    to_response: Callable[[Vector], Vector]
    slope: Callable[[float | Vector, Vector], Vector]


def _exprel(x: Vector) -> Vector:
    return np.divide(np.expm1(x), x, out=np.ones_like(x), where=x != 0)


def _expit(x: Vector) -> Vector:
    return np.exp(-np.logaddexp(0, -x))


def _logit_slope(base: float | Vector, total: Vector) -> Vector:
    # σ(high) − σ(low) = σ(high)·σ(−low)·(1 − e^(low − high)), which neither cancels nor overflows.
    low, high = np.minimum(base, base + total), np.maximum(base, base + total)
    return _expit(high) * _expit(-low) * _exprel(-np.abs(total))


def _signed_square(margin: Vector) -> Vector:
    return margin * np.abs(margin)


def _square_slope(base: float | Vector, total: Vector) -> Vector:
    end = base + total
    across_zero = base * end < 0
    return np.divide(base**2 + end**2, np.abs(total), out=np.abs(base + end), where=across_zero)


LINKS = {
    "identity": Link(lambda y: y, lambda m: m, lambda _, total: np.ones_like(total)),
    "log": Link(np.log, np.exp, lambda base, total: np.exp(base) * _exprel(total)),
    "logit": Link(lambda y: np.log(y) - np.log1p(-y), _expit, _logit_slope),
    "sqrt": Link(lambda y: np.sign(y) * np.sqrt(np.abs(y)), _signed_square, _square_slope),
}


def to_response(margin: float, link: str) -> float:
    """Apply the inverse link to one number."""
    return float(LINKS[link].to_response(np.array([margin]))[0])


def to_response_scale(phi: Matrix, base: float, link: str) -> Matrix:
    """Stretch each row of (n, p) link-scale values so that it sums to h(base + Σφ) − h(base).

    Signs and zeros survive. The result is an allocation: the Shapley value of h is not additive.
    """
    return phi * LINKS[link].slope(base, phi.sum(axis=1))[:, None]
