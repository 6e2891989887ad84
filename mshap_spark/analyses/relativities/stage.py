"""The relativities stage: factor tables, base rates and curves, from part_shap alone."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from mshap_spark.analyses.common.bin_sums import band_sample, band_sample_of, bin_sums
from mshap_spark.analyses.common.level_settings import early_problems, feature_problems
from mshap_spark.analyses.common.recorded import Layout, record_structure, settings_used
from mshap_spark.analyses.common.structure import Rated, choose_bins, structure
from mshap_spark.analyses.common.surrogate_groups import other_surrogate_run, rating_settings
from mshap_spark.analyses.relativities import checks
from mshap_spark.analyses.relativities.benchmark import Benchmark, plan_benchmark
from mshap_spark.analyses.relativities.config import RelativitiesConfig
from mshap_spark.analyses.relativities.factor_tables import factor_tables
from mshap_spark.analyses.relativities.fit import table_fit
from mshap_spark.analyses.relativities.rows import base_rate_rows, curve_rows, relativity_rows
from mshap_spark.analyses.relativities.spread import spread_rows
from mshap_spark.analyses.relativities.tables import (
    BASE_RATES,
    RELATIVITIES,
    RELATIVITY_CURVES,
    RELATIVITY_SPREAD,
)
from mshap_spark.attribution.policies import Policies
from mshap_spark.checks import Check
from mshap_spark.errors import InputError, plural, raise_all
from mshap_spark.parts import PREMIUM
from mshap_spark.portfolio.portfolio import Portfolio
from mshap_spark.runs.records import require_record
from mshap_spark.runs.run import Run
from mshap_spark.runs.stage import Stage
from mshap_spark.spark.scan import Measure
from mshap_spark.storage.table import Table
from mshap_spark.storage.tables import PART_SHAP


@dataclass(frozen=True)
class Rating:
    rows: dict[Table, pd.DataFrame]
    base_rates: list[dict[str, Any]]
    checks: list[Check]
    layout: dict[str, Layout]


def relativities(run: Run) -> str:
    """Compute everything before the first write, so that a bad setting leaves the tables as they were."""
    settings = rating_settings(run)
    given = run.config.section(RelativitiesConfig)
    rating = rate(Policies.of(run), _compared_runs(run), settings, given)
    run.gate([*rating.checks, *checks.of_absorbed(settings, run.results.drivers)])
    run.write_rows({BASE_RATES: rating.base_rates, **rating.rows})
    record_structure(run.record, settings, given, rating.layout)
    n_factors = max(row["n_factors"] for row in rating.base_rates)
    return f"{n_factors} {plural('factor', n_factors)}, {len(rating.rows[RELATIVITIES]):,} relativities"


def rate(
    policies: Policies, others: list[Policies], settings: RelativitiesConfig, given: RelativitiesConfig
) -> Rating:
    """Make the tables. One pass adds up every level, and a second measures the fit and feeds the GLMs.

    `given` is the settings before a surrogate's groups were filled in.
    """
    tables = factor_tables(policies, structure(policies, settings), settings)
    glms = plan_benchmark(policies, tables) if settings.glm else Benchmark({})
    fitted, *cells = policies.scan(
        table_fit(policies, tables), *glms.measures(policies, tables, settings.glm_max_cells)
    )
    glms.solve(cells)
    spread = list(spread_rows(policies, tables, others)) if others else []
    pieces = {
        RELATIVITIES: [relativity_rows(policies, table, fitted, glms, settings) for table in tables],
        RELATIVITY_CURVES: list(curve_rows(tables, settings)),
        RELATIVITY_SPREAD: spread,
    }
    return Rating(
        {
            table: pd.concat(each, ignore_index=True) if each else pd.DataFrame()
            for table, each in pieces.items()
        },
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


def _compared_runs(run: Run) -> list[Policies]:
    """Return the policies of the runs in `compare_runs`. They may be of any book in this output."""
    wanted = [
        run_id for run_id in run.config.section(RelativitiesConfig).compare_runs if run_id != run.run_id
    ]
    try:
        records = [require_record(run.lake, None, run_id, complete=True) for run_id in wanted]
        return [Policies(record, record.read(run.lake, PART_SHAP)) for record in records]
    except InputError as error:
        raise InputError(f"relativities.compare_runs: {error}") from None


def _check_settings(run: Run) -> None:
    _compared_runs(run)
    other_surrogate_run(run)


def _check_portfolio(run: Run) -> None:
    raise_all(early_problems(run.config.section(RelativitiesConfig), run.book.traits, run.book.level_counts))


def _measures_of_input(_: Run, book: Portfolio) -> list[Measure[Any]]:
    """Draw the band sample in the first pass, unless the book is wide.

    The rows are not yet counted in that pass, so every task must return a sample of full size.
    """
    return [band_sample(book.traits)] if len(book.features) <= 100 else []


def _measures_of_parts(run: Run) -> list[Measure[Any]]:
    """Return what an earlier pass over part_shap can already compute for this stage.

    The sums by bin need the band sample first. Unless every link is a log, they also need `combine`.
    """
    settings = run.config.section(RelativitiesConfig)
    policies = Policies.of(run)
    if not run.scans.has(sample := band_sample_of(policies)):
        return [sample]
    is_settled = policies.effects.is_log(PREMIUM) or run.progress.is_done("combine")
    if not is_settled or settings.surrogate_groups or any(feature_problems(settings, policies.traits)):
        return []
    knots = choose_bins(policies, settings).knots
    return [bin_sums(policies, knots)] if knots else []


def _metrics(run: Run) -> dict[str, float]:
    names = "base_rate", "r2", "agreed_base_rate", "agreed_r2"
    rows = run.results.rows(BASE_RATES)
    return {f"{row['part']}_{name}": row[name] for row in rows for name in names if row[name] is not None}


STAGE = Stage(
    relativities,
    check_settings=_check_settings,
    check_portfolio=_check_portfolio,
    measures_of_input=_measures_of_input,
    measures_of_parts=_measures_of_parts,
    metrics=_metrics,
    runs_used=lambda record: settings_used(record).compare_runs,
)
