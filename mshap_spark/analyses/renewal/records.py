"""A renewing policy's two records, in the form that today's models take."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from mshap_spark.arrays import Array
from mshap_spark.attribution.run_models import CoverageModels
from mshap_spark.errors import InputError
from mshap_spark.models.columns import Arrays, factorised
from mshap_spark.models.features import Feature
from mshap_spark.models.levels import UNSEEN, Levels, level_text
from mshap_spark.models.part import Part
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
        if name in old and not (traits.is_categorical or old[name].is_categorical):
            arrays[name] = _as_saved_today(arrays[name], old[name], now[name], traits)
    return arrays, unknown


def _as_saved_today(before: Array, old: FeatureTraits, now: Array, new: FeatureTraits) -> Array:
    """A float32 0.7 is still 0.7, and a missing value is still missing under another marker."""
    if old.is_float32 != new.is_float32:
        is_same = before.astype(np.float32) == now.astype(np.float32)
        typed = before.astype(np.float32).astype(np.float64) if new.is_float32 else as_typed(before, True)
        before = np.where(is_same, now, typed)
    if old.markers != new.markers:
        before = old.unmarked(before)
        before = np.where(np.isnan(before) & np.isnan(new.unmarked(now)), now, before)
    return before


def _as_levels(numbers: Array, today: Array) -> Array:
    positions, values = factorised(numbers)
    spelt = {as_number(text): text for text in sorted(factorised(today)[1])}  # 7 may now be "07".
    texts = np.array([*(spelt.get(value, level_text(value)) for value in values), None], object)[positions]
    return np.where(_as_numbers(today) == numbers, today, texts)


def _as_numbers(texts: Array) -> Array:
    positions, values = factorised(texts)
    return np.array([*map(as_number, values), None], np.float64)[positions]


def pair_of(coverage: CoverageModels, before: Arrays, now: Arrays, same_parts: Collection[str] = ()) -> Pair:
    """Where one record's value cannot be priced, use the other's, so that the feature counts as unchanged.

    So does an earlier level that a new model never saw, since it was most likely recoded. `same_parts` have
    the earlier run's model. A record without the coverage takes the other's value where it has none, such as
    a limit, so that the whole effect of buying or dropping the coverage goes to its `covered` column.
    """
    had, has, n = coverage.bought(before), coverage.bought(now), len(now)
    both = before.followed_by(now).select(coverage.features)
    is_bad = {name: np.zeros(2 * n, bool) for name in both}
    is_blank = {name: pd.isna(both[name]) for name in both}
    for part, model in coverage.parts_for(both).items():
        for feature in (each for each in model.inputs if not each.is_exposure):
            name = feature.column
            cannot, unseen = _judged(feature, both[name])
            is_bad[name] |= cannot | _refused(coverage, model, name, both[name])
            if both[name].dtype.kind == "f":
                is_blank[name] |= feature.is_marker(both[name])
            if part not in same_parts:
                is_bad[name][:n] |= unseen[:n] & differs(before[name], now[name]) & ~cannot[n:]
    old, new = {}, {}
    for name, bad in is_bad.items():
        old[name] = np.where(bad[:n] | (~had & is_blank[name][:n] & ~bad[n:]), now[name], before[name])
        new[name] = np.where(bad[n:] | (~has & is_blank[name][n:]), old[name], now[name])
    is_lost = np.any([bad[:n] & bad[n:] for bad in is_bad.values()], axis=0)
    rows = np.flatnonzero((had | has) & ~is_lost)
    unknown = {name: had & bad[:n] for name, bad in is_bad.items()}
    return Pair(rows, Arrays(old, n).take(rows), Arrays(new, n).take(rows), had[rows], has[rows], unknown)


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
    is_null = pd.isna(values) | feature.is_marker(numbers)
    return is_text | (is_null & (not feature.takes_missing)), is_text


def _refused(coverage: CoverageModels, part: Part, name: str, values: Array) -> Array:
    """A black box does not say what it takes. Try it on a null, and on each level that today's book lacks."""

    def fails(value: object) -> bool:
        assert coverage.example is not None
        policy = Arrays({**coverage.example.arrays, name: np.array([value], values.dtype)}, 1)
        try:
            return not np.isfinite(part.explainer.predict_margins(part.rows(policy))).all()
        except InputError:
            return True

    if not part.explainer.slow_because or coverage.example is None:
        return np.zeros(len(values), bool)
    positions, distinct = factorised(values)
    known = coverage.levels.get(name)
    levels = (known is not None and level not in known and fails(level) for level in distinct)
    return np.array([*levels, (positions < 0).any() and fails(None)])[positions]


def differs(one: Array, other: Array) -> Array:
    """Say where two arrays differ. Two missing values are the same."""
    return (one != other) & ~(pd.isna(one) & pd.isna(other))
