"""Run the planned stages, and record a failure."""

import shlex
from contextlib import suppress

from mshap_spark.display.progress import progress
from mshap_spark.display.terminal import note
from mshap_spark.errors import GateError, InputError, MshapError, first_line
from mshap_spark.pipeline.plan import configured_stages, graph_of
from mshap_spark.pipeline.publish import describe_in_mlflow
from mshap_spark.runs import lineage
from mshap_spark.runs.records import draft_id
from mshap_spark.runs.run import Run
from mshap_spark.runs.states import Progress
from mshap_spark.storage.damage import naming_damage

# The record is saved after these. Saving costs two commits, so a kill may lose the later, cheaper stages.
_CHECKPOINTS = "start", "parts"


def execute(current: Run, names: list[str], so_far: Progress) -> None:
    """Run these stages in order, from the progress so far. A run that ends complete also gets its report."""
    current.planned = names
    note(f"Run {current.run_id} of {current.config.name}")
    graph = graph_of(current.config)
    try:
        for name in names:
            current.begin(name, so_far.begun(name, graph))
            with progress(name) as say, naming_damage(current.lake.tables):
                say(current.stages[name].run(current))
            so_far = current.progress.passed(name)
            current.move_to(so_far)
            if name in _CHECKPOINTS and name != names[-1]:
                current.end("running")
    except Exception as error:
        _record_failure(current, error)
        raise
    if current.record.status != "complete":
        current.end("running")
    elif current.config.report.log:
        _log_report(current)


def _log_report(current: Run) -> None:
    """Log the report in MLflow. An error is only noted, or a scheduler would fail a complete run."""
    try:
        with progress("report") as say:
            from mshap_spark.report.page import Report

            page = Report(current.results.read_all()).html()
            lineage.log_report(str(current.record.mlflow_run_id), page)
            say("report.html, in the MLflow run")
    except Exception as error:
        note(f"The run is complete, but MLflow lacks its report: {first_line(error)}")
        note("To write it to a file, use `mshap-spark report`.")


def _record_failure(current: Run, error: Exception) -> None:
    """Mark the run as failed, unless bad input was refused before anything was written.

    A complete run stays complete: only its draft fails.
    """
    is_refusal = isinstance(error, InputError) and not (current.has_logged or current.writer.has_written)
    if is_refusal or not current.has_record or current.record.status == "complete":
        return
    if isinstance(error, GateError):
        current.move_to(current.progress.failed([current.stage]))
        # The record first, so that a kill cannot leave the failure only in the log.
        with suppress(Exception):
            current.writer.save()
        if current.stages[current.stage].logs_failure and not current.writer.published:
            with suppress(Exception):
                lineage.finish_run(describe_in_mlflow(current), "FAILED")
    with suppress(Exception):  # The first error is the one to report; the run then stays `running`.
        current.end("failed", str(error) if isinstance(error, MshapError) else first_line(error))
        _say_what_is_left(current)


def _say_what_is_left(current: Run) -> None:
    run_id, done = current.run_id, current.record.state.stages
    if current.writer.published:
        note(f"The run {run_id} is unchanged. This attempt's rows are under {draft_id(run_id)}.")
    else:
        note(f"The run {run_id} is recorded as failed. Earlier runs are unchanged.")
    if "parts" in done:
        rest = ",".join(name for name in configured_stages(current.config) if name not in done)
        note(f"To go on without repeating TreeSHAP, use --run-id {shlex.quote(run_id)} --stages {rest}")
