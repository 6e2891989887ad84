"""Applying the `relativities` settings to features and levels, and finding the settings that do not fit."""

import re
from collections.abc import Collection, Iterator, Mapping

from mshap_spark.analyses.common.level_sums import LevelSums
from mshap_spark.analyses.relativities.config import RelativitiesConfig
from mshap_spark.config.levels import features_in
from mshap_spark.errors import closest, listing
from mshap_spark.parts import PREMIUM
from mshap_spark.portfolio.features import FeatureTraits
from mshap_spark.stats.factors import MISSING, NO_LEVEL, Factor, Spellings, as_number, banded, by_level

_FOR_NUMBERS = ("bands", "curves")
_FOR_LEVELS = ("groups", "order")


def rated_features(settings: RelativitiesConfig, traits: Mapping[str, FeatureTraits]) -> list[str]:
    """Return the features that get a factor. Exposure never does, since it is held at one year."""
    return [name for name, about in traits.items() if not about.is_exposure and name not in settings.exclude]


def early_problems(
    settings: RelativitiesConfig,
    traits: Mapping[str, FeatureTraits],
    levels: Mapping[str, Collection[str | None]],
) -> list[str]:
    """Return the problems that show before any SHAP. `levels` has each categorical feature's values."""
    if problems := list(feature_problems(settings, traits)):
        return problems
    for name in rated_features(settings, traits):
        if name in levels:
            factor = with_new_levels(categorical(name, levels[name], settings), settings)
            problems += level_problems(settings, factor, set(factor.of_texts(levels[name]).tolist()))
        else:
            problems += _unreadable_levels(name, settings)
    return problems


def _unreadable_levels(name: str, settings: RelativitiesConfig) -> Iterator[str]:
    """Yield a problem for each level of a numeric feature that is neither a number nor a label."""
    edges = settings.bands.get(name)
    labels = banded(name, edges).labels if isinstance(edges, list) else None
    named = [("overrides", each.level) for each in settings.overrides if each.feature == name]
    named += [("base_levels", settings.base_levels[name])] if name in settings.base_levels else []
    for key, typed in named:
        is_label = typed.startswith(("<", "[", ">=", MISSING, "all")) or bool(
            re.fullmatch(r"-?\d+(–|-| to )-?\d+", typed)
        )
        if isinstance(edges, list):
            is_label = banded(name, edges).find(typed) != NO_LEVEL
        if not is_label and as_number(typed) is None:
            yield (
                f"relativities.{key}: {typed!r} is no level of {name!r}. Give a number in the level."
                + (f" Its levels are {listing(labels, 12)}." if labels else "")
            )


def feature_problems(settings: RelativitiesConfig, traits: Mapping[str, FeatureTraits]) -> Iterator[str]:
    named = {key: features_in(getattr(settings, key)) for key in settings.by_feature}
    named["overrides"] = features_in(override.feature for override in settings.overrides)
    for key, names in named.items():
        for name in names:
            if problem := _feature_problem(key, name, settings, traits):
                yield f"relativities.{key}: {problem}"
    for override in settings.overrides:
        if override.feature in traits and override.part not in (PREMIUM, *traits[override.feature].parts):
            yield (
                f"relativities.overrides: the {override.part} model does not use {override.feature!r}. "
                "Override another part."
            )


def _feature_problem(
    key: str, name: str, settings: RelativitiesConfig, traits: Mapping[str, FeatureTraits]
) -> str:
    if name not in traits:
        return f"no model has a feature {name!r}." + (
            closest(name, traits) or f" They have {listing(traits, 20)}."
        )
    if key in ("overrides", "interactions", "monotone") and name not in rated_features(settings, traits):
        what = "to override" if key == "overrides" else "to fit"
        return f"{name!r} is left out of the rating structure, so it has no relativity {what}."
    if key == "monotone" and traits[name].is_categorical and name not in settings.order:
        return f"{name!r} is categorical, so list its levels from first to last under relativities.order."
    if key in _FOR_NUMBERS and traits[name].is_categorical:
        return f"{name!r} is categorical. To merge its levels, use relativities.groups."
    if key in _FOR_LEVELS and not traits[name].is_categorical:
        return f"{name!r} is numeric. To merge its values, use relativities.bands."
    return ""


def level_problems(settings: RelativitiesConfig, factor: Factor, occupied: Collection[int]) -> Iterator[str]:
    def lacking(typed: str) -> str:
        labels = [factor.labels[code] for code in sorted(occupied)]
        near = closest(typed, labels) if factor.kind == "levels" else ""
        return f"no policy has {factor.name!r} at {typed!r}.{near} Its levels are {listing(labels, 12)}."

    base = settings.base_levels.get(factor.name)
    if base is not None and factor.find(base) not in occupied:
        yield f"relativities.base_levels: {lacking(base)}"
    seen = set()
    for override in (each for each in settings.overrides if each.feature == factor.name):
        code = factor.find(override.level)
        if code == NO_LEVEL or (code not in occupied and not override.new_level):
            hint = "" if override.new_level else " To add a level for the engine, set new_level: true."
            yield f"relativities.overrides: {lacking(override.level)}{hint}"
        elif (
            override.new_level
            and factor.kind == "bands"
            and code in occupied
            and override.level not in factor.labels
        ):
            yield (
                f"relativities.overrides: {override.level} is no new level of {factor.name!r}: "
                "it is in the band "
                f"{factor.labels[code]!r}. Give it a band of its own, or drop new_level to change that one."
            )
        elif (override.part, code) in seen:
            yield (
                f"relativities.overrides: {factor.name!r} at {factor.labels[code]!r} has two overrides "
                f"for the {override.part}. Keep one."
            )
        seen.add((override.part, code))


def unmatched_levels(settings: RelativitiesConfig, sums: LevelSums) -> list[str]:
    """Return the levels under `groups` and `order` that no policy has: they are gone, or misspelt."""
    factor, spellings = sums.factor, Spellings(sums.by_bin.texts)
    grouped = [typed for members in settings.groups.get(factor.name, {}).values() for typed in members]
    unmatched = [typed for typed in grouped if typed != MISSING and spellings.find(typed) is None]
    return unmatched + [
        typed for typed in settings.order.get(factor.name, []) if factor.find(typed) == NO_LEVEL
    ]


def categorical(name: str, texts: Collection[str | None], settings: RelativitiesConfig) -> Factor:
    levels = [text for text in texts if text is not None]
    return by_level(name, levels, settings.groups.get(name, {}), settings.order.get(name, []))


def with_new_levels(factor: Factor, settings: RelativitiesConfig) -> Factor:
    for override in settings.overrides:
        if override.new_level and override.feature == factor.name:
            factor = factor.including(override.level)
    return factor
