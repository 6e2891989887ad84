"""A Spark standalone cluster on loopback: a master, two workers, and an executor process on each."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import pyspark
import pytest

from mshap_spark.spark.java import delta_jars, find_java
from tests.bundle import ROOT
from tests.connect import free_port
from tests.motor import read_table
from tests.tables import assert_same_tables

pytestmark = [
    pytest.mark.slow,
    pytest.mark.processes,
    pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc"),
]

HOME = Path(pyspark.__file__).parent
ENVIRONMENT = {"SPARK_HOME": str(HOME), "SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
ENVIRONMENT |= {"SPARK_SCALA_VERSION": "2.13"}


def launch(stack, log, script, *arguments):
    process = subprocess.Popen(
        [HOME / "bin" / script, *map(str, arguments)],
        env=os.environ | ENVIRONMENT,
        cwd=log.parent,
        stdout=stack.enter_context(log.open("w")),
        stderr=subprocess.STDOUT,
        start_new_session=True,
    )
    stack.callback(
        lambda: process.poll() is None and (os.killpg(process.pid, signal.SIGKILL), process.wait())
    )
    return process


def wait_for(condition, process, log):
    deadline = time.monotonic() + 600
    while not condition():
        assert process.poll() is None, log.read_text()[-3000:]
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    port = free_port()
    url, daemon = f"spark://127.0.0.1:{port}", "org.apache.spark.deploy.{}.{}"
    (folder / "cluster.conf").write_text("spark.master.rest.enabled false\n")
    common = ["--host", "127.0.0.1", "--webui-port", 0, "--properties-file", folder / "cluster.conf"]
    with ExitStack() as stack:
        master = daemon.format("master", "Master")
        launch(stack, folder / "master.log", "spark-class", master, "--port", port, *common)
        workers = []
        for name in "a", "b":
            log, size = folder / f"{name}.log", ["--cores", 1, "--memory", "2g", "--work-dir", folder / name]
            workers.append(
                launch(stack, log, "spark-class", daemon.format("worker", "Worker"), *common, *size, url)
            )
        for name, worker in zip("ab", workers, strict=True):
            log = folder / f"{name}.log"
            wait_for(lambda log=log: "Successfully registered" in log.read_text(), worker, log)
        yield url, workers


def submit(stack, url, motor, name):
    """As docs/deploying.md has it, and with an event log."""
    config = motor.config(name, portfolio={"partitions": 24}, output={"path": name})
    (events := motor.folder / f"{name}-events").mkdir()
    settings = {
        "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
        "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
        "spark.sql.shuffle.partitions": 4,
        "spark.databricks.delta.snapshotPartitions": 1,
        "spark.sql.legacy.parquet.nanosAsLong": "true",
        "spark.ui.enabled": "false",
        "spark.eventLog.enabled": "true",
        "spark.eventLog.compress": "false",
        "spark.eventLog.rolling.enabled": "false",
        "spark.eventLog.dir": events,
    }
    options = ["--master", url, "--jars", ",".join(map(str, delta_jars(find_java())))]
    options += [each for key, value in settings.items() for each in ("--conf", f"{key}={value}")]
    log = motor.folder / f"{name}.log"
    return launch(stack, log, "spark-submit", *options, ROOT / "jobs/submit.py", "run", config), log


def ended_tasks(motor, name):
    lines = next((motor.folder / f"{name}-events").glob("app-*")).read_text().splitlines()
    events = [json.loads(line) for line in lines if '"SparkListenerTaskEnd"' in line[:40]]
    return {(each["Task Info"]["Executor ID"], each["Task End Reason"]["Reason"]) for each in events}


def executor_of(worker, app):
    """A worker has other children at times: its shell commands, and an earlier application's executor."""
    for file in Path(f"/proc/{worker.pid}/task").glob("*/children"):
        with suppress(OSError):  # The thread or the child has just ended.
            for pid in file.read_text().split():
                if app.encode() in Path(f"/proc/{pid}/cmdline").read_bytes().split(b"\0"):
                    return int(pid)
    raise AssertionError(f"The worker has no executor of {app}.")


def test_two_executors_give_the_tables_of_a_local_run(motor, cluster):
    with ExitStack() as stack:
        driver, log = submit(stack, cluster[0], motor, "whole")
        assert driver.wait(1200) == 0, log.read_text()[-3000:]
    assert {("0", "Success"), ("1", "Success")} <= ended_tasks(motor, "whole")
    assert_same_tables(lambda name: read_table(motor.folder / "whole", name), motor.table)


def test_an_executor_killed_while_it_writes_part_shap_changes_nothing(motor, cluster):
    output = motor.folder / "lost"
    with ExitStack() as stack:
        driver, log = submit(stack, cluster[0], motor, "lost")
        wait_for(lambda: len(list(output.glob("part_shap/*=*/*.parquet"))) >= 6, driver, log)
        app = next((motor.folder / "lost-events").glob("app-*")).name.removesuffix(".inprogress")
        os.kill(executor_of(cluster[1][0], app), signal.SIGKILL)
        assert len(list(output.glob("part_shap/_delta_log/*.json"))) == 1  # Only its creation, so far.
        assert driver.wait(1200) == 0, log.read_text()[-3000:]
    assert "ExecutorLostFailure" in {reason for _, reason in ended_tasks(motor, "lost")}
    assert_same_tables(lambda name: read_table(output, name), motor.table)
