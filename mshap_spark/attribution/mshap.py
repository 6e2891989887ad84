"""mSHAP: the contributions to a product of two models, from each model's own SHAP values.

After Matthews and Hartman, "mSHAP: SHAP Values for Two-Part Models". The `centred` rule is our own.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
import pandas as pd

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.config import AlphaRule
from mshap_spark.errors import InputError
from mshap_spark.links import LINKS, to_response, to_response_scale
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
    """Contributions that, with `expected_value`, add up to each row's premium. `+` adds two coverages."""

    values: Matrix
    expected_value: float
    feature_names: list[str]

    def __add__(self, other: "MshapResult") -> "MshapResult":
        """Add another coverage of the same policies, in the same order. Features pair by name."""
        if not isinstance(other, MshapResult):
            return NotImplemented
        if len(self.values) != len(other.values):
            raise InputError(
                f"One coverage has {len(self.values):,} rows and the other {len(other.values):,}. "
                "Pass every policy to both, and say who bought each with `covered`."
            )
        if _positional(self) != _positional(other):
            raise InputError(
                "The coverages have different columns. Pass DataFrames, so that features pair by name."
            )
        names = union(self.feature_names, other.feature_names)
        values = widen(self.values, self.feature_names, names) + widen(
            other.values, other.feature_names, names
        )
        return MshapResult(values, self.expected_value + other.expected_value, names)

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
    shap_1: Any,
    shap_2: Any = None,
    base_1: float | None = None,
    base_2: float | None = None,
    alpha: str = "absolute",
    *,
    weights: Any = None,
    links: str | Sequence[str] | None = None,
    covered: Any = None,
) -> MshapResult:
    """Combine two parts' (n, p) SHAP values into their product's. For a single model, leave the second out.

    The values must be in claims and money, unless `links` names each model's scale, such as "log".
    DataFrames pair by column name, and a feature that one lacks is zero there; arrays pair by position.
    The expected value is the mean premium over these rows, by `weights` if given: pass the whole book.
    `covered` says which rows bought the coverage. It gets a column of its own, under its name.
    """
    require_rule(alpha)
    (a, mu_f), (b, mu_g), names = _in_money(shap_1, shap_2, base_1, base_2, links)
    s, premium = raw_contributions(a, b, mu_f, mu_g), (mu_f + a.sum(axis=1)) * (mu_g + b.sum(axis=1))
    w, bought = _weights(weights, len(s)), _bought(covered, shap_1, len(s))
    if not w[bought].any():
        raise InputError("No row with any weight is covered, so the coverage has no mean. Leave it out.")
    mu_h = float(np.average(premium, weights=w * bought))
    values = distribute_alpha(s, mu_f * mu_g - mu_h, alpha, np.average(s, axis=0, weights=w * bought))
    if covered is None:
        return MshapResult(values, mu_h, names)
    flag, take_up = str(getattr(covered, "name", None) or "covered"), float(np.average(bought, weights=w))
    wide = union(names, [flag])
    values = widen(np.where(bought[:, None], values, 0), names, wide)
    values[:, wide.index(flag)] += mu_h * (bought - take_up)
    return MshapResult(values, take_up * mu_h, wide)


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


def _in_money(
    shap_1: Any, shap_2: Any, base_1: Any, base_2: Any, links: Any
) -> tuple[tuple[Matrix, float], tuple[Matrix, float], list[str]]:
    """Return each part's values and base in money, then the features. A single model is multiplied by 1."""
    if base_1 is None or (shap_2 is None) != (base_2 is None):
        raise InputError("Give base_1 with shap_1, and base_2 with shap_2: each model's own base value.")
    a, b, names = _paired(shap_1, shap_1 if shap_2 is None else shap_2)
    parts = [(a, _scalar(base_1, "base_1")), *([] if shap_2 is None else [(b, _scalar(base_2, "base_2"))])]
    if links is None:
        _warn_of_logs(parts)
    else:
        scales = zip(parts, _links(links, len(parts)), strict=True)
        parts = [
            (to_response_scale(phi, base, link), to_response(base, link)) for (phi, base), link in scales
        ]
    return parts[0], parts[1] if parts[1:] else (np.zeros_like(a), 1.0), names


def _links(links: Any, n_models: int) -> list[str]:
    listed = list(links) if isinstance(links, list | tuple) else [links] * n_models
    if len(listed) != n_models or not all(isinstance(each, str) and each in LINKS for each in listed):
        raise InputError(f"links is one link, or one for each model. Choose from {', '.join(LINKS)}.")
    return listed


def _warn_of_logs(parts: list[tuple[Matrix, float]]) -> None:
    if any((base + values.sum(axis=1) < 0).mean() > 0.9 for values, base in parts):
        warnings.warn(
            "Nearly all of a model's predictions are below zero, so its values may be logs. "
            'If so, add links="log". If not, add links="identity".',
            stacklevel=4,
        )


def _bought(covered: Any, shap: Any, n_rows: int) -> Array:
    if covered is None:
        return np.ones(n_rows, bool)
    flags = _numbers(covered, "covered")
    if flags.shape != (n_rows,) or not np.isin(flags, (0, 1)).all():
        raise InputError(f"covered must be true or false, or 1 or 0, for each of the {n_rows:,} rows.")
    if (
        isinstance(covered, pd.Series)
        and isinstance(shap, pd.DataFrame)
        and not covered.index.equals(shap.index)
    ):
        raise InputError("covered and shap_1 have different indexes. Put their rows in the same order.")
    return flags == 1


def _positional(result: MshapResult) -> int:
    """Count the columns that came from an array, and so have only a position for a name."""
    return sum(name == f"x{j}" for j, name in enumerate(result.feature_names))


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


def _weights(weights: Any, n_rows: int) -> Vector:
    if weights is None:
        return np.ones(n_rows)
    w = _numbers(weights, "weights")
    if w.shape != (n_rows,) or (w < 0).any() or not w.any():
        raise InputError(f"weights must be {n_rows:,} numbers, none negative and not all zero.")
    return w
