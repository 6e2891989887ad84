"""The other libraries through the whole job, on real portfolios where they are to hand."""

import json

import catboost
import cloudpickle
import joblib
import lightgbm
import numpy as np
import pandas as pd
import pytest
import shap
from sklearn.compose import make_column_transformer
from sklearn.linear_model import GammaRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from benchmarks import case_study
from mshap_spark import run
from tests import cases
from tests.books import small_book
from tests.motor import command, read_table, succeed
from tests.oracles import from_log_scale, paper_mshap
from tests.rating import assert_relativities
from tests.tariff import save_tariff, tariff

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    """Several books share it, so that its tables are made once."""
    return tmp_path_factory.mktemp("libraries")


def settings(folder, output, registry, frequency, severity, **portfolio):
    return {
        "name": folder.name,
        "portfolio": {"path": folder / "policies.parquet", **portfolio},
        "frequency": frequency,
        "severity": severity,
        "output": {"path": output},
        "mlflow": {"tracking_uri": registry.uri},
        "report": {"log": False},
    }


def test_catboost_with_a_baseline_times_lightgbm_gamma_on_ausprivauto(
    data_dir, spark, registry, output, tmp_path
):
    book = pd.read_parquet(data_dir / "ausprivauto0405.parquet").rename(columns={"VehBody": "Veh body"})
    book.to_parquet(tmp_path / "policies.parquet")
    first, second = ["VehAge", "Veh body", "DrivAge", "VehValue"], ["Gender", "DrivAge", "Veh body"]
    data = catboost.Pool(book[first], book.ClaimNb, cat_features=first[:3], baseline=np.log(book.Exposure))
    frequency = catboost.CatBoostRegressor(
        iterations=60,
        depth=4,
        learning_rate=0.5,
        loss_function="Poisson",
        silent=True,
        allow_writing_files=False,
    ).fit(data)
    typed, claimed = book[second].astype("category"), book.ClaimAmount > 0
    severity = lightgbm.LGBMRegressor(objective="gamma", n_estimators=40, num_leaves=6, verbose=-1)
    severity.fit(
        typed[claimed], (book.ClaimAmount / book.ClaimNb)[claimed], sample_weight=book.ClaimNb[claimed]
    )
    registry.add("aus_frequency", frequency, "catboost")
    registry.add("aus_severity", severity.booster_, "lightgbm")
    models = (
        {"model": "models:/aus_frequency/1", "exposure_as": "offset"},
        {"model": "models:/aus_severity/1"},
    )
    run(
        settings(tmp_path, output, registry, *models, exposure="Exposure", claim_count="ClaimNb"),
        run_id="aus",
    )

    own = frequency.get_feature_importance(
        catboost.Pool(book[first], cat_features=first[:3]), type="ShapValues"
    )
    a, mu_f = from_log_scale(np.insert(own, 4, 0, axis=1))
    b, mu_g = from_log_scale(
        np.insert(severity.predict(typed, pred_contrib=True)[:, [2, 1, 0, 3]], [0, 2], 0, axis=1)
    )
    attributions = read_table(output, "attributions", "aus")
    assert list(read_table(output, "runs", "aus").feature_names[0]) == [*first, "Gender"]
    assert list(attributions.policy_id) == [str(n) for n in range(1, 67_857)]
    np.testing.assert_allclose(
        attributions.premium, frequency.predict(book[first]) * severity.predict(typed), rtol=1e-8
    )
    np.testing.assert_allclose(
        np.stack(attributions.contributions), paper_mshap(a, b, mu_f, mu_g, "absolute")[0], atol=1e-6
    )
    assert set(read_table(output, "validation_log", "aus").query("not passed").check) == {"sparse_levels"}


def test_the_papers_case_study_with_fewer_trees_on_bemtpl97(data_dir, spark, tmp_path):
    book = pd.read_parquet(data_dir / "beMTPL97.parquet").sort_values("id", ignore_index=True)
    frequency, severity = case_study.train(book, n_trees=(2, 2))
    assert list(frequency.classes_) == [0, 1, 2, 3]
    assert [model[-1].estimators_[0].get_depth() for model in (frequency, severity)] == [20, 30]
    book = book[:10_000]  # benchmarks/case_study.py takes every tree and every policy.
    config = case_study.write_project(tmp_path, book, frequency, severity)
    run(config, stages=["start", "parts", "combine", "relativities"])

    rows, parts = book[case_study.FEATURES], read_table(tmp_path / "out", "part_shap")
    premium = severity.predict(rows) * (frequency.predict_proba(rows) @ [0, 1, 2, 3])
    np.testing.assert_allclose(
        read_table(tmp_path / "out", "attributions").premium, premium, rtol=1e-8, atol=1e-8
    )
    by_class = shap.TreeExplainer(frequency[-1]).shap_values(frequency[0].transform(rows[:20]))
    np.testing.assert_allclose(np.stack(parts.frequency_shap[:20]), by_class @ [0, 1, 2, 3], atol=1e-7)

    # Neither link is a log, so relativities come from the response scale.
    assert_relativities(
        tmp_path / "out",
        book,
        {"frequency": "response_shap", "severity": "response_shap", "premium": "mshap"},
    )


