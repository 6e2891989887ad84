"""Measures of how close approximate contributions are to the exact Shapley values."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mshap_spark.arrays import Matrix

# The grid of Matthews and Hartman's simulation, in currency.
THETA_1 = np.arange(0.5, 21)
THETA_2 = np.arange(1, 47, 5)

_ROUNDING = 1e-10  # Of a policy's largest value. Below that, a value has no sign and no rank of its own.


class Closeness(NamedTuple):
    """The fields are columns of `tables.FIDELITY`, which describes them."""

    relative_error: float
    score: float
    direction_score: float
    value_score: float
    rank_score: float
    same_sign: float
    same_rank: float


def closeness(values: Matrix, exact: Matrix) -> Closeness:
    """Compare (n, p) values. The score is the paper's, averaged over every value and its grid of θ."""
    error = share_of(np.abs(values - exact), exact)
    unit = _ROUNDING * np.abs(np.hstack([values, exact])).max(axis=1, keepdims=True)
    s, k = (np.where(np.abs(each) > unit, each, 0) for each in (values, exact))
    apart = np.abs(s) + np.abs(k)
    rank_gap = np.abs(_ranks(s) - _ranks(k))
    parts = [
        np.mean([np.where(s * k > 0, 1, np.minimum(1, (1 + t) / (apart + t))).mean() for t in THETA_1]),
        np.mean([np.minimum(1, (1 + t) / (np.abs(s - k) + 1)).mean() for t in THETA_2]),
        np.mean(1 / (rank_gap + 1)),
    ]
    shares = np.mean(np.sign(s) == np.sign(k)), np.mean(rank_gap == 0)
    return Closeness(error, *map(float, (sum(parts), *parts, *shares)))


def share_of(errors: Matrix, exact: Matrix) -> float:
    """Return Σ errors / Σ|exact|. With no error it is 0, even if every exact value is 0."""
    with np.errstate(divide="ignore"):
        return float(errors.sum() and errors.sum() / np.abs(exact).sum())


def _ranks(values: Matrix) -> Matrix:
    return pd.DataFrame(np.abs(values)).rank(axis=1).to_numpy()
