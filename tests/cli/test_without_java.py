"""`explain`, `export` and `report` need no Java, and give what they give through Spark."""

import os
import subprocess
import sys
from unittest import mock

import pytest
from openpyxl import load_workbook

from mshap_spark.spark.sql import delta_path
from tests.frozen import Frozen
from tests.motor import command, succeed

pytestmark = pytest.mark.skipif(
    "config.getoption('--connect')", reason="A platform's Spark reads every table"
)

HEAVY = "numba", "matplotlib", "mlflow", "scipy", "sklearn"


@pytest.fixture(scope="module")
def frozen(tmp_path_factory):
    return Frozen(tmp_path_factory.mktemp("frozen"))


def through_spark():
    return mock.patch("mshap_spark.spark.session.is_ours", return_value=False)


def without_java(frozen, *arguments):
    """Run in a process that can find no program. Return its output, and the modules that it imported."""
    ended = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "mshap_spark", *arguments],
        cwd=frozen.folder,
        env={"PATH": str(frozen.folder), "HOME": os.environ["HOME"], "PYTHONUTF8": "1"},
        capture_output=True,
        text=True,
    )
    assert ended.returncode == 0, ended.stderr[-2000:]
    return ended.stdout, {line.rpartition("|")[2].strip() for line in ended.stderr.splitlines()}


def content(file):
    if file.suffix == ".xlsx":  # It holds the time at which it was made.
        return {sheet.title: list(sheet.values) for sheet in load_workbook(file)}
    return file.read_bytes()


@pytest.mark.parametrize(
    "line",
    [
        "explain config.yml 17",
        "explain config.yml 17 --surrogate --run-id week2",
        "export config.yml factors.csv",
        "export config.yml factors.xlsx",
        pytest.param("report config.yml report.html", marks=pytest.mark.slow),
    ],
)
def test_both_ways_give_the_same_output(spark, frozen, monkeypatch, line):
    monkeypatch.chdir(frozen.folder)
    name, _, last, *_ = arguments = line.split()
    shown, imported = without_java(frozen, *arguments)
    written = None if name == "explain" else content(frozen.folder / last)
    with through_spark():
        assert succeed(*arguments).out == shown
    assert written is None or written == content(frozen.folder / last)
    assert "deltalake" in imported
    assert name == "report" or not imported.intersection(HEAVY)


def test_both_ways_refuse_alike(spark, frozen):
    for arguments in ["no such id"], ["17", "--run-id", "week9"], ["17", "--run-id", "week3"]:
        direct = command("explain", frozen.config, *arguments)
        with through_spark():
            assert command("explain", frozen.config, *arguments) == direct
        assert direct.status == 2


def test_a_table_with_deletion_vectors_is_read_by_spark(spark, tmp_path):
    """Its files still hold the deleted rows."""
    frozen = Frozen(tmp_path)
    table = delta_path(str(frozen.output / "attributions"))
    spark.sql(f"ALTER TABLE {table} SET TBLPROPERTIES (delta.enableDeletionVectors = true)")
    spark.sql(f"DELETE FROM {table} WHERE policy_id = '17'")
    outcome = command("explain", frozen.config, "17")
    assert "Reading with Spark" in outcome.err
    assert "has no policy '17'" in outcome.err
