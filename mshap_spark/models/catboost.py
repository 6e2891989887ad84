"""Read a CatBoost model.

Numeric and one-hot splits run on our kernels. A model with target statistics uses CatBoost's ShapValues.
"""

import json
import pickle
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import catboost
import cloudpickle
import numpy as np

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.config import PartOptions
from mshap_spark.errors import InputError
from mshap_spark.models.catboost_levels import HashedLevels, export, table_keys
from mshap_spark.models.estimators import claim_counts, parse_classifier
from mshap_spark.models.explainers import Explainer, TreeExplainer
from mshap_spark.models.features import Feature, are_positional, features_called, positional_names, probe
from mshap_spark.models.part import ParsedModel
from mshap_spark.models.rows import Rows, read_rows
from mshap_spark.models.shipping import Shipped
from mshap_spark.models.softmax import SoftmaxExplainer
from mshap_spark.trees.forest import Tree, build_forest
from mshap_spark.trees.thresholds import float32_at_most

_LINKS = {
    **dict.fromkeys(["RMSE", "MAE", "MAPE", "Quantile", "Huber", "Expectile", "Lq", "LogCosh"], "identity"),
    **dict.fromkeys(["Poisson", "Tweedie"], "log"),
}
_CLASSIFIERS = ("Logloss", "CrossEntropy", "MultiClass")

Node = Mapping[str, Any]  # A leaf has `value` and `weight`; any other has `split`, `left` and `right`.


def read(model: Any, options: PartOptions) -> ParsedModel:
    """Parse the model. A baseline is added to the bias, so with an offset the raw value is for a year."""
    if model.get_text_feature_indices() or model.get_embedding_feature_indices():
        raise InputError("has text or embedding features, which cannot be explained here")
    saved = export(model)
    loss = saved["model_info"].get("params", {}).get("loss_function", {}).get("type", "that is not recorded")
    features = _features(model, saved)
    n_outputs = len(np.atleast_1d(saved["scale_and_bias"][1]))
    if n_outputs > 1 and loss != "MultiClass":
        raise InputError(f"has several outputs under the loss {loss}, which is not softmax")
    if not model._object._has_leaf_weights_in_model():
        raise InputError("stores no leaf weights, which TreeSHAP needs. Save it again as .cbm from training")
    uses_statistics = bool(saved["features_info"].get("ctrs"))
    if uses_statistics:
        margins = _catboost_explainers(model, saved, features)
    else:
        margins = [_tree_explainer(saved, k) for k in range(n_outputs)]
    if loss not in _CLASSIFIERS:
        return ParsedModel(
            features, margins[0], _LibraryPrediction(model), loss, _LINKS.get(loss), predicts_margin=True
        )
    counts = claim_counts(model.classes_ if len(model.classes_) else [0, 1])
    parsed = parse_classifier(features, margins, counts, _LibraryPrediction(model, counts), loss)
    if uses_statistics and n_outputs > 1:
        return replace(parsed, explainer=_CatBoostSoftmax(margins, counts))
    return parsed


def _features(model: Any, saved: Mapping[str, Any]) -> list[Feature]:
    names = list(model.feature_names_)
    features = features_called(
        positional_names(len(names)) if names == list(map(str, range(len(names)))) else names
    )
    for info in saved["features_info"].get("categorical_features", []):
        levels = HashedLevels(tuple(info.get("values", ())), table_keys(saved, info["feature_index"]))
        j = info["flat_feature_index"]
        features[j] = replace(features[j], levels=levels, dtype="object", null=levels.null)
    return features


def _tree_explainer(saved: Mapping[str, Any], output: int) -> Explainer:
    scale, biases = saved["scale_and_bias"]
    roots = saved["trees"] if "trees" in saved else map(_expand_oblivious, saved["oblivious_trees"])
    trees = (_tree(root, saved["features_info"], output, scale) for root in roots)
    return TreeExplainer(build_forest(trees, np.atleast_1d(biases)[output]))


def _expand_oblivious(tree: Mapping[str, Any]) -> Node:
    """Expand an oblivious tree into nodes. Its last split is the root: order affects path-dependent SHAP."""
    weights = tree["leaf_weights"]
    values = np.reshape(tree["leaf_values"], (len(weights), -1)).tolist()
    nodes: list[Node] = [
        {"value": value, "weight": weight} for value, weight in zip(values, weights, strict=True)
    ]
    for split in tree["splits"] or ():  # Split d is bit d of a leaf's number.
        nodes = [_split_node(split, left, right) for left, right in zip(nodes[::2], nodes[1::2], strict=True)]
    return nodes[0]


def _split_node(split: Mapping[str, Any], left: Node, right: Node) -> Node:
    """Join two nodes under a split. Two equal leaves merge into one, since most leaves can be empty."""
    if "value" in left and left["value"] == right.get("value"):
        return {"value": left["value"], "weight": left["weight"] + right["weight"]}
    return {"split": split, "left": left, "right": right}


