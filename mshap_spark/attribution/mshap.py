"""mSHAP: the contributions to a product of two models, from each model's own SHAP values.

After Matthews and Hartman, "mSHAP: SHAP Values for Two-Part Models". The `centred` rule is our own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
import pandas as pd

from mshap_spark.arrays import Matrix, Vector
from mshap_spark.config import AlphaRule
from mshap_spark.errors import InputError
from mshap_spark.stats.alignment import union, widen

RULES: tuple[str, ...] = get_args(AlphaRule)

_WEIGHTS: dict[str, Callable[[Matrix], Matrix]] = {
    "absolute": np.abs,
    "squared": np.square,
    "raw": np.asarray,
}

# Below this share of Σ|s'|, the `raw` rule's denominator is rounding error, and counts as zero.
_CANCELLED = 1e-9


@dataclass(frozen=True)
class MshapResult:
    """Contributions that, with `expected_value`, add up to each row's product."""

    values: Matrix
    expected_value: float
    feature_names: list[str]

    def to_explanation(self, data: Any = None) -> Any:
        """Return a `shap.Explanation`, for shap's own plots. `data` holds the feature values to show."""
        try:
            import shap
        except ImportError:
            raise InputError("to_explanation needs shap. Install it with: pip install shap") from None
        if isinstance(data, pd.DataFrame):
            data = data.rename(columns=str)[self.feature_names].to_numpy()
        base_values = np.full(len(self.values), self.expected_value)
        return shap.Explanation(self.values, base_values, data, feature_names=self.feature_names)


def mshap(
    shap_1: Any, shap_2: Any, base_1: float, base_2: float, alpha: str = "absolute", *, weights: Any = None
) -> MshapResult:
    """Combine two parts' (n, p) response-scale SHAP values into their product's.

    DataFrames pair by column name, and a feature that one lacks is zero there; arrays pair by position.
    The expected value is the mean product over these rows, by `weights` if given: pass the whole book.
    """
    require_rule(alpha)
    a, b, names = _paired(shap_1, shap_2)
    mu_f, mu_g = _scalar(base_1, "base_1"), _scalar(base_2, "base_2")
    s = raw_contributions(a, b, mu_f, mu_g)
    w = _weights(weights, len(s))
    mu_h = float(np.average((mu_f + a.sum(axis=1)) * (mu_g + b.sum(axis=1)), weights=w))
    values = distribute_alpha(s, mu_f * mu_g - mu_h, alpha, np.average(s, axis=0, weights=w))
    return MshapResult(values, mu_h, names)


def require_rule(rule: str) -> None:
    if rule not in RULES:
        raise InputError(f"There is no α rule {rule!r}. Choose from {', '.join(RULES)}.")


def raw_contributions(a: Matrix, b: Matrix, mu_f: float, mu_g: float) -> Matrix:
    """Return s'ⱼ = μg·aⱼ + μf·bⱼ + (aⱼ·B + bⱼ·A) / 2, where A and B are the row sums of a and b.

    A row of s' sums to its product less μf·μg.
    """
    return a * (mu_g + b.sum(axis=1, keepdims=True) / 2) + b * (mu_f + a.sum(axis=1, keepdims=True) / 2)


def distribute_alpha(s: Matrix, alpha: float, rule: str, means: Vector) -> Matrix:
    """Share α = μf·μg − μh among each row's s'. `means` has each feature's mean s' over the portfolio.

    A book's own means add up to −α, so after `centred` subtracts them nothing is left to share. Another run's
    means leave a remainder if the models differ. That is spread in proportion to each contribution's size.
    """
    if rule == "centred":
        centred = s - means
        return centred + (alpha + float(means.sum())) * _shares(centred, "absolute")
    return s + alpha * _shares(s, rule)


def _shares(s: Matrix, rule: str) -> Matrix:
    if rule == "uniform":
        return np.full_like(s, 1 / s.shape[1])
    weights = _WEIGHTS[rule](s)
    total = weights.sum(axis=1, keepdims=True)
    usable = np.abs(total) > _CANCELLED * np.abs(weights).sum(axis=1, keepdims=True)
    return np.divide(weights, total, out=np.full_like(s, 1 / s.shape[1]), where=usable)


def _paired(shap_1: Any, shap_2: Any) -> tuple[Matrix, Matrix, list[str]]:
    a, b = _matrix(shap_1, "shap_1"), _matrix(shap_2, "shap_2")
    if len(a) != len(b):
        raise InputError(
            f"shap_1 has {len(a):,} rows and shap_2 has {len(b):,}. Pass the same policies to both."
        )
    named = [_names(frame) for frame in (shap_1, shap_2) if isinstance(frame, pd.DataFrame)]
    if len(named) == 2:
        if not shap_1.index.equals(shap_2.index):
            raise InputError("shap_1 and shap_2 have different indexes. Put their rows in the same order.")
        names = union(*named)
        return widen(a, named[0], names), widen(b, named[1], names), names
    if a.shape != b.shape:
        raise InputError(
            f"shap_1 has {a.shape[1]} columns and shap_2 has {b.shape[1]}. "
            "Pass two DataFrames, so that features pair by name."
        )
    return a, b, named[0] if named else [f"x{j}" for j in range(a.shape[1])]


def _names(frame: pd.DataFrame) -> list[str]:
    names = [str(column) for column in frame.columns]
    if len(set(names)) < len(names):
        raise InputError("Two columns have the same name, so features cannot pair. Rename one.")
    return names


def _numbers(values: Any, argument: str) -> Matrix:
    try:
        numbers = np.asarray(values, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{argument} must hold numbers only.") from None
    if not np.isfinite(numbers).all():
        raise InputError(f"{argument} holds a missing or infinite value.")
    return numbers


def _matrix(values: Any, argument: str) -> Matrix:
    matrix = _numbers(values, argument)
    if matrix.ndim != 2 or not matrix.size:
        raise InputError(
            f"{argument} must have a row a policy and a column a feature; its shape is {matrix.shape}."
        )
    return matrix


def _scalar(value: Any, argument: str) -> float:
    """Read one number. shap repeats the base value for every row, so that form is accepted too."""
    distinct = np.unique(_numbers(value, argument))
    if len(distinct) != 1:
        raise InputError(f"{argument} must be one number.")
    return float(distinct[0])


def _weights(weights: Any, n_rows: int) -> Vector | None:
    if weights is None:
        return None
    w = _numbers(weights, "weights")
    if w.shape != (n_rows,) or (w < 0).any() or not w.any():
        raise InputError(f"weights must be {n_rows:,} numbers, none negative and not all zero.")
    return w
