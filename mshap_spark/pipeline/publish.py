"""The publish stage: link the run in MLflow, and only then mark it complete."""

import re

from mshap_spark.analyses.drift.stage import alerts_first
from mshap_spark.analyses.fairness.tables import FAIR_CALIBRATION
from mshap_spark.analyses.surrogate.tables import SURROGATE_MEASURES
from mshap_spark.analyses.xper.tables import XPER
from mshap_spark.checks import Check
from mshap_spark.errors import MshapError, first_line
from mshap_spark.runs import lineage
from mshap_spark.runs.run import Run
from mshap_spark.storage.all_tables import TABLES
from mshap_spark.storage.table import Table
from mshap_spark.storage.tables import RUNS

_MOST_DRIVERS = 20


def publish(run: Run) -> str:
    record = run.record
    _without_skipped_analyses(run)
    mlflow_id = describe_in_mlflow(run)
    lineage.tag_models(record, run.lake.place)
    run.move_to(run.progress.passed("publish"))
    run.end("complete")
    try:  # The versions that show this run complete exist only now.
        _log_tables(run, [table for table in TABLES if table is RUNS or table.name in record.state.tables])
        lineage.finish_run(mlflow_id)
    except MshapError as error:
        run.note(f"The run is complete, but its MLflow run is still open: {first_line(error)}")
    return f"MLflow run {mlflow_id}"


def describe_in_mlflow(run: Run) -> str:
    experiment, tags = (
        lineage.experiment_id(run.config.mlflow),
        {"mshap_drift_alerts": "\n".join(alerts_first(run.drift))},
    )
    run.record.mlflow_run_id = lineage.log_run(experiment, run.record, run.lake.place, _metrics(run), tags)
    return run.record.mlflow_run_id


def _without_skipped_analyses(run: Run) -> None:
    """A job that lists its stages outlives a new default one. No stale rows may stand in for that one."""
    skipped = [table for table in TABLES if table.analysis not in (None, *run.record.state.stages)]
    run.write_rows({table: [] for table in skipped})
    if names := ",".join(
        filter(run.config.asks_for, dict.fromkeys(str(table.analysis) for table in skipped))
    ):
        message = f"This run is published without {names}. To add that, run it with --stages {names}."
        run.gate([Check("skipped_stages", names.count(",") + 1, 0, message, blocking=False)])


def _log_tables(run: Run, tables: list[Table]) -> None:
    for table, version in zip(tables, run.lake.each(run.lake.version, tables), strict=True):
        lineage.log_table(str(run.record.mlflow_run_id), table.name, run.lake.location(table), version)


def _metrics(run: Run) -> dict[str, float]:
    metrics = run.record.model_dump(include={"n_policies", "mean_premium", "expected_value", "alpha"})
    metrics["warnings"] = sum(not check.passed for check in run.checks)
    for check in run.checks:
        if check.feature is None and check.threshold is not None:
            metrics["_".join(filter(None, [check.check, check.part]))] = check.value
    for row in run.base_rates:
        names = "base_rate", "r2", "agreed_base_rate", "agreed_r2"
        metrics |= {f"{row['part']}_{name}": row[name] for name in names if row[name] is not None}
    for row in run.drift:
        if row["metric"] == "premium_change":
            metrics[f"premium_change_{row['against']}"] = row["value"]
    metrics |= {f"relative_error_{row['alpha_rule']}": row["relative_error"] for row in run.fidelity}
    for row in run.rows(FAIR_CALIBRATION):
        metrics |= {f"fair_{name}": row[name] for name in ("c", "c_frequency", "c_severity")}
    for row in run.rows(SURROGATE_MEASURES):
        for name in ("deviance_loss", "r2") * (row["model"] == "surrogate"):
            metrics |= {} if row[name] is None else {f"surrogate_{row['part']}_{name}": row[name]}
    for row in (row for row in run.rows(XPER) if row["feature"] is None):
        name = _key(f"xper_{row['part']}_{row['metric']}")
        metrics |= {name: row["metric_value"], f"{name}_benchmark": row["value"]}
    for row in run.drivers[:_MOST_DRIVERS]:
        metrics.setdefault(f"mean_abs_{_key(row['feature'])}", row["mean_abs"])
    return metrics


def _key(text: str) -> str:
    return re.sub(r"\W", "_", text, flags=re.ASCII)[:200]
