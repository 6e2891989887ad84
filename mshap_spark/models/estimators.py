"""Helpers for models with scikit-learn's interface: their features, classes and predictions."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from mshap_spark.arrays import Array, Vector
from mshap_spark.errors import InputError, asking_the_model, listing
from mshap_spark.models.explainers import Explainer
from mshap_spark.models.features import Feature, features_called, positional_names
from mshap_spark.models.part import ParsedModel
from mshap_spark.models.rows import Rows
from mshap_spark.models.softmax import SoftmaxExplainer


def claim_counts(classes: Iterable[Any]) -> Vector:
    """Read a classifier's classes as numbers of claims."""
    labels = np.asarray(list(classes)).tolist()
    try:
        counts = np.array(labels, np.float64)
    except ValueError:
        counts = np.array([np.nan])
    if counts.ndim != 1 or not (counts >= 0).all():
        raise InputError(
            f"has the classes {listing(labels)}, which are not claim counts. Train it on 0, 1, 2…"
        )
    return counts


def are_binary(counts: Vector | None) -> bool:
    return counts is not None and set(counts) == {0, 1}


def parse_classifier(
    features: list[Feature],
    margins: list[Explainer],
    counts: Vector,
    predict: Callable[[Rows], Vector],
    objective: str,
) -> ParsedModel:
    """Parse a classifier. One margin is the logit of a claim. Several are a softmax over claim counts."""
    if len(margins) > 1:
        explainer = SoftmaxExplainer(margins, counts)
        is_chance = are_binary(counts)
        return ParsedModel(
            features, explainer, predict, objective, "identity", link_is_certain=True, is_chance=is_chance
        )
    if list(counts) != [0, 1]:
        raise InputError(
            f"has the two classes {counts[0]:g} and {counts[-1]:g}. "
            "Train it on 0 for no claim and 1 for a claim"
        )
    return ParsedModel(features, margins[0], predict, objective, "logit")


def category_list(categories: Array) -> list[Any]:
    """Return an encoder's categories as Python values. NumPy's `tolist` would turn dates into integers."""
    return list(pd.DatetimeIndex(categories)) if categories.dtype.kind == "M" else categories.tolist()


def features_of(model: Any, **traits: Any) -> list[Feature]:
    names = getattr(model, "feature_names_in_", None)
    return features_called(positional_names(model.n_features_in_) if names is None else names, **traits)


class FramePredictor(Protocol):
    def from_frame(self, frame: pd.DataFrame) -> Vector: ...


@dataclass(frozen=True)
class Predictor:
    """Calls the model's `predict`. For a classifier, returns the expected count Σ k·P(k)."""

    model: Any
    by_name: bool
    zero_margin: bool = False  # For XGBoost trained with an offset, which replaces its base_score.
    output_margin: bool = False  # For XGBoost, when its output is neither a price nor a probability.

    @classmethod
    def of(cls, model: Any) -> "Predictor":
        return cls(model, hasattr(model, "feature_names_in_"))

    def __call__(self, rows: Rows) -> Vector:
        return self.from_frame(rows.frame())

    def from_frame(self, frame: pd.DataFrame) -> Vector:
        data = frame if self.by_name else frame.to_numpy()
        arguments = {"base_margin": np.zeros(len(frame))} if self.zero_margin else {}
        with asking_the_model():
            if self.output_margin:
                return self.model.predict(data, output_margin=True, **arguments).astype(np.float64)
            if hasattr(self.model, "predict_proba") and hasattr(self.model, "classes_"):
                return self.model.predict_proba(data, **arguments) @ claim_counts(self.model.classes_)
            predicted = np.asarray(self.model.predict(data, **arguments))
        if predicted.size != len(frame) or predicted.dtype.kind not in "biuf":
            raise InputError(
                f"A part must predict one number a policy, not {predicted.dtype} of shape {predicted.shape}."
            )
        return predicted.astype(np.float64).ravel()
