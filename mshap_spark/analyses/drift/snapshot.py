"""All that drift needs to know of one run, measured in one pass on the current run's levels."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from mshap_spark.analyses.common.level_sums import LevelSums
from mshap_spark.analyses.drift.statistics import histogram
from mshap_spark.arrays import Array, Vector
from mshap_spark.attribution.effects import weights_in
from mshap_spark.attribution.policies import Policies
from mshap_spark.parts import PREMIUM
from mshap_spark.spark.batches import vector
from mshap_spark.spark.measures import SparseTotals, sparse_totals
from mshap_spark.spark.scan import Measure
from mshap_spark.stats.experience import CLAIMS, Experience, experience_sums
from mshap_spark.stats.level_means import Baseline


@dataclass(frozen=True)
class Snapshot:
    policies: Policies
    levels: dict[str, LevelSums]
    sums: Mapping[str, tuple[Array, Vector]]
    mean_by: str

    @property
    def weight(self) -> float:
        return float(self.sums["means"][1][0])

    @property
    def mean_premium(self) -> float:
        weight, premium = self.sums["means"][1][:2]
        return float(premium / weight) if weight else np.nan

    @property
    def mean_contributions(self) -> dict[str, float]:
        """Each feature's mean contribution, before α is shared. With `base`, they sum to the mean premium."""
        weight, _, *raw = self.sums["means"][1]
        means = np.array(raw) / (weight or np.nan)
        return dict(zip(self.policies.record.feature_names, means.tolist(), strict=True))

    @property
    def base(self) -> float:
        return self.policies.effects.base

    def contributions(self, feature: str) -> tuple[Array, Vector]:
        """The histogram of a feature's contributions to the premium."""
        return self.sums[f"feature {self.policies.position(feature)}"]

    def claims(self, part: str) -> Experience:
        return Experience.of(self.sums[f"claims {part}"][1])

    def baseline(self, part: str, feature: str, base: int | None) -> Baseline:
        return Baseline(self.levels[feature].means(part), base, self.policies.effects.start(part))

    def has(self, part: str, feature: str) -> bool:
        return feature in self.levels and self.policies.uses(part, feature)


def distributions(policies: Policies, mean_by: str) -> Measure[SparseTotals]:
    """Measure the book's means and claims, and histograms of the premium and of each feature's effect."""
    effects = policies.effects

    def of_batch(batch: pa.RecordBatch) -> Iterator[tuple[str, Array, Array]]:
        contributions, _, premium = effects.of(batch)[PREMIUM]
        weights = weights_in(batch, mean_by)
        raw = effects.raw(batch)
        sums = experience_sums({name: vector(batch, name) for name in CLAIMS} | effects.prices(batch))
        sums["means"] = np.array([weights.sum(), weights @ premium, *(weights @ raw)])
        yield from ((name, np.arange(len(values)), values) for name, values in sums.items())
        yield PREMIUM, *histogram(np.log(premium.clip(min=1e-300)))
        for j, column in enumerate((contributions / abs(effects.start(PREMIUM) or 1)).T):
            yield f"feature {j}", *histogram(column)

    return sparse_totals(of_batch, policies.shap_columns).with_key("distributions", mean_by)
