"""An analysis is a folder and a line in a list. Everything else follows."""

import json

import numpy as np
import pytest

from mshap_spark import load_report, query
from mshap_spark.analyses import registry
from mshap_spark.spark import scan
from tests.analyses.outside import ANALYSIS
from tests.motor import command, read_table, succeed


@pytest.fixture
def listed():
    registry.ANALYSES.append(ANALYSIS)
    yield
    registry.ANALYSES.remove(ANALYSIS)


def test_its_key_is_unknown_until_it_is_listed(motor):
    assert "dear: unknown key" in command("check", motor.config("unlisted", dear={"above": 1})).err


@pytest.mark.usefixtures("listed")
def test_its_key_is_checked_and_gives_it_a_task(motor):
    assert "dear.above: required" in command("check", motor.config("bare", dear={})).err
    assert "Add `dear: {above: 500}`" in command("run", motor.path, "--stages", "dear").err
    tasks = json.loads(succeed("tasks", motor.config("task", dear={"above": 1})).out)
    assert "dear" in tasks["finish"]


@pytest.mark.slow
@pytest.mark.usefixtures("listed")
def test_it_gets_its_table_view_check_metric_and_section_with_no_pass_of_its_own(motor, monkeypatch):
    premiums = np.exp(sum(each.sum(axis=1) for each in motor.contribs()))  # XGBoost's own.
    above = round(float(np.median(premiums)), 1)
    count = int((premiums > above).sum())
    passes, states = [], scan._states
    monkeypatch.setattr(scan, "_states", lambda *arguments: passes.append(1) or states(*arguments))
    config = motor.config("outside", name="outside", output={"path": "outside"}, dear={"above": above})

    summary = succeed("run", config, "--stages", "start,parts,combine,dear,publish").out

    assert len(passes) == 3  # The input, part_shap, and the audit.
    assert list(read_table(motor.folder / "outside", "dear_policies").n_dear) == [count]
    assert list(map(tuple, query(config, "SELECT name, n_dear FROM latest_dear_policies").collect())) == [
        ("outside", count)
    ]
    sentence = f"{count} policies cost over {above:g}"
    assert f"Dear          {sentence}" in summary
    assert "% are dear." in summary
    page = load_report(config).html()
    assert page.index("Dear policies") < page.index(sentence)
    mlflow_id = read_table(motor.folder / "outside", "runs").mlflow_run_id[0]
    assert motor.registry.client.get_run(mlflow_id).data.metrics["n_dear"] == count
