"""Sums over the policies, by `segment`: what a metric must know beforehand, and the means afterwards."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from mshap_spark.analyses.xper.metrics import NO_NUISANCE, Metric, Nuisance, tie_edges
from mshap_spark.arrays import Vector
from mshap_spark.spark.batches import matrix, vector
from mshap_spark.spark.measures import totals, totals_by
from mshap_spark.spark.sampling import draw_sample
from mshap_spark.spark.scan import by_name, scan
from mshap_spark.stats.binning import bins_of

_KNOTS = 50_000  # Prices that are ranked exactly. Those between two of them tie.


class Means(NamedTuple):
    """Weighted means over some policies. The vectors have the benchmark first."""

    n_policies: int
    weight: float
    actual: float
    predicted: float
    score: float
    metric_value: float  # The metric on these policies alone, with their own nuisance.
    values: Vector
    errors: Vector

    @classmethod
    def of(cls, sums: Vector) -> "Means":
        n_policies, weight, volume, actual, predicted, score, alone = sums[:7]
        values, variances = np.split(sums[7:], 2)
        rates = actual / volume, predicted / volume
        return cls(
            int(n_policies),
            weight,
            *rates,
            score / weight,
            alone / weight,
            values / weight,
            variances**0.5 / weight,
        )


def price_edges(rows: DataFrame, metric: Metric, n_policies: int) -> Vector:
    if not metric.has_ranks:
        return np.zeros(0)
    sample = draw_sample(
        rows.select("predicted", "policy_id"), F.xxhash64("policy_id", "predicted"), _KNOTS, n_policies
    )
    return tie_edges(sample["predicted"].to_numpy())


def nuisances(rows: DataFrame, metric: Metric, edges: Vector) -> dict[int, Nuisance]:
    if not metric.has_nuisance:
        return {}

    def measure(batch: pa.RecordBatch) -> pa.Table:
        weights, y = vector(batch, "weight"), metric.target(vector(batch, "actual"))
        keys = {"segment": batch["segment"], "bin": bins_of(vector(batch, "predicted"), edges)}
        return pa.table(keys | {"weight": weights, "total": weights * y, "squares": weights * y * y})

    columns = by_name("segment", "weight", "actual", "predicted")
    [sums] = scan(rows, totals_by(measure, ["segment", "bin"], columns))
    return {
        int(segment): Nuisance.of(
            edges, *(own[name].to_numpy() for name in ("bin", "weight", "total", "squares"))
        )
        for segment, own in sums.groupby("segment")
    }


def means(policies: DataFrame, metric: Metric, own: Mapping[int, Nuisance]) -> tuple[Means, dict[int, Means]]:
    """Add up xper_policies, for the book and for each segment."""

    def measure(batch: pa.RecordBatch) -> dict[str, Vector]:
        segments = {
            k: batch.filter(pa.array(vector(batch, "segment") == k)) for k in np.unique(batch["segment"])
        }
        return {str(k): _sums(each, metric, own.get(k, NO_NUISANCE)) for k, each in segments.items()}

    [sums] = scan(policies.drop("run_id", "policy_id", "feature_values", "feature_levels"), totals(measure))
    return Means.of(np.sum(list(sums.values()), axis=0)), {int(k): Means.of(each) for k, each in sums.items()}


def _sums(batch: pa.RecordBatch, metric: Metric, nuisance: Nuisance) -> Vector:
    """Return the vector that `Means.of` reads. Each policy is sampled independently, so the variances add."""
    weights, actual, predicted = (vector(batch, name) for name in ("weight", "actual", "predicted"))
    years = vector(batch, "exposure")
    alone, volumes = metric.scores(actual, years, predicted, nuisance), metric.volumes(weights, years)
    counts = len(batch), weights.sum(), volumes.sum(), volumes @ actual, volumes @ predicted
    terms = vector(batch, "score"), alone, vector(batch, "benchmark"), matrix(batch, "xper_values")
    errors = np.column_stack([vector(batch, "benchmark_error"), matrix(batch, "std_errors")])
    return np.concatenate([counts, weights @ np.column_stack(terms), weights**2 @ errors**2])
