"""A run's policies as the rating passes read them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame

from mshap_spark.arrays import Matrix, Vector
from mshap_spark.attribution.premium import Allocation
from mshap_spark.runs.records import PARTS, FeatureTraits, Record
from mshap_spark.spark.batches import matrix, vector
from mshap_spark.stats.level_means import claim_weights, exposure_weights

RATED_PARTS = (*PARTS, "premium")


class Effect(NamedTuple):
    """One part's view of a batch."""

    contributions: Matrix
    weights: Vector
    price: Vector


@dataclass(frozen=True)
class Effects:
    """Turns part_shap's rows into each part's contributions, on the scale on which they are averaged."""

    allocation: Allocation

    def method(self, part: str) -> str:
        if all(getattr(self.allocation.product, role).link == "log" for role in roles_of(part)):
            return "log_shap"
        return "mshap" if part == "premium" else "response_shap"

    def start(self, part: str) -> float | None:
        """What response-scale contributions add to. None when they are logs."""
        if self.method(part) == "log_shap":
            return None
        if part == "premium":
            return self.allocation.expected_value
        return float(getattr(self.allocation.product, part).base)

    def of(self, batch: pa.RecordBatch) -> dict[str, Effect]:
        phi = {role: matrix(batch, f"{role}_shap") for role in PARTS}
        exposure, frequency, severity = (vector(batch, name) for name in ("exposure", *PARTS))
        years = exposure_weights(exposure)
        claims = claim_weights(vector(batch, "claim_count"), exposure * frequency)
        return {
            "frequency": Effect(self._contributions("frequency", phi), years, frequency),
            "severity": Effect(self._contributions("severity", phi), claims, severity),
            "premium": Effect(self._contributions("premium", phi), years, frequency * severity),
        }

    def _contributions(self, part: str, phi: dict[str, Matrix]) -> Matrix:
        if self.method(part) == "log_shap":
            return phi["frequency"] + phi["severity"] if part == "premium" else phi[part]
        if part == "premium":  # As `combine` wrote them. Ids may repeat, so its table cannot be joined.
            return self.allocation.contributions(phi["frequency"], phi["severity"])
        return np.asarray(getattr(self.allocation.product, part).contributions(phi[part]))


@dataclass(frozen=True)
class Policies:
    record: Record
    part_shap: DataFrame

    @property
    def effects(self) -> Effects:
        return Effects(self.record.allocation())

    @property
    def traits(self) -> dict[str, FeatureTraits]:
        return self.record.state.features

    def position(self, feature: str) -> int:
        return self.record.feature_names.index(feature)

    def uses(self, part: str, feature: str) -> bool:
        return bool(set(roles_of(part)) & set(self.traits[feature].parts))

    def value(self, feature: str) -> Column:
        """Give a feature as x0, x1… A value that a model takes for missing is null."""
        j, traits = self.position(feature), self.traits[feature]
        return traits.unmarked_column(traits.held_at(j)).alias(f"x{j}")

    def with_effects(self, features: list[str]) -> DataFrame:
        """Give these features, and what `Effects.of` reads."""
        shap = (f"{role}_shap" for role in PARTS)
        return self.part_shap.select(
            "exposure", "claim_count", "claim_amount", *PARTS, *shap, *map(self.value, features)
        )


def roles_of(part: str) -> tuple[str, ...]:
    return PARTS if part == "premium" else (part,)
