"""An Airflow 3 DAG: one mshap-spark run a week, a task for each stage of the config. See docs/deploying.md.

It calls the command, so mshap-spark needs no place in Airflow's environment. Two Airflow Variables set it up:
`mshap_config` is the config's path, and `mshap_command` is the command, if `mshap-spark` is not on PATH.
"""

import json
import shlex
import subprocess
from datetime import UTC, datetime, timedelta

from airflow.sdk import DAG, Variable, get_current_context, task

try:
    from airflow.sdk import CronTriggerTimetable
    from airflow.sdk.exceptions import AirflowFailException, AirflowSkipException
except ImportError:  # Before Airflow 3.2.
    from airflow.exceptions import AirflowFailException, AirflowSkipException
    from airflow.timetables.trigger import CronTriggerTimetable

# Every stage, and those that it may have to wait for. One that the config does not ask for is skipped.
STAGES = {
    "start": [],
    "parts": ["start"],
    "combine": ["parts"],
    "performance": ["combine"],
    "surrogate": ["combine"],
    "relativities": ["combine", "surrogate"],
    "drift": ["relativities"],
    "renewal": ["combine"],
    "fidelity": ["combine"],
    "decomposition": ["combine", "surrogate"],
    "fairness": ["combine"],
    "xper": ["combine"],
}
GATE_FAILED = 3
RETRIES = {"retries": 2, "retry_delay": timedelta(minutes=5), "execution_timeout": timedelta(hours=6)}


def command(name: str, *options: str) -> list[str]:
    program = shlex.split(Variable.get("mshap_command", default="mshap-spark"))
    return [*program, name, Variable.get("mshap_config"), *options]


@task(**RETRIES)
def read_config() -> list[str]:
    """List the tasks that the config asks for, as it stands when the run begins."""
    printed = subprocess.run(command("tasks"), check=True, stdout=subprocess.PIPE, text=True).stdout
    return list(json.loads(next(line for line in printed.splitlines() if line.startswith("{"))))


@task(trigger_rule="none_failed", **RETRIES)
def run_stage(stage: str, configured: list[str]) -> None:
    if stage not in configured:
        raise AirflowSkipException(f"The config does not ask for {stage}.")
    dag_run = get_current_context()["dag_run"]
    # A retry, a cleared task and a backfill of one week all share this moment, and so the run id.
    moment = (dag_run.logical_date or dag_run.run_after).astimezone(UTC)
    options = [
        f"--stages={stage}",
        f"--run-id={dag_run.dag_id}-{moment:%Y%m%d-%H%M%S}",
        f"--as-of={moment:%Y-%m-%d}",  # A backfill takes its place among the book's earlier runs.
        "--skip-complete",  # And it never writes over a week that is on the record.
    ]
    finished = subprocess.run(command("run", *options), check=False)
    if finished.returncode == GATE_FAILED:
        raise AirflowFailException(f"A gate failed in {stage}, and a retry would fail it again. See above.")
    finished.check_returncode()


with DAG(
    "mshap_weekly",
    description="Attributes every policy's premium, then runs each analysis that the config asks for.",
    schedule=CronTriggerTimetable("0 5 * * MON", timezone="UTC"),
    start_date=datetime(2026, 1, 1, tzinfo=UTC),
    catchup=False,
    max_active_runs=1,
    max_active_tasks=3,  # Side by side. With a local Spark, each takes its own 4 GB.
    tags=["pricing"],
):
    wanted, tasks = read_config(), {}
    for name, earlier in (STAGES | {"finish": list(STAGES)}).items():
        tasks[name] = run_stage.override(task_id=name)(name, wanted)
        tasks[name].set_upstream([tasks[each] for each in earlier])
