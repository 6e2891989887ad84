"""The dashboard's queries on the demo's output, with a second run under another frequency model."""

import json
import re
import shutil
import sqlite3
from functools import cache

import numpy as np
import pandas as pd
import pytest
import yaml

from jobs.dashboard import build
from mshap_spark import query
from mshap_spark.demo.project import train_frequency
from tests.motor import read_table, succeed

DASHBOARD = json.loads((build.FOLDER / "pricing.lvdash.json").read_text(encoding="utf-8"))
DATASETS = {dataset["name"]: dataset for dataset in DASHBOARD["datasets"]}
WIDGETS = [
    item["widget"] for page in DASHBOARD["pages"] for item in page["layout"] if "spec" in item["widget"]
]
OF_COVERAGES = "coverages", "loadings", "policy_price"  # Empty here. See tests/coverages.
FIRST_MODELS = "demo_frequency v1 × demo_severity v1"


def statement(name, **filters):
    parameters = DATASETS[name]["parameters"]
    defaults = {
        each["keyword"]: each["defaultSelection"]["values"]["values"][0]["value"] for each in parameters
    }
    return "".join(DATASETS[name]["queryLines"]), defaults | filters


@pytest.fixture(scope="module")
def config(demo, tmp_path_factory):
    folder = shutil.copytree(demo, tmp_path_factory.mktemp("dashboard") / "demo")
    book = pd.read_parquet(folder / "policies.parquet")
    dearer = book.assign(claim_count=book.claim_count * np.where(book.area == "F", 1.5, 1))
    train_frequency(dearer).save_model(folder / "dearer.json")
    settings = yaml.safe_load((folder / "config.yml").read_text())
    settings["portfolio"]["path"] = str(demo / "policies.parquet")  # The same book, so nothing is rescored.
    settings["frequency"]["model"] = "dearer.json"
    settings |= {"relativities": settings["relativities"] | {"glm": False}, "report": {"log": False}}
    (folder / "config.yml").write_text(yaml.safe_dump(settings))
    succeed("run", folder / "config.yml", "--run-id", "second")
    succeed("run", folder / "config.yml", "--run-id", "begun", "--stages", "start")
    return folder / "config.yml"


@pytest.fixture(scope="module")
def shown(config):
    return cache(lambda name, **filters: query(config, *statement(name, **filters)).toArrow().to_pandas())


def test_the_committed_dashboard_is_what_its_sources_give():
    assert build.dashboard() == DASHBOARD, "Run: python -m jobs.dashboard.build"


def test_every_query_gives_rows_and_every_field_is_in_its_result(shown):
    assert {each["query"]["datasetName"] for widget in WIDGETS for each in widget["queries"]} == set(DATASETS)
    for widget in WIDGETS:
        queries = {each["name"]: each["query"] for each in widget["queries"]}
        fields = [field["name"] for each in queries.values() for field in each.get("fields", [])]
        assert set(re.findall(r'"fieldName": "(\w+)"', json.dumps(widget["spec"]))) == set(fields)
        for each in queries.values():
            rows = shown(each["datasetName"])
            assert bool(len(rows)) != (each["datasetName"] in OF_COVERAGES), each["datasetName"]
            assert {field["expression"].strip("`") for field in each.get("fields", [])} <= set(rows.columns)
            assert {p["keyword"] for p in each.get("parameters", [])} <= set(
                statement(each["datasetName"])[1]
            )


def test_each_list_of_choices_has_a_dataset_that_nothing_else_uses_or_filters():
    uses = {}
    for each in (each for widget in WIDGETS for each in widget["queries"]):
        field = each["query"]["fields"][0]["name"] if each["name"] == "options" else None
        uses.setdefault(each["query"]["datasetName"], set()).add(field)
    lists = {name: fields for name, fields in uses.items() if fields != {None}}
    assert len(lists) == 6
    assert all(len(fields) == 1 and not DATASETS[name]["parameters"] for name, fields in lists.items())


def test_every_parameter_has_a_filter():
    queries = [each["query"] for widget in WIDGETS for each in widget["queries"]]
    bound = {(each["datasetName"], p["keyword"]) for each in queries for p in each.get("parameters", [])}
    assert bound == {(name, keyword) for name in DATASETS for keyword in statement(name)[1]}


