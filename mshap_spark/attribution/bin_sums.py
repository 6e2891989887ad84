"""The first pass: sums for every feature at once, in bins finer than any level.

A categorical feature has a bin for each text. A numeric one has a few hundred, between knots that include
every edge of its bands. So levels and curves both come from these sums, which do not grow with the book.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Window
from pyspark.sql import functions as F

from mshap_spark.arrays import Array, Vector
from mshap_spark.attribution.level_sums import Bins, LevelSums, Survey
from mshap_spark.attribution.policies import RATED_PARTS, Effect, Policies
from mshap_spark.spark.batches import drawn, grouped_totals, vector
from mshap_spark.stats.binning import as_held, as_typed
from mshap_spark.stats.factors import Factor

SAMPLE_ROWS = 20_000
MOST_KNOTS = 250

_KEYS = {"feature": "int", "bin": "bigint", "text": "string"}
_SUMS = [
    "policies",
    "exposure",
    "claims",
    "claimants",
    "premium_by_rows",
    "premium_by_exposure",
    "min_value",
    "max_value",
]
_SUMS += [f"{part}_{name}" for part in RATED_PARTS for name in ("w", "ww", "phi", "phi2", "x")]
_EXTRA = -1  # In place of a feature's position.
_SPARE_INTEGERS = 20  # Past each end of the sample, where a rare value of a count would be.

Extra = Callable[[pa.RecordBatch, Mapping[str, Effect]], Iterable[tuple[str, Array, Array]]]


def sample(policies: Policies, features: list[str]) -> pd.DataFrame:
    """Give numeric features and, last, exposure. Neither partitions nor `features` change who is drawn."""
    numeric = [
        name for name, each in policies.traits.items() if not (each.is_categorical or each.is_exposure)
    ]
    rows = policies.part_shap.select("policy_id", *map(policies.value, numeric), "exposure")
    found = drawn(rows, F.xxhash64(*rows.columns), SAMPLE_ROWS, policies.record.n_policies)
    frame = found.drop_columns("policy_id").to_pandas().set_axis([*numeric, None], axis=1)
    frame = frame.drop(columns=list(set(numeric) - set(features)))
    for name in features:
        frame[name] = as_typed(frame[name].to_numpy(np.float64), policies.traits[name].is_float32)
    return frame


def few_values(policies: Policies, features: list[str]) -> dict[str, Vector]:
    """Give all the book's values of each numeric feature that has few enough for a bin each."""
    pairs = policies.part_shap.select(F.posexplode(F.array(*map(policies.value, features))))
    counted = pairs.dropna().distinct().withColumn("n", F.count("*").over(Window.partitionBy("pos")))
    found = counted.where(F.col("n") <= MOST_KNOTS).toArrow().to_pandas().groupby("pos")["col"]
    return {
        features[j]: as_typed(values.to_numpy(), policies.traits[features[j]].is_float32)
        for j, values in found
    }


