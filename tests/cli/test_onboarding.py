"""`init` and `check`, as a new user meets them."""

from pathlib import Path

import joblib
import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
import yaml
from sklearn.linear_model import GammaRegressor, LinearRegression

from mshap_spark.analyses.registry import load_config
from mshap_spark.cli.draft import Model, Request, draft, find_roles
from mshap_spark.spark.session import on_platform
from tests import xgb
from tests.books import NUMERIC, small_book
from tests.motor import AWKWARD, command, succeed

BOOK = small_book(n=2_000, nulls=False)


@pytest.fixture
def folder(spark, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    book = BOOK.assign(cost=BOOK.cost * BOOK.claims).rename(columns={"power": "Po wer", "claims": "ClaimNb"})
    book = book.rename_axis("Policy No").reset_index()
    book.to_parquet("my book.parquet")
    book.to_csv("book.csv", sep=";", decimal=",", index=False)
    xgb.train(BOOK, NUMERIC, offset=True, base_score=5).save_model("frequency.json")
    data = lightgbm.Dataset(BOOK[["age", "area"]], BOOK.cost)
    lightgbm.train({"objective": "gamma", "verbose": -1, "num_threads": 1}, data, 5).save_model(
        "severity.txt"
    )
    return tmp_path


@pytest.mark.parametrize("portfolio", ["my book.parquet", "book.csv"])
def test_init_writes_a_config_that_check_accepts_and_neither_writes_more(folder, portfolio):
    (folder / "conf").mkdir()
    before, models = set(folder.rglob("*")), ("frequency.json", "severity.txt")
    made = succeed("init", portfolio, *models, "--exposure-as", "offset", "--config", "conf/motor.yml")
    config = load_config("conf/motor.yml")
    roles = {"id": "Policy No", "exposure": "exposure", "claim_count": "ClaimNb", "claim_amount": "cost"}
    assert config.portfolio.model_dump(exclude_none=True) == {"path": str(folder / portfolio), **roles}
    assert config.frequency.features == {"power": "Po wer"}
    assert "check conf/motor.yml" in made.out

    said = succeed("check", "conf/motor.yml").out
    a_year = xgb.matrix(BOOK, NUMERIC, base_margin=np.zeros(len(BOOK)))
    assert f"from {xgboost.Booster(model_file=models[0]).predict(a_year).mean():.4g} claims a year" in said
    assert ("2,000 in" in said, "ready to run" in said, "warning" in said) == (True, True, False)
    assert set(folder.rglob("*")) == {*before, folder / "conf/motor.yml"}


def test_init_leaves_open_what_only_the_user_knows(folder):
    joblib.dump(GammaRegressor().fit(BOOK[NUMERIC].to_numpy(), BOOK.cost), "glm.joblib")
    xgb.train(BOOK.rename(columns={"value": "values"}), ["values"], offset=True, base_score=5).save_model(
        "other.json"
    )
    said = succeed("init", "my book.parquet", "other.json", "glm.joblib").out
    lines = Path("config.yml").read_text().splitlines()
    numbers = [int(line.split()[1].rstrip(":")) for line in said.splitlines() if line.startswith("  Line")]
    assert [lines[number - 1].split(":")[0].strip() for number in numbers] == [
        "exposure_as",
        "values",
        "features",
    ]
    assert "The closest is 'value'" in said
    refused = command("check", "config.yml")
    assert (refused.status, "Say how training used exposure" in refused.err) == (2, True)

    settings = yaml.safe_load("\n".join(lines))
    settings["frequency"] |= {"exposure_as": "none", "features": {"values": "value"}}
    settings["severity"]["features"] = ["age", "Po wer", "value"]
    Path("config.yml").write_text(yaml.safe_dump(settings))
    assert "Check frequency.exposure_as" in succeed("check", "config.yml").out


def test_init_asks_which_sheet_is_the_book(folder):
    with pd.ExcelWriter("book.xlsx") as writer:
        for year in "2025", "2026":
            BOOK[:3].to_excel(writer, sheet_name=year, index=False)
    said = succeed("init", "book.xlsx", "frequency.json", "severity.txt", "--exposure-as=offset").out
    assert "Name the sheet that holds the book: '2025', '2026'" in said
    assert load_config("config.yml").portfolio.exposure == "exposure"


def test_init_refuses_before_it_writes(folder):
    Path("config.yml").write_text("mine")
    absent = "does not exist" if on_platform() else "The closest is 'book.csv'"
    for arguments, said in (
        (["book.csv", "frequency.json", "severity.txt"], "writes over nothing"),
        (["bok.csv", "frequency.json", "severity.txt", "--config=new.yml"], absent),
        (["book.csv", "config.yml", "severity.txt", "--config=new.yml"], "is not a model file"),
        (["book.csv", "book.csv", "severity.txt", "--config=new.yml"], "If it is a rating table"),
        (["book.csv", "models:/a@b", "severity.txt", "--config=new.yml"], "no MLflow database"),
        (
            ["book.csv", "frequency.json", "severity.txt", "--config=new.yml", "--exposure-as=log"],
            "not 'log'",
        ),
    ):
        refused = command("init", *arguments)
        assert (refused.status, said in refused.err) == (2, True), refused.err
    assert (Path("config.yml").read_text(), Path("new.yml").exists()) == ("mine", False)


def test_init_takes_registered_models_and_a_named_table(folder, spark, registry):
    registry.add("onboarded", xgb.train(BOOK, ["age", "value"]))
    spark.createDataFrame(BOOK[["age", "value"]]).write.saveAsTable("default.onboarded")
    uris = "models:/onboarded@champion", "models:/onboarded/1"
    succeed(
        "init", "default.onboarded", *uris, "--table", "--exposure-as=none", "--tracking-uri", registry.uri
    )
    assert "onboarded, version 1: 2 features" in succeed("check", "config.yml").out


@pytest.mark.parametrize(
    ("changes", "status", "said"),
    [
        ({"portfolio": {"exposure": "Exposure"}}, 2, "The closest is 'exposure'"),
        ({"portfolio": {"exposure": AWKWARD}}, 2, "is negative"),
        ({"relativities": {"base_levels": {"area": "mars"}}}, 2, "no policy has 'area' at 'mars'"),
        ({"gates": {"max_unseen_share": 0.0001}}, 3, "never saw '=mars'"),
        (
            {"gates": {"expectations": [{"type": "expect_column_values_to_not_be_null", "column": "age"}]}},
            3,
            "break it",
        ),
    ],
)
def test_check_finds_what_a_run_would_and_records_nothing(motor, changes, status, said):
    refused = command("check", motor.config("checked", output={"path": "unwritten"}, **changes))
    assert (refused.status, said in refused.err) == (status, True), refused.err
    assert not (motor.folder / "unwritten").exists()


def test_a_role_is_no_feature_and_is_not_chosen_between_two():
    columns = ["IDpol", "policy_id", "Expo", "claims", "Incurred (€)", "amount_insured"]
    assert find_roles(columns, ["Claims", "Expo"]) == {"exposure": "Expo", "claim_amount": "Incurred (€)"}
    columns = ["Exposure (days)", "Exposure (years)", "Claims (EUR)", "Cost (last 5 years)"]
    assert find_roles(columns, []) == {"exposure": "Exposure (years)"}


@pytest.mark.parametrize(
    "name", ["007", "true", "~", "a: b #c", 'q"\\', "x\ny\u2028", "é 車", "[a]", "*a", "1e3", "a:"]
)
def test_any_name_comes_back_from_the_draft_as_it_went_in(name, tmp_path):
    request = Request(
        str(tmp_path / name), {"frequency": "f", "severity": "s"}, False, "none", None, tmp_path / "c.yml"
    )
    models = {"frequency": Model([f"{name}_", "absent"]), "severity": Model()}
    lines = draft(request, {"id": name}, models, [name])
    request.path.write_text("\n".join(map(str, lines)), "utf-8")
    config = load_config(request.path)
    assert (config.portfolio.id, config.frequency.features[f"{name}_"]) == (name, name)
    assert config.portfolio.path == request.portfolio


def test_check_shows_a_severity_on_the_log_scale_and_models_the_wrong_way_round(folder):
    joblib.dump(LinearRegression().fit(BOOK[["age"]], np.log(BOOK.cost)), "log.joblib")
    BOOK.assign(cost=BOOK.cost * BOOK.claims).to_parquet("totals.parquet")
    book = {"path": "totals.parquet", "exposure": "exposure", "claim_count": "claims", "claim_amount": "cost"}

    def checked(frequency, **severity):
        parts = {"frequency": {"model": frequency, "exposure_as": "offset"}, "severity": severity}
        settings = {"name": "sizes", "portfolio": book, "output": {"path": "out"}} | parts
        Path("config.yml").write_text(yaml.safe_dump(settings))
        return succeed("check", "config.yml").out

    logs = joblib.load("log.joblib").predict(BOOK[["age"]])
    said = checked("frequency.json", model="log.joblib")
    assert f"severity {BOOK.cost @ BOOK.claims / (logs @ BOOK.claims):,.3f}" in said
    assert ("set severity.link" in said, "read its warnings" in said) == (True, True)
    assert "is ready to run" in checked("frequency.json", model="log.joblib", link="log")
    said = checked("severity.txt", model="frequency.json")
    assert ("wrong way round" in said, "exposure_as" in said) == (True, False)
