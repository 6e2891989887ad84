"""The benchmark GLM: the book's own claims, on the same levels as the model's relativities."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from mshap_spark.analyses.relativities.factor_tables import FactorTable
from mshap_spark.arrays import Vector
from mshap_spark.attribution.cells import USABLE_CLAIMS, add_up, experience
from mshap_spark.attribution.policies import Policies
from mshap_spark.config import observed_parts
from mshap_spark.errors import first_line
from mshap_spark.runs.records import PARTS
from mshap_spark.stats.advisory import NoFit
from mshap_spark.stats.glm import FAMILIES, Cells, LevelGlm, fit_levels

MOST_LEVELS = 2_000  # In one GLM: its matrices are levels × levels.


@dataclass
class PartGlm:
    features: list[str]
    too_wide: list[str] = field(default_factory=list)
    policies: int = 0  # Those in the cells fitted.
    is_sample: bool = False
    cells: Cells | None = None
    sizes: list[int] = field(default_factory=list)  # Each feature's levels.
    glm: LevelGlm | None = None
    failure: str | None = None  # Why there is none.


@dataclass(frozen=True)
class Benchmark:
    parts: dict[str, PartGlm]  # Those whose claims are configured.

    def solve(self) -> None:
        """Fit the GLMs, which is work for the driver alone. They only advise, so no fault is raised."""
        for role, part in self.parts.items():
            try:
                part.glm = _fitted(role, part.cells, part.sizes) if part.cells else None
            except NoFit as cause:
                part.failure = str(cause)
            except Exception as error:
                part.failure = f"Its fit failed: {first_line(error).rstrip('.')}."

    def relativities(self, table: FactorTable, roles: Iterable[str]) -> tuple[Vector, Vector]:
        """Give the relativities and the errors of their logs. `roles` are the models with this feature."""
        anchor = table.baseline.levels.weight
        if table.rated.base is not None:
            anchor = np.eye(1, len(anchor), table.rated.base)[0]
        wanted = [role for role in roles if table.part in (role, "premium")]
        logs, variance = np.sum([self._contrast(role, table.feature, anchor) for role in wanted], axis=0)
        if table.part == "premium" and len(self.parts) < len(PARTS):  # Half a premium is no benchmark.
            logs[:] = np.nan
        return np.exp(logs), np.sqrt(variance)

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


def gather(policies: Policies, tables: list[FactorTable], max_cells: int) -> Benchmark:
    """Add up cells for a Poisson GLM if claim counts are configured, and a gamma one if amounts are too."""
    parts = {}
    for role in observed_parts(policies.record.state.settings["portfolio"]):
        own = {table.feature: table for table in tables if table.part == role}
        parts[role] = part = _within_limit(own)
        if part.features:
            rows = experience(policies.part_shap, role, *map(policies.value, part.features))
            coders = [own[name].rated.sums.coder.of for name in part.features]
            part.cells, part.is_sample = add_up(rows, coders, role, max_cells)
            part.sizes = [len(own[name].extracted) for name in part.features]
            part.policies = int(part.cells.policies.sum())
    return Benchmark(parts)


def _within_limit(tables: Mapping[str, FactorTable]) -> PartGlm:
    """Leave out the widest factors until the rest fit."""
    sizes = {name: len(table.extracted) for name, table in tables.items()}
    part = PartGlm(list(tables))
    while sum(sizes[name] for name in part.features) > MOST_LEVELS:
        part.too_wide.append(max(part.features, key=sizes.__getitem__))
        part.features.remove(part.too_wide[-1])
    return part
