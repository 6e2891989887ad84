"""The publish stage: link the run in MLflow, and only then mark it complete."""

from datetime import UTC, datetime

from mshap_spark.checks import Check
from mshap_spark.display.progress import doing
from mshap_spark.errors import MshapError, first_line
from mshap_spark.pipeline.logged_report import start_drawing
from mshap_spark.report.makeup import mean_price
from mshap_spark.runs import lineage
from mshap_spark.runs.coverage_run import coverage_runs
from mshap_spark.runs.experiment import open_experiment
from mshap_spark.runs.lineage import metric_key
from mshap_spark.runs.run import Run
from mshap_spark.runs.stage import Stage
from mshap_spark.storage.coverage_tables import RUN_COVERAGES
from mshap_spark.storage.table import Table
from mshap_spark.storage.tables import RUNS

_MOST_DRIVERS = 20


def publish(run: Run) -> str:
    record = run.record
    _clear_skipped_analyses(run)
    mlflow_id = describe_in_mlflow(run)
    lineage.tag_models(record, run.lake.place)
    run.move_to(run.progress.passed("publish"))
    record.finished_at = datetime.now(UTC)
    if run.config.report.log:
        start_drawing(run)
    with doing("saving the run"):
        run.end("complete")
    try:  # The versions that show this run complete exist only now.
        _log_tables(run, [table for table in run.lake.tables if table is RUNS or record.has_rows(table)])
        lineage.finish_run(mlflow_id)
    except MshapError as error:
        run.note(f"The run is complete, but its MLflow run is still open: {first_line(error)}")
    return f"MLflow run {mlflow_id}"


STAGE = Stage(publish)


def describe_in_mlflow(run: Run) -> str:
    """Log the run's parameters, metrics and tags, and return MLflow's id for it."""
    experiment = open_experiment(run.config.mlflow).experiment_id
    tags = {key: value for stage in run.stages.values() for key, value in stage.tags(run).items()}
    params = {key: value for stage in run.stages.values() for key, value in stage.params(run).items()}
    run.record.mlflow_run_id = lineage.log_run(
        experiment, run.record, run.lake.place, _metrics(run), tags, params
    )
    lineage.log_input(run.record.mlflow_run_id, run.record)
    return run.record.mlflow_run_id


def _clear_skipped_analyses(run: Run) -> None:
    """Remove the stale rows of analyses that are not done, and warn of those that the config asks for.

    This is no error: a job that lists its stages must keep working when a release adds a default one.
    """
    skipped = [table for table in run.lake.tables if table.analysis not in (None, *run.record.state.stages)]
    run.write_rows({table: [] for table in skipped})
    analyses = dict.fromkeys(str(table.analysis) for table in skipped)
    if missed := list(filter(run.config.asks_for, analyses)):
        names = ",".join(missed)
        message = f"This run is published without {names}. To add that, run it with --stages {names}."
        run.gate([Check("skipped_stages", len(missed), 0, message, blocking=False)])


def _log_tables(run: Run, tables: list[Table]) -> None:
    for table, version in zip(tables, run.lake.each(run.lake.version, tables), strict=True):
        lineage.log_table(str(run.record.mlflow_run_id), table.name, run.lake.location(table), version)


def _metrics(run: Run) -> dict[str, float]:
    metrics = run.record.model_dump(include={"n_policies", "mean_premium", "expected_value", "alpha"})
    metrics["warnings"] = sum(not check.passed for check in run.checks)
    prefixes = lineage.coverage_keys(run.record.state.coverages)
    for check in run.checks:
        if check.feature is None and check.threshold is not None:
            metrics[prefixes[check.coverage] + "_".join(filter(None, [check.check, check.part]))] = (
                check.value
            )
    for row in run.results.rows(RUN_COVERAGES):
        metrics |= {prefixes[row["coverage"]] + name: row[name] for name in ("mean_premium", "take_up")}
    if (price := mean_price(run.results)) is not None:
        metrics["mean_price"] = price
    for each in coverage_runs(run):
        for stage in run.stages.values():
            metrics |= {prefixes[each.coverage] + name: value for name, value in stage.metrics(each).items()}
    for row in run.results.drivers[:_MOST_DRIVERS]:
        metrics.setdefault(f"mean_abs_{metric_key(row['feature'])}", row["mean_abs"])
    return metrics
