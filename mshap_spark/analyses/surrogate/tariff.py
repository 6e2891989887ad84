"""Pricing from the GLM's table of factors. Every price comes from that table, so it is the filed price."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mshap_spark.analyses.surrogate.banding import Banding
from mshap_spark.arrays import Array, Vector
from mshap_spark.errors import InputError, listing
from mshap_spark.parts import PREMIUM
from mshap_spark.portfolio.features import feature_key
from mshap_spark.runs.records import Record
from mshap_spark.storage.lake import Lake
from mshap_spark.storage.table import Table

MOST_DECISIONS = 20_000


@dataclass(frozen=True)
class Tariff:
    """One part's base rate and factors."""

    base_rate: float
    bandings: dict[str, Banding]  # A code is a level_order, less one.
    factors: dict[tuple[str, ...], Array]  # By term: at each level, or pair of levels.

    @classmethod
    def of(cls, rows: pd.DataFrame, record: Record) -> "Tariff":
        """Read a part's rows of surrogate_factors."""
        terms = dict(terms_in(rows, record.feature_names))
        bandings = {term[0]: _banding(own, record) for term, own in terms.items() if len(term) == 1}
        factors = {
            term: own["factor"].to_numpy().reshape(own["level_order"].nunique(), *[-1] * (len(term) - 1))
            for term, own in terms.items()
        }
        return cls(base_rate_in(rows), bandings, factors)

    def codes(self, batch: pa.RecordBatch) -> dict[str, Array]:
        return {name: banding.of(batch) for name, banding in self.bandings.items()}

    def prices(self, batch: pa.RecordBatch) -> Vector:
        return self.at(self.codes(batch), len(batch))

    def at(self, codes: dict[str, Array], n_rows: int) -> Vector:
        found = (table[tuple(codes[name] for name in term)] for term, table in self.factors.items())
        return math.prod(found, start=np.full(n_rows, self.base_rate))


def surrogate_rows(
    lake: Lake, record: Record, table: Table, part: str | None = None
) -> dict[str, pd.DataFrame]:
    """Read one of the stage's small tables by part, if the run has it. The premium means every part."""
    if "surrogate" not in record.state.stages or not record.has_rows(table):
        return {}
    by_part = record.fetch(lake, table).to_pandas().groupby("part")
    return {name: rows for name, rows in by_part if part in (None, PREMIUM, name)}


def require_one_coverage(record: Record) -> None:
    if record.state.coverages:
        raise InputError(
            "The total has no surrogate, since a sum of GLMs is not a GLM. "
            f"Name a coverage with --coverage: {listing(record.state.coverages, 30)}."
        )


def credibility_of(record: Record) -> float:
    return record.state.notes.get("surrogate", {}).get("credibility", 1)


def fitted_to(record: Record) -> str:
    share = credibility_of(record)
    return (
        "this book's claims"
        if share == 1
        else f"{share:.0%} this book's claims and {1 - share:.0%} the model's prices"
    )


def base_rate_in(rows: pd.DataFrame) -> float:
    return float(rows["factor"][rows["kind"] == "base"].item())


def terms_in(rows: pd.DataFrame, names: Sequence[str]) -> Iterator[tuple[tuple[str, ...], pd.DataFrame]]:
    """Yield each main effect and then each pair, with its rows, in the order of features and levels."""
    rows = rows[rows["kind"] != "base"].sort_values(["level_order", "other_level_order"])
    found = {
        tuple(filter(pd.notna, key)): own
        for key, own in rows.groupby(["feature", "other_feature"], dropna=False)
    }
    for term in sorted(found, key=lambda term: (len(term), *map(names.index, term))):
        yield term, found[term]


def factors_of(
    policy: pa.RecordBatch, rows: pd.DataFrame, record: Record
) -> Iterator[tuple[tuple[str, ...], pd.Series]]:
    """Yield each term, with the row of it that applies to one policy."""
    tariff = Tariff.of(rows, record)
    codes = tariff.codes(policy)
    for term, own in terms_in(rows, record.feature_names):
        position = np.ravel_multi_index([codes[name][0] for name in term], tariff.factors[term].shape)
        yield term, own.iloc[position]


def decision_table(rows: pd.DataFrame, record: Record) -> tuple[int, list[dict[str, Any]]]:
    """Return how many combinations the book's levels make and, unless that is too many, their prices."""
    mains = {term[0]: own for term, own in terms_in(rows, record.feature_names) if len(term) == 1}
    occupied = [np.flatnonzero(own["n_policies"] > 0) for own in mains.values()]
    if (size := math.prod(map(len, occupied))) > MOST_DECISIONS:
        return size, []
    codes = {
        name: each.ravel() for name, each in zip(mains, np.meshgrid(*occupied, indexing="ij"), strict=True)
    }
    labels = [mains[name]["level"].to_numpy()[each] for name, each in codes.items()]
    return size, [
        {"row_order": k + 1, "features": list(mains), "levels": [each[k] for each in labels], "price": price}
        for k, price in enumerate(Tariff.of(rows, record).at(codes, size))
    ]


def _banding(levels: pd.DataFrame, record: Record) -> Banding:
    name = levels["feature"].iloc[0]
    column, traits = feature_key(record.feature_names.index(name)), record.state.features[name]
    if not traits.is_categorical:
        return Banding.by_slot(column, traits, tuple(levels["level_from"].dropna()))
    listed = levels["members"][levels["level_kind"] == "members"]
    codes = np.repeat(np.arange(len(levels)), [*map(len, listed), 1, 1])
    return Banding(column, traits, tuple(text for members in listed for text in members), codes)
