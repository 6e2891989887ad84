"""The results of `bin_sums`: each feature's sums by bin, and by the levels of a factor."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from mshap_spark.arrays import Array, Vector
from mshap_spark.parts import is_per_claim
from mshap_spark.portfolio.features import feature_key
from mshap_spark.spark.batches import vector
from mshap_spark.stats.binning import bins_of, positions_in
from mshap_spark.stats.factors import NO_LEVEL, Factor
from mshap_spark.stats.level_means import LevelMeans


@dataclass(frozen=True)
class Bins:
    """How a worker bins one feature. Missing numbers have the last bin."""

    position: int
    knots: Vector | None  # None for a categorical feature.

    def of(self, batch: pa.RecordBatch) -> pa.Array:
        if self.knots is None:
            return batch[feature_key(self.position)]
        return pa.array(bins_of(vector(batch, feature_key(self.position)), self.knots))


@dataclass(frozen=True)
class Coder:
    """Finds each policy's level on a worker. It goes by the policy's bin, so that every pass agrees."""

    bins: Bins
    keys: pa.Array
    codes: Array

    def of(self, batch: pa.RecordBatch) -> Array:
        return self.codes[positions_in(self.bins.of(batch), self.keys)]


@dataclass(frozen=True)
class BinSums:
    """One feature's occupied bins, in order, with their sums."""

    bins: Bins
    sums: pd.DataFrame

    @property
    def texts(self) -> list[str | None]:
        return [None if pd.isna(text) else text for text in self.sums["text"]]

    @property
    def present(self) -> pd.DataFrame:
        """A numeric feature's bins, without the one for missing values."""
        return self.sums[self.sums["min_value"].notna()]

    @property
    def distinct(self) -> Vector | None:
        """Every value in the book, if no bin holds two."""
        lowest, highest = self.present["min_value"], self.present["max_value"]
        return lowest.to_numpy() if (lowest == highest).all() else None


@dataclass(frozen=True)
class LevelSums:
    """A feature's bins, added up by the levels of a factor."""

    factor: Factor
    by_bin: BinSums

    @cached_property
    def codes(self) -> Array:
        if self.factor.kind == "levels":
            return self.factor.of_texts(self.by_bin.texts)
        return self.factor.of_numbers(self.by_bin.sums["min_value"].to_numpy())

    @property
    def coder(self) -> Coder:
        is_text = self.factor.kind == "levels"
        keys = pa.array(self.by_bin.texts, pa.string()) if is_text else pa.array(self.by_bin.sums["bin"])
        return Coder(self.by_bin.bins, keys, self.codes)

    def total(self, name: str) -> Vector:
        known = self.codes != NO_LEVEL  # Another run's book may have other levels.
        totals = np.bincount(self.codes[known], self.by_bin.sums[name][known], len(self.factor.labels))
        return totals.astype(np.float64)  # Integers, had there been no rows.

    def observations(self, part: str) -> Vector:
        """Count the policies that each level's mean rests on."""
        return self.total("claimants" if is_per_claim(part) and self.total("claims").any() else "policies")

    def deviation(self, part: str) -> Vector:
        """Return the contributions' standard deviation, to a few digits. The second pass gives it exactly."""
        means = self.means(part)
        squares = self.total(f"{part}_phi2") - means.total * np.nan_to_num(means.mean)
        return means.deviation(squares.clip(min=0))

    def means(self, part: str) -> LevelMeans:
        weight, squared, total = (self.total(f"{part}_{name}") for name in ("w", "ww", "phi"))
        overall = self.by_bin.sums[f"{part}_phi"].sum() / self.by_bin.sums[f"{part}_w"].sum()
        return LevelMeans(weight, squared, total, overall)
