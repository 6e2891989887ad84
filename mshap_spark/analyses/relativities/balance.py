"""The base rate that balances a factor table to its model, and how closely the table then fits."""

from dataclasses import dataclass

import numpy as np

from mshap_spark.arrays import Array, Vector

_RATIO_STEP = 0.001  # The width of a bin of log(table / model).
_RATIO_RANGE = 50  # Logs past this share a bin, so the number of bins is bounded.


@dataclass(frozen=True)
class Balance:
    base_rate: float
    r2: float
    ratio_p05: float  # Of the table's price to the model's, by weight.
    ratio_median: float
    ratio_p95: float


def moments(model: Vector, product: Vector, weights: Vector) -> Vector:
    """Return one batch's weighted sums for `balance`. `product` is each policy's relativities multiplied."""
    terms = np.ones(len(model)), model, product, model * model, model * product, product * product
    return np.array([weights @ term for term in terms])


def ratio_histogram(model: Vector, product: Vector, weights: Vector) -> tuple[Array, Vector]:
    """Return the occupied bins of log(product / model) and their weights. Prices ≤ 0 are left out."""
    priced = (model > 0) & (product > 0)
    logs = (np.log(product[priced]) - np.log(model[priced])).clip(-_RATIO_RANGE, _RATIO_RANGE)
    bins, inverse = np.unique(np.rint(logs / _RATIO_STEP).astype(np.int64), return_inverse=True)
    return bins, np.bincount(inverse, weights[priced], len(bins)).astype(np.float64)


def balance(sums: Vector, bins: Array, weights: Vector) -> Balance:
    """Solve Σw · base rate · product = Σw · model for the base rate, and measure the fit.

    R² compares prices, with the same weights. A figure that is undefined is NaN.
    """
    weight, model, product, model_squared, cross, product_squared = sums
    base_rate = model / product if product > 0 else np.nan
    variation = model_squared - model * model / weight
    residual = model_squared - 2 * base_rate * cross + base_rate**2 * product_squared
    r2 = np.minimum(1 - residual / variation, 1) if variation > 1e-12 * model_squared else np.nan
    return Balance(base_rate, r2, *(base_rate * _ratio_quantiles(bins, weights)))


def _ratio_quantiles(bins: Array, weights: Vector) -> Vector:
    if not len(bins):
        return np.full(3, np.nan)
    quantiles = np.quantile(bins, [0.05, 0.5, 0.95], weights=weights, method="inverted_cdf")
    return np.exp(quantiles * _RATIO_STEP)
