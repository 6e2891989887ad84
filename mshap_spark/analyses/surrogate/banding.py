"""A feature's slots: its finest bands or its texts, and a place for every other value."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from mshap_spark.arrays import Array, Vector
from mshap_spark.parts import is_per_claim
from mshap_spark.stats.binning import bands_of, positions_in

if TYPE_CHECKING:
    from mshap_spark.portfolio.features import FeatureTraits


@dataclass(frozen=True)
class Banding:
    """Maps any value of a feature, seen before or not, to a slot and then to that slot's code.

    The slots are the bands or texts in order, then missing, then (for texts) any text that is not listed.
    """

    column: str  # In a batch.
    traits: "FeatureTraits"
    cuts: tuple[float, ...] | tuple[str, ...]  # The inner edges, or the texts.
    codes: Array  # By slot.

    @classmethod
    def by_slot(
        cls, column: str, traits: "FeatureTraits", cuts: tuple[float, ...] | tuple[str, ...]
    ) -> "Banding":
        """Return a banding in which each slot is its own code."""
        return cls(column, traits, cuts, np.arange(len(cuts) + 2))

    @property
    def missing(self) -> int:
        """The slot of missing values."""
        return len(self.cuts) + (not self.traits.is_categorical)

    def recoded(self, codes: Array) -> "Banding":
        return replace(self, codes=codes[self.codes])

    def of(self, batch: pa.RecordBatch) -> Array:
        values = batch[self.column]
        if self.traits.is_categorical:
            known = pa.array([*self.cuts, None], pa.string())
            return self.codes[positions_in(values.cast(pa.string()), known)]
        return self.codes[bands_of(numbers_of(values, self.traits), self.cuts, self.traits.is_float32)]


@dataclass(frozen=True)
class Values:
    """A feature's slots, and what the book has in each. Arrays are by slot."""

    name: str
    banding: Banding
    is_ordered: bool
    points: Array  # One of the book's values in each slot.
    counts: dict[str, Vector]

    def weights(self, part: str) -> Vector:
        """Count each slot's observations: policies, or claims for severity."""
        return self.counts[part if is_per_claim(part) else "policies"]

    @property
    def seen(self) -> Array:
        """The slots that have a value at which the model can be evaluated."""
        return np.flatnonzero(self.counts["policies"][: self.banding.missing + 1] > 0)


def numbers_of(values: pa.Array, traits: "FeatureTraits") -> Vector:
    """Return a column as doubles, with NaN for null and for a value that a model takes for missing."""
    return traits.unmarked(values.cast(pa.float64()).to_numpy(zero_copy_only=False))
