"""Read scikit-learn's trees, forests, both kinds of gradient boosting, and linear models."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn import ensemble, linear_model, tree
from sklearn.base import is_classifier
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from mshap_spark.arrays import Array, Vector
from mshap_spark.config import PartOptions
from mshap_spark.errors import InputError
from mshap_spark.models import pipelines
from mshap_spark.models.blackbox import NoExactMethod
from mshap_spark.models.estimators import (
    Predictor,
    are_binary,
    category_list,
    claim_counts,
    features_of,
    parse_classifier,
)
from mshap_spark.models.explainers import Explainer, LinearExplainer, TreeExplainer
from mshap_spark.models.features import Feature
from mshap_spark.models.levels import Levels
from mshap_spark.models.part import ParsedModel
from mshap_spark.trees.forest import Tree, build_forest, unpack_levels
from mshap_spark.trees.thresholds import float32_at_most

_FORESTS = (
    tree.DecisionTreeRegressor,
    tree.DecisionTreeClassifier,
    ensemble.RandomForestRegressor,
    ensemble.RandomForestClassifier,
    ensemble.ExtraTreesRegressor,
    ensemble.ExtraTreesClassifier,
)
_BOOSTERS = ensemble.GradientBoostingRegressor, ensemble.GradientBoostingClassifier
_HISTOGRAM_BOOSTERS = ensemble.HistGradientBoostingRegressor, ensemble.HistGradientBoostingClassifier
_GLMS = linear_model.PoissonRegressor, linear_model.GammaRegressor, linear_model.TweedieRegressor
_LINKS = {"IdentityLink": "identity", "LogLink": "log"}


def read(model: Any, options: PartOptions) -> ParsedModel:
    if isinstance(model, Pipeline):
        return pipelines.read(model, options)
    if isinstance(model, _FORESTS):
        return _forest(model)
    if isinstance(model, _BOOSTERS):
        return _booster(model)
    if isinstance(model, _HISTOGRAM_BOOSTERS):
        return _histogram_booster(model)
    is_linear = type(model).__module__.startswith("sklearn.linear_model") and hasattr(model, "coef_")
    if is_linear and (not is_classifier(model) or isinstance(model, linear_model.LogisticRegression)):
        return _linear(model)
    raise NoExactMethod(f"is a {type(model).__name__}, which has no exact method here")


def _features(model: Any) -> list[Feature]:
    return features_of(model, takes_missing=get_tags(model).input_tags.allow_nan)


def _parse(model: Any, features: list[Feature], margins: list[Explainer], link: str | None) -> ParsedModel:
    name = f"of a {type(model).__name__}"
    if is_classifier(model):
        return parse_classifier(features, margins, claim_counts(model.classes_), Predictor.of(model), name)
    if link is None:
        raise InputError(f"has a loss whose link is not known: {model.loss!r}")
    return ParsedModel(features, margins[0], Predictor.of(model), name, link)


def _forest(model: Any) -> ParsedModel:
    """Parse a tree or forest. It averages prices or chances, so its link is identity, even for 'poisson'."""
    if model.n_outputs_ > 1:
        raise InputError("predicts several targets. A part must predict one")
    fitted = [estimator.tree_ for estimator in getattr(model, "estimators_", [model])]
    counts = claim_counts(model.classes_) if is_classifier(model) else None

    def leaves(values: Array) -> Vector:
        """Return the leaf values. Σ k·P(k) is linear, so a classifier needs only one forest."""
        return values[:, 0] if counts is None else values @ counts / np.maximum(values.sum(axis=1), 1e-300)

    forest = build_forest(_tree(one, leaves(one.value[:, 0]) / len(fitted)) for one in fitted)
    is_certain = counts is not None or model.criterion == "poisson"
    name = f"of a {type(model).__name__}"
    return ParsedModel(
        _features(model),
        TreeExplainer(forest),
        Predictor.of(model),
        name,
        "identity",
        link_is_certain=is_certain,
        is_chance=are_binary(counts),
    )


def _tree(fitted: Any, value: Vector) -> Tree:
    return Tree(
        left=fitted.children_left,
        right=fitted.children_right,
        feature=fitted.feature,
        threshold=float32_at_most(fitted.threshold),
        missing_left=fitted.missing_go_to_left,
        cover=fitted.weighted_n_node_samples,
        value=value,
    )


def _booster(model: Any) -> ParsedModel:
    if not isinstance(model.init_, str | DummyRegressor | DummyClassifier):
        raise NoExactMethod(f"starts its boosting from a {type(model.init_).__name__}")
    starts = model._raw_predict_init(np.zeros((1, model.n_features_in_), np.float32))[0]
    to_logit = 2.0 if model.loss == "exponential" else 1.0  # That loss fits half the log-odds.
    rate = model.learning_rate * to_logit
    margins: list[Explainer] = [
        TreeExplainer(
            build_forest(
                (_tree(one.tree_, one.tree_.value[:, 0, 0] * rate) for one in column), start * to_logit
            )
        )
        for start, column in zip(starts, model.estimators_.T, strict=True)
    ]
    return _parse(model, _features(model), margins, "identity")


def _histogram_booster(model: Any) -> ParsedModel:
    features = _features(model)
    order = np.arange(len(features))
    if model.is_categorical_ is not None:
        order = np.argsort(~model.is_categorical_, kind="stable")  # Inside, categorical columns come first.
        encoder = model._preprocessor.named_transformers_["encoder"]
        for j, names in zip(order, encoder.categories_, strict=False):
            features[j] = _encoded(features[j], category_list(names))
    margins: list[Explainer] = [
        TreeExplainer(build_forest((_histogram_tree(step[k], order) for step in model._predictors), start))
        for k, start in enumerate(model._baseline_prediction.ravel())
    ]
    return _parse(model, features, margins, _LINKS.get(type(model._loss.link).__name__))


def _encoded(feature: Feature, categories: list[Any]) -> Feature:
    """Copy an encoder's categories to a feature. Nulls come last: NaN means missing, but None is a level."""
    names = tuple(name for name in categories if not pd.isna(name))
    if None in categories:
        return replace(feature, levels=Levels(names, tuple(range(len(names) + 1))), dtype="object", null=None)
    return replace(feature, levels=Levels(names), dtype="object")


