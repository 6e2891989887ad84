"""The base rate that balances a factor table to its model, and how closely the table then fits."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mshap_spark.arrays import Array, Matrix, Vector

_RATIO_STEP = 0.001  # The width of a bin of log(table / model).
_PRICE_STEP = 0.002  # That of a bin of log(model).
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


def ratio_histograms(model: Vector, product: Vector, weights: Vector) -> tuple[Array, Vector, Vector]:
    """Return the occupied bins of log(product / model), with their weights and their policies.

    Prices of zero or less are left out.
    """
    priced = (model > 0) & (product > 0)
    logs = (np.log(product[priced]) - np.log(model[priced])).clip(-_RATIO_RANGE, _RATIO_RANGE)
    bins, inverse = np.unique(np.rint(logs / _RATIO_STEP).astype(np.int64), return_inverse=True)
    by_weight, by_count = (np.bincount(inverse, each, len(bins)) for each in (weights[priced], None))
    return bins, by_weight.astype(np.float64), by_count.astype(np.float64)


def shares_within(bins: Array, counts: Vector, base_rate: float, n_policies: float) -> tuple[float, float]:
    """Return the shares of the policies whose table price is within 5% of the model's, and within 10%."""
    if not (base_rate > 0 and n_policies):
        return np.nan, np.nan

    def below(ratio: float) -> float:  # A bin that straddles the limit is shared in proportion.
        return float(counts @ np.clip(np.log(ratio / base_rate) / _RATIO_STEP - bins + 0.5, 0, 1))

    return (below(1.05) - below(0.95)) / n_policies, (below(1.1) - below(0.9)) / n_policies


def price_histograms(prices: Vector, terms: Sequence[Vector]) -> tuple[Array, list[Vector]]:
    """Return the occupied bins of the log price, and each term's sums in them."""
    logs = np.log(prices.clip(min=1e-300)).clip(-_RATIO_RANGE, _RATIO_RANGE)
    bins, inverse = np.unique(np.rint(logs / _PRICE_STEP).astype(np.int64), return_inverse=True)
    return bins, [np.bincount(inverse, each).astype(np.float64) for each in terms]


def tenths(by_price: Matrix) -> Matrix:
    """Regroup sums by bin of price into tenths of the first, which counts the policies."""
    running = np.column_stack([np.zeros(len(by_price)), by_price.cumsum(axis=1)])
    return np.diff([np.interp(np.linspace(0, running[0, -1], 11), running[0], each) for each in running])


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
