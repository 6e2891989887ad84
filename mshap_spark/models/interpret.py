"""Read one of InterpretML's explainable boosting machines (EBMs), from its own term tables."""

from functools import cache
from typing import Any

import numpy as np

from mshap_spark.config import PartOptions
from mshap_spark.models.axes import BandAxis, LevelAxis
from mshap_spark.models.blackbox import NoExactMethod
from mshap_spark.models.estimators import Predictor, claim_counts, parse_classifier
from mshap_spark.models.explainers import Explainer
from mshap_spark.models.features import SOURCE_TYPE, Feature, positional_names
from mshap_spark.models.levels import UNSEEN, Levels, OpenLevels
from mshap_spark.models.part import ParsedModel
from mshap_spark.models.terms import MOST_IN_A_TERM, Axis, Term, TermsExplainer

_LINKS = "identity", "log", "logit", "mlogit"


def read(model: Any, options: PartOptions) -> ParsedModel:
    """Parse the model. It predicts without its `init_score`, so its prediction is already for a year."""
    if not hasattr(model, "term_scores_"):
        raise NoExactMethod(f"is a {type(model).__name__}, whose insides are not known")
    names = list(model.feature_names_in_)
    by_name = names != [f"feature_{j:04}" for j in range(len(names))]
    names = names if by_name else positional_names(len(names))
    features = [_feature(model, j, name) for j, name in enumerate(names)]
    predictor = Predictor(model, by_name)
    if model.link_ not in _LINKS:
        raise NoExactMethod(f"has the link {model.link_}", features, predictor)
    if max(map(len, model.term_features_), default=0) > MOST_IN_A_TERM:
        raise NoExactMethod(f"has a term of over {MOST_IN_A_TERM} features", features, predictor)
    margins, objective = _margins(model), str(model.objective)
    if hasattr(model, "classes_"):
        parsed = parse_classifier(features, margins, claim_counts(model.classes_), predictor, objective)
    else:
        parsed = ParsedModel(features, margins[0], predictor, objective, model.link_)
    if options.link not in (None, parsed.link):
        raise NoExactMethod(
            f"has the link {parsed.link}, where `link` is {options.link}", features, predictor
        )
    return parsed


def _feature(model: Any, j: int, name: str) -> Feature:
    if not any(j in term for term in model.term_features_):
        return Feature(name, name, dtype=SOURCE_TYPE)
    if not isinstance(bins := model.bins_[j][0], dict):
        return Feature(name, name)
    weights = [w for w, term in zip(model.bin_weights_, model.term_features_, strict=True) if term == (j,)]
    saw_no_null = bool(weights) and not weights[0][0]
    seen = Levels(tuple(bins), unseen_codes=frozenset([UNSEEN] if saw_no_null else []))
    return Feature(name, name, OpenLevels(seen), dtype="object")


def _margins(model: Any) -> list[Explainer]:
    """Return one explainer, or one for each class."""

    @cache
    def axis(j: int, grain: int) -> tuple[Axis, Any]:
        """Return the axis, and where each of its places is in the model's table."""
        bins = model.bins_[j][grain]
        if not isinstance(bins, dict):
            return BandAxis(j, np.asarray(bins, np.float64)), np.arange(len(bins) + 2)
        # The table starts with missing values, and ends with unseen levels.
        return LevelAxis(j, Levels(tuple(bins)), len(bins), len(bins) + 1), [*bins.values(), -1, 0]

    terms = []
    for features, scores in zip(model.term_features_, model.term_scores_, strict=True):
        # An interaction has coarser bins than a main effect.
        axes, places = zip(
            *(axis(j, min(len(features), len(model.bins_[j])) - 1) for j in features), strict=True
        )
        terms.append(Term(axes, np.asarray(scores, np.float64)[np.ix_(*places)]))
    intercepts = np.atleast_1d(model.intercept_)
    if len(intercepts) == 1:
        return [TermsExplainer(float(intercepts[0]), terms)]
    return [
        TermsExplainer(float(intercept), [Term(axes, table[..., k]) for axes, table in terms])
        for k, intercept in enumerate(intercepts)
    ]