def _histogram_tree(predictor: Any, order: Array) -> Tree:
    nodes = predictor.nodes
    is_leaf = nodes["is_leaf"].astype(bool)
    bit_sets = predictor.raw_left_cat_bitsets.astype("<u4", order="C")
    categorical: Iterable[int] = np.flatnonzero(nodes["is_categorical"].astype(bool) & ~is_leaf).tolist()
    return Tree(
        left=np.where(is_leaf, -1, nodes["left"].astype(np.int64)),
        right=np.where(is_leaf, -1, nodes["right"].astype(np.int64)),
        feature=order[nodes["feature_idx"]],
        threshold=nodes["num_threshold"],
        missing_left=nodes["missing_go_to_left"],
        cover=nodes["count"],  # Rows, not weights: the model keeps nothing else.
        value=nodes["value"],
        left_levels={node: unpack_levels(bit_sets[nodes["bitset_idx"][node]]) for node in categorical},
    )


def _linear(model: Any) -> ParsedModel:
    slopes = np.atleast_2d(model.coef_).astype(np.float64)
    if len(slopes) > 1 and not is_classifier(model):
        raise InputError("predicts several targets. A part must predict one")
    if len(slopes) > 1 and (getattr(model, "multi_class", "") == "ovr" or model.solver == "liblinear"):
        raise NoExactMethod("fits each class against the rest, which is not softmax")
    intercepts = np.broadcast_to(model.intercept_, len(slopes))
    margins: list[Explainer] = [
        LinearExplainer(float(b), row) for b, row in zip(intercepts, slopes, strict=True)
    ]
    link = _LINKS[type(model._base_loss.link).__name__] if isinstance(model, _GLMS) else "identity"
    return _parse(model, _features(model), margins, link)
