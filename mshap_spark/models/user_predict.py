"""Call the user's own model object as the user would. The price gate checks our prices against this."""

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from mshap_spark.arrays import Array, Vector
from mshap_spark.errors import asking_the_model
from mshap_spark.links import LINKS

TOLERANCE = 1e-4
_LIBRARIES = ("xgboost", "lightgbm", "catboost", "glum", "sklearn", "imblearn", "interpret", "statsmodels")
# Two float32 steps: near a probability of 1, a library's own rounding is large on the logit scale.
_FLOAT32_ROUNDING = 2.4e-7


@dataclass(frozen=True)
class OwnPrediction:
    """Calls the user's `predict` on a frame that has the model's column names. It converts no values."""

    model: Any
    by_name: bool
    has_offset: bool

    def from_frame(self, frame: pd.DataFrame) -> Vector:
        """Return the prediction for a year. For a classifier, that is the expected count Σ k·P(k)."""
        with asking_the_model():
            try:
                output = np.asarray(self._call(frame), np.float64)
            except Exception:
                if not is_from(self.model, "xgboost") or frame.select_dtypes("category").columns.empty:
                    raise
                # Retry with codes: XGBoost cannot match names it garbled, or integers of another width.
                output = np.asarray(self._call(with_codes(frame)), np.float64)
            if output.size == len(frame):
                return output.ravel()
            chances = output if np.allclose(output.sum(axis=1), 1) else softmax(output, axis=1)
            return chances @ np.array(getattr(self.model, "classes_", range(output.shape[1])), np.float64)

    def _call(self, frame: pd.DataFrame) -> Any:
        model, offset = self.model, np.zeros(len(frame)) if self.has_offset else None
        if is_from(model, "xgboost") and hasattr(model, "inplace_predict"):
            from mshap_spark.models.xgboost_files import booster_output

            return booster_output(model, self._data(frame), offset)
        is_classifier = hasattr(model, "predict_proba") and hasattr(model, "classes_")
        method = model.predict_proba if is_classifier else model.predict
        last = _delegates(model)[-1]
        if offset is not None and is_from(last, "xgboost") and _takes(method, "base_margin"):
            return method(self._data(frame), base_margin=offset)
        return method(self._data(frame))

    def _data(self, frame: pd.DataFrame) -> Any:
        if self.by_name:  # A Pipeline may ask for the columns that it drops.
            trained_on = list(getattr(self.model, "feature_names_in_", frame.columns))
            return frame.reindex(columns=trained_on) if set(trained_on) > set(frame.columns) else frame
        if is_from(self.model, "catboost"):
            return frame.to_numpy(object)
        return (with_codes(frame) if is_from(self.model, "xgboost", "lightgbm") else frame).to_numpy()


def with_codes(frame: pd.DataFrame) -> pd.DataFrame:
    categories = frame.select_dtypes("category")
    return frame.assign(**{name: each.cat.codes.where(each.notna()) for name, each in categories.items()})


def is_customised(model: Any) -> bool:
    """Whether the user's code overrides a library's `predict`, for example in a subclass."""
    return any(map(_overrides, _delegates(model)))


def _overrides(model: Any) -> bool:
    kinds = type(model).__mro__
    theirs = [kind for kind in kinds if kind.__module__.partition(".")[0] in _LIBRARIES]
    if not (hasattr(model, "best_estimator_") or any("predict" in vars(kind) for kind in theirs)):
        return False
    names = [name for name, value in getattr(model, "__dict__", {}).items() if inspect.isroutine(value)]
    names += [name for kind in kinds if kind not in theirs for name in vars(kind)]
    return any("predict" in name or "decision" in name for name in names)


def gaps(link: str, margins: Vector, predicted: Vector) -> Vector:
    """Return each margin's error against its prediction: on the link scale, or relative for identity."""
    with np.errstate(all="ignore"):
        errors = np.abs(margins - LINKS[link].to_margin(predicted))
        if link == "identity":  # Near zero, divide by the mean prediction instead.
            errors /= np.maximum(np.abs(predicted), max(np.abs(predicted).mean(), 1e-300))
        if link == "logit":
            rounding = np.abs(LINKS[link].to_response(margins) - predicted) <= _FLOAT32_ROUNDING * predicted
            errors[rounding & ~(errors <= TOLERANCE)] = 0
    return errors


def as_prices(link: str, margins: Vector, output: Array) -> Vector:
    """Return a model's output as prices.

    Some models output the margin, such as a model of the log. The output is tried both as a price and as a
    margin, and whichever is closer to `margins` is used.
    """
    with np.errstate(all="ignore"):
        candidates = [output, LINKS[link].to_response(output)]
        return min(
            candidates, key=lambda prices: np.median(np.nan_to_num(gaps(link, margins, prices), nan=np.inf))
        )


def _delegates(model: Any) -> list[Any]:
    """List the model and those that it delegates to: a Pipeline's last step, or a search's best estimator."""
    inner = model.steps[-1][1] if is_from(model, "sklearn") and hasattr(model, "steps") else None
    inner = getattr(model, "best_estimator_", inner)
    return [model] if inner is None else [model, *_delegates(inner)]


def is_from(model: Any, *packages: str) -> bool:
    return any(kind.__module__.partition(".")[0] in packages for kind in type(model).__mro__)


def _takes(method: Any, keyword: str) -> bool:
    parameters = inspect.signature(method).parameters.values()
    return any(each.name == keyword or each.kind is each.VAR_KEYWORD for each in parameters)
