"""Measures of the whole book, which mSHAP needs before it can explain any one policy."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from mshap_spark.arrays import Matrix, Vector
from mshap_spark.attribution.effects import shap_in, weights_in
from mshap_spark.attribution.premium import Product
from mshap_spark.parts import PREMIUM, premium_of, shap_column
from mshap_spark.portfolio.places import Place
from mshap_spark.spark.batches import matrix, vector
from mshap_spark.spark.measures import Totals, totals
from mshap_spark.spark.scan import Measure, by_name
from mshap_spark.stats.experience import CLAIMS, Experience, experience_in, experience_sums


@dataclass(frozen=True)
class BookMeans:
    """Weighted sums over the book, and the means that they give."""

    parts: list[str]
    sums: Totals

    def of(self, name: str) -> Vector:
        """Return a mean. Those of a coverage that nobody bought are zero."""
        return self.sums[name] / (self.weight or 1)

    @property
    def weight(self) -> float:
        return float(self.sums["weight"][0])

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

    def sums_of(prices: Mapping[str, Vector], shap: Mapping[str, Matrix]) -> dict[str, Any]:
        weights = prices["exposure"] if mean_by == "exposure" else np.ones(len(prices["exposure"]))
        sums = _premium_sums(prices, premium_of(prices[part] for part in parts), weights)
        sums["raw"] = weights @ product.raw(shap)
        for part, scale in product.scales.items():
            sums[part] = weights @ prices[part]
            sums[shap_column(part)] = signed_sums(shap[part] - scale.shift, weights)
        return sums

    def of_batch(batch: pa.RecordBatch) -> dict[str, Any]:
        return sums_of(
            {name: vector(batch, name) for name in (*CLAIMS, *parts)}, shap_in(batch, product.keys)
        )

    def result(sums: Totals) -> BookMeans:
        if not sums:
            no_rows = dict.fromkeys(product.keys, np.zeros((0, len(product.scales[parts[0]].shift))))
            zeros = sums_of(dict.fromkeys((*CLAIMS, *parts), np.zeros(0)), no_rows)
            sums = {name: np.atleast_1d(each) for name, each in zeros.items()}
        return BookMeans(parts, sums)

    shifts = (scale.shift.tobytes() for scale in product.scales.values())
    measure = totals(of_batch, by_name(*CLAIMS, *parts, *map(shap_column, product.keys)))
    return measure.then(result).with_key("book means", mean_by, *shifts)


def total_means(places: Sequence[Place], mean_by: str) -> Measure[BookMeans]:
    """Measure a sum of coverages. `unbought` counts, by coverage, the claimants that did not buy it."""

    def of_batch(batch: pa.RecordBatch) -> dict[str, Any]:
        columns = {name: vector(batch, name) for name in (*CLAIMS, PREMIUM)}
        sums = _premium_sums(columns, columns[PREMIUM], weights_in(batch, mean_by))
        claimed = (matrix(batch, "claim_counts") > 0) | (matrix(batch, "claim_amounts") > 0)
        return sums | {"unbought": [(claimed[:, each.index] & ~each.buyers(batch)).sum() for each in places]}

    measure = totals(of_batch, by_name(*CLAIMS, PREMIUM, "claim_counts", "claim_amounts", "model_prices"))
    return measure.then(lambda sums: BookMeans([], sums)).with_key("total means", mean_by)


def _premium_sums(columns: Mapping[str, Vector], premium: Vector, weights: Vector) -> dict[str, Any]:
    exposure = columns["exposure"]
    book = [exposure.sum(), exposure @ premium, premium.sum()]
    return {"weight": weights.sum(), PREMIUM: weights @ premium, "book": book} | experience_sums(columns)


def exposure_shifts(positions: Mapping[str, int], mean_by: str) -> Measure[dict[str, float]]:
    """Measure the mean SHAP value of exposure in each part that reads it, at its place in `positions`."""

    def of_batch(batch: pa.RecordBatch) -> dict[str, Any]:
        weights, shap = weights_in(batch, mean_by), shap_in(batch, positions)
        return {"weight": weights.sum()} | {part: weights @ shap[part][:, j] for part, j in positions.items()}

    def result(sums: Totals) -> dict[str, float]:
        return {
            part: float(sums[part][0] / (sums["weight"][0] or np.inf)) if sums else 0.0 for part in positions
        }

    measure = totals(of_batch, by_name("exposure", *map(shap_column, positions)))
    return measure.then(result).with_key("exposure shifts", mean_by, *positions.items())


def signed_sums(values: Matrix, weights: Vector) -> Vector:
    """Return 2p weighted sums for p features: first of the positive values, then of the negative ones."""
    return np.concatenate([weights @ np.maximum(values, 0), weights @ np.minimum(values, 0)])
