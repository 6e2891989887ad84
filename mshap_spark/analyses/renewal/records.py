"""A renewing policy's two records, in the form that today's models take."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from mshap_spark.arrays import Array
from mshap_spark.attribution.run_models import CoverageModels
from mshap_spark.models.columns import Arrays, factorised
from mshap_spark.models.features import Feature
from mshap_spark.models.levels import UNSEEN, Levels, level_text
from mshap_spark.portfolio.features import FeatureTraits
from mshap_spark.stats.binning import as_typed
from mshap_spark.stats.factors import as_number

Traits = Mapping[str, FeatureTraits]
Unknown = dict[str, Array]  # By feature: which policies' earlier value today's models do not know.


class Pair(NamedTuple):
    """One coverage's policies that had it or have it. Its models can price any mix of the two records."""

    rows: Array  # Their positions in the batch.
    before: Arrays
    now: Arrays
    had: Array
    has: Array
    unknown: Unknown  # Over the whole batch.


def as_today(before: Arrays, old: Traits, now: Arrays, new: Traits) -> tuple[dict[str, Array], Unknown]:
    """Return the earlier records with today's features. A value that they lack is taken to be today's."""
    arrays, unknown = {}, {}
    for name, traits in new.items():
        if name not in old or traits.is_exposure or old[name].is_exposure:
            arrays[name] = now[name]
        elif old[name].is_categorical == traits.is_categorical:
            arrays[name] = before[name]
        elif traits.is_categorical:
            arrays[name] = _as_levels(as_typed(before[name], old[name].is_float32), now[name])
        else:
            numbers = _as_numbers(before[name])
            unknown[name] = np.isnan(numbers) & pd.notna(before[name])
            arrays[name] = np.where(unknown[name], now[name], numbers)
        if name in old and not traits.is_categorical and old[name].is_float32 != traits.is_float32:
            is_same = arrays[name].astype(np.float32) == now[name].astype(np.float32)  # 0.7 is still 0.7.
            arrays[name] = np.where(is_same, now[name], arrays[name])
    return arrays, unknown


def _as_levels(numbers: Array, today: Array) -> Array:
    positions, values = factorised(numbers)
    spelt = {as_number(text): text for text in sorted(factorised(today)[1])}  # 7 may now be "07".
    texts = np.array([*(spelt.get(value, level_text(value)) for value in values), None], object)[positions]
    return np.where(_as_numbers(today) == numbers, today, texts)


def _as_numbers(texts: Array) -> Array:
    positions, values = factorised(texts)
    return np.array([*map(as_number, values), None], np.float64)[positions]


def pair_of(coverage: CoverageModels, before: Arrays, now: Arrays) -> Pair:
    """Where one record's value cannot be priced, use the other's, so that the feature counts as unchanged.

    A record without the coverage also takes the other's value where it has none, such as a limit. The whole
    effect of buying or dropping the coverage then goes to its `covered` column.
    """
    had, has = coverage.bought(before), coverage.bought(now)
    old, new = (dict(each.select(coverage.features).arrays) for each in (before, now))
    parts = coverage.parts_for(before.followed_by(now))
    unknown: Unknown = {}
    is_lost = np.zeros(len(now), bool)
    for feature in (each for part in parts.values() for each in part.inputs if not each.is_exposure):
        name = feature.column
        (bad_old, unseen), (bad_new, _) = (_judged(feature, each[name]) for each in (old, new))
        is_moved = differs(old[name], new[name])
        unknown[name] = unknown.get(name, False) | (had & (bad_old | (unseen & is_moved)))
        is_lost |= bad_old & bad_new
        old[name], new[name] = (
            np.where(bad_old | (~had & pd.isna(old[name])), new[name], old[name]),
            np.where(bad_new | (~has & pd.isna(new[name])), old[name], new[name]),
        )
    rows = np.flatnonzero((had | has) & ~is_lost)
    records = (Arrays(each, len(now)).take(rows) for each in (old, new))
    return Pair(rows, next(records), next(records), had[rows], has[rows], unknown)


def _judged(feature: Feature, values: Array) -> tuple[Array, Array]:
    """Return which values the model cannot price, and which levels it never saw."""
    if feature.levels:
        positions, distinct = factorised(values)
        levels = feature.settled(distinct).levels
        assert isinstance(levels, Levels)
        is_null = np.append(levels.codes(distinct) == UNSEEN, True)[positions]
        is_unseen = np.array([*map(levels.never_saw, distinct), False])[positions]
        return is_null & (not feature.takes_missing), is_unseen
    # Another model may take the column as levels, and then it is text.
    numbers = values if values.dtype.kind == "f" else _as_numbers(values)
    is_text = np.isnan(numbers) & pd.notna(values) & (not feature.is_time)
    is_null = pd.isna(values) | (numbers.astype(np.float32) == np.array(feature.marker, np.float32))
    return is_text | (is_null & (not feature.takes_missing)), is_text


def differs(one: Array, other: Array) -> Array:
    """Say where two arrays differ. Two missing values are the same."""
    return (one != other) & ~(pd.isna(one) & pd.isna(other))
