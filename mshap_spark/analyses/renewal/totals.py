"""Add up renewal_changes by group, for the two small tables."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql import functions as F

from mshap_spark.analyses.common.segments import LevelTotals, Segmenter, by_segment, filled_levels
from mshap_spark.analyses.renewal.tables import CHANGE, OF_FEATURE, OF_KEPT, RENEWED, STATUS
from mshap_spark.arrays import Array, Matrix
from mshap_spark.display.blocks import Rows
from mshap_spark.portfolio.features import FeatureTraits
from mshap_spark.spark.batches import matrix, vector
from mshap_spark.spark.measures import Totals, totals
from mshap_spark.spark.scan import Measure, by_name

BANDS = (
    "Down over 20%",
    "Down 10 to 20%",
    "Down 5 to 10%",
    "Down 5% or less",
    "No change",
    "Up 5% or less",
    "Up 5 to 10%",
    "Up 10 to 20%",
    "Up over 20%",
)
_EDGES = 1e-9, 0.05 + 1e-9, 0.1 + 1e-9, 0.2 + 1e-9  # A rise of just 5% may be rounded to a little more.
_NO_CHANGE = len(_EDGES)
_MEANS = "price_before", "price", "policy_change", "rate_change", "loading_change"
_PRICES = "price_before", "price", "rate_change", "loading_change", "contributions"


def band_of(batch: pa.RecordBatch) -> Array:
    """Return each renewal's position in BANDS."""
    before = vector(batch, "price_before")
    change = vector(batch, "price") - before
    with np.errstate(all="ignore"):
        size = np.nan_to_num(np.abs(change / before))
    return _NO_CHANGE + np.sign(change).astype(int) * np.searchsorted(_EDGES, size)


def band_sums() -> Measure[Rows]:
    """Measure the rows of renewal_groups for all the renewals, and for each band of change."""

    def of_batch(batch: pa.RecordBatch) -> dict[str, Any]:
        bands = band_of(batch)
        return {"sums": [np.bincount(bands, term, len(BANDS)) for term in _terms(batch)]}

    def result(found: Totals) -> Rows:
        sums = found.get("sums", np.zeros((1, 1)))
        whole = _rows(STATUS, None, [RENEWED], sums.sum(axis=1, keepdims=True))
        return [*whole, *_rows(CHANGE, None, BANDS, sums)]

    return totals(of_batch, by_name(*_PRICES)).then(result)


def segment_sums(by: Mapping[Segmenter, Column]) -> Measure[Rows]:
    """Measure its rows for each level of a feature or a kept column."""

    def result(found: Mapping[Segmenter, LevelTotals | None]) -> Rows:
        return [
            row
            for each, own in found.items()
            if own
            for row in _rows(OF_KEPT if each.is_kept else OF_FEATURE, each.name, own.levels, own.sums[0])
        ]

    return by_segment(by, lambda batch: [(slice(None), _terms(batch))], by_name(*_PRICES)).then(result)


def _terms(batch: pa.RecordBatch) -> Matrix:
    bands, amounts = band_of(batch), {name: vector(batch, name) for name in _PRICES[:-1]}
    amounts["policy_change"] = matrix(batch, "contributions").sum(axis=1)
    counts = np.ones(len(batch)), bands > _NO_CHANGE, bands < _NO_CHANGE
    return np.array([*counts, *(amounts[name] for name in _MEANS)])


def _rows(kind: str, feature: str | None, levels: Sequence[str], sums: Matrix) -> Iterator[dict[str, Any]]:
    for k, row in filled_levels(levels, sums[0]):
        n_policies, n_rising, n_falling, *amounts = sums[:, k]
        row |= {
            "grouped_by": kind,
            "feature": feature,
            "n_rising": int(n_rising),
            "n_falling": int(n_falling),
        }
        yield row | {name: total / n_policies for name, total in zip(_MEANS, amounts, strict=True)}


def driver_sums(traits: Mapping[str, FeatureTraits]) -> Measure[Rows]:
    """Measure the rows of renewal_drivers."""
    summed = {
        "contribution": "contributions",
        "rate_contribution": "rate_contributions",
        "n_changed": "changed",
    }
    changed = F.array(
        *(
            ~each.held_at(j).eqNullSafe(F.col("levels_before" if each.is_categorical else "values_before")[j])
            for j, each in enumerate(traits.values())
        )
    )

    def of_batch(batch: pa.RecordBatch) -> dict[str, Any]:
        in_band = 1.0 * (band_of(batch) == np.arange(len(BANDS))[:, None])
        sums = {name: (in_band @ matrix(batch, column)).ravel() for name, column in summed.items()}
        return sums | {"n": in_band.sum(axis=1)}

    def result(found: Totals) -> Rows:
        counts, rows = found.pop("n", np.zeros(len(BANDS))), []
        for band, at in [(None, slice(None)), *((name, slice(k, k + 1)) for k, name in enumerate(BANDS))]:
            if n := counts[at].sum():
                sums = {name: each.reshape(len(BANDS), -1)[at].sum(axis=0) for name, each in found.items()}
                rows += [
                    {"band": band, "feature": feature, "n_changed": int(sums["n_changed"][j])}
                    | {name: sums[name][j] / n for name in ("contribution", "rate_contribution")}
                    for j, feature in enumerate(traits)
                ]
        return rows

    return totals(of_batch, by_name(*_PRICES, "rate_contributions") | {"changed": changed}).then(result)
