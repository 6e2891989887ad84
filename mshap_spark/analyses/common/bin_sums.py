"""The measure behind every table by level: each feature's sums, in bins finer than any level.

A categorical feature has a bin for each text. A numeric one has a few hundred, between knots that include
every edge of its bands. So levels and curves both come from these sums, which do not grow with the book.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from mshap_spark.analyses.common.level_sums import Bins, BinSums, LevelSums
from mshap_spark.arrays import Vector
from mshap_spark.attribution.effects import Effect
from mshap_spark.attribution.policies import Policies
from mshap_spark.parts import PREMIUM
from mshap_spark.portfolio.features import FeatureTraits, feature_key
from mshap_spark.portfolio.places import Place
from mshap_spark.runs.coverage_record import CoverageRecord
from mshap_spark.spark.batches import vector
from mshap_spark.spark.measures import totals, totals_by
from mshap_spark.spark.sampling import sample
from mshap_spark.spark.scan import Measure, by_name
from mshap_spark.stats.binning import as_held, as_typed
from mshap_spark.stats.factors import Factor

SAMPLE_ROWS = 20_000
MOST_KNOTS = 250

_SPARE_INTEGERS = 20  # Past each end of the sample, where a rare value of a count would be.


def band_sample(
    traits: Mapping[str, FeatureTraits],
    frame: DataFrame | None = None,
    n_rows: int = 0,
    among: Place | None = None,
    more: Mapping[str, Column] | None = None,
) -> Measure[pd.DataFrame]:
    """Sample the policies from which bands and knots are chosen: their numeric features, then exposure.

    The input and part_shap give the same sample, so a pass over either will do. With `among`, the sample is
    of that coverage's `n_rows` buyers in the whole book's `frame`. `more` adds numeric columns.
    """
    positions = among.features if among else range(len(traits))
    numeric = {
        name: feature_key(j)
        for j, (name, each) in zip(positions, traits.items(), strict=True)
        if not (each.is_categorical or each.is_exposure)
    }
    columns = {key: traits[name].unmarked_column(F.col(key)) for name, key in numeric.items()}
    rank, size, more = F.xxhash64("policy_id", *columns.values(), "exposure"), SAMPLE_ROWS, more or {}
    columns |= {f"more{j}": column for j, column in enumerate(more.values())} | by_name("exposure")

    def result(rows: pa.Table) -> pd.DataFrame:
        found = rows.to_pandas().set_axis([*numeric, *more, None], axis=1)
        for name in numeric:
            found[name] = as_typed(found[name].to_numpy(np.float64), traits[name].is_float32)
        return found

    if among:
        rank, size = among.buyers_first(rank), min(size, n_rows)
    measure = sample(columns, rank, size, frame, n_rows).then(result)
    return measure.with_key("band sample", among and among.index, *more)


def band_sample_of(policies: Policies) -> Measure[pd.DataFrame]:
    """Return a measure of `policies.whole`. Coverages that everyone buys share a sample, and their bands."""
    record, whole = policies.record, policies.whole
    if isinstance(record, CoverageRecord) and record.own.coverage.covered:
        return band_sample(policies.traits, whole.frame, record.n_policies, record.own.place)
    return band_sample(whole.traits, whole.frame, whole.record.n_policies)


def bin_sums(policies: Policies, knots: Mapping[str, Vector | None]) -> Measure[dict[str, BinSums]]:
    """Add up the policies and their contributions by bin. A categorical feature's `knots` are None."""
    effects = policies.effects
    bins = {name: Bins(policies.position(name), points) for name, points in knots.items()}

    def of_batch(batch: pa.RecordBatch) -> pa.Table:
        parts = effects.of(batch)
        counts = _counts(batch, parts[PREMIUM].price)
        return pa.concat_tables(_feature_sums(batch, each, parts, counts) for each in bins.values())

    def result(by_position: dict[int, pd.DataFrame]) -> dict[str, BinSums]:
        return {
            name: BinSums(each, _tidy(by_position[each.position], policies.traits[name].is_float32))
            for name, each in bins.items()
        }

    if not bins:
        return totals(lambda _: {}, by_name("exposure")).then(lambda _: {})
    columns = policies.shap_columns | policies.values(bins)
    points = ((name, None if each is None else each.tobytes()) for name, each in knots.items())
    return totals_by_bin(of_batch, columns).then(result).with_key("bin sums", *points)


def level_sums(policies: Policies, factors: list[Factor]) -> Measure[dict[str, LevelSums]]:
    """Add up a run on the levels of another run's factors."""

    def result(found: dict[str, BinSums]) -> dict[str, LevelSums]:
        return {each.name: LevelSums(each, found[each.name]) for each in factors if each.name in found}

    return bin_sums(policies, knots_on(policies, factors)).then(result)


def totals_by_bin(
    of_batch: Callable[[pa.RecordBatch], pa.Table], columns: Mapping[str, Column]
) -> Measure[dict[int, pd.DataFrame]]:
    """Add up every batch's `batch_by_bin` tables. The result has a frame for each feature's position."""
    keys = "feature", "bin", "text"
    measure = totals_by(of_batch, keys, columns, lowest=["min_value"], highest=["max_value"])
    return measure.then(lambda sums: dict(list(sums.groupby("feature"))))


