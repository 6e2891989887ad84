import re

import numpy as np
import pandas as pd
import pytest
from deltalake import DeltaTable

from mshap_spark.demo import book as truth
from mshap_spark.demo import last_year
from tests.motor import command, of_today


@pytest.mark.parametrize(
    ("feature", "planted"),
    [
        ("area", truth.AREA),
        ("ncd_years", {str(years): truth.NO_CLAIMS_YEAR * years for years in range(6)}),
        ("has_convictions", {"0": 0, "1": truth.CONVICTION}),
    ],
)
def test_the_planted_relativities_are_recovered_within_a_tenth(demo, feature, planted):
    rows = of_today(demo, "relativities").query("part == 'frequency' and feature == @feature")
    rows = rows.sort_values("level_order")
    assert list(rows.level) == list(planted)
    for column in "relativity", "glm_relativity":
        found = rows[column] / rows[column].iloc[0]
        np.testing.assert_allclose(found, np.exp(list(planted.values())), rtol=0.1)


def test_the_demo_finds_the_prices_and_the_interaction_that_were_planted(demo):
    book = pd.read_parquet(demo / "policies.parquet")
    names, parts = list(of_today(demo, "runs").feature_names[0]), of_today(demo, "part_shap")
    premium, true_premium = (
        of_today(demo, "attributions").premium,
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


def test_the_demo_shows_a_renewal_and_finds_the_planted_change_in_the_rates(demo):
    said, rows = (demo.parent / "said.txt").read_text("utf-8"), of_today(demo, "renewal_changes")
    policy = rows[rows.policy_id == last_year.CLAIMANT].iloc[0]
    assert re.search(rf"Premium before +{policy.premium_before:.2f}\nClaim-free years +3 +1 +\+\d", said)
    assert "warning" not in said
    in_f = rows[np.stack(rows.levels_before)[:, 0] == "F"]
    assert in_f.rate_change.sum() / in_f.premium_before.sum() == pytest.approx(
        1 / last_year.AREA_F_THEN - 1, abs=0.03
    )
    assert np.stack(in_f.rate_contributions).mean(axis=0)[0] > 0.8 * in_f.rate_change.mean()


def test_a_run_with_a_new_id_appends_once_to_each_table_that_one_stage_writes(demo):
    for name in "part_shap", "attributions", "feature_importance", "relativities":
        writes = [each for each in DeltaTable(demo / "out" / name).history() if each["operation"] == "WRITE"]
        assert [each["operationParameters"]["mode"] for each in writes] == ["Append"] * 2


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
