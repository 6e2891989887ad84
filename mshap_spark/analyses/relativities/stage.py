"""The relativities stage: factor tables, base rates and curves, from part_shap alone."""

from typing import Any

from mshap_spark.analyses.common.bin_sums import band_sample, band_sample_of
from mshap_spark.analyses.common.level_settings import early_problems
from mshap_spark.analyses.common.recorded import record_structure, settings_used
from mshap_spark.analyses.common.structure import measures_ahead, share_passes
from mshap_spark.analyses.common.surrogate_groups import other_surrogate_run, rating_settings
from mshap_spark.analyses.relativities import checks
from mshap_spark.analyses.relativities.config import RelativitiesConfig
from mshap_spark.analyses.relativities.rating import Rater
from mshap_spark.analyses.relativities.refit import in_step
from mshap_spark.analyses.relativities.tables import (
    BASE_RATES,
    RELATIVITIES,
)
from mshap_spark.attribution.policies import Policies, scan_together
from mshap_spark.errors import InputError, plural, raise_all
from mshap_spark.parts import PREMIUM
from mshap_spark.portfolio.portfolio import Portfolio
from mshap_spark.runs.coverage_record import counterpart
from mshap_spark.runs.coverage_run import coverage_runs, each_coverage, runs_before_record
from mshap_spark.runs.history import require_record
from mshap_spark.runs.run import Run
from mshap_spark.runs.stage import Stage
from mshap_spark.spark.scan import Measure
from mshap_spark.storage.tables import PART_SHAP


def relativities(run: Run) -> str:
    """Rate every coverage in the same passes. A bad setting shows before the first write."""
    with each_coverage(run) as runs:
        wanted = [(Policies.of(each), rating_settings(each)) for each in runs]
        share_passes(wanted)
        raters = [_rater(each, *pair) for each, pair in zip(runs, wanted, strict=True)]
        in_step([(each.policies, each.refit()) for each in raters])
        measured = scan_together([(each.policies, each.measures) for each in raters])
        n_rows = sum(map(_write, runs, raters, measured))
    n_factors = len({table.feature for each in raters for table in each.tables})
    return f"{n_factors} {plural('factor', n_factors)}, {n_rows:,} relativities"


def _rater(run: Run, policies: Policies, settings: RelativitiesConfig) -> Rater:
    with run.naming_errors():
        return Rater(policies, settings)


def _write(run: Run, rater: Rater, measured: list[Any]) -> int:
    """Write one coverage's tables, or the total's. Return the number of its relativities."""
    given = run.config.section(RelativitiesConfig)
    rating = rater.rating(measured, _compared_runs(run), given)
    run.gate([*rating.checks, *checks.of_absorbed(rater.settings, run.results.drivers)])
    run.write_rows({BASE_RATES: rating.base_rates, **rating.rows})
    record_structure(run.record, rater.settings, given, rating.layout)
    return len(rating.rows[RELATIVITIES])


def _compared_runs(run: Run) -> list[Policies]:
    """Return the policies of the runs in `compare_runs`. They may be of any book in this output."""
    wanted = [
        run_id for run_id in run.config.section(RelativitiesConfig).compare_runs if run_id != run.run_id
    ]
    try:
        records = [require_record(run.lake, None, run_id, complete=True) for run_id in wanted]
        own = filter(None, (counterpart(record, run.coverage) for record in records))
        return [Policies(record, record.read(run.lake, PART_SHAP)) for record in own]
    except InputError as error:
        raise InputError(f"relativities.compare_runs: {error}") from None


def _check_settings(run: Run) -> None:
    _compared_runs(run)
    other_surrogate_run(run)


def _check_portfolio(run: Run) -> None:
    for each in reversed(runs_before_record(run, has_book=True)):  # The total first: it has every feature.
        with each.naming_errors():
            settings, book = each.config.section(RelativitiesConfig), each.book
            raise_all(early_problems(settings, book.traits, book.level_counts))


def _measures_of_input(_: Run, book: Portfolio) -> list[Measure[Any]]:
    """Draw the band sample in the first pass, unless the book is wide.

    The rows are not yet counted in that pass, so every task must return a sample of full size.
    """
    return [band_sample(book.traits)] if len(book.features) <= 100 else []


def _measures_of_parts(run: Run) -> list[Measure[Any]]:
    """Return what an earlier pass over part_shap can already compute for this stage.

    The sums by bin need the band sample first. Unless every link is a log, they also need `combine`.
    """
    measures = []
    for each in coverage_runs(run):
        settings, policies = each.config.section(RelativitiesConfig), Policies.of(each)
        is_settled = policies.whole.effects.is_log(PREMIUM) or run.progress.is_done("combine")
        if not run.scans.has(band_sample_of(policies)) or (is_settled and not settings.surrogate_groups):
            measures += measures_ahead(policies, settings)
    return measures


def _metrics(run: Run) -> dict[str, float]:
    names = "base_rate", "r2", "agreed_base_rate", "agreed_r2", "within_5", "within_10", "dearest_bias"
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
