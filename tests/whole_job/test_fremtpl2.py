"""The example and its config, as the docs give them, on the whole of freMTPL2."""

import shutil
import subprocess
import sys
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from examples.fremtpl2 import FEATURES
from mshap_spark.analyses.registry import load_config
from mshap_spark.models.sources import fetch, mlflow_at
from tests import xgb
from tests.analyses.performance import oracle
from tests.exported import assert_export_prices
from tests.motor import read_table, succeed

pytestmark = [
    pytest.mark.skipif(not xgb.STORES_LEVELS, reason="The example needs XGBoost 3.1"),
    pytest.mark.slow,
]


@pytest.fixture(scope="module")
def example(data_dir, spark, tmp_path_factory):
    tmp_path = tmp_path_factory.mktemp("fremtpl2")
    for folder in "conf", "examples":
        shutil.copytree(Path(__file__).parents[2] / folder, tmp_path / folder)
    subprocess.run([sys.executable, "examples/fremtpl2.py", data_dir.resolve()], cwd=tmp_path, check=True)
    book = pd.read_parquet(file := tmp_path / "fremtpl2/policies.parquet")
    book = book.assign(is_test=book.IDpol % 5 == 0)
    book.to_parquet(file)
    succeed("run", tmp_path / "conf/fremtpl2.yml", "--run-id", "first")
    return tmp_path, book.sort_values("IDpol", ignore_index=True)


def boosters(folder):
    config = load_config(folder / "conf/fremtpl2.yml")
    with mlflow_at(config.mlflow):
        return {role: fetch(section.model).model for role, section in config.models.items()}


def test_every_policy_of_fremtpl2_is_attributed(example):
    (folder, book), output = example, example[0] / "fremtpl2/out"
    run, attributions = read_table(output, "runs").iloc[0], read_table(output, "attributions")
    assert (run.status, run.n_policies, list(run.feature_names)) == ("complete", 678_013, FEATURES)
    assert list(attributions.policy_id) == list(book.IDpol.astype(int).astype(str))
    np.testing.assert_allclose(
        run.expected_value + np.stack(attributions.contributions).sum(1), attributions.premium
    )
    warnings = read_table(output, "validation_log").query("not passed and stage != 'performance'")
    assert dict(zip(warnings.check, warnings.value, strict=True)) == {"estimated_amounts": 9_116}

    models, sample = boosters(folder), book.sample(1_000, random_state=0)
    parts = read_table(output, "part_shap").loc[sample.index]
    for role, margin in ("frequency", np.zeros(len(sample))), ("severity", None):
        contribs = models[role].predict(xgb.matrix(sample, FEATURES, base_margin=margin), pred_contribs=True)
        np.testing.assert_allclose(np.stack(parts[f"{role}_shap"]), contribs[:, :-1], rtol=0, atol=1e-5)


def test_the_exported_file_alone_prices_fremtpl2_and_a_balanced_table_balances(example):
    (folder, book), table = example, partial(read_table, example[0] / "fremtpl2/out")
    config, path = yaml.safe_load((folder / "conf/fremtpl2.yml").read_text()), folder / "conf/balanced.yml"
    succeed("export", folder / "conf/fremtpl2.yml", file := folder / "table.json")
    assert_export_prices(file, book, table, is_balanced=False)
    suggested = table("table_suggestions").query("kind == 'pair'")[["feature", "other_feature"]]
    rating = config.get("relativities", {}) | {
        "fit": "balanced",
        "interactions": suggested.to_numpy().tolist(),
    }
    path.write_text(yaml.safe_dump(config | {"relativities": rating | {"glm": False}}))
    before = table("base_rates").set_index("part").within_5["premium"]
    succeed("run", path, "--run-id", "first", "--stages", "relativities")
    succeed("export", path, file)
    assert_export_prices(file, book, table, is_balanced=True)
    assert (len(suggested), table("base_rates").set_index("part").within_5["premium"] > before) == (3, True)


@pytest.mark.parametrize("is_challenged", [False, True])
def test_the_performance_figures_are_those_of_a_full_sort_and_scikit_learn(example, is_challenged):
    (folder, book), models = example, boosters(example[0])
    a_year = xgb.matrix(book, FEATURES, base_margin=np.zeros(len(book)))
    frequency = models["frequency"].predict(a_year).astype(float)
    severity = models["severity"].predict(xgb.matrix(book, FEATURES)).astype(float)
    prices, settings = {"champion": frequency}, {}
    if is_challenged:
        rival = xgb.train(
            book.assign(exposure=book.Exposure), FEATURES, "ClaimNb", 30, offset=True, max_depth=2
        )
        rival.save_model(folder / "conf/rival.json")
        prices["challenger"] = rival.predict(a_year).astype(float)
        challenger = {"frequency": {"model": "rival.json", "exposure_as": "offset"}}
        settings = {"holdout": "is_test", "challenger": challenger, "claim_cap": 100_000}
    config = yaml.safe_load((folder / "conf/fremtpl2.yml").read_text())
    (folder / "conf/judged.yml").write_text(yaml.safe_dump(config | {"performance": settings}))
    succeed("run", folder / "conf/judged.yml", "--run-id", "first", "--stages", "performance")

    table = cache(partial(read_table, folder / "fremtpl2/out"))
    by = {name: lambda rows, name=name: rows[name].astype(str) for name in ("Region", "VehBrand", "VehPower")}
    for part in oracle.POWERS:
        own = {
            m: {"frequency": f, "severity": severity, "premium": f * severity}[part]
            for m, f in prices.items()
        }
        claims = book.Exposure, book.ClaimNb, book.ClaimAmount, settings.get("claim_cap", np.inf), severity
        rows = oracle.judged(book, part, own, *claims)
        oracle.assert_tables(table, rows[rows.is_test] if is_challenged else rows, part, tuple(own), by, 3e-4)
    assert table("validation_log").query("check == 'gini_error'").value.max() < 0.001
    if is_challenged:
        oracle.assert_dislocation(table, book, book.Exposure.to_numpy(), *own.values(), by)
        assert table("model_comparison").query("decides and part == 'frequency'").verdict.item() == "worse"
