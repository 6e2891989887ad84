"""The local JVM's early start and its class archive, in real processes with a cache of their own."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from mshap_spark.spark.java import delta_jars, find_java

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")]

PROGRAM = """
import os, signal, sys, threading
from concurrent.futures import ThreadPoolExecutor
from mshap_spark.spark.session import get_spark, starting_early
with starting_early(None, is_whole_run=True):
    print("a note", file=sys.stderr)
    spark = get_spark()
    if sys.argv[1] == "interrupt":
        with ThreadPoolExecutor(1) as thread:
            thread.submit(spark.range(10**16).selectExpr("max(xxhash64(id))").collect)
            while not spark.sparkContext.statusTracker().getActiveJobsIds():
                pass
            threading.Timer(0.1, os.kill, [os.getpid(), signal.SIGINT]).start()
            spark.range(10**16).selectExpr("min(xxhash64(id))").collect()
    print(open(f"/proc/{spark._jvm.ProcessHandle.current().pid()}/maps").read())
"""


def start(cache, how="succeed", **more):
    variables = os.environ | more | {"MSHAP_CACHE_DIR": str(cache)}
    command = [sys.executable, "-c", PROGRAM, how]
    return subprocess.run(command, capture_output=True, text=True, env=variables, timeout=600)


@pytest.fixture
def cache(tmp_path):
    folder, jars = tmp_path / "a user's cache", delta_jars(find_java())[0].parent
    shutil.copytree(jars, folder / "jars" / jars.name)
    return folder


def test_ctrl_c_waits_for_no_thread_and_leaves_no_list_of_classes(cache):
    reply = start(cache, "interrupt")
    assert (reply.returncode, reply.stderr) == (130, "a note\nInterrupted.\n")
    assert not list(cache.glob("classes/*"))


@pytest.mark.processes
def test_the_first_whole_run_leaves_an_archive_that_later_ones_map_and_a_broken_one_is_ignored(cache):
    first = start(cache)
    assert (first.returncode, first.stderr) == (0, "a note\n")
    assert str(cache / "classes") not in first.stdout
    deadline = time.monotonic() + 600
    while [file.suffix for file in cache.glob("classes/*")] != [".jsa"]:
        assert time.monotonic() < deadline
        time.sleep(0.5)

    archive = Path(*cache.glob("classes/*"))
    assert str(archive) in start(cache).stdout
    recording = f"-XX:StartFlightRecording=filename={cache.parent / 'flight.jfr'}"
    profiled = start(cache, SPARK_SUBMIT_OPTS=recording)
    assert (profiled.returncode, str(archive) in profiled.stdout) == (0, False)
    archive.unlink()
    archive.write_text("not an archive")
    last = start(cache)
    assert (last.returncode, last.stderr) == (0, "a note\n")
