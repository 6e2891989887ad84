"""A scikit-learn Pipeline: the fitted steps transform, and each of their columns is traced to its origin."""

import copy
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn import preprocessing
from sklearn.compose import ColumnTransformer
from sklearn.feature_selection import SelectorMixin
from sklearn.impute import MissingIndicator, SimpleImputer
from sklearn.pipeline import FeatureUnion, Pipeline

from mshap_spark.config import PartOptions
from mshap_spark.errors import InputError
from mshap_spark.models import libraries
from mshap_spark.models.blackbox import Opaque
from mshap_spark.models.estimators import Predictor, features_of
from mshap_spark.models.features import Feature, probe, read_rows
from mshap_spark.models.levels import UNSEEN, Levels, OpenLevels
from mshap_spark.models.part import Reading
from mshap_spark.models.transformed import TransformedExplainer

_ENCODERS = preprocessing.OneHotEncoder, preprocessing.OrdinalEncoder, preprocessing.TargetEncoder
# Each output of these depends on one input, whose name it keeps. Normalizer keeps names too, but mixes.
_BY_COLUMN = (
    *_ENCODERS,
    SimpleImputer,
    MissingIndicator,
    SelectorMixin,
    preprocessing.Binarizer,
    preprocessing.KBinsDiscretizer,
    preprocessing.MaxAbsScaler,
    preprocessing.MinMaxScaler,
    preprocessing.PowerTransformer,
    preprocessing.QuantileTransformer,
    preprocessing.RobustScaler,
    preprocessing.SplineTransformer,
    preprocessing.StandardScaler,
)


class _Column(NamedTuple):
    """A column somewhere along the pipeline."""

    origin: int
    is_raw: bool = True  # It still holds the user's own values, nulls apart.
    imputer: Any = None


@dataclass
class _Trace:
    """What the steps tell of the original columns."""

    features: list[Feature]
    mixers: list[str] = field(default_factory=list)

    def through(self, step: Any, columns: list[_Column]) -> list[_Column]:
        """Give the columns that come out of a step."""
        if not columns or step == "drop":
            return []
        if step is None or step == "passthrough":
            return columns
        if isinstance(step, Pipeline):
            for _, inner in step.steps:
                columns = self.through(inner, columns)
            return columns
        if isinstance(step, ColumnTransformer):
            picks = step._transformer_to_input_indices
            branches = [(inner, [columns[j] for j in picks[name]]) for name, inner, _ in step.transformers_]
            return self._joined(branches)
        if isinstance(step, FeatureUnion):
            return self._joined([(inner, columns) for _, inner in step.transformer_list])
        return self._through_one(step, columns)

    def _joined(self, branches: list[tuple[Any, list[_Column]]]) -> list[_Column]:
        columns = [column for branch in branches for column in self.through(*branch)]
        return [] if self.mixers else columns  # A lost branch leaves the others' positions unknown.

    def _through_one(self, step: Any, columns: list[_Column]) -> list[_Column]:
        if isinstance(step, preprocessing.FunctionTransformer):
            if step.func is None:
                return columns
            if isinstance(step.func, np.ufunc):
                return [column._replace(is_raw=False) for column in columns]
        if isinstance(step, preprocessing.PolynomialFeatures) and len(columns) == 1:
            return [columns[0]._replace(is_raw=False)] * step.n_output_features_
        if not isinstance(step, _BY_COLUMN):
            self.mixers.append(type(step).__name__)
            return []  # Nothing more can be traced along this branch.
        if isinstance(step, _ENCODERS):
            self._note_levels(step, columns)
        keeps_values = isinstance(step, SimpleImputer | SelectorMixin)
        imputer = step if isinstance(step, SimpleImputer) else None
        return [
            _Column(
                columns[j].origin,
                columns[j].is_raw and keeps_values and is_plain,
                imputer or columns[j].imputer,
            )
            for j, is_plain in _inputs_of_outputs(step, len(columns))
        ]

    def _note_levels(self, encoder: Any, columns: list[_Column]) -> None:
        has_rule = getattr(encoder, "handle_unknown", None) != "error"
        for column, categories in zip(columns, encoder.categories_, strict=True):
            if column.is_raw:
                self.features[column.origin] = _encoded(
                    self.features[column.origin], categories.tolist(), column.imputer, has_rule
                )
        # So that one new level does not stop the book. It is priced as missing, and counted.
        if not has_rule and isinstance(encoder, preprocessing.OneHotEncoder):
            encoder.handle_unknown = "ignore"
        elif not has_rule and np.dtype(encoder.dtype).kind == "f":
            encoder.handle_unknown, encoder.unknown_value = "use_encoded_value", np.nan


