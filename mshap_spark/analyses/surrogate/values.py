"""The first passes: a sample of the book, and every feature's values with their policies and claims."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql import functions as F

from mshap_spark.analyses.surrogate.banding import Banding, numbers_of
from mshap_spark.analyses.surrogate.config import SurrogateConfig
from mshap_spark.arrays import Array, Vector
from mshap_spark.attribution.bin_sums import knots_for
from mshap_spark.attribution.cells import outcome
from mshap_spark.attribution.policies import Policies
from mshap_spark.parts import PARTS
from mshap_spark.portfolio.features import feature_key
from mshap_spark.spark.batches import as_batch, vector
from mshap_spark.spark.measures import totals_by
from mshap_spark.spark.sampling import draw_sample
from mshap_spark.spark.scan import scan
from mshap_spark.stats.bands import roundest
from mshap_spark.stats.binning import as_typed, bins_of
from mshap_spark.stats.factors import Spellings, natural_key

MOST_LEVELS = 1_000  # Of one feature. Rarer ones are priced as unseen.
SAMPLE_ROWS = 100_000

_SAMPLE_CELLS = 10_000_000
_KEYS = {"feature": "int", "bin": "bigint", "text": "string"}
_COUNTS = ["policies", *PARTS]  # A part's are the claims that it can be fitted to.


@dataclass(frozen=True)
class Values:
    """A feature at its finest. Arrays are by the slots of `banding`."""

    name: str
    banding: Banding
    is_ordered: bool
    points: Array  # A value that the book has there.
    counts: dict[str, Vector]

    def weights(self, part: str) -> Vector:
        """Count each slot's observations: policies, or claims for severity."""
        return self.counts["policies" if part == "frequency" else part]

    @property
    def seen(self) -> Array:
        """The slots that have a value at which to ask the model."""
        return np.flatnonzero(self.counts["policies"][: self.banding.missing + 1] > 0)


def raw(policies: Policies, name: str) -> Column:
    """Give a feature as the models had it, under the name x0, x1…"""
    j = policies.position(name)
    return policies.traits[name].held_at(j).alias(feature_key(j))


def sample(policies: Policies, seed: int) -> pa.RecordBatch:
    """Give prices and features in a random order that partitions do not change."""
    names = policies.record.feature_names
    rows = policies.part_shap.select(
        "policy_id", "exposure", *PARTS, *(raw(policies, name) for name in names)
    )
    draw = F.xxhash64(F.lit(f"surrogate {seed}"), "policy_id", "exposure", *rows.columns[-len(names) :])
    size = min(SAMPLE_ROWS, _SAMPLE_CELLS // len(names))
    return as_batch(draw_sample(rows, draw, size, policies.record.n_policies))


def survey(
    policies: Policies, names: Sequence[str], drawn: pa.RecordBatch, settings: SurrogateConfig
) -> dict[str, Values]:
    """Count the whole book. A number with many values is counted between the sample's quantiles."""
    if not names:
        return {}
    traits = {policies.position(name): policies.traits[name] for name in names}
    knots = {}
    for j, about in traits.items():
        if not about.is_categorical:
            present = as_typed(
                pd.Series(numbers_of(drawn[feature_key(j)], about)).dropna().to_numpy(), about.is_float32
            )
            knots[j] = knots_for(present, np.zeros(0), about.is_float32)

    def measure(batch: pa.RecordBatch) -> pa.Table:
        bins = {
            j: bins_of(numbers_of(batch[feature_key(j)], traits[j]), points) for j, points in knots.items()
        }
        return pa.concat_tables(_by_value(batch, j, bins.get(j)) for j in traits)

    claims = (
        F.when(outcome(part).has_rate, F.col("claim_count")).otherwise(0.0).alias(part) for part in PARTS
    )
    rows = policies.part_shap.select(*claims, *(raw(policies, name) for name in names))
    [found] = scan(rows, totals_by(measure, list(_KEYS), lowest=["min_value"], highest=["max_value"]))
    sums = dict(list(found.groupby("feature")))
    return {
        name: _numeric(policies, name, sums[j], len(knots[j]) + 1)
        if (j := policies.position(name)) in knots
        else _categorical(policies, name, sums[j], settings.ordered)
        for name in names
    }


def _by_value(batch: pa.RecordBatch, j: int, bins: Array | None) -> pa.Table:
    n, is_text = len(batch), bins is None
    values = (
        pa.nulls(n, pa.float64()) if is_text else pa.array(vector(batch, feature_key(j)), from_pandas=True)
    )
    keys = {
        "feature": np.full(n, j, np.int32),
        "bin": pa.nulls(n, pa.int64()) if is_text else bins,
        "text": batch[feature_key(j)].cast(pa.string()) if is_text else pa.nulls(n, pa.string()),
    }
    counts = {"policies": np.ones(n)} | {part: batch[part] for part in PARTS}
    return pa.table(keys | counts | {"min_value": values, "max_value": values})


def _numeric(policies: Policies, name: str, sums: pd.DataFrame, missing_bin: int) -> Values:
    traits, is_missing = policies.traits[name], sums["bin"] == missing_bin
    present = sums[~is_missing].sort_values("bin")
    lows, highs = (
        as_typed(present[end].to_numpy(np.float64), traits.is_float32) for end in ("min_value", "max_value")
    )
    edges = tuple(roundest(below, low, low) for below, low in zip(highs, lows[1:], strict=False))
    banding = Banding.by_slot(policies.key(name), traits, edges)
    places = np.where(is_missing, banding.missing, sums["bin"].rank().to_numpy(np.int64) - 1)
    slots = sums.set_axis(places).reindex(banding.codes)
    return Values(name, banding, True, slots["min_value"].to_numpy(np.float64), _counts(slots))


def _categorical(
    policies: Policies, name: str, sums: pd.DataFrame, ordered: Mapping[str, Sequence[str]]
) -> Values:
    named = sums[sums["text"].notna()].sort_values(["policies", "text"], ascending=[False, True])
    texts = sorted(named["text"][:MOST_LEVELS], key=natural_key)
    listed = map(Spellings(texts).find, ordered.get(name, ()))
    texts = list(dict.fromkeys([*(text for text in listed if text is not None), *texts]))
    banding = Banding.by_slot(policies.key(name), policies.traits[name], tuple(texts))
    slots = banding.of(
        pa.record_batch({banding.column: pa.array(sums["text"], pa.string(), from_pandas=True)})
    )
    counts = _counts(sums[_COUNTS].groupby(slots).sum().reindex(banding.codes))
    return Values(name, banding, name in ordered, np.array([*texts, None, None], object), counts)


def _counts(slots: pd.DataFrame) -> dict[str, Vector]:
    return {name: slots[name].fillna(0).to_numpy(np.float64) for name in _COUNTS}
