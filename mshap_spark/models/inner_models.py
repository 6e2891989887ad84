"""Look inside a black box for encoders and boosters, which record the types and levels used in training."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from inspect import isclass, ismodule, isroutine
from itertools import islice
from typing import Any

from mshap_spark.config import PartOptions
from mshap_spark.models import libraries
from mshap_spark.models.blackbox import NoExactMethod, Pyfunc
from mshap_spark.models.features import (
    SOURCE_NUMBER,
    SOURCE_TYPE,
    Feature,
    InnerFeature,
    are_positional,
    features_called,
)
from mshap_spark.models.levels import Levels, OpenLevels
from mshap_spark.models.user_predict import is_customised

_MOST_DEPTH, _MOST_ITEMS, _MOST_MODELS = 6, 50, 20


def with_inner_features(features: list[Feature], model: Any) -> list[Feature]:
    """Add to each feature of unknown type what the inner models record for a column of that name."""
    names = [feature.name for feature in features]
    if are_positional(names) or all(feature.dtype != SOURCE_TYPE for feature in features):
        return features
    found = [
        feature.inner_feature or InnerFeature(feature, is_certain)
        for inner, is_certain in islice(_find_models(model, True, {id(model)}, 0), _MOST_MODELS)
        for feature in _features_of(inner)
    ]
    return [
        _with_best_evidence(f, [c for c in found if _is_same_column(f, c)]) if f.dtype == SOURCE_TYPE else f
        for f in features
    ]


def features_named_inside(model: Any) -> list[Feature] | None:
    """Take the feature names from an inner model. A wrapper around CatBoost does not record them itself."""
    if hasattr(model, "n_features_in_") and not hasattr(model, "feature_names_in_"):
        for inner, is_certain in islice(_find_models(model, True, {id(model)}, 0), _MOST_MODELS):
            names = [feature.name for feature in _features_of(inner)] if is_certain else []
            if len(names) == model.n_features_in_ and not are_positional(names):
                return features_called(names, dtype=SOURCE_TYPE)
    return None


def _is_same_column(feature: Feature, inner: InnerFeature) -> bool:
    """Whether the names match, allowing for the `step__` prefix that a ColumnTransformer adds."""
    name = inner.feature.name
    return inner.feature.answers_to(feature.name) or (
        not inner.is_certain and name.rpartition("__")[2] == feature.name
    )


def _with_best_evidence(feature: Feature, candidates: list[InnerFeature]) -> Feature:
    is_underscored = any(c.is_certain and c.feature.is_underscored for c in candidates)
    feature = replace(feature, is_underscored=is_underscored)
    with_levels = [c for c in candidates if c.feature.levels and c.feature.dtype != "codes"]
    if not with_levels:
        is_number = any(c.is_certain and c.feature.dtype != SOURCE_TYPE for c in candidates)
        return replace(feature, dtype=SOURCE_NUMBER) if is_number else feature
    best = max(with_levels, key=lambda c: (c.is_certain, c.feature.is_category))
    if best.is_certain and best.feature.is_category:
        return replace(feature, levels=best.feature.levels, dtype=None)
    if best.seen and not best.feature.is_category:  # Each fold's encoder may have seen other levels.
        names = dict.fromkeys(name for c in (best, *with_levels) if c.seen for name in c.seen.names)
        levels = OpenLevels(Levels(tuple(names), unseen_codes=best.seen.unseen_codes))
        best = InnerFeature(replace(best.feature, levels=levels), best.is_certain)
    return replace(feature, inner_feature=best)


def _find_models(holder: Any, is_certain: bool, visited: set[int], depth: int) -> Iterator[tuple[Any, bool]]:
    """Yield each fitted model or encoder inside, and whether its input certainly reaches it unchanged."""
    if not isinstance(holder, list | tuple | dict):
        is_sklearns = type(holder).__module__.startswith("sklearn.") and not is_customised(holder)
        is_certain = is_certain and is_sklearns and not hasattr(holder, "steps")
    for child in _children(holder) if depth < _MOST_DEPTH else ():
        if id(child) not in visited:
            visited.add(id(child))
            if _may_know_levels(child):
                yield child, is_certain and not is_customised(child)
            else:
                yield from _find_models(child, is_certain, visited, depth + 1)


def _children(holder: Any) -> list[Any]:
    if isinstance(holder, Pyfunc):
        holder = holder.files.get()
    if hasattr(type(holder), "unwrap_python_model"):
        with suppress(Exception):  # Only a PythonModel has one.
            return [holder.unwrap_python_model()]
        return []
    if isinstance(holder, list | tuple | dict):
        return list(islice(holder.values() if isinstance(holder, dict) else holder, _MOST_ITEMS))
    is_data = type(holder).__module__.startswith(("pandas", "numpy", "scipy"))
    is_code = isclass(holder) or ismodule(holder) or isroutine(holder)
    return [] if is_data or is_code else list(getattr(holder, "__dict__", {}).values())


def _may_know_levels(model: Any) -> bool:
    if libraries.library_of(model) == "sklearn":
        return any(
            hasattr(model, name) for name in ("steps", "transformers_", "categories_", "is_categorical_")
        )
    return libraries.library_of(model) is not None and hasattr(model, "predict")


def _features_of(inner: Any) -> list[Feature]:
    from mshap_spark.models.pipelines import features_read_by

    try:
        if not hasattr(inner, "predict"):
            return features_read_by(inner)
        return libraries.read_exactly(inner, PartOptions()).features
    except NoExactMethod as fallback:
        return with_inner_features(fallback.features or [], inner)
    except Exception:  # Usually the unfitted template of a fitted copy, which records nothing.
        return []
