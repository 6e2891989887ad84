import numpy as np
import pandas as pd
import pytest

from mshap_spark.demo import book as truth
from tests.motor import command, read_table, succeed


def test_the_demo_runs_and_finds_the_effects_that_were_planted(spark, tmp_path):
    assert "explain" in succeed("demo", tmp_path / "new").out
    book, output = pd.read_parquet(tmp_path / "new/policies.parquet"), tmp_path / "new/out"
    names, parts = list(read_table(output, "runs").feature_names[0]), read_table(output, "part_shap")
    premium, true_premium = (
        read_table(output, "attributions").premium,
        truth.true_frequency(book) * truth.true_severity(book),
    )
    assert premium.mean() == pytest.approx(true_premium.mean(), rel=0.04)
    assert np.corrcoef(np.log(premium), np.log(true_premium))[0, 1] > 0.96

    shap = pd.DataFrame(np.stack(parts.frequency_shap), columns=names)
    convictions, area = (
        shap.has_convictions.groupby(book.has_convictions).mean(),
        shap.area.groupby(book.area.astype(str)).mean(),
    )
    assert convictions[True] - convictions[False] == pytest.approx(truth.CONVICTION, abs=0.08)
    np.testing.assert_allclose(area - area["A"], list(truth.AREA.values()), atol=0.12)
    assert np.polyfit(book.ncd_years, shap.ncd_years, 1)[0] == pytest.approx(truth.NO_CLAIMS_YEAR, abs=0.025)
    powerful = book.vehicle_group >= 35
    assert (
        shap.vehicle_group[powerful & (book.driver_age < 30)].mean()
        > shap.vehicle_group[powerful & (book.driver_age >= 30)].mean() + 0.1
    )
    assert not shap.vehicle_age.any()  # Only severity has it.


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
