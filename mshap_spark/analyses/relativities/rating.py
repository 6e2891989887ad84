"""One book's rating tables, in two passes. The caller makes the second, so coverages can share it."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from mshap_spark.analyses.common.recorded import Layout
from mshap_spark.analyses.common.structure import Rated, structure
from mshap_spark.analyses.relativities import checks
from mshap_spark.analyses.relativities.benchmark import Benchmark, plan_benchmark
from mshap_spark.analyses.relativities.config import RelativitiesConfig
from mshap_spark.analyses.relativities.factor_tables import factor_tables
from mshap_spark.analyses.relativities.fit import table_fit
from mshap_spark.analyses.relativities.rows import base_rate_rows, curve_rows, relativity_rows
from mshap_spark.analyses.relativities.spread import spread_rows
from mshap_spark.analyses.relativities.tables import (
    RELATIVITIES,
    RELATIVITY_CURVES,
    RELATIVITY_SPREAD,
)
from mshap_spark.attribution.policies import Policies
from mshap_spark.checks import Check
from mshap_spark.spark.scan import Measure
from mshap_spark.storage.table import Table


@dataclass(frozen=True)
class Rating:
    rows: dict[Table, pd.DataFrame]
    base_rates: list[dict[str, Any]]
    checks: list[Check]
    layout: dict[str, Layout]


class Rater:
    """The first pass adds up every level. The second, `measures`, measures the fit and feeds the GLMs."""

    def __init__(self, policies: Policies, settings: RelativitiesConfig) -> None:
        self.policies, self.settings = policies, settings
        self.tables = factor_tables(policies, structure(policies, settings), settings)
        self.glms = plan_benchmark(policies, self.tables) if settings.glm else Benchmark({})

    @property
    def measures(self) -> list[Measure[Any]]:
        cells = self.glms.measures(self.policies, self.tables, self.settings.glm_max_cells)
        return [table_fit(self.policies, self.tables), *cells]

    def rating(self, measured: list[Any], others: list[Policies], given: RelativitiesConfig) -> Rating:
        """Make the tables. `given` is the settings before a surrogate's groups were filled in."""
        policies, tables, settings, glms = self.policies, self.tables, self.settings, self.glms
        fitted, *cells = measured
        glms.solve(cells)
        spread = list(spread_rows(policies, tables, others)) if others else []
        pieces = {
            RELATIVITIES: [relativity_rows(policies, table, fitted, glms, settings) for table in tables],
            RELATIVITY_CURVES: list(curve_rows(tables, settings)),
            RELATIVITY_SPREAD: spread,
        }
        return Rating(
            {table: pd.concat(each or [pd.DataFrame()], ignore_index=True) for table, each in pieces.items()},
            base_rate_rows(policies, tables, fitted, settings),
            [
                *checks.of_levels(tables, given),
                *checks.of_benchmark(glms),
                *checks.of_spread(tables, spread, settings),
            ],
            {table.feature: _layout(table.rated) for table in tables},
        )


def _layout(rated: Rated) -> Layout:
    factor = rated.factor
    base = None if rated.base is None else factor.labels[rated.base]
    return Layout(base=base, edges=list(factor.numbers) if factor.kind == "bands" else None)
