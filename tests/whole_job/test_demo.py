import numpy as np
import pandas as pd
import pytest
from deltalake import DeltaTable

from mshap_spark.demo import book as truth
from tests.motor import command, read_table


@pytest.mark.parametrize(
    ("feature", "planted"),
    [
        ("area", truth.AREA),
        ("ncd_years", {str(years): truth.NO_CLAIMS_YEAR * years for years in range(6)}),
        ("has_convictions", {"0": 0, "1": truth.CONVICTION}),
    ],
)
def test_the_planted_relativities_are_recovered_within_a_tenth(demo, feature, planted):
    rows = read_table(demo / "out", "relativities").query("part == 'frequency' and feature == @feature")
    rows = rows.sort_values("level_order")
    assert list(rows.level) == list(planted)
    for column in "relativity", "glm_relativity":
        found = rows[column] / rows[column].iloc[0]
        np.testing.assert_allclose(found, np.exp(list(planted.values())), rtol=0.1)


def test_the_demo_finds_the_prices_and_the_interaction_that_were_planted(demo):
    book, output = pd.read_parquet(demo / "policies.parquet"), demo / "out"
    names, parts = list(read_table(output, "runs").feature_names[0]), read_table(output, "part_shap")
    premium, true_premium = (
        read_table(output, "attributions").premium,
        truth.true_frequency(book) * truth.true_severity(book),
    )
    assert premium.mean() == pytest.approx(true_premium.mean(), rel=0.04)
    assert np.corrcoef(np.log(premium), np.log(true_premium))[0, 1] > 0.96

    shap = pd.DataFrame(np.stack(parts.frequency_shap), columns=names)
    powerful = book.vehicle_group >= 35
    assert (
        shap.vehicle_group[powerful & (book.driver_age < 30)].mean()
        > shap.vehicle_group[powerful & (book.driver_age >= 30)].mean() + 0.1
    )
    assert not shap.vehicle_age.any()  # Only severity has it.


def test_a_run_with_a_new_id_appends_once_to_each_table_that_one_stage_writes(demo):
    for name in "part_shap", "attributions", "feature_importance", "relativities":
        writes = [each for each in DeltaTable(demo / "out" / name).history() if each["operation"] == "WRITE"]
        assert [each["operationParameters"]["mode"] for each in writes] == ["Append"]


def test_frequency_and_severity_depend_on_each_other():
    book = truth.make_book(5_000)
    assert (
        np.corrcoef(truth.true_frequency(book), truth.true_severity(book))[0, 1] > 0.1
    )  # Chance gives 0.014.


def test_the_demo_never_writes_over_someones_files(tmp_path):
    (tmp_path / "config.yml").write_text("name: mine")
    outcome = command("demo", tmp_path)
    assert (outcome.status, (tmp_path / "config.yml").read_text()) == (2, "name: mine")
    assert "not an empty folder" in outcome.err