def read(model: Pipeline, options: PartOptions) -> Reading:
    """Explain the last step exactly, unless a step before it mixes the original columns."""
    last = model.steps[-1][1]
    steps = [(name, copy.deepcopy(step)) for name, step in model.steps[:-1]]  # Encoders are relaxed in place.
    first = next(step for _, step in model.steps if step is not None and step != "passthrough")
    if not hasattr(first, "n_features_in_"):
        raise Opaque(f"starts with a {type(first).__name__}, which does not name its columns")
    trace, front = (
        _Trace(features_of(first)),
        _Front([step for _, step in steps], hasattr(first, "feature_names_in_")),
    )
    columns = [_Column(j) for j in range(len(trace.features))]
    for step in front.steps:
        columns = trace.through(step, columns)
    is_xgboost = libraries.library_of(last) == "xgboost"
    predictor = Predictor(
        Pipeline([*steps, model.steps[-1]]), front.by_name, is_xgboost and options.exposure_as == "offset"
    )
    try:
        inner = libraries.read_exactly(last, PartOptions(exposure_as=options.exposure_as))
    except Opaque as opaque:
        raise Opaque(f"ends in a step that {opaque}", (trace.features, predictor, "identity")) from None
    if inner.link is None and trace.mixers:
        raise InputError(f"has the objective {inner.objective}, whose link is not known")
    if trace.mixers:
        raise Opaque(
            f"has a {trace.mixers[0]} step, which may mix columns",
            (trace.features, predictor, str(inner.link)),
        )
    explainer = TransformedExplainer(
        front, np.array([c.origin for c in columns]), inner.features, inner.explainer, is_xgboost
    )
    features = _with_missing_rules(_with_inner_levels(trace.features, columns, inner.features), explainer)
    return replace(
        inner, features=features, explainer=explainer, predict=predictor, predicts_margin=inner.link is None
    )


@dataclass(frozen=True)
class _Front:
    """The steps before the model."""

    steps: list[Any]
    by_name: bool

    def __call__(self, frame: pd.DataFrame) -> Any:
        data = frame if self.by_name else frame.to_numpy()
        for step in self.steps:
            data = data if step is None or step == "passthrough" else step.transform(data)
        return data


def _inputs_of_outputs(step: Any, n_inputs: int) -> list[tuple[int, bool]]:
    """For each output, give its input, and whether it has that input's plain name.

    Names such as `a_b_c` cannot be split back, so the step is asked to name unmistakable inputs.
    """
    nameless = copy.deepcopy(step)
    for holder in nameless, getattr(nameless, "indicator_", None):
        with suppress(AttributeError):
            delattr(holder, "feature_names_in_")
    if isinstance(nameless, preprocessing.OneHotEncoder):
        nameless.feature_name_combiner = "concat"
    names = nameless.get_feature_names_out([f"\1{j}\2" for j in range(n_inputs)])
    return [(int(re.findall("\1(\\d+)\2", name)[0]), bool(re.fullmatch("\1\\d+\2", name))) for name in names]


def _encoded(feature: Feature, categories: list[Any], imputer: Any, has_rule: bool) -> Feature:
    """Give a feature the levels of its encoder, and the spelling of null that the steps were fitted on."""
    names = [name for name in categories if not pd.isna(name)]
    saw_nulls = imputer is not None or len(names) < len(categories)
    blank = np.nan if imputer is None else imputer.missing_values
    if not pd.isna(blank) and blank not in names:
        names.append(blank)
    null = None if blank is None or None in categories else np.nan
    levels = Levels(tuple(names), strangers=frozenset([] if saw_nulls else [UNSEEN]))
    return replace(feature, levels=OpenLevels(levels) if has_rule else levels, dtype="object", null=null)


def _with_inner_levels(
    features: list[Feature], columns: list[_Column], inner: Sequence[Feature]
) -> list[Feature]:
    """A column that is passed through to a model's own categorical feature has that feature's levels."""
    features = list(features)
    for column, feature in zip(columns, inner, strict=True):
        if column.is_raw and feature.levels and features[column.origin].levels is None:
            null = np.nan if column.imputer else feature.null
            features[column.origin] = replace(
                features[column.origin], levels=feature.levels, dtype=feature.dtype, null=null
            )
    return features


def _with_missing_rules(features: list[Feature], explainer: TransformedExplainer) -> list[Feature]:
    """Find which columns may be null by trying, since any step or the model may object."""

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
