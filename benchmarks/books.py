"""The books that the job is timed on, each as a project: Parquet, two registered models and a config."""

import copy
from collections.abc import Mapping
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import xgboost
import yaml

from benchmarks.common import data_dir
from examples.fremtpl2 import read_book, register, train_frequency, train_severity

N_NUMBERS, LEVELS = 35, (2, 2, 3, 4, 5, 8, 12, 20, 30, 50)
_CHUNK = 500_000


def fremtpl2(folder: Path) -> Path:
    book, claims = read_book(data_dir())
    (folder / "policies").mkdir(parents=True)
    book.to_parquet(folder / "policies/0.parquet", index=False)
    return new_project(folder, train_frequency(book), train_severity(claims))


def variant(project: Path, name: str, keys: Mapping[str, object]) -> Path:
    """Write a second config beside the project's, with some sections replaced. None removes one."""
    config = yaml.safe_load((project / "config.yml").read_text()) | keys
    kept = {key: section for key, section in config.items() if section is not None}
    (path := project / f"{name}.yml").write_text(yaml.safe_dump(kept))
    return path


def with_policies(project: Path, name: str, rows: pd.DataFrame, keys: Mapping[str, object] = {}) -> Path:
    rows.to_parquet(project / f"{name}.parquet", index=False)
    portfolio = yaml.safe_load((project / "config.yml").read_text())["portfolio"]
    return variant(project, name, {"portfolio": portfolio | {"path": f"{name}.parquet"}, **keys})


def with_coverages(project: Path, n_coverages: int) -> Path:
    """Each coverage has the book's two models and its claims, and everyone buys it. That is the most work."""
    config = yaml.safe_load((project / "config.yml").read_text())
    one = {part: config[part] for part in ("frequency", "severity")}
    one |= {key: config["portfolio"].pop(key) for key in ("claim_count", "claim_amount")}
    coverages = {f"coverage {k}": copy.deepcopy(one) for k in range(n_coverages)}
    keys = {"portfolio": config["portfolio"], "coverages": coverages, "frequency": None, "severity": None}
    return variant(project, "coverages", keys)


def synthetic_models() -> tuple[xgboost.Booster, xgboost.Booster]:
    """Two models of 300 trees of depth 6, on 45 features."""
    book = synthetic_policies(0, 200_000)
    claims, features = book[book["ClaimNb"] > 0], book.columns[4:]
    counts = xgboost.DMatrix(
        book[features], book["ClaimNb"], base_margin=np.log(book["Exposure"]), enable_categorical=True
    )
    costs = xgboost.DMatrix(
        claims[features], claims["ClaimAmount"] / claims["ClaimNb"], enable_categorical=True
    )
    shape = {"max_depth": 6, "eta": 0.05}
    return (
        xgboost.train(shape | {"objective": "count:poisson"}, counts, 300),
        xgboost.train(shape | {"objective": "reg:gamma"}, costs, 300),
    )


def synthetic(
    folder: Path, models: tuple[xgboost.Booster, xgboost.Booster], n_rows: int, n_files: int
) -> Path:
    (folder / "policies").mkdir(parents=True)
    file_rows = n_rows // n_files
    chunk = max(file_rows, _CHUNK)
    for start in range(0, n_rows, chunk):
        rows = synthetic_policies(start, min(chunk, n_rows - start))
        for first in range(0, len(rows), file_rows):
            rows[first : first + file_rows].to_parquet(
                folder / f"policies/{start + first}.parquet", index=False
            )
    return new_project(folder, *models)


def synthetic_policies(first_id: int, n: int) -> pd.DataFrame:
    """Every feature matters, and no two policies are alike. Numbers are counts, or have two decimals."""
    truth, rng = np.random.default_rng(0), np.random.default_rng([1, first_id])
    features, effects = {}, []
    for j in range(N_NUMBERS):
        z = rng.normal(size=n)
        features[f"number_{j}"] = np.round(50 + 15 * z, 2 * (j % 2))
        effects.append(np.tanh(z + truth.normal()))
    for j, size in enumerate(LEVELS):
        codes = rng.integers(size, size=n)
        features[f"class_{j}"] = pd.Categorical.from_codes(codes, [f"L{k:02}" for k in range(size)])
        effects.append(truth.normal(size=size)[codes])
    log_rate, log_cost = truth.normal(0, 0.1, (2, len(effects))) @ np.array(effects)
    exposure = rng.uniform(0.1, 1, n).round(2)
    counts = rng.poisson(0.2 * exposure * np.exp(log_rate + 0.3 * effects[0] * effects[1]))
    amounts = rng.gamma(2 * counts, 750 * np.exp(log_cost)).round(2)
    carried = {
        "IDpol": first_id + np.arange(n),
        "Exposure": exposure,
        "ClaimNb": counts,
        "ClaimAmount": amounts,
    }
    return pd.DataFrame(carried | features)


def new_project(folder: Path, frequency: xgboost.Booster, severity: xgboost.Booster) -> Path:
    """The config is conf/fremtpl2.yml, pointed at this folder."""
    config = yaml.safe_load((Path(__file__).parents[1] / "conf/fremtpl2.yml").read_text())
    config["name"], config["portfolio"]["path"], config["output"]["path"] = folder.name, "policies", "out"
    config["mlflow"]["tracking_uri"] = uri = f"sqlite:///{folder / 'mlflow.db'}"
    mlflow.set_tracking_uri(uri)
    mlflow.set_registry_uri(uri)
    mlflow.set_experiment(experiment_id=mlflow.create_experiment("training", (folder / "mlruns").as_uri()))
    for part, model in ("frequency", frequency), ("severity", severity):
        register(model, part)
        model.save_model(folder / f"{part}.json")  # For an oracle that needs no MLflow.
        config[part]["model"] = f"models:/{part}@champion"
    (folder / "config.yml").write_text(yaml.safe_dump(config))
    return folder
