"""The notebooks, run as scripts in an empty folder."""

import re
import subprocess
import sys

import pytest

from tests.bundle import ROOT
from tests.motor import read_table

NOTEBOOKS = sorted((ROOT / "notebooks").glob("0*.py"))


def run_notebook(number, folder, *settings):
    command = [sys.executable, NOTEBOOKS[number - 1], *settings]
    reply = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert reply.returncode == 0, reply.stderr
    print(reply.stdout)
    return reply.stdout


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_each_cell_is_all_magic_or_all_python(path):
    heading, _, rest = path.read_text().partition("\n")
    assert heading == "# Databricks notebook source"
    for cell in rest.split("# COMMAND ----------"):
        assert len({line.startswith("# MAGIC") for line in cell.splitlines() if line}) == 1
        compile(cell, path, "exec")


@pytest.mark.slow
@pytest.mark.processes
def test_the_tour_finds_what_it_planted_and_the_review_finds_the_younger_book(tmp_path):
    assert "Policy 17" in run_notebook(1, tmp_path)
    rows = read_table(tmp_path / "mshap-tour/out", "relativities", "tour-2026-03-09").query(
        "part == 'frequency'"
    )
    first_levels = rows.query("level_order == 1").set_index("feature").relativity
    assert (first_levels["age"], rows.query("feature == 'in_city'").relativity.max()) == pytest.approx(
        (2, 1.5), rel=0.1
    )
    assert "age mix" in (tmp_path / "mshap-tour/tour.html").read_text("utf-8")
    review = run_notebook(3, tmp_path)
    assert re.findall(r"bridge_mix +(\w+)", review)[0] == "age"
    assert re.findall(r"previous +(\w+) +[\d.]+ +[\d.]+ +True", review) == ["age"]


@pytest.mark.slow
@pytest.mark.processes
def test_fremtpl2_is_trained_registered_and_attributed(tmp_path, data_dir):
    assert "BonusMalus" in run_notebook(2, tmp_path, f"data={data_dir.resolve()}")
    run = read_table(tmp_path / "mshap-fremtpl2/out", "runs").iloc[0]
    assert (run.status, run.n_policies) == ("complete", 678_013)
    assert (run.frequency_model, run.frequency_version) == ("fremtpl2_frequency", "1")
