"""What a worker needs to know of each of the two runs, and how it reads their rows."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from mshap_spark.analyses.renewal.rates import Rated
from mshap_spark.analyses.renewal.records import Traits
from mshap_spark.arrays import Array, Vector
from mshap_spark.attribution.loadings import loaded_rows
from mshap_spark.attribution.recorded import shares_of
from mshap_spark.attribution.score import Score, Scores
from mshap_spark.attribution.total import Share
from mshap_spark.parts import shap_column
from mshap_spark.runs.records import Record
from mshap_spark.spark.batches import matrix, vector


class Side(NamedTuple):
    """What a worker needs to know of a run."""

    traits: Traits
    shares: Mapping[str | None, Share]
    versions: Mapping[str, object]  # By role.
    loadings: Mapping[str, str]  # Each one's kind, by name.

    @classmethod
    def of(cls, record: Record) -> "Side":
        kinds = {each.name: each.kind for each in record.loadings}
        return cls(record.state.features, shares_of(record), record.versions, kinds)

    def prices(self, batch: pa.RecordBatch) -> tuple[dict[str, Vector], Vector]:
        """Return what each loading adds, and the price."""
        amounts, price = loaded_rows(batch, list(self.loadings.values()))
        return dict(zip(self.loadings, amounts.T, strict=True)), price

    def bought(self, name: str | None, batch: pa.RecordBatch) -> Array:
        if name not in self.shares:
            return np.zeros(len(batch), bool)
        return np.ones(len(batch), bool) if name is None else self.shares[name].place.buyers(batch)

    def rated(self, name: str | None, batch: pa.RecordBatch, rows: Array) -> Rated:
        """Return a coverage's stored prices and SHAP values, for some of its buyers."""
        place, scales = self.shares[name].place, self.shares[name].allocation.product.scales
        scores: Scores
        if name is None:
            scores = {p: Score(vector(batch, p)[rows], matrix(batch, shap_column(p))[rows]) for p in scales}
        else:
            scores = {
                p: Score(own, place.shap(batch, rows, p)) for p, own in place.prices(batch, rows).items()
            }
        return Rated(scales, scores, [list(self.traits)[j] for j in place.features])


def has_same_rates(earlier: Record, today: Record) -> bool:
    """Say whether today's models would surely give every earlier record its earlier premium."""

    def makeup(record: Record) -> tuple[Any, ...]:
        flags = {name: each.coverage.covered for name, each in record.state.coverages.items()}
        return record.versions, record.state.features, flags

    return makeup(earlier) == makeup(today)