def test_the_pages_show_the_latest_run_and_its_figures_add_up(shown, config):
    output = config.parent / "out"
    runs = read_table(output, "runs").query("status == 'complete'").sort_values("started_at")
    assert (shown("run").run_id.item(), shown("run").alerts.item()) == ("second", len(shown("alerts")))
    assert "area" in set(shown("alerts").feature)
    assert shown("bridge").value.sum() == pytest.approx(runs.mean_premium.diff().iloc[-1])
    assert "base rate: model" in set(shown("bridge").step)
    policy = shown("policy")
    assert policy.expected_value[0] + policy.contribution.sum() == pytest.approx(policy.premium[0])
    assert set(shown("relativities").feature) == {shown("drivers").feature[0]}
    assert list(shown("relativities").label) == sorted(shown("relativities").label)
    assert list(shown("unfinished").run_id) == ["begun"]
    assert shown("drivers_by_version").models.nunique() == 3
    assert (shown("alerts").label[0], "Area: model" in set(shown("bridge").step)) == ("Area", True)
    renewed, one = shown("renewal_status").iloc[0], shown("renewal_policy")
    assert shown("renewal_why").amount.sum() == pytest.approx(renewed.price - renewed.price_before)
    assert one.amount.sum() == pytest.approx(one.price[0] - one.price_before[0])
    assert ("Area", "F") in zip(
        shown("renewal_segments").label[:2], shown("renewal_segments").level, strict=False
    )


def test_the_performance_pages_say_their_basis_and_add_up(shown):
    assert {each for name in ("metrics", "misses", "comparison") for each in shown(name).measured_on} == {
        "may be in-sample"
    }
    assert (shown("comparison").metric[0], len(shown("lift")), len(shown("lorenz"))) == ("deviance", 10, 202)
    means = shown("double_lift").mean()
    assert [means.champion, means.challenger] == pytest.approx([means.actual] * 2, rel=0.002)
    bands, one = shown("dislocation"), shown("challenger_policy")
    assert list(bands.band[[0, 5, 10]]) == ["01: under -50%", "06: -1% to 1%", "11: 50% or more"]
    assert bands.n_policies.sum() == shown("run").n_policies.item()
    assert one.premium[0] + one.mean_change[0] + one.contribution.sum() == pytest.approx(
        one.challenger_premium[0]
    )


def test_the_filters_choose_a_model_version_a_part_and_a_factor(shown, config):
    rows = read_table(config.parent / "out", "relativities").sort_values("level_order")
    expected = rows.query(
        "run_id not in ('second', 'last-year') and part == 'frequency' and feature == 'area'"
    )
    found = shown("relativities", models=FIRST_MODELS, part="frequency", feature="area")
    for column in "level", "relativity", "lower_ci", "upper_ci":
        assert list(found[column]) == list(expected[column])
    assert shown("policy", policy_id="1' OR '1'='1").empty


def test_the_queries_are_plain_enough_to_give_the_same_in_sqlite(shown, config):
    other = sqlite3.connect(":memory:")
    for view in set(
        re.findall(
            r"\b(?:complete_\w+|attributions_long|challenger_prices_long|prices_long|renewal_reasons|reasons|run_features|runs)\b",
            "".join(build.QUERIES.values()),
        )
    ):
        narrow = (
            " WHERE policy_id IN ('1', '2')"
            if view in ("attributions_long", "challenger_prices_long", "renewal_reasons", "reasons")
            else ""
        )
        rows = (
            query(config, f"SELECT * FROM {view}{narrow}")
            .drop("feature_names", "failed_gates", "feature_labels", "feature_groups")
            .toArrow()
            .to_pandas()
        )
        rows.astype({"as_of": str}).to_sql(view, other)
    for name in DATASETS:
        text, parameters = statement(name)
        ours, theirs = shown(name), pd.read_sql(text, other, params=parameters)
        assert (list(theirs.columns), len(theirs)) == (list(ours.columns), len(ours)), name
        for column in ours.select_dtypes("number"):
            np.testing.assert_allclose(theirs[column].astype(float), ours[column], err_msg=name)
