"""Measures of the whole book, which mSHAP needs before it can explain any one policy."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from mshap_spark.arrays import Matrix, Vector
from mshap_spark.attribution.effects import premium_in, shap_in, weights_in
from mshap_spark.attribution.premium import Product
from mshap_spark.errors import InputError
from mshap_spark.parts import PREMIUM, shap_column
from mshap_spark.spark.batches import vector
from mshap_spark.spark.measures import Totals, totals
from mshap_spark.spark.scan import Measure, by_name
from mshap_spark.stats.experience import OUTCOMES, Experience, experience_in, experience_sums


@dataclass(frozen=True)
class BookMeans:
    """Weighted sums over the book, and the means that they give."""

    parts: list[str]
    sums: Totals

    def of(self, name: str) -> Vector:
        return self.sums[name] / self.sums["weight"]

    @property
    def premium(self) -> float:
        return float(self.of(PREMIUM)[0])

    @property
    def prices(self) -> dict[str, float]:
        """Each part's mean prediction."""
        return {part: float(self.of(part)[0]) for part in self.parts}

    @property
    def raw(self) -> Vector:
        """Each feature's mean contribution before α is shared."""
        return self.of("raw")

    @property
    def experience(self) -> dict[str, Experience]:
        return experience_in(self.sums)


def book_means(product: Product, mean_by: str) -> Measure[BookMeans]:
    parts = list(product.scales)

    def of_batch(batch: pa.RecordBatch) -> dict[str, Any]:
        weights, exposure = weights_in(batch, mean_by), vector(batch, "exposure")
        shap, premium = shap_in(batch, parts), premium_in(batch, parts)
        sums = {
            "weight": weights.sum(),
            PREMIUM: weights @ premium,
            "book": [exposure.sum(), exposure @ premium, premium.sum()],
            "raw": weights @ product.raw(shap),
        }
        for part, scale in product.scales.items():
            sums[part] = weights @ vector(batch, part)
            sums[shap_column(part)] = signed_sums(shap[part] - scale.shift, weights)
        return sums | experience_sums({name: vector(batch, name) for name in OUTCOMES})

    def result(sums: Totals) -> BookMeans:
        if not sums or not sums["weight"][0]:
            raise InputError(f"There are no policies to take a mean by {mean_by} over.")
        return BookMeans(parts, sums)

    shifts = (scale.shift.tobytes() for scale in product.scales.values())
    measure = totals(of_batch, by_name(*OUTCOMES, *map(shap_column, parts)))
    return measure.then(result).with_key("book means", mean_by, *shifts)


def exposure_shifts(positions: Mapping[str, int], mean_by: str) -> Measure[dict[str, float]]:
    """Measure the mean SHAP value of exposure in each part that reads it, at its place in `positions`."""

    def of_batch(batch: pa.RecordBatch) -> dict[str, Any]:
        weights, shap = weights_in(batch, mean_by), shap_in(batch, positions)
        return {"weight": weights.sum()} | {part: weights @ shap[part][:, j] for part, j in positions.items()}

    def result(sums: Totals) -> dict[str, float]:
        return {part: float(sums[part][0] / (sums["weight"][0] or np.inf)) for part in positions}

    measure = totals(of_batch, by_name("exposure", *map(shap_column, positions)))
    return measure.then(result).with_key("exposure shifts", mean_by, *positions.items())


def signed_sums(values: Matrix, weights: Vector) -> Vector:
    """Return 2p weighted sums for p features: first of the positive values, then of the negative ones."""
    return np.concatenate([weights @ np.maximum(values, 0), weights @ np.minimum(values, 0)])
