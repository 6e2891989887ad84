"""Read an XGBoost Booster or its scikit-learn wrapper."""

import copy
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xgboost

from mshap_spark.arrays import Matrix, Vector
from mshap_spark.config import PartOptions
from mshap_spark.errors import InputError, listing
from mshap_spark.links import LINKS
from mshap_spark.models.estimators import claim_counts
from mshap_spark.models.explainers import Explainer, TreeExplainer
from mshap_spark.models.features import Feature, features_called, positional_names
from mshap_spark.models.levels import Levels
from mshap_spark.models.part import ParsedModel
from mshap_spark.models.rows import Rows
from mshap_spark.models.softmax import SoftmaxExplainer
from mshap_spark.models.xgboost_files import saved_classes, saved_missing
from mshap_spark.models.xgboost_levels import read_levels
from mshap_spark.trees.forest import Forest, Tree, build_forest
from mshap_spark.trees.thresholds import float32_at_most, float32_below

_LINKS = {
    "reg:squarederror": "identity",
    "reg:squaredlogerror": "identity",
    "reg:pseudohubererror": "identity",
    "reg:absoluteerror": "identity",
    "reg:quantileerror": "identity",
    "reg:expectileerror": "identity",
    "count:poisson": "log",
    "reg:gamma": "log",
    "reg:tweedie": "log",
    "reg:logistic": "logit",
    "binary:logistic": "logit",
}
_SOFTMAX = ("multi:softprob", "multi:softmax")


def read(model: Any, options: PartOptions) -> ParsedModel:
    """Read the trees that the object's own `predict` would use."""
    is_wrapper = isinstance(model, xgboost.XGBModel)
    booster = model.get_booster() if is_wrapper else model
    saved = json.loads(booster.save_raw("json"))
    learner = saved["learner"]
    ensemble = _ensemble(learner, stop_early=is_wrapper)
    objective = (
        "a custom function" if is_wrapper and callable(model.objective) else learner["objective"]["name"]
    )
    features = _features(learner, ensemble, garbles=saved["version"] < [3, 4])
    missing = options.missing if options.missing is not None else getattr(model, "missing", None)
    missing = saved_missing(booster) if missing is None or np.isnan(missing) else missing
    library = _LibraryPrediction(model, missing, options.exposure_as == "offset")
    _require_plain_classes(saved_classes(booster))
    n_classes = int(learner["learner_model_param"]["num_class"])

    def explainer(group: int, intercept: float) -> Explainer:
        forest = build_forest(_trees(ensemble, group), intercept)
        return TreeExplainer(forest, _missing_range(library.missing, len(features)))

    if n_classes > 1:
        if objective not in _SOFTMAX:
            raise InputError(f"has several classes under the objective {objective}, which is not softmax")
        bases = np.broadcast_to(_base_scores(learner), n_classes)
        margins = [explainer(k, bases[k]) for k in range(n_classes)]
        counts = np.arange(n_classes, dtype=np.float64)
        return ParsedModel(
            features,
            SoftmaxExplainer(margins, counts),
            library.count,
            objective,
            "identity",
            link_is_certain=True,
        )
    link = _LINKS.get(objective)
    # An offset replaces base_score in training, and log(one year) is zero.
    intercept = 0.0 if library.offset else _intercept(learner, booster)
    if link is None:
        link = "logit" if objective == "binary:logitraw" else None
        return ParsedModel(
            features, explainer(0, intercept), library.margin, objective, link, predicts_margin=True
        )
    return ParsedModel(features, explainer(0, intercept), library.response, objective, link)


def forest_of(booster: xgboost.Booster) -> Forest:
    """Return the trees of a booster that has one output, without its base score."""
    return build_forest(_trees(_ensemble(json.loads(booster.save_raw("json"))["learner"], False), 0))


def _require_plain_classes(classes: list[Any] | None) -> None:
    if classes and list(claim_counts(classes)) != list(range(len(classes))):
        raise InputError(f"was trained on the classes {listing(classes)}. Train it on 0, 1, 2…")


def _ensemble(learner: Mapping[str, Any], stop_early: bool) -> dict[str, Any]:
    """Return the JSON object that holds the trees, with a `weight_drop` entry for each tree in use."""
    outer = learner["gradient_booster"]
    if outer["name"] == "gblinear":
        raise InputError("is a linear booster (gblinear), which has no trees to explain")
    ensemble = outer.get("gbtree", outer)["model"]
    if int(learner["learner_model_param"].get("num_target", 1)) > 1:
        raise InputError("predicts several targets. A part must predict one")
    if any(int(tree["tree_param"]["size_leaf_vector"]) > 1 for tree in ensemble["trees"]):
        raise InputError("has vector leaves. Train it with multi_strategy='one_output_per_tree'")
    # Where DART's weights are depends on the version. The booster may be named gbtree or dart.
    weights = outer.get("weight_drop") or ensemble.get("weight_drop") or [1.0] * len(ensemble["trees"])
    best = learner["attributes"].get("best_iteration") if stop_early else None
    in_use = len(weights) if best is None else ensemble["iteration_indptr"][int(best) + 1]
    return {**ensemble, "weight_drop": weights[:in_use]}


