"""Running the stages, and what a failure leaves behind."""

import shlex
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from typing import Any

from pyspark.sql import SparkSession

from mshap_spark.config import ConfigSource, load_config
from mshap_spark.config.days import read_day
from mshap_spark.display.terminal import note, progress, show
from mshap_spark.errors import GateError, InputError, MshapError, first_line
from mshap_spark.models.sources import mlflow_at
from mshap_spark.pipeline.plan import STAGES, configured_stages, graph_of, named_stages, plan, resumed
from mshap_spark.pipeline.publish import describe_in_mlflow
from mshap_spark.report.summary import print_summary
from mshap_spark.runs import lineage
from mshap_spark.runs.records import Record, check_run_id, draft_id, find_record, require_record
from mshap_spark.runs.run import Run
from mshap_spark.runs.states import Progress
from mshap_spark.runs.writer import RunWriter, promote_draft
from mshap_spark.storage.damage import naming_damage
from mshap_spark.storage.lake import Lake, open_lake
from mshap_spark.storage.migration import migrate_if_older

_CHECKPOINTS = "start", "parts"  # Saving costs two commits, so a kill may lose the later, cheaper stages.


@dataclass(frozen=True)
class RunResult:
    """Where a run stands. The rest is in its row of `runs`."""

    run_id: str
    status: str
    n_policies: int
    expected_value: float | None
    mlflow_run_id: str | None


@naming_damage()
def run(
    config: ConfigSource,
    spark: SparkSession | None = None,
    run_id: str | None = None,
    *,
    stages: Sequence[str] | None = None,
    as_of: date | str | None = None,
    variables: Mapping[str, Any] | None = None,
    skip_complete: bool = False,
) -> RunResult:
    """Run the configured stages, or the named ones, as the `run` command does.

    Raises InputError for a bad config or input, and GateError when a blocking check fails.
    """
    day = None if as_of is None else read_day(as_of)
    settings = load_config(config, variables, day)
    wanted = named_stages(stages, settings)
    run_id = None if run_id is None else str(run_id)
    if skip_complete and run_id is None:
        raise InputError("--skip-complete needs --run-id, to say which run may be complete already.")
    lake = open_lake(settings, spark)
    saved = _saved(lake, settings.name, run_id, starts="start" in wanted)
    if skip_complete and run_id in lake.damaged:  # It may be complete, and then must not be written over.
        raise lake.damaged[run_id]
    if saved and saved.state.held:  # A repeat was killed just after it was published.
        migrate_if_older(lake)
        promote_draft(lake, saved)
    if saved and saved.status == "complete" and skip_complete:
        show(f"Run {saved.run_id} of {saved.name} is already complete, and is left as it is.")
        return _result(saved)
    earlier, so_far = resumed(saved, wanted[0], graph_of(settings), note)
    if earlier and day is None and earlier.as_of != settings.as_of:  # A run keeps its day.
        settings = load_config(config, variables, earlier.as_of)
    current = Run(settings, RunWriter(lake, saved.run_id if saved else run_id, saved, earlier), note)
    names = plan(current, wanted, so_far)
    if "start" not in wanted:
        current.require_same_settings()
        migrate_if_older(lake)
    with mlflow_at(lineage.stores(settings)):
        _execute(current, names, so_far)
        if current.record.status == "complete" and settings.report.log:
            _log_report(current)
    print_summary(current)
    return _result(current.record)


def _result(record: Record) -> RunResult:
    return RunResult(**record.model_dump(include=set(RunResult.__dataclass_fields__)))


def _saved(lake: Lake, name: str, run_id: str | None, starts: bool) -> Record | None:
    """Find what this run has already recorded. Later stages with no id go on with the book's newest run."""
    if run_id is not None:
        check_run_id(run_id)
    if not starts:
        return require_record(lake, name, run_id, complete=False)
    record = None if run_id is None else find_record(lake, run_id)
    if record and record.name != name:
        raise InputError(f"The run id {run_id!r} is taken by the book {record.name!r}. Use another.")
    return record


def _execute(current: Run, names: list[str], so_far: Progress) -> None:
    note(f"Run {current.run_id} of {current.config.name}")
    graph = graph_of(current.config)
    try:
        for name in names:
            current.begin(name, so_far.begun(name, graph))
            with progress(name) as say, naming_damage():
                say(STAGES[name].run(current))
            current.move_to(so_far := current.progress.passed(name))
            if name in _CHECKPOINTS and name != names[-1]:
                current.end("running")
    except Exception as error:
        _record_failure(current, error)
        raise
    if current.record.status != "complete":
        current.end("running")


def _log_report(current: Run) -> None:
    """The run is complete by now, and no fault here may make a scheduler think otherwise."""
    try:
        with progress("report") as say:
            from mshap_spark.report.page import Report
            from mshap_spark.runs.results import Results

            page = Report(Results(current.lake, current.record, current.config.report.currency)).html()
            lineage.log_report(str(current.record.mlflow_run_id), page)
            say("report.html, in the MLflow run")
    except Exception as error:
        note(f"The run is complete, but MLflow lacks its report: {first_line(error)}")
        note("To write it to a file, use `mshap-spark report`.")


def _record_failure(current: Run, error: Exception) -> None:
    """Bad settings leave no trace if nothing was written. A complete run stays so: only its draft fails."""
    is_refusal = isinstance(error, InputError) and not (current.has_logged or current.writer.has_written)
    if is_refusal or not current.has_record or current.record.status == "complete":
        return
    if isinstance(error, GateError):
        current.move_to(current.progress.failed([current.stage]))
        with suppress(Exception):  # First of all, so that no kill leaves the gate's failure in the log alone.
            current.writer.save()
        if current.stage == "drift" and not current.writer.published:
            with suppress(Exception):
                lineage.finish_run(describe_in_mlflow(current), "FAILED")
    with suppress(Exception):  # The first error is the one to report; the run then stays `running`.
        current.end("failed", str(error) if isinstance(error, MshapError) else first_line(error))
        _say_what_is_left(current)


def _say_what_is_left(current: Run) -> None:
    run_id, state, is_repeat = current.run_id, current.record.state, current.writer.published is not None
    if is_repeat:
        note(f"The run {run_id} stands as it was. This attempt's rows are under {draft_id(run_id)}.")
    else:
        note(f"The run {run_id} is recorded as failed. Earlier runs are unchanged.")
    if "parts" in state.stages:
        rest = ",".join(name for name in configured_stages(current.config) if name not in state.stages)
        note(f"To go on without repeating TreeSHAP, use --run-id {shlex.quote(run_id)} --stages {rest}")
