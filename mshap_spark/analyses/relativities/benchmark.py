"""The benchmark GLM: fitted to the book's own claims, on the same levels as the model's relativities."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mshap_spark.analyses.common.cells import USABLE_CLAIMS, claim_cells
from mshap_spark.analyses.relativities.factor_tables import FactorTable
from mshap_spark.arrays import Vector
from mshap_spark.attribution.policies import Policies
from mshap_spark.display.progress import doing
from mshap_spark.errors import first_line
from mshap_spark.parts import PREMIUM, observed_parts
from mshap_spark.spark.scan import Measure
from mshap_spark.stats.advisory import NoFit
from mshap_spark.stats.glm import FAMILIES, Cells, LevelGlm, fit_levels

MOST_LEVELS = 2_000  # In one GLM: its matrices are levels × levels.


@dataclass
class PartGlm:
    features: list[str]
    too_wide: list[str] = field(default_factory=list)
    policies: int = 0  # How many it was fitted to.
    is_sample: bool = False
    sizes: list[int] = field(default_factory=list)  # Each feature's number of levels.
    glm: LevelGlm | None = None
    failure: str | None = None  # Why `glm` is None.


@dataclass(frozen=True)
class Benchmark:
    parts: dict[str, PartGlm]  # The parts whose claims are configured.
    has_every_part: bool = False  # The premium's relativities need them all.

    def measures(
        self, policies: Policies, tables: list[FactorTable], max_cells: int
    ) -> Iterator[Measure[tuple[Cells, bool]]]:
        """Yield a measure for each GLM, which adds up the cells that it is fitted to."""
        coders = {table.feature: table.rated.sums.coder.of for table in tables}
        for role, part in self._with_features.items():
            yield claim_cells(
                role, policies.values(part.features), [coders[name] for name in part.features], max_cells
            )

    def solve(self, found: Sequence[tuple[Cells, bool]]) -> None:
        """Fit the GLMs to the results of `measures`. They only advise, so a failure is noted, not raised."""
        for (role, part), (cells, is_sample) in zip(self._with_features.items(), found, strict=True):
            part.policies, part.is_sample = int(cells.policies.sum()), is_sample
            try:
                with doing(f"fitting the {role}'s GLM"):
                    part.glm = _fitted(role, cells, part.sizes)
            except NoFit as cause:
                part.failure = str(cause)
            except Exception as error:
                part.failure = f"Its fit failed: {first_line(error).rstrip('.')}."

    def relativities(self, table: FactorTable, roles: Iterable[str]) -> tuple[Vector, Vector]:
        """Return the GLM's relativities for a table, and the standard errors of their logs.

        `roles` are the parts whose models use the table's feature.
        """
        anchor = table.baseline.levels.weight
        if not self.parts:
            return np.full(len(anchor), np.nan), np.full(len(anchor), np.nan)
        if table.rated.base is not None:
            anchor = np.eye(1, len(anchor), table.rated.base)[0]
        wanted = [role for role in roles if table.part in (PREMIUM, role)]
        logs, variance = np.sum([self._contrast(role, table.feature, anchor) for role in wanted], axis=0)
        if table.part == PREMIUM and not self.has_every_part:
            logs[:] = np.nan
        return np.exp(logs), np.sqrt(variance)

    @property
    def _with_features(self) -> dict[str, PartGlm]:
        return {role: part for role, part in self.parts.items() if part.features}

    def _contrast(self, role: str, feature: str, anchor: Vector) -> tuple[Vector, Vector]:
        part = self.parts.get(role)
        if part is None or part.glm is None or feature not in part.features:
            return np.full(len(anchor), np.nan), np.full(len(anchor), np.nan)
        return part.glm.contrast(part.features.index(feature), anchor)


def _fitted(role: str, cells: Cells, sizes: list[int]) -> LevelGlm:
    if not cells.totals.any():
        raise NoFit(f"There are no claims {USABLE_CLAIMS[role]}.")
    if (glm := fit_levels(cells, sizes, FAMILIES[role])) is None:
        raise NoFit("Its fit does not converge. Merge the levels that have few claims, or cap outlying ones.")
    return glm


def plan_benchmark(policies: Policies, tables: list[FactorTable]) -> Benchmark:
    """Plan a GLM for each part whose claims are configured: Poisson, gamma or Tweedie."""
    parts = policies.record.parts
    observed = observed_parts(parts, policies.record.state.settings["portfolio"])
    by_part = {part: {each.feature: each for each in tables if each.part == part} for part in observed}
    return Benchmark({part: _within_limit(own) for part, own in by_part.items()}, len(observed) == len(parts))


def _within_limit(tables: Mapping[str, FactorTable]) -> PartGlm:
    """Drop the factors with the most levels until the rest fit within MOST_LEVELS."""
    sizes = {name: len(table.extracted) for name, table in tables.items()}
    part = PartGlm(list(tables))
    while sum(sizes[name] for name in part.features) > MOST_LEVELS:
        part.too_wide.append(max(part.features, key=sizes.__getitem__))
        part.features.remove(part.too_wide[-1])
    part.sizes = [sizes[name] for name in part.features]
    return part
