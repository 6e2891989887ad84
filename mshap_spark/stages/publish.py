"""The publish stage: link the run in MLflow, and only then mark it complete."""

import re

from mlflow.exceptions import MlflowException

from mshap_spark.errors import first_line
from mshap_spark.lake import lineage
from mshap_spark.lake.schemas import RUNS, TABLES, Table
from mshap_spark.stages.context import Run

_MOST_DRIVERS = 20


def publish(run: Run) -> str:
    record, place = run.record, run.lake.place
    run.save_checks()
    experiment = lineage.experiment_id(run.config.mlflow)
    record.mlflow_run_id = mlflow_id = lineage.log_run(experiment, record, place, _metrics(run))
    for table in TABLES:
        if table is not RUNS:
            _log_table(run, table)
    lineage.tag_models(record, place)
    record.state.stages.append("publish")
    run.end("complete")
    try:  # The version of `runs` that shows this run complete exists only now.
        _log_table(run, RUNS)
        lineage.finish_run(mlflow_id)
    except MlflowException as error:
        run.note(f"The run is complete, but its MLflow run is still open: {first_line(error)}")
    return f"MLflow run {mlflow_id}"


def _log_table(run: Run, table: Table) -> None:
    lineage.log_table(
        str(run.record.mlflow_run_id), table.name, run.lake.location(table), run.lake.version(table)
    )


def _metrics(run: Run) -> dict[str, float]:
    metrics = run.record.model_dump(include={"n_policies", "mean_premium", "expected_value", "alpha"})
    metrics["warnings"] = sum(not check.passed for check in run.checks)
    for check in run.checks:
        if check.feature is None:
            metrics["_".join(filter(None, [check.check, check.part]))] = check.value
    for row in run.drivers[:_MOST_DRIVERS]:
        metrics.setdefault(
            "mean_abs_" + re.sub(r"\W", "_", row["feature"], flags=re.ASCII)[:200], row["mean_abs"]
        )
    return metrics
