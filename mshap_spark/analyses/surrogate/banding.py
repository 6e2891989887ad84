"""How any value of a feature, seen before or not, finds its code."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mshap_spark.arrays import Array, Vector
from mshap_spark.portfolio.features import FeatureTraits
from mshap_spark.stats.binning import as_held, bins_of


@dataclass(frozen=True)
class Banding:
    """A value falls in a slot: a band or a text, then missing, then for texts any other."""

    column: str  # In a batch.
    traits: FeatureTraits
    cuts: tuple[float, ...] | tuple[str, ...]  # The inner edges, or the texts.
    codes: Array  # By slot.

    @classmethod
    def by_slot(
        cls, column: str, traits: FeatureTraits, cuts: tuple[float, ...] | tuple[str, ...]
    ) -> "Banding":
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
            slots = pc.index_in(values.cast(pa.string()), known, skip_nulls=False).fill_null(len(known))
            return self.codes[slots.to_numpy()]
        edges = as_held(np.array(self.cuts, np.float64), self.traits.is_float32)
        return self.codes[bins_of(numbers_of(values, self.traits), edges)]


def numbers_of(values: pa.Array, traits: FeatureTraits) -> Vector:
    """Give NaN for null, and for a value that a model takes for missing."""
    return traits.unmarked(values.cast(pa.float64()).to_numpy(zero_copy_only=False))
