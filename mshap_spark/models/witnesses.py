"""What the encoders and boosters inside a black box record of the columns that it was trained on."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from inspect import isclass, ismodule, isroutine
from itertools import islice
from typing import Any

from mshap_spark.config import PartOptions
from mshap_spark.models import libraries
from mshap_spark.models.blackbox import Opaque, Pyfunc
from mshap_spark.models.features import (
    OWN_NUMBER,
    OWN_TYPE,
    Feature,
    Witness,
    are_positional,
    named_features,
)
from mshap_spark.models.levels import Levels, OpenLevels
from mshap_spark.models.own import is_customised

_MOST_DEPTH, _MOST_ITEMS, _MOST_MODELS = 6, 50, 20


def informed(features: list[Feature], model: Any) -> list[Feature]:
    """Give each feature of unknown type what the models inside say of a column of its name."""
    names = [feature.name for feature in features]
    if are_positional(names) or all(feature.dtype != OWN_TYPE for feature in features):
        return features
    found = [
        feature.witness or Witness(feature, is_certain)
        for inner, is_certain in islice(_inside(model, True, {id(model)}, 0), _MOST_MODELS)
        for feature in _features_of(inner)
    ]
    return [_informed(f, [w for w in found if _is_of(f, w)]) if f.dtype == OWN_TYPE else f for f in features]


def named_within(model: Any) -> list[Feature] | None:
    """A wrapper passes CatBoost its frame, but cannot tell what the columns are called."""
    if hasattr(model, "n_features_in_") and not hasattr(model, "feature_names_in_"):
        for inner, is_certain in islice(_inside(model, True, {id(model)}, 0), _MOST_MODELS):
            names = [feature.name for feature in _features_of(inner)] if is_certain else []
            if len(names) == model.n_features_in_ and not are_positional(names):
                return named_features(names, dtype=OWN_TYPE)
    return None


def _is_of(feature: Feature, witness: Witness) -> bool:
    """A ColumnTransformer puts its step's name before the column's."""
    name = witness.feature.name
    return witness.feature.answers_to(feature.name) or (
        not witness.is_certain and name.rpartition("__")[2] == feature.name
    )


def _informed(feature: Feature, witnesses: list[Witness]) -> Feature:
    feature = replace(
        feature, is_underscored=any(w.is_certain and w.feature.is_underscored for w in witnesses)
    )
    telling = [w for w in witnesses if w.feature.levels and w.feature.dtype != "codes"]
    if not telling:
        is_number = any(w.is_certain and w.feature.dtype != OWN_TYPE for w in witnesses)
        return replace(feature, dtype=OWN_NUMBER) if is_number else feature
    best = max(telling, key=lambda w: (w.is_certain, w.feature.is_category))
    if best.is_certain and best.feature.is_category:
        return replace(feature, levels=best.feature.levels, dtype=None)
    if best.seen and not best.feature.is_category:  # Each fold's encoder may have seen other levels.
        names = dict.fromkeys(name for w in (best, *telling) if w.seen for name in w.seen.names)
        levels = OpenLevels(Levels(tuple(names), strangers=best.seen.strangers))
        best = Witness(replace(best.feature, levels=levels), best.is_certain)
    return replace(feature, witness=best)


def _inside(holder: Any, is_certain: bool, met: set[int], depth: int) -> Iterator[tuple[Any, bool]]:
    """Find the fitted models and encoders. One is certain if nothing on the way can have changed its rows."""
    if not isinstance(holder, list | tuple | dict):
        is_sklearns = type(holder).__module__.startswith("sklearn.") and not is_customised(holder)
        is_certain = is_certain and is_sklearns and not hasattr(holder, "steps")
    for child in _children(holder) if depth < _MOST_DEPTH else ():
        if id(child) not in met:
            met.add(id(child))
            if _may_know_levels(child):
                yield child, is_certain and not is_customised(child)
            else:
                yield from _inside(child, is_certain, met, depth + 1)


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
    except Opaque as opaque:
        return informed(opaque.features or [], inner)
    except Exception:  # Most often it is the unfitted template of a fitted copy. It has nothing to tell.
        return []
