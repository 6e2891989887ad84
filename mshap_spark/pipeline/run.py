"""`run`: open a run, new or unfinished, and plan its stages."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

from pyspark.sql import SparkSession

from mshap_spark.analyses.registry import all_tables, load_config, open_lake
from mshap_spark.config import ConfigSource
from mshap_spark.config.days import read_day
from mshap_spark.display.terminal import note, show
from mshap_spark.errors import InputError
from mshap_spark.models.sources import mlflow_at
from mshap_spark.pipeline.execute import execute
from mshap_spark.pipeline.plan import all_stages, graph_of, named_stages, plan, resumed
from mshap_spark.report.summary import print_summary
from mshap_spark.runs import lineage
from mshap_spark.runs.records import Record, check_run_id, find_record, require_record
from mshap_spark.runs.run import Run
from mshap_spark.runs.writer import RunWriter, promote_draft
from mshap_spark.storage.damage import naming_damage
from mshap_spark.storage.lake import Lake
from mshap_spark.storage.migration import migrate_if_older


@dataclass(frozen=True)
class RunResult:
    """Where a run stands. The rest is in its row of `runs`."""

    run_id: str
    status: str
    n_policies: int
    expected_value: float | None
    mlflow_run_id: str | None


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
    with naming_damage(all_tables()):
        current = _open_run(config, spark, run_id, stages, as_of, variables, skip_complete)
        if isinstance(current, Record):
            show(f"Run {current.run_id} of {current.name} is already complete, and is left as it is.")
            return _result(current)
        with mlflow_at(lineage.stores(current.config)):
            execute(current)
        print_summary(current)
        return _result(current.record)


def _open_run(
    config: ConfigSource,
    spark: SparkSession | None,
    run_id: str | None,
    stages: Sequence[str] | None,
    as_of: date | str | None,
    variables: Mapping[str, Any] | None,
    skip_complete: bool,
) -> Run | Record:
    """Return the run with its stages planned, or its record if it is complete and is to be skipped."""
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
        return saved
    earlier, so_far = resumed(saved, wanted[0], graph_of(settings), note)
    if earlier and day is None and earlier.as_of != settings.as_of:  # A run keeps its day.
        settings = load_config(config, variables, earlier.as_of)
    current = Run(
        settings, RunWriter(lake, saved.run_id if saved else run_id, saved, earlier), all_stages(), note
    )
    current.planned, current.planned_from = plan(current, wanted, so_far), so_far
    if "start" not in wanted:
        current.require_same_settings()
        migrate_if_older(lake)
    return current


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
