"""The DAG, run by a real Airflow from an environment of its own: `make test-airflow`."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys

import pytest

from tests import bundle
from tests.bundle import ROOT
from tests.motor import DEFAULT_STAGES, read_table, succeed
from tests.tables import assert_same_tables
from tests.workspace import workspace

AIRFLOW = os.environ.get("MSHAP_AIRFLOW")
pytestmark = [pytest.mark.airflow, pytest.mark.skipif(not AIRFLOW, reason="MSHAP_AIRFLOW names no airflow")]


@pytest.fixture(scope="module")
def airflow(connect_url, tmp_path_factory):
    """Its tasks reach Spark through Spark Connect, as they would a cluster."""
    home = tmp_path_factory.mktemp("airflow")
    (home / "dags").mkdir()
    for file in (ROOT / "jobs").glob("airflow_*.py"):
        shutil.copy(file, home / "dags")
    environment = os.environ | {
        "AIRFLOW_HOME": str(home),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
        "AIRFLOW_VAR_MSHAP_COMMAND": shlex.join([sys.executable, "-m", "mshap_spark"]),
        "SPARK_REMOTE": connect_url,
    }

    def call(*arguments, config="", **more):
        variables = environment | {"AIRFLOW_VAR_MSHAP_CONFIG": str(config)} | more
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        return subprocess.run([AIRFLOW, *arguments], env=variables, text=True, **streams)

    assert call("db", "migrate").returncode == 0
    return call


def test_a_week_then_a_backfill_then_that_week_again(airflow, motor):
    output = motor.folder / "scheduled"
    config = motor.config(
        "it's $(scheduled)", portfolio={"path": "${as_of}.parquet"}, output={"path": output.name}
    )

    def week(day):
        reply = airflow("dags", "test", "mshap_weekly", f"{day}T05:00:00+00:00", config=config)
        assert reply.returncode == 0, reply.stdout[-5000:]
        return reply.stdout

    motor.portfolio.to_parquet(motor.folder / "2026-03-09.parquet")
    assert re.findall(r"✓ (\w+)", week("2026-03-09")) == DEFAULT_STAGES
    run_id = "mshap_weekly-20260309-050000"
    unnamed = ["input", "input_version"]
    assert_same_tables(
        lambda name: read_table(output, name, run_id),
        lambda name: motor.table(name).drop(columns=unnamed, errors="ignore"),
    )

    motor.portfolio[:2_000].to_parquet(motor.folder / "2026-03-02.parquet")
    week("2026-03-02")
    runs = read_table(output, "runs").sort_values("as_of")
    assert (list(runs.n_policies), set(runs.status)) == ([2_000, 3_000], {"complete"})
    assert succeed("sql", config, "SELECT run_id FROM latest_runs", "--csv").out.split()[1:] == [run_id]
    assert read_table(output, "drift").empty  # The backfill has no earlier week to be compared with.

    commits = sorted(output.glob("*/_delta_log/*.json"))
    motor.portfolio[:10].to_parquet(motor.folder / "2026-03-09.parquet")
    assert week("2026-03-09").count("already complete") == len(DEFAULT_STAGES)
    assert sorted(output.glob("*/_delta_log/*.json")) == commits


def test_an_analysis_in_the_config_gets_its_task_and_the_others_are_skipped(airflow, motor):
    config = motor.config(
        "judged", output={"path": "judged"}, performance={}, portfolio={"path": "${as_of}.parquet"}
    )
    motor.portfolio.to_parquet(motor.folder / "2026-03-23.parquet")
    reply = airflow("dags", "test", "mshap_weekly", "2026-03-23T05:00:00+00:00", config=config)
    assert reply.returncode == 0, reply.stdout[-5000:]
    assert sorted(re.findall(r"✓ (\w+)", reply.stdout)) == sorted([*DEFAULT_STAGES, "performance"])
    assert [f"does not ask for {name}" in reply.stdout for name in ("xper", "performance")] == [True, False]


def test_the_other_dag_starts_the_databricks_job_with_its_week(airflow):
    ended = {"life_cycle_state": "TERMINATED", "result_state": "SUCCESS", "state_message": ""}
    answers = {
        "jobs/run-now": {"run_id": 7},
        "jobs/runs/get": {"state": ended, "run_page_url": "", "tasks": []},
    }
    with workspace(lambda path, _: (200, answers[path.split("/", 3)[3]])) as (host, requests):
        connection = {"conn_type": "databricks", "host": "127.0.0.1", "schema": "http", "password": "token"}
        reply = airflow(
            *("dags", "test", "mshap_weekly_on_databricks", "2026-03-09T05:00:00+00:00"),
            AIRFLOW_CONN_DATABRICKS_DEFAULT=json.dumps(connection | {"port": int(host.rpartition(":")[2])}),
            AIRFLOW_VAR_MSHAP_JOB_ID="42",
        )
    assert reply.returncode == 0, reply.stdout[-5000:]
    [sent] = (body for path, body in requests if path.endswith("run-now"))
    given = {"run_id": "mshap_weekly_on_databricks-20260309-050000", "as_of": "2026-03-09"}
    assert (int(sent["job_id"]), sent["job_parameters"]) == (42, given)
    job = bundle.checked(bundle.resources("jobs/weekly.serverless.yml", "dev")["jobs"]["weekly"])
    assert {each.name for each in job.parameters} == set(given)


def test_a_failed_gate_fails_the_dag_with_no_retry(airflow, motor):
    gates = {"expectations": [{"type": "expect_table_row_count_to_be_between", "max_value": 10}]}
    config = motor.config("stopped", output={"path": "stopped"}, gates=gates)
    reply = airflow("dags", "test", "mshap_weekly", "2026-03-16T05:00:00+00:00", config=config)
    assert (reply.returncode, reply.stdout.count("A gate failed: ")) == (1, 1), reply.stdout[-5000:]
    assert list(read_table(motor.folder / "stopped", "runs").status) == ["failed"]
    assert read_table(motor.folder / "stopped", "part_shap").empty
