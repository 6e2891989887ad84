"""Read a scikit-learn Pipeline. The earlier steps transform the rows, and the last step is explained."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import MetaEstimatorMixin
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from mshap_spark.config import PartOptions
from mshap_spark.errors import InputError
from mshap_spark.models import libraries
from mshap_spark.models.blackbox import NoExactMethod
from mshap_spark.models.estimators import Predictor, features_of
from mshap_spark.models.features import SOURCE_NUMBER, SOURCE_TYPE, Feature, probe
from mshap_spark.models.levels import Vocabulary
from mshap_spark.models.part import ParsedModel
from mshap_spark.models.pipeline_trace import Column, Trace
from mshap_spark.models.rows import read_rows
from mshap_spark.models.transformed import FrameTransform, TransformedExplainer


def read(model: Pipeline, options: PartOptions) -> ParsedModel:
    """Explain the last step exactly, unless a step before it mixes the original columns."""
    *steps, last = _flattened(model)
    if not steps:
        return libraries.read_exactly(last, options)
    steps = copy.deepcopy(steps)  # Tracing relaxes the encoders.
    features, columns, mixers = _traced(steps)
    by_name = hasattr(steps[0], "feature_names_in_") or features is None
    if by_name and isinstance(steps[0], ColumnTransformer):
        add_dropped_columns = partial(pd.DataFrame.reindex, columns=list(steps[0].feature_names_in_))
        steps.insert(0, FunctionTransformer(add_dropped_columns))
    if libraries.library_of(last) == "catboost":
        steps.append(FunctionTransformer(_to_csc))
    is_xgboost = libraries.library_of(last) == "xgboost"
    whole = Pipeline([(f"step{i}", step) for i, step in enumerate([*steps, last])])
    predictor = Predictor(whole, by_name, zero_margin=is_xgboost and options.exposure_as == "offset")
    try:
        inner = libraries.read_exactly(last, PartOptions(exposure_as=options.exposure_as))
    except NoExactMethod as fallback:
        if features and fallback.features and not mixers:
            features = _with_inner_levels(features, columns, fallback.features)
        elif features and _may_take_any_type(last):
            passed = {column.origin for column in columns if column.is_raw}
            features = [_with_any_type(f, options) if j in passed else f for j, f in enumerate(features)]
        raise NoExactMethod(
            f"ends in a step that {fallback.reason}", features, predictor, fallback.final_model
        ) from None
    predictor = replace(predictor, output_margin=is_xgboost and inner.predicts_margin)
    inner = replace(inner, predict=predictor, predicts_margin=inner.link is None or predictor.output_margin)
    if mixers or features is None:
        raise NoExactMethod(f"has a {mixers[0]} step, which may mix columns", features, predictor, inner)
    inner = replace(inner, features=list(map(_taking_codes, inner.features, columns)))
    origins = np.array([column.origin for column in columns])
    transform = FrameTransform(_Preprocessing(steps, by_name), inner.features, is_xgboost)
    explainer = TransformedExplainer(transform, origins, inner.explainer)
    if size := inner.explainer.background_rows:  # A column's dummies then act as one.
        explainer = replace(explainer, inner=inner.explainer.interventional(size, origins))
    features = _with_missing_rules(_with_inner_levels(features, columns, inner.features), explainer)
    return replace(inner, features=features, explainer=explainer)


def features_read_by(step: Any) -> list[Feature]:
    """Return the columns that a fitted transformer reads, with any levels that it records."""
    return _traced([copy.deepcopy(step)])[0] or []


def _may_take_any_type(last: Any) -> bool:
    """Whether the last step may take more than numbers, as a wrapped booster or a user's estimator may."""
    is_wrapper = isinstance(last, MetaEstimatorMixin | TransformedTargetRegressor)
    return is_wrapper or not type(last).__module__.startswith("sklearn.")


def _with_any_type(feature: Feature, options: PartOptions) -> Feature:
    """Let a column that passes no encoder keep any type, unless `levels` says that it holds codes."""
    is_open = feature.dtype == SOURCE_NUMBER and feature.name not in options.levels
    return replace(feature, dtype=SOURCE_TYPE) if is_open else feature


def _taking_codes(feature: Feature, column: Column) -> Feature:
    """Treat a categorical feature with no level names as a number, when an encoder supplies its codes."""
    gets_codes = type(feature.levels) is Vocabulary and not column.is_raw
    return replace(feature, levels=None) if gets_codes else feature


def _to_csc(data: Any) -> Any:
    """Store a sparse matrix by column. By row, CatBoost 1.2.8 sometimes crashes or exhausts the memory."""
    return data.tocsc() if hasattr(data, "tocsc") else data


def _flattened(step: Any) -> Iterator[Any]:
    if isinstance(step, Pipeline):
        for _, inner in step.steps:
            yield from _flattened(inner)
    # A resampler acts only in training.
    elif step is not None and step != "passthrough" and not hasattr(step, "fit_resample"):
        yield getattr(step, "best_estimator_", step)


def _traced(steps: list[Any]) -> tuple[list[Feature] | None, list[Column], list[str]]:
    """Return the original features in use, the columns that reach the model, and any steps that mix them."""
    if not hasattr(steps[0], "n_features_in_"):
        return None, [], [type(steps[0]).__name__]
    trace = Trace(features_of(steps[0], dtype=SOURCE_TYPE))
    columns = [Column(j) for j in range(len(trace.features))]
    for step in steps:
        columns = trace.through(step, columns)
    used = _used(steps[0])
    features = [trace.features[j] for j in used]
    if not trace.mixers:  # Then a column that passed no encoder is a number.
        features = [replace(f, dtype=SOURCE_NUMBER) if f.dtype == SOURCE_TYPE else f for f in features]
    return features, [column._replace(origin=used.index(column.origin)) for column in columns], trace.mixers


def _used(first: Any) -> list[int]:
    """Return the positions of the columns that the first step keeps. It often drops ids and outcomes."""
    if not (isinstance(first, ColumnTransformer) and hasattr(first, "feature_names_in_")):
        return list(range(first.n_features_in_))
    kept = [name for name, step, _ in first.transformers_ if step != "drop"]
    return sorted({int(j) for name in kept for j in first._transformer_to_input_indices[name]})


@dataclass(frozen=True)
class _Preprocessing:
    """The steps before the model."""

    steps: list[Any]
    by_name: bool

    def __call__(self, frame: pd.DataFrame) -> Any:
        data = frame if self.by_name else frame.to_numpy()
        for step in self.steps:
            data = step.transform(data)
        return data


def _with_inner_levels(
    features: list[Feature], columns: list[Column], inner: Sequence[Feature]
) -> list[Feature]:
    """Copy the levels of the model's categorical features to the columns that are passed straight to them."""
    features = list(features)
    for column, feature in zip(columns, inner, strict=True):
        if column.is_raw and feature.levels and features[column.origin].levels is None:
            null = np.nan if column.imputer else feature.null
            features[column.origin] = replace(
                features[column.origin], levels=feature.levels, dtype=feature.dtype, null=null
            )
    return features


def _with_missing_rules(features: list[Feature], explainer: TransformedExplainer) -> list[Feature]:
    """Find which columns may be null by trying each, since any step or the model may refuse nulls."""

    def passes(blank: Sequence[Feature]) -> bool:
        frame = probe(features).assign(**{feature.column: np.nan for feature in blank})
        try:
            explainer.inner_rows(read_rows(frame, features))
        except InputError:
            return False
        return True

    if passes(features) or not passes([]):
        return features
    return [replace(feature, takes_missing=passes([feature])) for feature in features]
