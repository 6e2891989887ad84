"""One book's rating tables. The caller makes the passes after the first, so that coverages can share them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import functions as F

from mshap_spark.analyses.common.recorded import Layout
from mshap_spark.analyses.common.structure import Rated, structure
from mshap_spark.analyses.relativities import checks, fit_rows
from mshap_spark.analyses.relativities import tables as t
from mshap_spark.analyses.relativities.benchmark import Benchmark, plan_benchmark
from mshap_spark.analyses.relativities.config import RelativitiesConfig
from mshap_spark.analyses.relativities.factor_tables import factor_tables
from mshap_spark.analyses.relativities.fit import deviations, table_fit
from mshap_spark.analyses.relativities.pairs import pair_tables
from mshap_spark.analyses.relativities.refit import Passes, refit, require_few_levels
from mshap_spark.analyses.relativities.rows import base_rate_rows, curve_rows, relativity_rows, stacked
from mshap_spark.analyses.relativities.spread import spread_rows
from mshap_spark.analyses.relativities.suggestions import Sample, suggestions
from mshap_spark.analyses.relativities.terms import Placer, part_tables
from mshap_spark.attribution.policies import Policies
from mshap_spark.checks import Check
from mshap_spark.parts import PREMIUM
from mshap_spark.spark.batches import as_batch, vector
from mshap_spark.spark.sampling import sample
from mshap_spark.spark.scan import Measure
from mshap_spark.stats.binning import as_typed
from mshap_spark.storage.table import Table

SAMPLE_ROWS = 20_000  # For the suggestions.
_SAMPLE_CELLS = 1_000_000


@dataclass(frozen=True)
class Rating:
    rows: dict[Table, pd.DataFrame]
    base_rates: list[dict[str, Any]]
    checks: list[Check]
    layout: dict[str, Layout]


class Rater:
    """The first pass adds up every level. `refit` may ask for more. `measures` are for the last."""

    def __init__(self, policies: Policies, settings: RelativitiesConfig) -> None:
        self.policies, self.settings = policies, settings
        self.tables = factor_tables(policies, structure(policies, settings))
        pairs = list(pair_tables(self.tables, settings.interactions))
        self.parts = part_tables(policies.record.rated_parts, self.tables, pairs)
        require_few_levels(self.parts, settings)
        self.glms = plan_benchmark(policies, self.tables) if settings.glm else Benchmark({})

    def refit(self) -> Passes:
        return refit(self.policies, self.parts, self.settings)

    @property
    def measures(self) -> list[Measure[Any]]:
        cells = self.glms.measures(self.policies, self.tables, self.settings.glm_max_cells)
        fits = table_fit(self.policies, self.parts), deviations(self.policies, self.tables)
        return [*fits, self._suggestions(), *cells]

    def rating(self, measured: list[Any], others: list[Policies], given: RelativitiesConfig) -> Rating:
        """Make the tables. `given` is the settings before a surrogate's groups were filled in."""
        policies, tables, settings, glms = self.policies, self.tables, self.settings, self.glms
        fits, spreads, suggested, *cells = measured
        glms.solve(cells)
        spread = list(spread_rows(policies, tables, others)) if others else []
        pieces = {
            t.RELATIVITIES: [
                relativity_rows(policies, each, spreads[each.part, each.feature], glms, settings)
                for each in tables
            ],
            t.RELATIVITY_CURVES: list(curve_rows(tables, settings)),
            t.RELATIVITY_SPREAD: spread,
            t.TABLE_SUGGESTIONS: suggested,
        }
        rows = {table: stacked(each) for table, each in pieces.items()}
        rows |= fit_rows.of_fit(self.parts, fits)
        return Rating(
            rows,
            base_rate_rows(policies, tables, fits, settings),
            [
                *checks.of_levels(tables, given),
                *checks.of_balance(tables, rows[t.TABLE_FIT], settings),
                *checks.of_monotone(self.parts[-1], settings),
                *checks.of_benchmark(glms),
                *checks.of_spread(tables, spread, settings),
            ],
            {table.feature: layout_of(table.rated) for table in tables},
        )

    def _suggestions(self) -> Measure[list[pd.DataFrame]]:
        policies, table = self.policies, self.parts[-1]
        placer = Placer.of(policies, [table])
        banded = [each.feature for each in table.factors if each.rated.factor.kind == "bands"]

        def result(rows: pa.Table) -> list[pd.DataFrame]:
            [(_, placed)] = placer(batch := as_batch(rows))
            used = placed.prices > 0
            codes = {
                term: placed.levels[used, k].astype(np.intp) - place.start
                for k, (term, place) in enumerate(table.places.items())
            }
            numbers = {
                name: as_typed(vector(batch, policies.key(name))[used], policies.traits[name].is_float32)
                for name in banded
            }
            drawn = Sample(np.log(placed.prices[used]), placed.weights[used], codes, numbers)
            found = pd.DataFrame(suggestions(drawn)).assign(part=PREMIUM)
            return (
                [found.reindex(columns=t.TABLE_SUGGESTIONS.columns[1:-1]).astype(object)]
                if len(found)
                else []
            )

        size = min(SAMPLE_ROWS, _SAMPLE_CELLS // max(len(table.factors), 1))
        rank = F.xxhash64("policy_id", "exposure", F.lit("suggestions"))
        return sample(placer.columns(policies), rank, size).then(result)


def layout_of(rated: Rated) -> Layout:
    factor = rated.factor
    base = None if rated.base is None else factor.labels[rated.base]
    edges = list(factor.numbers) if factor.kind == "bands" else None
    return Layout(base=base, edges=edges, members=list(factor.members.items()))
