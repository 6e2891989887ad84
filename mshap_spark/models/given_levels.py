"""Apply the user's `levels` option to a feature, and check it against what the model records."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mshap_spark.errors import InputError, listing
from mshap_spark.models.explainers import Explainer
from mshap_spark.models.features import SOURCE_TYPE, Feature
from mshap_spark.models.levels import BareCodes, Levels, Vocabulary, level_text

Given = list[Any] | Mapping[Any, int]  # Names in the order of the codes from 0, or each name's code.
_MAP_THEM = "Give each level its code under `levels`, as in {A: 1, B: 2}"


def with_levels(feature: Feature, given: Given, explainer: Explainer, position: int) -> Feature:
    names = list(given)
    codes = list(given.values()) if isinstance(given, Mapping) else list(range(len(names)))
    if not names or None in names or len(set(map(level_text, names))) < len(names):
        raise InputError(
            f"is given an empty, null or repeated level for {feature.column!r}. Correct `levels`"
        )
    if feature.dtype == SOURCE_TYPE and not isinstance(given, Mapping):  # A black box gets the level itself.
        wants_category = feature.inner_feature is not None and feature.inner_feature.feature.is_category
        known = (
            feature.inner_feature and feature.inner_feature.seen and not feature.inner_feature.seen_no_null
        )
        return replace(
            feature,
            levels=Levels(tuple(names)),
            dtype=None if wants_category else "object",
            basis="hint",
            null=feature.inner_feature.feature.null if feature.inner_feature else np.nan,
            null_from="model" if known else None,
        )
    if not _takes_codes(feature):
        return _as_recorded(feature, names, codes)
    _require_covered(feature, codes, explainer, position)
    if type(feature.levels) is Vocabulary and sorted(codes) == list(range(len(codes))):  # A pandas category.
        return replace(feature, levels=Levels(tuple(names[i] for i in np.argsort(codes))))
    return replace(feature, levels=Levels(tuple(names), (*codes, np.nan)), dtype="codes")


def doubts(feature: Feature, given: Given) -> Iterator[str]:
    """Warn if the model's codes may start at 1, not 0.

    That is usually refused, but it cannot be proved when training never saw the last level.
    """
    is_doubtful = isinstance(feature.levels, BareCodes) and 0 not in feature.levels.names
    if is_doubtful and not isinstance(given, Mapping):
        yield (
            f"never saw the code 0 in {feature.column!r}, which `levels` gives to {given[0]!r}. "
            f"If its codes start at 1, every level has its neighbour's price. {_MAP_THEM}"
        )


def _takes_codes(feature: Feature) -> bool:
    return feature.levels is None or type(feature.levels) in (Vocabulary, BareCodes)


def _as_recorded(feature: Feature, names: list[Any], codes: list[int]) -> Feature:
    assert feature.levels is not None
    try:
        if sorted(codes) != list(range(len(codes))):
            raise InputError("was trained on its names, not on codes. Leave it out of `levels`")
        return replace(feature, levels=feature.levels.given([names[i] for i in np.argsort(codes)]))
    except InputError as error:
        raise InputError(f"has the feature {feature.column!r}, and {error}") from None


def _require_covered(feature: Feature, codes: list[int], explainer: Explainer, position: int) -> None:
    tested, cuts = explainer.splits_on(position)
    given = f"`levels` has only the codes {listing(sorted(set(codes)), 12)}"
    if lacking := sorted(code for code in tested if code > max(codes)):  # XGBoost lists unseen lower codes.
        raise InputError(
            f"splits {feature.column!r} on the code {listing(lacking)}, but {given}. {_MAP_THEM}"
        )
    if isinstance(feature.levels, BareCodes) and (lacking := sorted({*feature.levels.names} - {*codes})):
        raise InputError(f"saw the code {listing(lacking)} in {feature.column!r}, but {given}. {_MAP_THEM}")
    if (cuts >= max(codes)).any():
        raise InputError(f"splits {feature.column!r} at {cuts.max():.4g}, but {given}. {_MAP_THEM}")