@pytest.fixture(scope="module")
def glm_project(spark, registry, output, tmp_path_factory):
    """A pyfunc as frequency, and a pipeline that ends in a GLM as severity."""
    folder = tmp_path_factory.mktemp("glm")
    book = small_book(n=120, nulls=False).astype({"area": object, "zone": "int64", "value": "float32"})
    book.to_parquet(folder / "policies.parquet")
    front = make_column_transformer((OneHotEncoder(), ["area"]), (StandardScaler(), ["value"]))
    joblib.dump(
        glm := make_pipeline(front, GammaRegressor(alpha=0.1)).fit(book[["area", "value"]], book.cost),
        folder / "glm",
    )
    frequency = {"model": save_tariff(folder / "tariff", book), "exposure_as": "none"}
    return folder, book, glm, settings(folder, output, registry, frequency, {"model": folder / "glm"})


def test_a_pyfunc_times_a_glm_keeps_its_background_across_stages_and_from_a_reference(
    glm_project, output, capsys
):
    folder, book, glm, config = glm_project
    run(config, run_id="all", stages=["start"])
    assert "Expect about" in capsys.readouterr().err
    run(config, run_id="all", stages=["parts", "combine", "publish"])
    parts, log = read_table(output, "part_shap", "all"), read_table(output, "validation_log", "all")
    np.testing.assert_allclose(parts.frequency * parts.severity, tariff(book) * glm.predict(book), rtol=1e-6)
    slope = glm[-1].coef_[-1] / glm[0].named_transformers_["standardscaler"].scale_[0]
    np.testing.assert_allclose(
        np.stack(parts.severity_shap)[:, 4], slope * (book.value - book.value.mean()), atol=1e-6
    )
    # The tariff stands in for a frequency, and 1,280 claims a year deserve the last warning.
    assert list(log.check[~log.passed].sort_values()) == ["exact_method", "skipped_stages", "swapped_models"]

    book[:15].to_parquet(folder / "few.parquet")
    run(
        config | {"portfolio": {"path": folder / "few.parquet"}, "attribution": {"reference_run": "all"}},
        run_id="few",
        stages=["start", "parts", "combine"],
    )
    few, whole = (np.stack(read_table(output, "attributions", name).contributions) for name in ("few", "all"))
    np.testing.assert_allclose(few, whole[:15], rtol=1e-9, atol=1e-6)


def test_nulls_that_a_model_cannot_price_are_refused_at_the_start(glm_project):
    folder, book, _, config = glm_project
    book.assign(value=book.value.mask(book.index < 3)).to_parquet(folder / "nulls.parquet")
    text = json.dumps(config | {"portfolio": {"path": "nulls.parquet"}}, default=str)
    (folder / "nulls.yml").write_text(text)
    outcome = command("run", folder / "nulls.yml")
    assert outcome.status == 2
    assert (
        "'value' of nulls.parquet is missing in 3 of 120 rows. The severity model cannot price that."
        in outcome.err
    )


def test_a_pipeline_of_dates_times_a_wrapped_booster_over_two_weeks_and_two_models(
    spark, registry, output, tmp_path
):
    frequency, severity, first = cases.dates(), cases.xgboost_on_logs(), cases.lightgbm_on_logs()
    book = cases.CATEGORIES.assign(start=frequency.rows.start)
    for name, case in ("frequency", frequency), ("severity", severity), ("first", first):
        (tmp_path / name).write_bytes(cloudpickle.dumps(case.model))
    config = settings(
        tmp_path, output, registry, {"model": "frequency", "exposure_as": "none"}, {"model": "first"}
    )
    config |= {"attribution": {"background": 5}, "relativities": {"glm": False}}

    def week(run_id, rows, *options):
        book[rows].to_parquet(tmp_path / "policies.parquet")
        (tmp_path / "config.yml").write_text(json.dumps(config, default=str))
        succeed("run", tmp_path / "config.yml", "--run-id", run_id, *options)

    week("one", slice(40, 70), "--stages", "start,parts,combine,publish")
    config["severity"] = {"model": "severity", **severity.options}
    week("two", slice(40))
    premium = read_table(output, "attributions", "two").premium
    np.testing.assert_allclose(premium, (frequency.prices * severity.prices)[:40], rtol=1e-5)
    # The bridge prices this week's policies, from part_shap, under last week's models.
    mix = read_table(output, "drift", "two").query("metric == 'bridge_mix'").value.sum()
    before = frequency.prices * first.prices
    assert mix == pytest.approx(before[:40].mean() - before[40:70].mean(), rel=1e-5)
    assert f"{book.start[0]:%Y-%m-%d}" in succeed("explain", tmp_path / "config.yml", "1").out