def _features(learner: Mapping[str, Any], ensemble: Mapping[str, Any], garbles: bool) -> list[Feature]:
    count = int(learner["learner_model_param"]["num_feature"])
    features = features_called(learner.get("feature_names") or positional_names(count))
    stored = ensemble.get("cats", {}).get("enc") or [{}] * count
    categorical = {j for j, kind in enumerate(learner.get("feature_types", [])) if kind == "c"}
    categorical |= {tree["split_indices"][n] for tree in ensemble["trees"] for n in tree["categories_nodes"]}
    for j in categorical:
        features[j] = replace(features[j], levels=read_levels(stored[j], garbles))
    return features


def _trees(ensemble: Mapping[str, Any], group: int) -> list[Tree]:
    rows = zip(ensemble["trees"], ensemble["tree_info"], ensemble["weight_drop"], strict=False)
    return [_tree(tree, weight) for tree, its_group, weight in rows if its_group == group]


def _tree(tree: Mapping[str, Any], weight: float) -> Tree:
    left, right = np.array(tree["left_children"]), np.array(tree["right_children"])
    conditions = np.array(tree["split_conditions"], np.float32)  # A threshold, or a leaf's value.
    sets = zip(tree["categories_nodes"], tree["categories_segments"], tree["categories_sizes"], strict=True)
    listed = {node: tree["categories"][start : start + size] for node, start, size in sets}
    mirror = np.isin(np.arange(len(left)), list(listed))  # XGBoost sends listed levels right.
    return Tree(
        left=np.where(mirror, right, left),
        right=np.where(mirror, left, right),
        feature=np.array(tree["split_indices"]),
        threshold=float32_below(conditions),
        missing_left=np.array(tree["default_left"], bool) ^ mirror,
        cover=np.array(tree["sum_hessian"]),
        value=conditions.astype(np.float64) * weight,
        left_levels=listed,
    )


def _base_scores(learner: Mapping[str, Any]) -> Vector:
    """Parse `0.5` and, from XGBoost 3.1, `[0.5]`."""
    text = learner["learner_model_param"]["base_score"]
    return np.array(text.strip("[]").split(","), np.float32).astype(np.float64)


def _intercept(learner: Mapping[str, Any], booster: xgboost.Booster) -> float:
    """Return base_score on the link scale. If the objective's link is not known here, ask XGBoost."""
    link = _LINKS.get(learner["objective"]["name"])
    if link:
        return float(LINKS[link].to_margin(_base_scores(learner))[0])
    row = np.full((1, booster.num_features()), np.nan)
    with_base, without = (
        booster.predict(xgboost.DMatrix(row, base_margin=margin), output_margin=True, validate_features=False)
        for margin in (None, [0.0])
    )
    return float(with_base[0] - without[0])


def _missing_range(missing: float, n_features: int) -> Matrix | None:
    if np.isnan(missing):
        return None
    marker = np.array([missing], np.float32)
    return np.tile(
        [np.nextafter(float32_below(marker)[0], np.inf), float32_at_most(marker)[0]], (n_features, 1)
    )


@dataclass(frozen=True)
class _LibraryPrediction:
    """XGBoost's own prediction for a year, from the object that was given."""

    model: Any
    missing: float
    offset: bool

    def response(self, rows: Rows) -> Vector:
        return self._predict(rows, output_margin=False)

    def margin(self, rows: Rows) -> Vector:
        return self._predict(rows, output_margin=True)

    def count(self, rows: Rows) -> Vector:
        margins = self.margin(rows).astype(np.float64)  # multi:softmax gives no probabilities.
        odds = np.exp(margins - margins.max(axis=1, keepdims=True))
        return odds @ np.arange(odds.shape[1]) / odds.sum(axis=1)

    def _predict(self, rows: Rows, output_margin: bool) -> Vector:
        # Pass level names where possible, so that XGBoost checks our codes against its own.
        # It cannot match names that it garbled, or integers of another width.
        names = [name for f in rows.features if isinstance(f.levels, Levels) for name in f.levels.names]
        by_name = all(isinstance(name, str) and name.isascii() for name in names)
        by_name &= all(feature.dtype != "codes" for feature in rows.features)
        data = rows.frame().set_axis(range(len(rows.features)), axis=1) if by_name else rows.matrix().T
        base_margin = np.zeros(len(rows)) if self.offset else None
        if isinstance(self.model, xgboost.Booster):
            matrix = xgboost.DMatrix(
                data, missing=self.missing, base_margin=base_margin, enable_categorical=True
            )
            return self.model.predict(matrix, output_margin=output_margin, validate_features=False)
        wrapper = copy.copy(self.model)
        wrapper.missing, wrapper.enable_categorical = self.missing, True
        # The classifier's own `predict` would round a probability to a class.
        return xgboost.XGBModel.predict(
            wrapper, data, output_margin=output_margin, base_margin=base_margin, validate_features=False
        )
