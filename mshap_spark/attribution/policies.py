"""A run's explained policies, as the later stages read and scan them."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from mshap_spark.attribution.effects import Effects
from mshap_spark.attribution.premium import Allocation, Product, product_of
from mshap_spark.errors import InputError
from mshap_spark.parts import parts_of, shap_column
from mshap_spark.portfolio.features import FeatureTraits, feature_key, features_from_arrays
from mshap_spark.runs.records import Record
from mshap_spark.runs.run import Run
from mshap_spark.spark.scan import Measure, SharedScans, by_name
from mshap_spark.storage.tables import PART_SHAP


@dataclass(frozen=True)
class Policies:
    record: Record
    part_shap: DataFrame  # Or another per-policy table, if only the features are read.
    scans: SharedScans = field(default_factory=SharedScans)
    ahead: Callable[[], Iterable[Measure[Any]]] = tuple

    @classmethod
    def of(cls, run: Run) -> "Policies":
        """Return the run's own policies. A scan of them also computes what later stages asked for."""

        def ahead() -> list[Measure[Any]]:
            measures: list[Measure[Any]] = []
            for stage in run.later_stages:
                with suppress(InputError):  # That stage will raise it in its turn.
                    measures += stage.measures_of_parts(run)
            return measures

        return cls(run.record, run.read(PART_SHAP), run.scans, ahead)

    def scan(self, *measures: Measure[Any]) -> list[Any]:
        """Compute measures of `frame` in one pass, reusing the results of earlier passes."""
        return self.scans.scan(self.frame, *measures, ahead=self.ahead)

    @cached_property
    def frame(self) -> DataFrame:
        """part_shap, with the features also as columns of their own."""
        return self.part_shap.select("*", *features_from_arrays(self.traits))

    @property
    def effects(self) -> Effects:
        links = {part: self.record.of(part, "link") for part in self.record.parts}
        return Effects(links, allocation_of(self.record) if self.record.alpha_rule else None)

    @property
    def traits(self) -> dict[str, FeatureTraits]:
        return self.record.state.features

    def position(self, feature: str) -> int:
        return self.record.feature_names.index(feature)

    def key(self, feature: str) -> str:
        """Return the name of a feature's column in `frame`, and in a batch."""
        return feature_key(self.position(feature))

    def uses(self, part: str, feature: str) -> bool:
        return bool(set(parts_of(part)) & set(self.traits[feature].parts))

    def value(self, feature: str) -> Column:
        """Return a feature from part_shap, with null for a value that a model takes for missing."""
        traits = self.traits[feature]
        return traits.unmarked_column(traits.held_at(self.position(feature))).alias(self.key(feature))

    def values(self, features: Iterable[str]) -> dict[str, Column]:
        """Return the same values as a measure's columns."""
        return {self.key(name): self.traits[name].unmarked_column(F.col(self.key(name))) for name in features}

    @property
    def shap_columns(self) -> dict[str, Column]:
        """Every column of part_shap but the id and the features, as a measure's columns."""
        parts = self.record.parts
        return by_name("exposure", "claim_count", "claim_amount", *parts, *map(shap_column, parts))


def product_in(record: Record, shifts: Mapping[str, float]) -> Product:
    bases = {part: (record.of(part, "link"), record.of(part, "base")) for part in record.parts}
    return product_of(bases, record.feature_names, record.state.exposure_feature, shifts)


def allocation_of(record: Record) -> Allocation:
    """Return the allocation that `combine` used. It turns any row of part_shap into its contributions."""
    assert record.alpha_rule is not None
    assert record.expected_value is not None
    means = np.array([record.state.raw_means[name] for name in record.feature_names])
    product = product_in(record, {part: record.of(part, "shift") for part in record.parts})
    return Allocation(product, record.alpha_rule, record.expected_value, means)