def knots_for(values: Vector, edges: Vector, is_float32: bool) -> Vector:
    """Give knots from a sample, and the edges. A value has its own bin if it fills one, or they are few."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) > MOST_KNOTS:
        is_common = counts * MOST_KNOTS >= len(values)
        rest, shares = (
            np.repeat(distinct, counts * ~is_common),
            np.linspace(0, 1, MOST_KNOTS - is_common.sum()),
        )
        distinct, edges = distinct[is_common], np.append(edges, np.quantile(rest, shares, method="lower"))
    elif len(distinct) and (distinct % 1 == 0).all() and np.ptp(distinct) <= 2 * MOST_KNOTS:
        steps = np.arange(-_SPARE_INTEGERS, np.ptp(distinct) + _SPARE_INTEGERS + 1)
        distinct = np.union1d(distinct, distinct[0] + steps)
    held = as_held(distinct, is_float32)
    return np.unique(np.concatenate([held, np.nextafter(held, np.inf), as_held(edges, is_float32)]))


def survey(policies: Policies, knots: Mapping[str, Vector | None]) -> dict[str, Survey]:
    """Make the pass. `knots` has every feature wanted, with None for a categorical one."""
    return survey_with(policies, knots, lambda *_: ())[0] if knots else {}


def survey_with(
    policies: Policies, knots: Mapping[str, Vector | None], extra: Extra
) -> tuple[dict[str, Survey], dict[str, tuple[Array, Vector]]]:
    """In the same pass, add up the (name, indexes, values) that `extra` gives for each batch."""
    effects = policies.effects
    bins = {name: Bins(policies.position(name), points) for name, points in knots.items()}

    def measure(batch: pa.RecordBatch) -> pa.Table:
        parts, shared = effects.of(batch), _counts(batch)
        tables = [_feature_sums(batch, each, parts, shared) for each in bins.values()]
        return pa.concat_tables([*tables, *(_extra_sums(*each) for each in extra(batch, parts))])

    sums = grouped_totals(policies.with_effects(list(bins)), measure, _KEYS, _SUMS)
    by_position = dict(list(sums.groupby("feature")))
    surveys = {
        name: Survey(each, _tidy(by_position[each.position], policies.traits[name].is_float32))
        for name, each in bins.items()
    }
    extras = sums[sums["feature"] == _EXTRA].sort_values("bin").groupby("text")
    return surveys, {
        name: (rows["bin"].to_numpy(np.int64), rows["policies"].to_numpy()) for name, rows in extras
    }


def survey_on(policies: Policies, factors: list[Factor]) -> dict[str, LevelSums]:
    """Add up a run on the levels of another."""
    found = survey(policies, knots_on(policies, factors))
    return {factor.name: LevelSums(factor, found[factor.name]) for factor in factors if factor.name in found}


def knots_on(policies: Policies, factors: list[Factor]) -> dict[str, Vector | None]:
    """Give knots for another run's factors. One that this run lacks, or has as another kind, gets none."""
    return {
        factor.name: _knots_of(factor, traits.is_float32)
        for factor in factors
        if (traits := policies.traits.get(factor.name)) and traits.is_categorical == (factor.kind == "levels")
    }


def _extra_sums(name: str, indexes: Array, values: Array) -> pa.Table:
    keys = {
        "feature": np.full(len(indexes), _EXTRA, np.int32),
        "bin": indexes,
        "text": pa.repeat(name, len(indexes)),
    }
    return pa.table(keys | dict.fromkeys(_SUMS, pa.array(values, pa.float64())))


def _knots_of(factor: Factor, is_float32: bool) -> Vector | None:
    numbers = np.array(factor.numbers)
    if factor.kind == "levels":
        return None
    held = as_held(numbers, is_float32)
    return np.union1d(held, np.nextafter(held, np.inf))


def _counts(batch: pa.RecordBatch) -> dict[str, Vector]:
    claims = np.nan_to_num(vector(batch, "claim_count"))
    premium = vector(batch, "frequency") * vector(batch, "severity")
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
    is_text, encoded = bins.knots is None, bins.of(batch).dictionary_encode("encode")
    codes, size = encoded.indices.to_numpy().astype(np.intp), len(encoded.dictionary)
    values = np.full(len(batch), np.nan) if is_text else vector(batch, f"x{bins.position}")
    sums: dict[str, Any] = {name: np.bincount(codes, each) for name, each in counts.items()}
    numbers = np.where(np.isnan(values), 0, values)
    for part, (contributions, weights, _) in parts.items():
        phi = contributions[:, bins.position].copy()
        terms: dict[str, Any] = {"w": 1, "ww": weights, "phi": phi, "phi2": phi * phi, "x": numbers}
        sums |= {f"{part}_{name}": np.bincount(codes, weights * term) for name, term in terms.items()}
    for name, extreme in ("min_value", np.fmin), ("max_value", np.fmax):
        extreme.at(ends := np.full(size, np.nan), codes, values)
        sums[name] = pa.array(ends, from_pandas=True)  # Null, not NaN, where there is no value.
    keys = {
        "feature": pa.repeat(pa.scalar(bins.position, pa.int32()), size),
        "bin": pa.nulls(size, pa.int64()) if is_text else encoded.dictionary,
        "text": encoded.dictionary.cast(pa.string()) if is_text else pa.nulls(size, pa.string()),
    }
    return pa.table(keys | {name: sums[name] for name in _SUMS})


def _tidy(sums: pd.DataFrame, is_float32: bool) -> pd.DataFrame:
    sums = sums.sort_values(["bin", "text"], ignore_index=True)
    ends = {
        name: as_typed(sums[name].to_numpy(np.float64), is_float32) for name in ("min_value", "max_value")
    }
    return sums.assign(bin=sums["bin"].fillna(-1).astype(np.int64), **ends)
