"""Unit deviances of an actual rate against its price."""

import numpy as np
from scipy.special import xlogy

from mshap_spark.arrays import Vector

NO_DEVIANCE = 1e-11  # A mean deviance, or a gap between two, that is this small is rounding.

_ROUNDING = 1e-13  # A price below this share of the highest is a zero with rounding error.
_LEAST_PRICE = 0.01  # Of the mean.


def unit_deviance(actual: Vector, price: Vector, power: float) -> Vector:
    """Return the Tweedie deviance: Poisson at power 1, gamma at 2. A price out of its domain gives NaN."""
    price = np.where(np.abs(price) < _ROUNDING * np.abs(price).max(initial=0), 0, price)
    with np.errstate(all="ignore"):
        if power == 1:
            half = xlogy(actual, actual) - xlogy(actual, price) - actual + price
        elif power == 2:
            half = actual / price - np.log(actual / price) - 1
        else:
            one, two = 1 - power, 2 - power
            crossed = np.where(actual == 0, 0, actual * price**one)  # Even at a price of zero.
            half = actual**two / (one * two) - crossed / one + price**two / two
    return np.where((price >= 0) & np.isfinite(half), 2 * half, np.nan)


def positive(prices: Vector) -> Vector:
    """Raise prices of zero or less, which an identity link allows, so that they have a log."""
    mean = np.abs(prices).mean() or 1
    return np.where(prices > _ROUNDING * mean, prices, _LEAST_PRICE * mean)
