"""`run`: open a new or unfinished run, plan its stages and execute them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

from pyspark.sql import SparkSession

from mshap_spark.analyses.registry import ANALYSES, load_config, open_lake
from mshap_spark.config import ConfigSource
from mshap_spark.config.days import read_day
from mshap_spark.display.terminal import note, show
from mshap_spark.errors import InputError
from mshap_spark.models.sources import mlflow_at
from mshap_spark.pipeline.execute import execute
from mshap_spark.pipeline.plan import (
    FINISH,
    all_stages,
    graph_of,
    named_stages,
    plan,
    resume_from,
    unfinished_stages,
)
from mshap_spark.report.summary import print_summary
from mshap_spark.runs import lineage
from mshap_spark.runs.history import find_record, require_record
from mshap_spark.runs.records import Record, check_run_id
from mshap_spark.runs.run import Run
from mshap_spark.runs.writer import RunWriter, promote_draft
from mshap_spark.storage.damage import naming_damage
from mshap_spark.storage.lake import Lake
from mshap_spark.storage.migration import migrate_if_older


@dataclass(frozen=True)
class RunResult:
    """A run's id, status and headline figures. The rest is in its row of `runs`."""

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
    day = None if as_of is None else read_day(as_of)
    settings = load_config(config, variables, day)
    is_finishing = stages in (FINISH, [FINISH], (FINISH,))
    if is_finishing and run_id is None:
        raise InputError(f"--stages {FINISH} needs --run-id, to say which run to finish.")
    wanted, skip_complete = (
        named_stages(None if is_finishing else stages, settings),
        skip_complete or is_finishing,
    )
    run_id = _checked_id(run_id, skip_complete)
    lake = open_lake(settings, spark)
    with naming_damage(lake.tables):
        saved = _saved_record(lake, settings.name, run_id, wanted, skip_complete)
        if skip_complete and saved and saved.status == "complete":
            show(f"Run {saved.run_id} of {saved.name} is already complete, and is left as it is.")
            return _result(saved)

        if is_finishing:
            wanted = unfinished_stages(saved, settings)
        earlier, so_far = resume_from(saved, wanted[0], graph_of(settings))
        if earlier and day is None and earlier.as_of != settings.as_of:  # A run keeps its day.
            settings = load_config(config, variables, earlier.as_of)
        writer = RunWriter(lake, saved.run_id if saved else run_id, saved, earlier)
        current = Run(settings, writer, all_stages(), note)
        planned = plan(current, wanted, so_far)
        writer.may_have_company = all(name in {each.name for each in ANALYSES} for name in planned)
        if "start" not in wanted:
            current.require_same_settings()
            migrate_if_older(lake)

        with mlflow_at(lineage.stores(settings)):
            execute(current, planned, so_far)
        print_summary(current)
        return _result(current.record)


def _checked_id(run_id: object, skip_complete: bool) -> str | None:
    if run_id is None:
        if skip_complete:
            raise InputError("--skip-complete needs --run-id, to say which run may be complete already.")
        return None
    check_run_id(str(run_id))
    return str(run_id)


def _saved_record(
    lake: Lake, name: str, run_id: str | None, wanted: list[str], skip_complete: bool
) -> Record | None:
    """Return the run's row of `runs`, if it has one. Later stages with no id continue the newest run."""
    if "start" in wanted:
        saved = None if run_id is None else find_record(lake, run_id)
    else:
        saved = require_record(lake, name, run_id, complete=False)
    if saved and saved.name != name:
        raise InputError(f"The run id {run_id!r} is taken by the book {saved.name!r}. Use another.")
    if skip_complete and run_id in lake.damaged:  # It may be complete, and then must not be written over.
        raise lake.damaged[run_id]
    if saved and saved.state.held:  # A repeat was killed just after it was published. Finish its work.
        migrate_if_older(lake)
        promote_draft(lake, saved)
    return saved


def _result(record: Record) -> RunResult:
    return RunResult(**record.model_dump(include=set(RunResult.__dataclass_fields__)))
