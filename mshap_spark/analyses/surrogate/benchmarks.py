"""The paper's two benchmarks: a linear model and a tree of depth 4, both fitted to the black box's prices."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse
from scipy.sparse.linalg import lsmr

from mshap_spark.analyses.surrogate.banding import Banding, Values, numbers_of
from mshap_spark.arrays import Matrix, Vector
from mshap_spark.stats.deviance import positive

_DEPTH = 4


@dataclass(frozen=True)
class Benchmarks:
    """Both take numbers as they are. Levels are dummies or, for the tree, are ranked by mean price."""

    bandings: list[Banding]
    scales: list[tuple[float, float]]  # A number's mean and deviation.
    ranks: list[Vector]  # By slot.
    slopes: Vector
    floor: float  # For the linear model, as a negative price would have no deviance.
    tree: Any

    @classmethod
    def fitted(cls, features: Sequence[Values], sample: pa.RecordBatch, prices: Vector) -> "Benchmarks":
        from sklearn.tree import DecisionTreeRegressor

        bandings = [each.banding for each in features]
        scales = [_scale(each, sample) for each in bandings]
        ranks = [_ranks(each, sample, prices) for each in features]
        tree = DecisionTreeRegressor(max_depth=_DEPTH, random_state=0)
        tree.fit(_ranked(bandings, ranks, sample), prices)
        design = _dummies(bandings, scales, sample)
        sizes = np.sqrt(design.multiply(design).sum(axis=0)).clip(min=1)  # Scaled columns converge sooner.
        scaled = design.multiply(1 / sizes).tocsr()
        slopes = lsmr(scaled, prices, atol=1e-13, btol=1e-13, maxiter=2_000)[0] / sizes
        return cls(bandings, scales, ranks, slopes, float(positive(prices).min()), tree)

    def prices(self, batch: pa.RecordBatch) -> dict[str, Vector]:
        return {
            "linear": (_dummies(self.bandings, self.scales, batch) @ self.slopes).clip(min=self.floor),
            "tree": self.tree.predict(_ranked(self.bandings, self.ranks, batch)),
        }


def _scale(banding: Banding, sample: pa.RecordBatch) -> tuple[float, float]:
    if banding.traits.is_categorical:
        return 0.0, 1.0
    numbers = numbers_of(sample[banding.column], banding.traits)
    present = numbers[~np.isnan(numbers)]
    return (float(present.mean()), float(present.std()) or 1.0) if len(present) else (0.0, 1.0)


def _ranks(values: Values, sample: pa.RecordBatch, prices: Vector) -> Vector:
    slots, size = values.banding.of(sample), len(values.banding.codes)
    if values.is_ordered:
        return np.arange(size, dtype=np.float64)
    counts = np.bincount(slots, minlength=size)
    return np.divide(
        np.bincount(slots, prices, size), counts, out=np.full(size, prices.mean()), where=counts > 0
    )


def _ranked(bandings: Sequence[Banding], ranks: Sequence[Vector], batch: pa.RecordBatch) -> Matrix:
    columns = (
        own[each.of(batch)] if each.traits.is_categorical else numbers_of(batch[each.column], each.traits)
        for each, own in zip(bandings, ranks, strict=True)
    )
    return np.column_stack([np.zeros(len(batch)), *columns])


def _dummies(
    bandings: Sequence[Banding], scales: Sequence[tuple[float, float]], batch: pa.RecordBatch
) -> Any:
    """Return the linear model's sparse design. A number has a slope, and a dummy for when it is missing."""
    n = len(batch)
    places, values, width = [np.zeros(n, np.int64)], [np.ones(n)], 1
    for banding, (mean, deviation) in zip(bandings, scales, strict=True):
        if banding.traits.is_categorical:
            own, value, size = banding.of(batch), np.ones(n), len(banding.codes)
        else:
            scaled = (numbers_of(batch[banding.column], banding.traits) - mean) / deviation
            own, value, size = np.isnan(scaled), np.where(np.isnan(scaled), 1, scaled), 2
        places.append(width + own)
        values.append(value)
        width += size
    starts = np.arange(n + 1) * len(places)
    return sparse.csr_array(
        (np.column_stack(values).ravel(), np.column_stack(places).ravel(), starts), (n, width)
    )
