"""One pass over a run, on the levels of the run that is being checked: all that a comparison needs."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from mshap_spark.analyses.drift.statistics import histogram
from mshap_spark.arrays import Array, Vector
from mshap_spark.attribution.bin_sums import knots_on, survey_with
from mshap_spark.attribution.level_sums import LevelSums
from mshap_spark.attribution.policies import Effect, Effects, Policies
from mshap_spark.runs.records import PARTS
from mshap_spark.spark.batches import matrix, vector
from mshap_spark.stats.experience import OUTCOMES, Experience, experience_sums
from mshap_spark.stats.factors import Factor
from mshap_spark.stats.level_means import Baseline


@dataclass(frozen=True)
class Snapshot:
    policies: Policies
    levels: dict[str, LevelSums]
    sums: Mapping[str, tuple[Array, Vector]]
    mean_by: str

    @property
    def mean_premium(self) -> float:
        weight, premium = self.sums["means"][1][:2]
        return float(premium / weight) if weight else np.nan

    @property
    def mean_contributions(self) -> dict[str, float]:
        """Of mSHAP before α is shared. With `base`, they add up to the mean premium."""
        weight, _, *raw = self.sums["means"][1]
        means = np.array(raw) / (weight or np.nan)
        return dict(zip(self.policies.record.feature_names, means.tolist(), strict=True))

    @property
    def base(self) -> float:
        product = self.policies.effects.allocation.product
        return product.frequency.base * product.severity.base

    def contributions(self, feature: str) -> tuple[Array, Vector]:
        """The histogram of a feature's contributions to the premium."""
        return self.sums[f"feature {self.policies.position(feature)}"]

    def claims(self, part: str) -> Experience:
        return Experience.of(self.sums[f"claims {part}"][1])

    def baseline(self, part: str, feature: str, base: int | None) -> Baseline:
        return Baseline(self.levels[feature].means(part), base, self.policies.effects.start(part))

    def has(self, part: str, feature: str) -> bool:
        return feature in self.levels and self.policies.uses(part, feature)


def snapshot(policies: Policies, factors: list[Factor], mean_by: str) -> Snapshot:
    effects = policies.effects

    def measure(batch: pa.RecordBatch, parts: Mapping[str, Effect]) -> Iterator[tuple[str, Array, Array]]:
        claims = experience_sums(*(vector(batch, name) for name in OUTCOMES))
        for name, values in (_means(batch, effects, mean_by) | claims).items():
            yield name, np.arange(len(values)), values
        contributions, _, premium = parts["premium"]
        yield "premium", *histogram(np.log(premium.clip(min=1e-300)))
        for j, column in enumerate((contributions / abs(effects.start("premium") or 1)).T):
            yield f"feature {j}", *histogram(column)

    surveys, sums = survey_with(policies, knots_on(policies, factors), measure)
    levels = {
        factor.name: LevelSums(factor, surveys[factor.name]) for factor in factors if factor.name in surveys
    }
    return Snapshot(policies, levels, sums, mean_by)


def _means(batch: pa.RecordBatch, effects: Effects, mean_by: str) -> dict[str, Vector]:
    weights = vector(batch, "exposure") if mean_by == "exposure" else np.ones(len(batch))
    raw = effects.allocation.product.raw(*(matrix(batch, f"{role}_shap") for role in PARTS))
    premium = vector(batch, "frequency") * vector(batch, "severity")
    return {"means": np.array([weights.sum(), weights @ premium, *(weights @ raw)])}