def batch_by_bin(
    batch: pa.RecordBatch, position: int, bins: pa.Array, terms: Mapping[str, Vector]
) -> pa.Table:
    """Sum each term over one feature's bins, and note each bin's lowest and highest value.

    `bins` has each policy's bin: an integer or, for a categorical feature, its text.
    """
    is_text = not pa.types.is_integer(bins.type)
    encoded = bins.dictionary_encode("encode")
    codes, size = encoded.indices.to_numpy().astype(np.intp), len(encoded.dictionary)
    values = np.full(len(batch), np.nan) if is_text else vector(batch, feature_key(position))
    sums: dict[str, Any] = {name: np.bincount(codes, term) for name, term in terms.items()}
    for name, extreme in ("min_value", np.fmin), ("max_value", np.fmax):
        extreme.at(ends := np.full(size, np.nan), codes, values)
        sums[name] = pa.array(ends, from_pandas=True)  # Null, not NaN, where there is no value.
    keys = {
        "feature": pa.repeat(pa.scalar(position, pa.int32()), size),
        "bin": pa.nulls(size, pa.int64()) if is_text else encoded.dictionary,
        "text": encoded.dictionary.cast(pa.string()) if is_text else pa.nulls(size, pa.string()),
    }
    return pa.table(keys | sums)


def few_values(policies: Policies, features: list[str]) -> dict[str, Vector]:
    """Return the distinct values of each numeric feature that has few enough for a bin each."""
    pairs = policies.part_shap.select(F.posexplode(F.array(*map(policies.value, features))))
    counted = pairs.dropna().distinct().withColumn("n", F.count("*").over(Window.partitionBy("pos")))
    found = counted.where(F.col("n") <= MOST_KNOTS).toArrow().to_pandas().groupby("pos")["col"]
    return {
        features[j]: as_typed(values.to_numpy(), policies.traits[features[j]].is_float32)
        for j, values in found
    }


def knots_for(values: Vector, edges: Vector, is_float32: bool) -> Vector:
    """Return knots that include `edges`, from a sample of a feature's values.

    A value gets its own bin if it is common enough to fill one, or if there are few values.
    """
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) > MOST_KNOTS:
        is_common = counts * MOST_KNOTS >= len(values)
        rest = np.repeat(distinct[~is_common], counts[~is_common])
        shares = np.linspace(0, 1, MOST_KNOTS - is_common.sum())
        edges = np.append(edges, np.quantile(rest, shares, method="lower"))
        distinct = distinct[is_common]
    elif len(distinct) and (distinct % 1 == 0).all() and np.ptp(distinct) <= 2 * MOST_KNOTS:
        steps = np.arange(-_SPARE_INTEGERS, np.ptp(distinct) + _SPARE_INTEGERS + 1)
        distinct = np.union1d(distinct, distinct[0] + steps)
    held = as_held(distinct, is_float32)
    return np.unique(np.concatenate([held, np.nextafter(held, np.inf), as_held(edges, is_float32)]))


def knots_on(policies: Policies, factors: list[Factor]) -> dict[str, Vector | None]:
    """Return knots for another run's factors. Skip a feature that this run lacks, or has as another kind."""
    return {
        factor.name: _knots_of(factor, traits.is_float32)
        for factor in factors
        if (traits := policies.traits.get(factor.name)) and traits.is_categorical == (factor.kind == "levels")
    }


def _knots_of(factor: Factor, is_float32: bool) -> Vector | None:
    if factor.kind == "levels":
        return None
    held = as_held(np.array(factor.numbers), is_float32)
    return np.union1d(held, np.nextafter(held, np.inf))


def _counts(batch: pa.RecordBatch, premium: Vector) -> dict[str, Vector]:
    claims = np.nan_to_num(vector(batch, "claim_count"))
    return {
        "premium_by_rows": premium,
        "premium_by_exposure": premium * vector(batch, "exposure"),
        "policies": np.ones(len(batch)),
        "exposure": vector(batch, "exposure"),
        "claims": claims,
        "claimants": np.sign(claims),
    }


def _feature_sums(
    batch: pa.RecordBatch, bins: Bins, parts: Mapping[str, Effect], counts: Mapping[str, Vector]
) -> pa.Table:
    values = np.zeros(len(batch)) if bins.knots is None else vector(batch, feature_key(bins.position))
    numbers = np.where(np.isnan(values), 0, values)
    terms = dict(counts)
    for part, (contributions, weights, _) in parts.items():
        phi = contributions[:, bins.position].copy()
        unweighted: dict[str, Any] = {"w": 1, "ww": weights, "phi": phi, "phi2": phi * phi, "x": numbers}
        terms |= {f"{part}_{name}": weights * term for name, term in unweighted.items()}
    return batch_by_bin(batch, bins.position, bins.of(batch), terms)


def _tidy(sums: pd.DataFrame, is_float32: bool) -> pd.DataFrame:
    sums = sums.sort_values(["bin", "text"], ignore_index=True)
    ends = {
        name: as_typed(sums[name].to_numpy(np.float64), is_float32) for name in ("min_value", "max_value")
    }
    return sums.assign(bin=sums["bin"].fillna(-1).astype(np.int64), **ends)
