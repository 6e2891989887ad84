"""Read a glum GLM, whether it was fitted on a frame, an array or a formula."""

import copy
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mshap_spark.arrays import Matrix
from mshap_spark.config import PartOptions
from mshap_spark.errors import InputError
from mshap_spark.models.blackbox import NoExactMethod
from mshap_spark.models.estimators import Predictor
from mshap_spark.models.explainers import LinearExplainer
from mshap_spark.models.features import SOURCE_NUMBER, SOURCE_TYPE, Feature, features_called, positional_names
from mshap_spark.models.levels import UNSEEN, Levels
from mshap_spark.models.part import ParsedModel
from mshap_spark.models.transformed import FrameTransform, TransformedExplainer

_LINKS = {"IdentityLink": "identity", "LogLink": "log", "LogitLink": "logit"}


def read(model: Any, options: PartOptions) -> ParsedModel:
    """Parse the model. glum predicts without the offset, so its prediction is already for a year."""
    link_name = type(model.link_instance).__name__
    if link_name not in _LINKS:
        raise InputError(f"has a {link_name}, which is not supported. Use a log, logit or identity link")
    reader = _from_formula if hasattr(model, "X_model_spec_") else _from_columns
    return reader(model, _LINKS[link_name])


def _from_columns(model: Any, link: str) -> ParsedModel:
    """Parse a GLM with no formula. It has a coefficient for each number, and for each level not dropped."""
    terms, levels = list(model.term_names_), _levels_of(model)
    names = list(dict.fromkeys(terms))
    by_name = names != [f"_col_{j}" for j in range(len(names))]
    features = features_called(names if by_name else positional_names(len(names)), takes_missing=False)
    slopes, tables = np.zeros(len(names)), {}
    for j, name in enumerate(names):
        coefficients = np.asarray(model.coef_, np.float64)[[term == name for term in terms]]
        if name not in levels:
            slopes[j] = coefficients[0]
            continue
        has_null = model.cat_missing_method == "convert" and model.has_missing_category_[name]
        dropped = [0.0] if model.drop_first else []
        tables[j] = np.concatenate([dropped, coefficients, [] if has_null else [0.0]])
        unseen_codes = frozenset([] if has_null or model.cat_missing_method == "zero" else [UNSEEN])
        takes_missing = has_null or model.cat_missing_method != "convert"
        features[j] = replace(
            features[j],
            levels=Levels(tuple(levels[name]), unseen_codes=unseen_codes),
            takes_missing=takes_missing,
        )
    lenient = copy.copy(model)
    if lenient.cat_missing_method == "fail":  # Let a new level add no term, rather than stop the run.
        lenient.cat_missing_method = "zero"
    explainer = LinearExplainer(float(model.intercept_), slopes, tables)
    return ParsedModel(features, explainer, Predictor(lenient, by_name), "of a GLM", link)


def _levels_of(model: Any) -> dict[str, list[Any]]:
    if hasattr(model, "categorical_levels_"):
        return model.categorical_levels_
    dtypes = getattr(model, "feature_dtypes_", {})
    return {name: list(dtype.categories) for name, dtype in dtypes.items() if hasattr(dtype, "categories")}


def _from_formula(model: Any, link: str) -> ParsedModel:
    spec = model.X_model_spec_
    data = {str(variable) for variable in spec.required_variables}
    by_term = {
        term: sorted({str(each) if str(each) in data else _root(each) for each in used} & data)
        for term, used in spec.term_variables.items()
    }
    names = list(dict.fromkeys(name for used in by_term.values() for name in used))
    features = [_formula_feature(spec, name, model.cat_missing_method) for name in names]
    predictor = Predictor(model, by_name=True)
    terms = LinearExplainer(float(model.intercept_), np.asarray(model.coef_, np.float64))
    design = ParsedModel(
        features_called(positional_names(len(model.coef_))), terms, predictor, "of a GLM", link
    )
    if any(len(used) > 1 for used in by_term.values()):
        raise NoExactMethod("has an interaction in its formula", features, predictor, design)
    origins = np.zeros(len(model.coef_), np.int64)
    for term, columns in spec.term_indices.items():
        origins[columns] = [names.index(by_term[term][0]) for _ in columns]
    explainer = TransformedExplainer(FrameTransform(_Design(spec), design.features), origins, terms)
    return replace(design, features=features, explainer=explainer)


def _formula_feature(spec: Any, name: str, missing_method: str) -> Feature:
    """Describe a formula's column. It is categorical if it is bare or in C(), and was encoded as levels."""
    for factor, (_, state) in spec.encoder_state.items():
        subject = str(factor).replace("`", "").split(",")[0].rstrip(")")
        if "categories" in state and subject in (name, f"C({name}"):
            takes_missing = missing_method == "zero" or bool(state.get("add_missing_category"))
            return Feature(
                name, name, Levels(tuple(state["categories"])), takes_missing=takes_missing, dtype="object"
            )
    uses = [str(factor) for factor, used in spec.factor_variables.items() if name in map(_root, used)]
    if name not in uses and any(re.search(rf"""['"]|{re.escape(name)}`?\.""", use) for use in uses):
        return Feature(name, name, dtype=SOURCE_TYPE)  # It is compared with text, or has a method called.
    return Feature(name, name, takes_missing=False, dtype=SOURCE_NUMBER)


def _root(variable: Any) -> str:
    """Return a formula variable's column: `area` for `area.isin`."""
    return str(getattr(variable, "root", variable))


@dataclass(frozen=True)
class _Design:
    spec: Any

    def __call__(self, frame: pd.DataFrame) -> Matrix:
        return self.spec.get_model_matrix(frame).toarray()
