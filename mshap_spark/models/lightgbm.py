"""Read a LightGBM Booster or its scikit-learn wrapper, through the text format, which is flat and exact."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.config import PartOptions
from mshap_spark.errors import InputError
from mshap_spark.models.blackbox import NoExactMethod
from mshap_spark.models.estimators import claim_counts, parse_classifier
from mshap_spark.models.explainers import Explainer, TreeExplainer
from mshap_spark.models.features import Feature, features_called, positional_names
from mshap_spark.models.levels import BareCodes, Levels
from mshap_spark.models.lightgbm_levels import category_columns, codes_seen
from mshap_spark.models.part import ParsedModel
from mshap_spark.models.rows import Rows
from mshap_spark.models.user_predict import with_codes
from mshap_spark.trees.forest import Tree, build_forest, unpack_levels

_LINKS = {
    **dict.fromkeys(["regression", "regression_l1", "huber", "fair", "quantile", "mape"], "identity"),
    **dict.fromkeys(["poisson", "gamma", "tweedie"], "log"),
    **dict.fromkeys(["binary", "cross_entropy"], "logit"),
}
_ZERO = float(np.float32(1e-35))  # LightGBM reads anything this small as zero.
_CATEGORICAL, _DEFAULT_LEFT = 1, 2  # Bits of decision_type; the next two hold the missing type.
_MISSING_NONE, _MISSING_ZERO = 0, 1

Block = Mapping[str, str]


def read(model: Any, options: PartOptions) -> ParsedModel:
    """Parse the trees that `predict` would use. Both it and the text stop at the best iteration."""
    booster = getattr(model, "booster_", model)
    text = booster.model_to_string()
    header, *trees = map(_block, re.split(r"\n(?=Tree=\d+\n)", text.partition("\nend of trees")[0]))
    features = _features(header, text, booster.pandas_categorical or [], options)
    parsed = _parse(model, header, trees, features)
    if any(tree.get("is_linear") == "1" for tree in trees):
        assert isinstance(parsed.predict, _LibraryPrediction)
        raise NoExactMethod("has linear leaves (linear_tree)", parsed.features, parsed.predict, parsed)
    return parsed


def _parse(model: Any, header: Block, trees: Sequence[Block], features: list[Feature]) -> ParsedModel:
    booster = getattr(model, "booster_", model)
    objective, *flags = header.get("objective", "custom").split()
    n_classes = int(header["num_tree_per_iteration"])
    share = n_classes / max(len(trees), 1) if "average_output" in header else 1.0  # rf's raw score is a sum.
    settings = dict(flag.split(":", 1) for flag in flags if ":" in flag)
    sigmoid = float(settings.get("sigmoid", 1.0))
    zeros = _zero_ranges(trees, len(features))
    margins: list[Explainer] = [
        TreeExplainer(build_forest(_tree(tree, share * sigmoid) for tree in trees[k::n_classes]), zeros)
        for k in range(n_classes)
    ]
    if n_classes > 1 and objective != "multiclass":
        raise InputError(f"has several classes under the objective {objective}, which is not softmax")
    if objective in ("binary", "multiclass"):
        counts = claim_counts(getattr(model, "classes_", range(max(n_classes, 2))))
        predict = _LibraryPrediction(booster, counts if n_classes > 1 else None)
        return parse_classifier(features, margins, counts, predict, objective)
    link = "sqrt" if "sqrt" in flags else _LINKS.get(objective)
    if link is None:
        predict = _LibraryPrediction(booster, raw_share=share)
        return ParsedModel(features, margins[0], predict, objective, None, predicts_margin=True)
    return ParsedModel(features, margins[0], _LibraryPrediction(booster), objective, link)


def _block(text: str) -> Block:
    return {key: value for key, _, value in (line.partition("=") for line in text.split("\n"))}


def _numbers(tree: Block, key: str, dtype: type = np.int64) -> Array:
    return np.array(tree.get(key, "").split(), dtype)


def _tree(tree: Block, scale: float) -> Tree:
    """Convert one tree. LightGBM numbers leaves separately, as ~i. Here they come after the splits."""
    decision, threshold = _numbers(tree, "decision_type"), _numbers(tree, "threshold", np.float64)
    values, n_splits = _numbers(tree, "leaf_value", np.float64), len(decision)
    is_categorical = (decision & _CATEGORICAL) > 0
    bounds, words = _numbers(tree, "cat_boundaries"), _numbers(tree, "cat_threshold").astype("<u4")
    sets = {int(node): int(threshold[node]) for node in np.flatnonzero(is_categorical)}
    nan_left = np.where(decision >> 2 == _MISSING_NONE, threshold >= 0, (decision & _DEFAULT_LEFT) > 0)
    counts = np.concatenate([_numbers(tree, "internal_count"), _numbers(tree, "leaf_count")])

    def by_node(for_splits: Array, for_leaves: float = 0) -> Array:
        return np.concatenate([for_splits, np.full(len(values), for_leaves, for_splits.dtype)])

    def children(key: str) -> Array:
        child = _numbers(tree, key)
        return by_node(np.where(child < 0, n_splits + ~child, child), -1)

    return Tree(
        left=children("left_child"),
        right=children("right_child"),
        feature=by_node(_numbers(tree, "split_feature")),
        threshold=by_node(_around_zero(threshold)),
        missing_left=by_node(nan_left & ~is_categorical),
        cover=counts if n_splits else np.ones(1),
        value=np.concatenate([np.zeros(n_splits), values * scale]),
        left_levels={node: unpack_levels(words[bounds[k] : bounds[k + 1]]) for node, k in sets.items()},
    )


def _around_zero(threshold: Vector) -> Vector:
    """Move thresholds out of the tiny range that LightGBM reads as zero, keeping what each split does."""
    outside = np.where(threshold < 0, np.nextafter(-_ZERO, -np.inf), _ZERO)
    return np.where(np.abs(threshold) <= _ZERO, outside, threshold)


def _zero_ranges(trees: Sequence[Block], n_features: int) -> Matrix | None:
    """Return the (p, 2) ranges that `zero_as_missing` makes missing, or None if no feature uses it."""
    as_missing, as_number = set[int](), set[int]()
    for tree in trees:
        decision, feature = _numbers(tree, "decision_type"), _numbers(tree, "split_feature")
        is_numeric, is_zero = (decision & _CATEGORICAL) == 0, decision >> 2 == _MISSING_ZERO
        as_missing.update(feature[is_numeric & is_zero].tolist())
        as_number.update(feature[is_numeric & ~is_zero].tolist())
    if as_missing & as_number:
        raise InputError(
            "reads zero as missing in some trees and not in others. Train it with one zero_as_missing"
        )
    ranges = np.full((n_features, 2), np.nan)
    ranges[list(as_missing)] = -_ZERO, _ZERO
    return ranges if as_missing else None


def _features(header: Block, text: str, categories: list[list[Any]], options: PartOptions) -> list[Feature]:
    names, infos = header["feature_names"].split(" "), header["feature_infos"].split(" ")
    if names == [f"Column_{j}" for j in range(len(names))]:
        names = positional_names(len(names))
    features = features_called(names, is_underscored=True)
    listed = re.search(r"^\[categorical_feature: ([\d,]+)\]$", text, re.MULTILINE)
    declared = {int(j) for j in listed[1].split(",")} if listed else set()
    declared |= {j for j, info in enumerate(infos) if info != "none" and not info.startswith("[")}
    for j in declared:
        codes = sorted(code for code in codes_seen(infos[j]) if code >= 0)
        if codes:
            features[j] = replace(
                features[j], levels=BareCodes(tuple(codes), (*codes, np.nan)), dtype="codes"
            )
    positions = category_columns(categories, infos, declared, _given(features, options))
    for j, levels in zip(positions, categories, strict=False):
        features[j] = replace(features[j], levels=Levels(tuple(levels)), dtype=None)
    return features


def _given(features: list[Feature], options: PartOptions) -> dict[int, list[Any]]:
    """Key the user's `levels` by feature position. The user may give the model's names or the columns'."""
    columns = options.features or {}
    renamed = (
        dict(zip((f.name for f in features), columns, strict=False)) if isinstance(columns, list) else columns
    )
    originals = {column: name for name, column in renamed.items()}
    return {
        j: sorted(names, key=names.__getitem__) if isinstance(names, dict) else names
        for key, names in options.levels.items()
        for j, feature in enumerate(features)
        if feature.answers_to(originals.get(key, key))
    }


@dataclass(frozen=True)
class _LibraryPrediction:
    """LightGBM's own prediction. It omits init_score, so with an offset it is already for a year."""

    booster: Any
    counts: Vector | None = None
    raw_share: float | None = None

    def __call__(self, rows: Rows) -> Vector:
        return self._predict(rows.matrix().T)

    def from_frame(self, frame: pd.DataFrame) -> Vector:
        return self._predict(with_codes(frame).to_numpy(np.float64))

    def _predict(self, data: Matrix) -> Vector:
        if self.raw_share is not None:
            return self.booster.predict(data, raw_score=True) * self.raw_share
        predicted = self.booster.predict(data)
        return predicted if self.counts is None else predicted @ self.counts
