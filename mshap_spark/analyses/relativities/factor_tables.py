"""Each part's factor tables: the relativities extracted from the model, and those agreed after overrides."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mshap_spark.analyses.common.structure import Rated
from mshap_spark.analyses.relativities.config import RelativitiesConfig
from mshap_spark.arrays import Array, Vector
from mshap_spark.attribution.policies import Policies
from mshap_spark.parts import PARTS, PREMIUM, is_per_claim
from mshap_spark.stats.level_means import Baseline


@dataclass(frozen=True)
class FactorTable:
    """One factor of one part. Arrays follow the factor's labels, with NaN at a level with no policies."""

    part: str
    rated: Rated
    baseline: Baseline
    extracted: Vector
    agreed: Vector
    reasons: dict[int, str]  # Each override's reason, by the level's position.

    @property
    def feature(self) -> str:
        return self.rated.factor.name

    @property
    def shown(self) -> Array:
        """Which levels get a row: those with policies, and those added for the engine."""
        return self.has_policies | ~np.isnan(self.agreed)

    @property
    def has_policies(self) -> Array:
        return self.rated.sums.total("policies") > 0

    @property
    def is_overridden(self) -> bool:
        """Whether an override changes any policy's price."""
        return bool(self.has_policies[list(self.reasons)].any())

    @property
    def weighs_by_claims(self) -> bool:
        return is_per_claim(self.part) and bool(self.rated.sums.total("claims").any())

    @property
    def observations(self) -> Vector:
        return self.rated.sums.observations(self.part)


def factor_tables(policies: Policies, factors: Mapping[str, Rated]) -> list[FactorTable]:
    """Return a table of mean contributions for each part, and each factor that the part's model uses."""
    tables, effects = [], policies.effects
    for part in policies.record.rated_parts:
        for name, rated in factors.items():
            if policies.uses(part, name):
                baseline = Baseline(rated.sums.means(part), rated.base, effects.start(part))
                extracted = baseline.relativity(baseline.levels.mean)
                tables.append(FactorTable(part, rated, baseline, extracted, extracted.copy(), {}))
    return tables


def apply_overrides(tables: Sequence[FactorTable], settings: RelativitiesConfig) -> None:
    """Set the agreed relativities from the extracted ones, in place. The premium's tables come last."""
    for table in tables:
        table.agreed[:] = table.extracted
        if table.part == PREMIUM:
            _inherit(table, [each for each in tables if each.feature == table.feature and each.part in PARTS])
        _override(table, settings)


def _inherit(premium: FactorTable, parts: list[FactorTable]) -> None:
    """Move the premium's agreed relativities in proportion to its parts' overrides."""
    for code in {code for table in parts for code in table.reasons}:
        changed = [table for table in parts if code in table.reasons]
        if np.isnan(premium.extracted[code]):  # A new level has a premium once every part has it.
            premium.agreed[code] = np.prod([table.agreed[code] for table in parts])
        else:
            moves = [t.agreed[code] / t.extracted[code] if t.extracted[code] > 0 else np.nan for t in changed]
            premium.agreed[code] *= np.prod(moves)
        premium.reasons[code] = "; ".join(f"{table.part}: {table.reasons[code]}" for table in changed)


def _override(table: FactorTable, settings: RelativitiesConfig) -> None:
    for override in settings.overrides:
        if (override.part, override.feature) == (table.part, table.feature):
            code = table.rated.factor.find(override.level)
            table.agreed[code], table.reasons[code] = override.relativity, override.reason
