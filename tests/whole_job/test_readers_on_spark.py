"""Every reader in one job, as a coverage each. Then today's tariff, and our own export, as models."""

import json

import numpy as np
import pytest
import yaml

from mshap_spark import load_explainer, load_part
from tests import readers
from tests.books import FEATURES, assert_prices
from tests.exported import price
from tests.motor import command, read_table, succeed
from tests.readers import BOOK

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("readers")]
MAKERS = [*readers.PLAIN, *readers.IN_FILES, *readers.IN_SPARK]
POLICIES = BOOK.assign(id=BOOK.index, amount=BOOK.claims * BOOK.cost)


def write_config(folder, registry, **sections):
    POLICIES.to_csv(folder / "policies.csv", index=False)
    portfolio = {"path": "policies.csv", "id": "id", "exposure": "exposure"} | sections.pop("claims", {})
    settings = {
        "name": folder.name,
        "portfolio": portfolio,
        "output": {"path": "out"},
        "report": {"log": False},
    }
    settings |= {"mlflow": {"tracking_uri": registry.uri}} | sections
    (folder / "config.yml").write_text(yaml.safe_dump(settings, default_style='"', sort_keys=False))
    return folder / "config.yml"


@pytest.fixture(scope="module")
def every_reader(spark, registry, tmp_path_factory):
    folder, cases, coverages = tmp_path_factory.mktemp("readers"), {}, {}
    for make in MAKERS:
        (own := folder / make.__name__).mkdir()
        cases[own.name] = case = readers.case_of(make, own, spark)
        coverages[own.name] = {"premium": {"exposure_as": "none"} | case.options | case.save(own / "model")}
    config = write_config(folder, registry, coverages=coverages)
    for stages in "start", "parts,combine,publish":  # So the models are loaded again from the run's record.
        succeed("run", config, "--run-id", "all", "--stages", stages)
    return config, cases


def test_each_coverage_has_its_own_librarys_price_and_passes_the_gate(every_reader):
    config, cases = every_reader
    rows, log = (
        read_table(config.parent / "out", name) for name in ("coverage_attributions", "validation_log")
    )
    for name, case in cases.items():
        np.testing.assert_allclose(
            rows.premium[rows.coverage == name], case.price(BOOK), rtol=1e-5, err_msg=name
        )
    gates = log[log.check == "own_prediction"]
    assert sorted(gates.coverage[gates.passed]) == sorted(cases)
    assert set(log.check[~log.passed]) <= {"skipped_stages", "chance_of_a_claim"}


def test_a_quote_has_the_runs_own_values(every_reader):
    config, _ = every_reader
    result, stored = (
        load_explainer(config).explain(BOOK[FEATURES][:20]),
        read_table(config.parent / "out", "attributions"),
    )
    np.testing.assert_allclose(result.contributions, np.stack(stored.contributions[:20]), atol=1e-8)


@pytest.fixture(scope="module")
def tariff_run(spark, registry, tmp_path_factory):
    """A booster on a GLM times a mean of folds, all registered, with today's tariff as the challenger."""
    folder = tmp_path_factory.mktemp("tariff")
    frequency, severity = readers.made(readers.booster_on_a_glm), readers.made(readers.mean_of_predictions)
    registry.add("residuals", frequency.model)
    registry.add("filed_glm", frequency.options["offset_model"], "statsmodels")
    folds = [f"models:/folds/{registry.add('folds', each.booster_, 'lightgbm')}" for each in severity.model]
    (folder / "tariff.csv").write_text(readers.TARIFF)
    config = write_config(
        folder,
        registry,
        claims={"claim_count": "claims", "claim_amount": "amount"},
        frequency=frequency.options
        | {"model": "models:/residuals@champion", "offset_model": "models:/filed_glm@champion"},
        severity={"model": folds},
        relativities={
            "glm": False,
            "interactions": [["area", "power"]],
            "groups": {"area": {"inland": ["north", "south"]}},
        },
        performance={"challenger": {"frequency": {"model": "tariff.csv", "exposure_as": "none"}}},
    )
    succeed("run", config, "--run-id", "first")
    return config, frequency.price(BOOK), severity.price(BOOK)


def test_a_part_of_several_models_is_tied_to_each_version_and_keeps_them_when_an_alias_moves(
    tariff_run, registry
):
    config, frequency, severity = tariff_run
    record = read_table(config.parent / "out", "runs").iloc[0]
    assert (record.frequency_model, record.frequency_version) == ("residuals on filed_glm", "1+1")
    assert (record.severity_model, record.severity_version) == ("mean of 3 (folds)", "1+2+3")
    for name, version in ("residuals", "1"), ("filed_glm", "1"), ("folds", "3"):
        assert registry.client.get_model_version(name, version).tags["mshap_run_id"] == "first"
    registry.add("filed_glm", readers.smf.poisson("claims ~ age", BOOK).fit(disp=0), "statsmodels")
    np.testing.assert_allclose(
        load_explainer(config).explain(BOOK[FEATURES]).premium, frequency * severity, rtol=1e-5
    )


def test_todays_tariff_can_be_the_challenger(tariff_run):
    config, _, severity = tariff_run
    rows = read_table(config.parent / "out", "challenger_prices")
    np.testing.assert_allclose(rows.challenger_premium, readers.tariff_price(BOOK) * severity, rtol=1e-9)


def test_each_of_our_exports_is_a_model_with_the_prices_that_it_states(tariff_run):
    config = tariff_run[0]
    files = {kind: config.with_name(f"factors.{kind}") for kind in ("json", "xlsx", "csv")}
    for file in files.values():
        succeed("export", config, file)
    tables = json.loads(files["json"].read_text("utf-8"))["parts"]
    for part, table in tables.items():
        for kind in "json", "xlsx":
            assert_prices(load_part(files[kind], part=part), BOOK, price(table, BOOK), rtol=1e-9)
    table = tables["premium"]
    files["csv"].write_text(f"{files['csv'].read_text()}Base rate,,{table['base_rate']}\n")
    grouped = BOOK.replace({"area": {"north": "inland", "south": "inland"}})  # The CSV names only the group.
    assert_prices(load_part(files["csv"]), grouped, price(table, BOOK), rtol=1e-3)


def test_check_names_the_one_policy_that_the_table_has_no_row_for(spark, registry, tmp_path):
    (tmp_path / "tariff.csv").write_text(readers.TARIFF.replace("age,35+", "age,35-99"))
    premium = {"model": "tariff.csv", "exposure_as": "none"}
    config = write_config(tmp_path, registry, premium=premium, attribution={"background": 5})
    book = POLICIES.sample(20_000, replace=True, random_state=0).assign(id=range(20_000))
    book.assign(age=book.age.mask(book.id == 19_990, 104)).to_csv(tmp_path / "policies.csv", index=False)
    outcome = command("check", config)
    assert outcome.status == 2
    assert "The premium model (tariff.csv) has no price where 'age' is '104'" in outcome.err
