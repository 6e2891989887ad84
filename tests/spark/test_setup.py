"""The program as a fresh process meets it."""

import os
import subprocess
import sys

import pytest


def python(*arguments, **variables):
    return subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, env=os.environ | variables
    )


def test_help_names_the_commands_without_importing_anything_heavy():
    reply = python("-X", "importtime", "-m", "mshap_spark", "--help")
    assert reply.returncode == 0
    assert all(
        name in reply.stdout
        for name in ("demo", "init", "check", "report", "run", "explain", "quote", "sql", "export", "prune")
    )
    assert not any(name in reply.stderr for name in ("pyspark", "mlflow", "numba", "pandas"))


def test_a_missing_config_is_one_line_and_status_2(tmp_path):
    reply = python("-m", "mshap_spark", "run", tmp_path / "absent.yml")
    assert (reply.returncode, reply.stdout) == (2, "")
    assert (
        reply.stderr == f"Error: Cannot read the config {tmp_path}/absent.yml: No such file or directory.\n"
    )


@pytest.mark.parametrize(
    ("version", "message"),
    [
        (None, "there is none in JAVA_HOME"),
        ("1.8.0_402", "newer Java than 8"),
        ("11.0.2", "newer Java than 11"),
    ],
)
def test_a_missing_or_old_java_says_what_to_install(tmp_path, version, message):
    if version:
        (tmp_path / "bin").mkdir()
        (tmp_path / "bin/java").write_text(f"#!/bin/sh\necho 'openjdk version \"{version}\"' >&2\n")
        (tmp_path / "bin/java").chmod(0o755)
    reply = python("-m", "mshap_spark.spark.java", JAVA_HOME=str(tmp_path))
    assert reply.returncode == 1
    assert message in reply.stderr
    assert "Install Java 17 or later" in reply.stderr
    assert "Traceback" not in reply.stderr


def test_under_databricks_ipython_an_error_reaches_both_the_log_and_the_task(tmp_path):
    task = """
import builtins
builtins.get_ipython = object
from mshap_spark.cli import main
try:
    main()
except SystemExit as ended:
    print(ended.code, ended)
"""
    reply = python("-c", task, "run", tmp_path / "absent.yml", DATABRICKS_RUNTIME_VERSION="17.3")
    assert "Cannot read the config" in reply.stderr
    assert reply.stdout == f"2 {reply.stderr}"
