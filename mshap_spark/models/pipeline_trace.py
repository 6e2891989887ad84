"""Trace each column that reaches a Pipeline's last step back to its original column."""

import copy
import inspect
import re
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

from mshap_spark.models.estimators import category_list
from mshap_spark.models.features import Feature
from mshap_spark.models.levels import UNSEEN, Levels, OpenLevels

_ENCODERS = preprocessing.OneHotEncoder, preprocessing.OrdinalEncoder, preprocessing.TargetEncoder
# Each output of these steps depends on one input, and keeps its name. Normalizer keeps names but mixes.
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


class Column(NamedTuple):
    """A column at some point in the pipeline. `origin` is the position of its original column."""

    origin: int
    is_raw: bool = True  # It still holds the original values, except for imputed nulls.
    imputer: Any = None


@dataclass
class Trace:
    """What the steps reveal: the original columns' levels, and which steps may mix columns."""

    features: list[Feature]
    mixers: list[str] = field(default_factory=list)

    def through(self, step: Any, columns: list[Column]) -> list[Column]:
        """Return the columns that come out of a step."""
        if not columns or step == "drop":
            return []
        if step is None or step == "passthrough":
            return columns
        if _is_overridden(step):
            return self._through_one(step, columns)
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

    def _joined(self, branches: list[tuple[Any, list[Column]]]) -> list[Column]:
        columns = [column for branch in branches for column in self.through(*branch)]
        return [] if self.mixers else columns  # One untraced branch hides the others' positions.

    def _through_one(self, step: Any, columns: list[Column]) -> list[Column]:
        if isinstance(step, preprocessing.FunctionTransformer):
            if step.func is None:
                return columns
            if isinstance(step.func, np.ufunc):
                return [column._replace(is_raw=False) for column in columns]
        if isinstance(step, preprocessing.PolynomialFeatures) and len(columns) == 1:
            return [columns[0]._replace(is_raw=False)] * step.n_output_features_
        if not isinstance(step, _BY_COLUMN) or _is_overridden(step):
            self.mixers.append(type(step).__name__)
            return []  # Nothing more can be traced along this branch.
        if isinstance(step, _ENCODERS):
            self._note_levels(step, columns)
        keeps_values = isinstance(step, SimpleImputer | SelectorMixin)
        imputer = step if isinstance(step, SimpleImputer) else None
        return [
            Column(
                columns[j].origin,
                columns[j].is_raw and keeps_values and is_plain,
                imputer or columns[j].imputer,
            )
            for j, is_plain in _inputs_of_outputs(step, len(columns))
        ]

    def _note_levels(self, encoder: Any, columns: list[Column]) -> None:
        has_rule = getattr(encoder, "handle_unknown", None) != "error"
        for column, categories in zip(columns, encoder.categories_, strict=True):
            if column.is_raw:
                self.features[column.origin] = _encoded(
                    self.features[column.origin], category_list(categories), column.imputer, has_rule
                )
        # Relax the encoder, so that a new level is priced as missing and counted, and does not stop the run.
        if not has_rule and isinstance(encoder, preprocessing.OneHotEncoder):
            encoder.handle_unknown = "ignore"
        elif not has_rule and np.dtype(encoder.dtype).kind == "f":
            encoder.handle_unknown, encoder.unknown_value = "use_encoded_value", np.nan


def _is_overridden(step: Any) -> bool:
    """Whether a subclass has its own `transform`, which could do anything."""
    holders = (kind for kind in type(step).__mro__ if "transform" in vars(kind))
    methods = (inspect.unwrap(vars(kind)["transform"]) for kind in holders)
    return not all(
        getattr(each, "__module__", "sklearn").startswith(("sklearn", "imblearn")) for each in methods
    )


def _inputs_of_outputs(step: Any, n_inputs: int) -> list[tuple[int, bool]]:
    """For each output, return its input's position, and whether it keeps that input's exact name.

    Output names such as `a_b_c` are ambiguous, so the step is given input names with unique markers.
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
    """Copy an encoder's levels to a feature, with the spelling of null that the steps were fitted on."""
    names = [name for name in categories if not pd.isna(name)]
    saw_nulls = imputer is not None or len(names) < len(categories)
    blank = np.nan if imputer is None else imputer.missing_values
    if not pd.isna(blank) and blank not in names:
        names.append(blank)
    null = None if blank is None or None in categories else np.nan
    levels = Levels(tuple(names), unseen_codes=frozenset([] if saw_nulls else [UNSEEN]))
    return replace(feature, levels=OpenLevels(levels) if has_rule else levels, dtype="object", null=null)
