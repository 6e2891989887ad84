"""The example and its config, as the docs give them, on the whole of freMTPL2."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from examples.fremtpl2 import FEATURES
from mshap_spark.analyses.registry import load_config
from mshap_spark.models.sources import fetch, mlflow_at
from tests import xgb
from tests.motor import read_table, succeed


@pytest.mark.skipif(not xgb.STORES_LEVELS, reason="The example needs XGBoost 3.1")
@pytest.mark.slow
def test_every_policy_of_fremtpl2_is_attributed(data_dir, spark, tmp_path):
    for folder in "conf", "examples":
        shutil.copytree(Path(__file__).parents[2] / folder, tmp_path / folder)
    subprocess.run([sys.executable, "examples/fremtpl2.py", data_dir.resolve()], cwd=tmp_path, check=True)
    succeed("run", tmp_path / "conf/fremtpl2.yml")

    book, output = pd.read_parquet(tmp_path / "fremtpl2/policies.parquet"), tmp_path / "fremtpl2/out"
    book = book.sort_values("IDpol", ignore_index=True)
    run, attributions = read_table(output, "runs").iloc[0], read_table(output, "attributions")
    assert (run.status, run.n_policies, list(run.feature_names)) == ("complete", 678_013, FEATURES)
    assert list(attributions.policy_id) == list(book.IDpol.astype(int).astype(str))
    np.testing.assert_allclose(
        run.expected_value + np.stack(attributions.contributions).sum(1), attributions.premium
    )
    warnings = read_table(output, "validation_log").query("not passed")
    assert dict(zip(warnings.check, warnings.value, strict=True)) == {"estimated_amounts": 9_116}

    config, sample = load_config(tmp_path / "conf/fremtpl2.yml"), book.sample(1_000, random_state=0)
    parts = read_table(output, "part_shap").loc[sample.index]
    for role, margin in ("frequency", np.zeros(len(sample))), ("severity", None):
        with mlflow_at(config.mlflow):
            booster = fetch(getattr(config, role).model).model
        contribs = booster.predict(xgb.matrix(sample, FEATURES, base_margin=margin), pred_contribs=True)
        np.testing.assert_allclose(np.stack(parts[f"{role}_shap"]), contribs[:, :-1], rtol=0, atol=1e-5)
