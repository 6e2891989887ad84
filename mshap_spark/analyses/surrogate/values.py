"""The first two passes: a sample of the book, then the policies and claims at each feature's values."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import functions as F

from mshap_spark.analyses.common.bin_sums import batch_by_bin, knots_for, totals_by_bin
from mshap_spark.analyses.common.cells import usable_claims
from mshap_spark.analyses.surrogate.banding import Banding, Values, numbers_of
from mshap_spark.analyses.surrogate.config import SurrogateConfig
from mshap_spark.arrays import Vector
from mshap_spark.attribution.policies import Policies
from mshap_spark.parts import RATED_PARTS
from mshap_spark.portfolio.features import FeatureTraits, feature_key, feature_keys
from mshap_spark.spark.batches import as_batch, vector
from mshap_spark.spark.sampling import draw_sample
from mshap_spark.spark.scan import by_name
from mshap_spark.stats.bands import edge_between
from mshap_spark.stats.binning import as_typed, bins_of
from mshap_spark.stats.factors import Spellings, natural_key

MOST_LEVELS = 1_000  # Of one feature. Rarer ones are priced as unseen.
SAMPLE_ROWS = 100_000

_SAMPLE_CELLS = 10_000_000
_COUNTS = ["policies", *RATED_PARTS]  # Under a part's name: the claims that its GLM can be fitted to.


def sample_policies(policies: Policies, seed: int) -> pa.RecordBatch:
    """Return a sample's prices and features, in a random order that partitions do not change."""
    features = feature_keys(policies.traits)
    rows = policies.frame.select("policy_id", "exposure", *policies.record.parts, *features)
    rank = F.xxhash64(F.lit(f"surrogate {seed}"), "policy_id", "exposure", *features)
    size = min(SAMPLE_ROWS, _SAMPLE_CELLS // len(features))
    return as_batch(draw_sample(rows, rank, size, policies.record.n_policies))


def count_values(
    policies: Policies, names: Sequence[str], sample: pa.RecordBatch, settings: SurrogateConfig
) -> dict[str, Values]:
    """Count policies and claims at each value. A number with many values is binned by the sample."""
    if not names:
        return {}
    traits = {policies.position(name): policies.traits[name] for name in names}
    given = {policies.position(name): np.array(settings.bands.get(name, ()), np.float64) for name in names}
    knots = {
        j: _knots(sample[feature_key(j)], e, given[j]) for j, e in traits.items() if not e.is_categorical
    }

    def bins(batch: pa.RecordBatch, j: int) -> pa.Array:
        column = batch[feature_key(j)]
        return pa.array(bins_of(numbers_of(column, traits[j]), knots[j])) if j in knots else column

    def of_batch(batch: pa.RecordBatch) -> pa.Table:
        counts = {"policies": np.ones(len(batch))} | {part: vector(batch, part) for part in RATED_PARTS}
        return pa.concat_tables(batch_by_bin(batch, j, bins(batch, j), counts) for j in traits)

    # Markers stay in these columns, so that the model is asked about a missing value as the book has it.
    columns = by_name(*map(policies.key, names)) | {part: usable_claims(part) for part in RATED_PARTS}
    [sums] = policies.scan(totals_by_bin(of_batch, columns))
    values = {}
    for name, j in zip(names, traits, strict=True):
        if j in knots:
            values[name] = _numeric(policies, name, sums[j], len(knots[j]) + 1, given[j])
        else:
            values[name] = _categorical(policies, name, sums[j], settings.ordered)
    return values


def _knots(column: pa.Array, traits: FeatureTraits, edges: Vector) -> Vector:
    numbers = numbers_of(column, traits)
    return knots_for(as_typed(numbers[~np.isnan(numbers)], traits.is_float32), edges, traits.is_float32)


def _numeric(policies: Policies, name: str, sums: pd.DataFrame, missing_bin: int, given: Vector) -> Values:
    traits, is_missing = policies.traits[name], sums["bin"] == missing_bin
    present = sums[~is_missing].sort_values("bin")
    lows, highs = (
        as_typed(present[end].to_numpy(np.float64), traits.is_float32) for end in ("min_value", "max_value")
    )
    edges = tuple(map(partial(_edge, given), highs, lows[1:]))
    banding = Banding.by_slot(policies.key(name), traits, edges)
    places = np.where(is_missing, banding.missing, sums["bin"].rank().to_numpy(np.int64) - 1)
    slots = sums.set_axis(places).reindex(banding.codes)
    return Values(name, banding, True, slots["min_value"].to_numpy(np.float64), _counts(slots))


def _edge(given: Vector, low: float, high: float) -> float:
    """Return the user's own edge between two neighbouring values, or else a round one."""
    between = given[(low < given) & (given <= high)]
    return float(between[0]) if len(between) else edge_between(low, high)


def _categorical(
    policies: Policies, name: str, sums: pd.DataFrame, ordered: Mapping[str, Sequence[str]]
) -> Values:
    named = sums[sums["text"].notna()].sort_values(["policies", "text"], ascending=[False, True])
    texts = sorted(named["text"][:MOST_LEVELS], key=natural_key)
    listed = map(Spellings(texts).find, ordered.get(name, ()))
    texts = list(dict.fromkeys([*(text for text in listed if text is not None), *texts]))
    banding = Banding.by_slot(policies.key(name), policies.traits[name], tuple(texts))
    column = pa.array(sums["text"], pa.string(), from_pandas=True)
    slots = banding.of(pa.record_batch({banding.column: column}))
    counts = _counts(sums[_COUNTS].groupby(slots).sum().reindex(banding.codes))
    return Values(name, banding, name in ordered, np.array([*texts, None, None], object), counts)


def _counts(slots: pd.DataFrame) -> dict[str, Vector]:
    return {name: slots[name].fillna(0).to_numpy(np.float64) for name in _COUNTS}
