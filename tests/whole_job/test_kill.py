"""Real processes with their own JVMs: two runs at once, and one killed in each stage."""

import os
import signal
import subprocess
import sys
import time
from unittest import mock

import pandas as pd
import pytest
from deltalake import DeltaTable

from mshap_spark.analyses.registry import all_tables
from mshap_spark.storage.migration import migrate
from tests.motor import read_table, succeed

pytestmark = pytest.mark.slow

NAMES = [table.name for table in all_tables() if not table.on_demand]
# Each stage is killed as soon as one of these is written: a commit, a data file, or MLflow's database.
FIRST_WRITES = {
    "start": "validation_log/_delta_log/*.json",
    "parts": "part_shap/run_id=*/*.parquet",
    "combine": "attributions/_delta_log/*.json",
    "relativities": "base_rates/_delta_log/*.json",
    "drift": "drift/_delta_log/*.json",
    "publish": "../kill.db",
}


def launch(config, run_id, *options):
    return subprocess.Popen(
        [sys.executable, "-m", "mshap_spark", "run", config, "--run-id", run_id, *options],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def wait_until(is_true, process):
    deadline = time.monotonic() + 600
    while not is_true():
        assert process.poll() is None, process.communicate()[1]
        assert time.monotonic() < deadline
        time.sleep(0.005)


def apart(motor):
    return {
        "output": {"path": "shared"},
        "mlflow": {"tracking_uri": "sqlite:///kill.db", "registry_uri": motor.registry.uri},
        "report": {"log": False},
    }


@pytest.fixture(scope="module")
def shared(motor):
    """Race another process to make an MLflow database and an output, and then to finish a run there.

    This process is warm and would win by far, so it waits for the other to begin making each.
    """
    config, output = motor.config("shared", **apart(motor)), motor.folder / "shared"

    def migrate_together(*arguments):
        wait_until(output.exists, other)
        migrate(*arguments)

    with launch(config, "one") as other:
        wait_until((motor.folder / "kill.db").exists, other)
        with mock.patch("mshap_spark.attribution.start.migrate", migrate_together):
            succeed("run", config, "--run-id", "two")
        errors = other.communicate(timeout=900)[1]
    assert other.returncode == 0, errors
    return config, output


def test_two_runs_at_once_both_finish_whole(motor, shared):
    for run_id in "one", "two":
        assert list(read_table(shared[1], "runs", run_id).status) == ["complete"]
        for name in "part_shap", "attributions":
            found = read_table(shared[1], name, run_id)
            pd.testing.assert_frame_equal(found.assign(run_id="base"), motor.table(name))
        assert len(read_table(shared[1], "relativities", run_id)) == len(motor.table("relativities"))


def views(config):
    """Return a digest of every view's rows."""
    names = ["attributions_long", *(f"latest_{name}" for name in NAMES)]
    query = " UNION ALL ".join(
        f"SELECT '{name}', count(*), bit_xor(xxhash64(*)) FROM {name}" for name in names
    )
    return sorted(succeed("sql", config, query, "--csv").out.splitlines())


def kill_in(stage, config, output, run_id):
    """Kill the process and its JVM once the stage has begun to write."""

    def written():
        return {
            (path, stage == "publish" and path.stat().st_mtime_ns)
            for path in output.glob(FIRST_WRITES[stage])
        }

    before, process = written(), launch(config, run_id, "--stages", stage)
    try:
        wait_until(lambda: written() - before, process)
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
    process.communicate()
    assert process.returncode == -signal.SIGKILL


@pytest.mark.processes
def test_a_new_run_killed_in_each_stage_harms_nothing_and_ends_with_one_copy_of_each_row(motor, shared):
    config, output = shared
    seen, earlier = views(config), {name: len(read_table(output, name)) for name in NAMES}
    for stage in FIRST_WRITES:
        kill_in(stage, config, output, "killed")
        assert views(config) == seen, stage
        assert {name: (read_table(output, name).run_id != "killed").sum() for name in NAMES} == earlier
        succeed("run", config, "--run-id", "killed", "--stages", stage)

    assert list(read_table(output, "runs", "killed").status) == ["complete"]
    found = read_table(output, "attributions", "killed")
    pd.testing.assert_frame_equal(found.assign(run_id="base"), motor.table("attributions"))
    for name in "part_shap", "feature_importance", "relativities", "base_rates":
        assert len(read_table(output, name, "killed")) == len(motor.table(name))
    assert sorted(
        read_table(output, "validation_log", "killed").query("check != 'bridge_adds_up'").check
    ) == sorted(motor.table("validation_log").check)
    assert not read_table(output, "drift", "killed").duplicated(["metric", "part", "feature", "level"]).any()


@pytest.mark.processes
def test_a_complete_run_killed_in_a_repeat_stands_as_it_was(motor, shared):
    config, output = shared
    runs = read_table(output, "runs").query("status == 'complete'")
    latest, seen = runs.run_id[runs.started_at.idxmax()], views(config)
    changed = motor.config("changed", attribution={"alpha": "centred"}, **apart(motor))
    for stage in "combine", "start":
        kill_in(stage, changed, output, latest)
        assert views(config) == seen, stage

    for stages in "start", "parts,combine", "relativities,drift":  # As a scheduler's backfill would.
        succeed("run", changed, "--run-id", latest, "--stages", stages)
        assert views(config) == seen, stages
    succeed("run", changed, "--run-id", latest, "--stages", "publish")
    assert read_table(output, "runs", latest).alpha_rule.item() == "centred"
    assert len(read_table(output, "attributions", latest)) == 3000
    for name in NAMES:
        assert not [each for each in DeltaTable(output / name).partitions() if "~" in each["run_id"]]
