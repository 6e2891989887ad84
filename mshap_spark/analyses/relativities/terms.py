"""A part's factors and pairs as one list of terms, and how a worker finds each policy's place in them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import Column

from mshap_spark.analyses.common.level_sums import Coder
from mshap_spark.analyses.relativities.factor_tables import FactorTable
from mshap_spark.analyses.relativities.pairs import PairTable
from mshap_spark.arrays import Array, Vector
from mshap_spark.attribution.effects import weighted_prices
from mshap_spark.attribution.policies import Policies
from mshap_spark.parts import PREMIUM
from mshap_spark.spark.scan import by_name

Term = tuple[str, ...]  # A feature, or a pair.


@dataclass(frozen=True)
class PartTable:
    """One part's whole table. A vector of its levels has each term's in turn, a pair's row by row."""

    part: str
    factors: list[FactorTable]
    pairs: list[PairTable]

    @property
    def places(self) -> dict[Term, slice]:
        sizes: dict[Term, int] = {(each.feature,): len(each.extracted) for each in self.factors}
        sizes |= {each.features: each.values.size for each in self.pairs}
        ends = np.cumsum(list(sizes.values()), dtype=int).tolist()
        return {term: slice(end - size, end) for (term, size), end in zip(sizes.items(), ends, strict=True)}

    def values(self, basis: str) -> Vector:
        """Return the `extracted` or the `agreed` relativities."""
        mains = (getattr(each, basis) for each in self.factors)
        return np.concatenate([np.zeros(0), *mains, *(each.values.ravel() for each in self.pairs)])


class Placed(NamedTuple):
    """A batch of policies under one part."""

    weights: Vector
    prices: Vector
    levels: Array  # By policy and term: its place in `PartTable.values`.

    def product(self, values: Vector) -> Vector:
        return values[self.levels].prod(axis=1)

    def by_level(self, terms: Vector, size: int) -> Vector:
        return np.bincount(self.levels.ravel(), np.repeat(terms, self.levels.shape[1]), size).astype(
            np.float64
        )


@dataclass(frozen=True)
class Placer:
    """What a worker needs of the tables."""

    parts: tuple[str, ...]  # Those whose product is the premium.
    coders: Mapping[str, Coder]
    sizes: Mapping[str, int]
    places: Mapping[str, Mapping[Term, slice]]  # By part.

    @classmethod
    def of(cls, policies: Policies, tables: Sequence[PartTable]) -> "Placer":
        factors = {each.feature: each for table in tables for each in table.factors}
        return cls(
            policies.record.parts,
            {name: each.rated.sums.coder for name, each in factors.items()},
            {name: len(each.extracted) for name, each in factors.items()},
            {table.part: table.places for table in tables},
        )

    def columns(self, policies: Policies) -> dict[str, Column]:
        return by_name("exposure", "claim_count", *(self.parts or [PREMIUM])) | policies.values(self.coders)

    def __call__(self, batch: pa.RecordBatch) -> Iterator[tuple[str, Placed]]:
        codes = {name: coder.of(batch) for name, coder in self.coders.items()}
        prices = weighted_prices(batch, self.parts)
        for part, places in self.places.items():
            levels = np.empty((len(batch), len(places)), np.uint32)
            for k, (term, place) in enumerate(places.items()):
                first = codes[term[0]] * self.sizes[term[1]] if len(term) > 1 else 0
                levels[:, k] = place.start + first + codes[term[-1]]
            yield part, Placed(*prices[part], levels)


def part_tables(
    parts: Sequence[str], factors: Sequence[FactorTable], pairs: Sequence[PairTable]
) -> list[PartTable]:
    return [
        PartTable(part, [each for each in factors if each.part == part], [e for e in pairs if e.part == part])
        for part in parts
    ]