def _tree(root: Node, info: Mapping[str, Any], output: int, scale: float) -> Tree:
    nodes = list(_breadth_first(root))
    number = {id(node): i for i, node in enumerate(nodes)}
    left, right, feature = np.full((3, len(nodes)), -1)
    border, cover, value = np.zeros((3, len(nodes)))
    missing_left, left_levels = np.zeros(len(nodes), bool), {}
    for i, node in reversed(list(enumerate(nodes))):
        if "split" not in node:
            cover[i], value[i] = node["weight"], np.atleast_1d(node["value"])[output] * scale
            continue
        split, left[i], right[i] = node["split"], number[id(node["left"])], number[id(node["right"])]
        cover[i] = cover[left[i]] + cover[right[i]]
        if split["split_type"] == "FloatFeature":
            about = info["float_features"][split["float_feature_index"]]
            border[i], missing_left[i] = split["border"], about["nan_value_treatment"] != "AsTrue"
        else:  # CatBoost sends the level that matches to the right.
            about = info["categorical_features"][split["cat_feature_index"]]
            left[i], right[i], left_levels[i] = right[i], left[i], [about["values"].index(split["value"])]
        feature[i] = about["flat_feature_index"]
    return Tree(
        left,
        right,
        feature,
        float32_at_most(border.astype(np.float32)),
        missing_left,
        cover,
        value,
        left_levels,
    )


def _breadth_first(root: Node) -> Iterator[Node]:
    level = [root]
    while level:
        yield from level
        level = [node[side] for node in level if "split" in node for side in ("left", "right")]


def _pool(rows: Rows, label: Any = None) -> Any:
    categorical = [j for j, feature in enumerate(rows.features) if feature.dtype == "object"]
    names = [feature.name for feature in rows.features]
    if are_positional(names):
        names = list(map(str, range(len(names))))
    frame = rows.frame().set_axis(names, axis=1)
    labels = None if label is None else [label] * len(rows)
    return catboost.Pool(frame, labels, cat_features=categorical, thread_count=1)


def _catboost_shap_values(model: Shipped, rows: Rows, background: Rows | None = None) -> Array:
    """Return CatBoost's ShapValues, shaped (outputs, n, p + 1). The last column is the base value."""
    # Against a background, CatBoost asks for labels, and does not use them.
    label = None if background is None else next(iter(model.get().classes_), 1)
    reference = None if background is None else _pool(background, label)
    values = model.get().get_feature_importance(
        _pool(rows, label), type="ShapValues", reference_data=reference, thread_count=1
    )
    return values.reshape(len(rows), -1, len(rows.features) + 1).transpose(1, 0, 2)


def _from_json(data: bytes) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.json").write_bytes(data)
        return catboost.CatBoost().load_model(f"{folder}/model.json", format="json")


def _catboost_explainers(model: Any, saved: Mapping[str, Any], features: list[Feature]) -> list[Explainer]:
    # For Depthwise and Lossguide trees, ShapValues miss the prediction until the model is reloaded from JSON.
    is_symmetric = "oblivious_trees" in saved
    if is_symmetric:
        shipped = Shipped(cloudpickle.dumps(model), pickle.loads)
    else:
        shipped = Shipped(json.dumps(saved).encode(), _from_json)
    bases = _catboost_shap_values(shipped, read_rows(probe(features), features))[:, 0, -1]
    obstacle = None if is_symmetric else "in trees that are not symmetric"
    if any(len(statistic["elements"]) > 1 for statistic in saved["features_info"]["ctrs"]):
        # CatBoost treats a combination as one feature, so it credits members that changed nothing.
        obstacle = obstacle or "of combined features (max_ctr_complexity is above 1)"
    return [_CatBoostShap(shipped, k, float(base), obstacle) for k, base in enumerate(bases)]


@dataclass(frozen=True)
class _CatBoostShap(Explainer):
    model: Shipped
    output: int
    base: float
    obstacle: str | None  # Why values against a background would not be exact.
    background_size: int = 0
    background: Rows | None = None

    @property
    def base_value(self) -> float:
        return self.base

    def shap_values(self, rows: Rows) -> Matrix:
        return _catboost_shap_values(self.model, rows, self.background)[self.output, :, :-1]

    def predict_margins(self, rows: Rows) -> Vector:
        raw = catboost.CatBoost.predict(self.model.get(), _pool(rows), "RawFormulaVal", thread_count=1)
        return raw.reshape(len(rows), -1)[:, self.output]

    def interventional(self, size: int, players: Array) -> Explainer:
        if self.obstacle:
            raise InputError(f"has categorical statistics {self.obstacle}, which take no background")
        return replace(self, background_size=size, background=None)

    @property
    def background_rows(self) -> int:
        return self.background_size if self.background is None else 0

    def with_background(self, rows: Rows) -> Explainer:
        return replace(self, background=rows, base=float(self.predict_margins(rows).mean()))

    @property
    def slow_because(self) -> str | None:
        reason = "has categorical statistics, so CatBoost compares each policy with each background row"
        return reason if self.background_size else None


class _CatBoostSoftmax(SoftmaxExplainer):
    """A softmax explainer that gets all the classes' values from one CatBoost call."""

    def shap_values(self, rows: Rows) -> Matrix:
        first = self.margins[0]
        assert isinstance(first, _CatBoostShap)
        return self.combine(_catboost_shap_values(first.model, rows, first.background)[:, :, :-1])


@dataclass(frozen=True)
class _LibraryPrediction:
    model: Any
    counts: Vector | None = None

    def __call__(self, rows: Rows) -> Vector:
        kind = "RawFormulaVal" if self.counts is None else "Probability"
        predicted = catboost.CatBoost.predict(self.model, _pool(rows), prediction_type=kind)
        return predicted if self.counts is None else predicted @ self.counts
