"""Analyses of one run as tasks that overlap, and `finish`."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from graphlib import TopologicalSorter

import pytest

from mshap_spark import GateError, run
from mshap_spark.analyses.registry import all_tables
from mshap_spark.storage.lake import Lake
from tests.motor import read_table, succeed
from tests.tables import assert_same_tables

pytestmark = pytest.mark.slow
GATE = {"gates": [{"metric": "gini", "part": "frequency", "at_least": 0.99}]}


def test_a_task_that_saves_in_the_middle_of_anothers_save_loses_nothing(motor, monkeypatch):
    output = motor.folder / "overlap"
    config = motor.config("overlap", output={"path": output.name}, performance=GATE)
    run(config, run_id="r", stages="start,parts,combine")
    swap, outcomes = Lake.swap, []

    def interrupted(lake, *arguments):
        monkeypatch.setattr(Lake, "swap", swap)
        with pytest.raises(GateError):
            run(config, run_id="r", stages="performance")
        outcomes.append(swap(lake, *arguments))
        return outcomes[0]

    monkeypatch.setattr(Lake, "swap", interrupted)
    run(config, run_id="r", stages="relativities")
    record, log = read_table(output, "runs").iloc[0], read_table(output, "validation_log")
    assert (outcomes, record.status, list(record.failed_gates)) == ([False], "failed", ["performance"])
    assert json.loads(record.state)["stages"] == ["start", "parts", "combine", "relativities"]
    assert {"performance", "relativities"} <= set(log.stage)

    said = succeed(
        "run",
        motor.config("overlap", output={"path": output.name}, performance={}),
        "--run-id=r",
        "--stages=finish",
        "--as-of=",
    )
    assert [line.split()[1] for line in said.err.splitlines() if "✓" in line] == [
        "performance",
        "drift",
        "publish",
    ]
    of_rating = [table for table in all_tables() if table.analysis == "relativities" and not table.on_demand]
    assert_same_tables(lambda name: read_table(output, name), motor.table, of_rating)
    assert "performance_gate" not in set(read_table(output, "validation_log").check)


@pytest.mark.processes
def test_every_analysis_at_once_gives_the_tables_of_one_process(covers, connect_url):
    from tests.coverages.test_analyses import OPTIONAL, RATING

    sections = OPTIONAL | {"relativities": RATING, "performance": {}}
    whole, split = (covers.with_own_output(name, is_empty=True) for name in ("one process", "many"))
    succeed("run", whole.config("one process", **sections), "--run-id=base")
    config = split.config("many", **sections)

    def task(name):
        command = [sys.executable, "-m", "mshap_spark", "run", config, "--run-id=base", f"--stages={name}"]
        reply = subprocess.run(
            command, env=os.environ | {"SPARK_REMOTE": connect_url}, capture_output=True, text=True
        )
        assert reply.returncode == 0, reply.stderr
        return name

    (tasks := TopologicalSorter(json.loads(succeed("tasks", config).out))).prepare()
    with ThreadPoolExecutor(8) as threads:
        while tasks.is_active():
            tasks.done(*threads.map(task, tasks.get_ready()))
    written = [
        table
        for table in all_tables()
        if (whole.output / table.name).is_dir() and len(whole.table(table.name))
    ]
    assert {table.analysis for table in written} >= set(sections)
    assert_same_tables(split.table, whole.table, written, rtol=1e-5)
