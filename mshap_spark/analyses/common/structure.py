"""The rating structure: which features are factors, with what levels, and against which base."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mshap_spark.analyses.common.bin_sums import (
    MOST_KNOTS,
    band_sample_of,
    bin_sums,
    few_values,
    knots_for,
)
from mshap_spark.analyses.common.level_settings import (
    categorical,
    feature_problems,
    level_problems,
    rated_features,
    with_new_levels,
)
from mshap_spark.analyses.common.level_sums import BinSums, LevelSums
from mshap_spark.analyses.relativities.config import RelativitiesConfig
from mshap_spark.arrays import Vector
from mshap_spark.attribution.policies import Policies
from mshap_spark.errors import InputError, raise_all
from mshap_spark.spark.scan import Measure
from mshap_spark.stats.bands import automatic_edges
from mshap_spark.stats.factors import Factor, banded, by_value
from mshap_spark.stats.level_means import exposure_weights, most_exposed

MOST_VALUES = 15  # A numeric feature with no more than this has a level for each.


@dataclass(frozen=True)
class Rated:
    """A factor with its sums. `base` is None when relativities are against the mean."""

    sums: LevelSums
    base: int | None

    @property
    def factor(self) -> Factor:
        return self.sums.factor


class Binning(NamedTuple):
    edges: dict[str, Vector]  # Of each numeric feature's bands.
    knots: dict[str, Vector | None]  # Of every feature's finer bins. None for a categorical feature.


def choose_bins(policies: Policies, settings: RelativitiesConfig) -> Binning:
    """Choose the bands and the bins of the rated features, from the settings and a sample."""
    features = rated_features(settings, policies.traits)
    numeric = [name for name in features if not policies.traits[name].is_categorical]
    sample = policies.whole.scan(band_sample_of(policies))[0] if numeric else pd.DataFrame()
    edges = {name: _edges(name, sample, settings) for name in numeric}
    values = {name: sample[name].dropna().to_numpy() for name in numeric}
    return Binning(edges, dict.fromkeys(features) | _knots(policies, values, edges))


def measures_ahead(policies: Policies, settings: RelativitiesConfig) -> list[Measure[Any]]:
    """Return the next measure of `policies.whole` that `structure` needs: the sample, then the sums."""
    if not policies.scans.has(sample := band_sample_of(policies)):
        return [sample]
    if any(feature_problems(settings, policies.traits)):
        return []
    knots = choose_bins(policies, settings).knots
    return [policies.shared(bin_sums(policies, knots))] if knots else []


def share_passes(wanted: Sequence[tuple[Policies, RelativitiesConfig]]) -> None:
    """Measure several coverages of one book together, so that `structure` needs no pass for each."""
    if len(wanted) > 1:
        for _ in "samples", "sums":
            measures = {each.key: each for pair in wanted for each in measures_ahead(*pair)}
            wanted[0][0].whole.scan(*measures.values())


def structure(policies: Policies, settings: RelativitiesConfig) -> dict[str, Rated]:
    """Return each factor's levels, sums and base. Raise an InputError that lists every bad setting."""
    raise_all(list(feature_problems(settings, policies.traits)))
    edges, knots = choose_bins(policies, settings)
    by_bin = policies.scan(bin_sums(policies, knots))[0] if knots else {}
    too_coarse = [name for name in edges if _hides_rare_values(by_bin[name], settings.bands.get(name))]
    if too_coarse and (finer := _knots(policies, few_values(policies, too_coarse), edges)):
        by_bin |= policies.scan(bin_sums(policies, finer))[0]
    sums = {
        name: LevelSums(with_new_levels(_factor(name, found, edges.get(name), settings), settings), found)
        for name, found in by_bin.items()
    }
    raise_all(
        [line for each in sums.values() for line in level_problems(settings, each.factor, _occupied(each))]
    )
    return {name: Rated(each, _base(each, settings)) for name, each in sums.items()}


def _knots(
    policies: Policies, values: Mapping[str, Vector], edges: Mapping[str, Vector]
) -> dict[str, Vector]:
    return {name: knots_for(values[name], edges[name], policies.traits[name].is_float32) for name in values}


def _edges(name: str, sample: pd.DataFrame, settings: RelativitiesConfig) -> Vector:
    if name in settings.bands:
        return np.array([] if settings.bands[name] == "values" else settings.bands[name], np.float64)
    present = sample[sample[name].notna()]
    return automatic_edges(present[name].to_numpy(), exposure_weights(present.iloc[:, -1].to_numpy()))


def _hides_rare_values(found: BinSums, wanted: list[float] | str | None) -> bool:
    """Say whether each value may need its own level, but the sample missed some, so they share a bin."""
    n_seen = len(np.union1d(found.present["min_value"], found.present["max_value"]))
    if wanted == "values":
        return found.distinct is None and n_seen <= MOST_KNOTS
    return found.distinct is None and wanted is None and n_seen <= MOST_VALUES


def _factor(name: str, found: BinSums, edges: Vector | None, settings: RelativitiesConfig) -> Factor:
    if edges is None:
        return categorical(name, found.texts, settings)
    wanted, distinct = settings.bands.get(name), found.distinct
    if wanted == "values" and (distinct is None or len(distinct) > MOST_KNOTS):
        raise InputError(
            f"relativities.bands: {name!r} has too many values for a level at each. "
            f"The limit is {MOST_KNOTS}. Give its edges."
        )
    if distinct is not None and (wanted == "values" or (wanted is None and len(distinct) <= MOST_VALUES)):
        return by_value(name, distinct)
    return banded(name, edges)


def _occupied(sums: LevelSums) -> set[int]:
    return set(sums.codes.tolist())


def _base(sums: LevelSums, settings: RelativitiesConfig) -> int | None:
    if settings.normalise == "mean":
        return None
    if (typed := settings.base_levels.get(sums.factor.name)) is not None:
        return sums.factor.find(typed)
    exposure, policies = sums.total("exposure"), sums.total("policies")
    weights = exposure if exposure.any() else policies
    missing = sums.factor.missing
    # Missing values are the base only if they are most of the book, so a bad week cannot move it.
    may_be_base = (np.arange(len(weights)) != missing) | (weights[missing] > weights.sum() / 2)
    # Nothing can be a multiple of zero, the premium of those who bought no coverage.
    if (may_be_base & (is_priced := sums.total("premium_by_rows") != 0)).any():
        may_be_base &= is_priced
    return most_exposed(exposure * may_be_base, policies * may_be_base)
