"""How far premiums would move, from challenger_prices as it was written: by band, and by segment."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import Column

from mshap_spark.analyses.common.segments import LevelTotals, Segmenter, by_segment, filled_levels
from mshap_spark.analyses.performance.config import CHALLENGER, CHAMPION
from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.spark.batches import matrix, vector
from mshap_spark.spark.measures import Totals, totals
from mshap_spark.spark.scan import Measure, by_name

EDGES = -0.5, -0.2, -0.1, -0.05, -0.01, 0.01, 0.05, 0.1, 0.2, 0.5
_PRICES = {CHAMPION: "premium", CHALLENGER: "challenger_premium"}
_COLUMNS = "exposure", *_PRICES.values()

Rows = list[dict[str, Any]]


class Move(NamedTuple):
    old: str  # A model.
    new: str
    scale: float  # Brings the new premiums to the old total.

    @classmethod
    def of(cls, totals: Mapping[str, float], is_in_force: bool) -> "Move":
        old, new = (CHALLENGER, CHAMPION) if is_in_force else (CHAMPION, CHALLENGER)
        return cls(old, new, totals[old] / totals[new] if min(totals.values()) > 0 else 1.0)

    def changes(self, prices: Mapping[str, Any]) -> tuple[Vector, Vector]:
        """Return the relative change as priced, and at the same total. From nothing, it is infinite."""
        old = np.asarray(prices[self.old])
        with np.errstate(all="ignore"):
            priced, scaled = (
                np.where(new == old, 0, (new - old) / np.abs(old))
                for new in (prices[self.new], self.scale * prices[self.new])
            )
        return priced, scaled


def _band_of(change: Vector) -> Array:
    """A change on an edge is in the band further from zero. Rounding keeps a flat 10% on one side."""
    rounded = change.round(6)
    return np.where(rounded < 0, np.searchsorted(EDGES, rounded), np.searchsorted(EDGES, rounded, "right"))


def bands(move: Move) -> Measure[Rows]:
    def of_batch(batch: pa.RecordBatch) -> dict[str, Any]:
        sums, changes = {}, move.changes({model: vector(batch, name) for model, name in _PRICES.items()})
        for ending, change in zip(("", "_same_total"), changes, strict=True):
            codes = _band_of(change)
            sums[f"n_policies{ending}"] = np.bincount(codes, minlength=len(EDGES) + 1)
            sums[f"exposure{ending}"] = np.bincount(codes, vector(batch, "exposure"), len(EDGES) + 1)
        return sums

    def result(sums: Totals) -> Rows:
        return [
            {"change_from": low, "change_to": high, "moving_to": move.new}
            | {name: int(each[k]) if name.startswith("n_") else each[k] for name, each in sums.items()}
            for k, (low, high) in enumerate(zip((None, *EDGES), (*EDGES, None), strict=True))
        ]

    return totals(of_batch, by_name(*_COLUMNS)).then(result)


def segments(by: Mapping[Segmenter, Column]) -> Measure[dict[Segmenter, LevelTotals | None]]:
    def terms(batch: pa.RecordBatch) -> Iterator[tuple[slice, Matrix]]:
        years = vector(batch, "exposure")
        yield (
            slice(None),
            np.array([years * 0 + 1, years, *(years * vector(batch, e) for e in _PRICES.values())]),
        )

    return by_segment(by, terms, by_name(*_COLUMNS))


def segment_rows(move: Move, found: Mapping[Segmenter, LevelTotals | None], book: Vector) -> Iterator[Any]:
    """`book` has the whole book's policies, exposure and two totals."""
    whole = LevelTotals([""], book[None, :, None])
    for name, own in [(None, whole), *((each.name, own) for each, own in found.items() if own)]:
        [(counts, years, *totals)] = own.sums
        prices = dict(zip(_PRICES, totals, strict=True))
        columns = {"exposure": years, **prices}
        columns |= zip(("change", "change_same_total"), move.changes(prices), strict=True)
        for k, row in filled_levels(own.levels, counts):
            figures = {key: each[k] if np.isfinite(each[k]) else None for key, each in columns.items()}
            yield row | figures | {"feature": name, "level": name and row["level"], "moving_to": move.new}


def audit(is_split: bool) -> Measure[Totals]:
    """Count the rows, and measure whether the SHAP values' sum meets the prices, which were found apart."""

    def of_batch(batch: pa.RecordBatch) -> dict[str, Any]:
        old, new, gaps = *(vector(batch, name) for name in _PRICES.values()), np.zeros(1)
        if is_split:
            values = matrix(batch, "contributions")
            size = np.maximum.reduce([np.abs(old), np.abs(new), np.abs(values).sum(axis=1)]).clip(1e-300)
            gaps = np.abs(old + vector(batch, "mean_change") + values.sum(axis=1) - new) / size
        gap = np.where(np.isnan(gaps), np.inf, gaps).max()
        return {"n": len(batch), "exposure": vector(batch, "exposure").sum(), "gap": gap}

    return totals(of_batch, by_name(*_COLUMNS, "mean_change", "contributions"), highest=["gap"])
