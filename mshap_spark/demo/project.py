"""Create the demo's folder: a portfolio, three registered models and a config."""

import re
import tempfile
import warnings
from pathlib import Path

import mlflow
import mlflow.xgboost
import numpy as np
import pandas as pd
import xgboost

from mshap_spark.config import SQLITE, MlflowConfig
from mshap_spark.demo.book import FREQUENCY_FEATURES, SEVERITY_FEATURES, make_book
from mshap_spark.errors import InputError
from mshap_spark.models.sources import mlflow_at
from mshap_spark.runs.experiment import open_experiment

_HEADING = "# Written by `mshap-spark demo`. Relative paths start at this file's folder.\n"
_CONFIG = f"""{_HEADING}name: demo
portfolio:
  path: policies.parquet
  id: policy_id
  exposure: exposure
  claim_count: claim_count
  claim_amount: claim_amount
frequency:
  model: models:/demo_frequency@champion
  exposure_as: offset
severity:
  model: models:/demo_severity@champion
output:
  path: out
mlflow:
  tracking_uri: sqlite:///mlflow.db
  registry_uri: sqlite:///mlflow.db
report:
  currency: EUR
relativities:
  bands:  # Fixed, so that each year's table can be compared with the last.
    driver_age: [20, 25, 30, 35, 40, 50, 60, 70]
    vehicle_group: [5, 10, 15, 20, 25, 30, 35, 40, 45]
    vehicle_age: [3, 5, 7, 9, 11]
  base_levels: {{driver_age: 45, vehicle_group: 25, vehicle_age: 7}}
performance:  # With no holdout, so the report says that its figures may be in-sample.
  challenger:
    frequency:
      model: models:/demo_simple_frequency@challenger
      exposure_as: offset
renewal:
  against_run: last-year
features:
  area: {{label: Area}}
  ncd_years: {{label: Claim-free years}}
  has_convictions: {{label: Convictions}}
  driver_age: {{label: Driver's age}}
  annual_mileage: {{label: Mileage}}
  vehicle_group: {{label: Vehicle group, group: The car}}
  vehicle_age: {{label: Vehicle age, group: The car}}
"""


def make_project(folder: Path) -> Path:
    """Fill a new folder, or an earlier demo's, and return the config's path."""
    config = folder / "config.yml"
    _prepare_folder(folder, config)
    book = make_book()
    if not (portfolio := folder / "policies.parquet").exists():  # The user may have put their own there.
        book.to_parquet(portfolio, index=False)
    database = f"{SQLITE}{folder.resolve() / 'mlflow.db'}"
    stores = MlflowConfig(tracking_uri=database, registry_uri=database, experiment="demo-training")
    with mlflow_at(stores):
        experiment = open_experiment(stores).experiment_id
        _register(train_frequency(book), "demo_frequency", experiment)
        _register(train_severity(book), "demo_severity", experiment)
        _register(train_frequency(book, depth=1), "demo_simple_frequency", experiment, "challenger")
    return config


def train_frequency(book: pd.DataFrame, depth: int = 3) -> xgboost.Booster:
    offset = np.log(book["exposure"])
    data = xgboost.DMatrix(
        book[FREQUENCY_FEATURES], book["claim_count"], base_margin=offset, enable_categorical=True
    )
    settings = {"objective": "count:poisson", "max_depth": depth, "eta": 0.1, "min_child_weight": 30}
    return xgboost.train(settings, data, 200)


def train_severity(book: pd.DataFrame) -> xgboost.Booster:
    claims = book[book["claim_count"] > 0]
    average = claims["claim_amount"] / claims["claim_count"]
    data = xgboost.DMatrix(
        claims[SEVERITY_FEATURES], average, weight=claims["claim_count"], enable_categorical=True
    )
    return xgboost.train(
        {"objective": "reg:gamma", "max_depth": 2, "eta": 0.1, "min_child_weight": 30}, data, 80
    )


def _prepare_folder(folder: Path, config: Path) -> None:
    """Write the config in a new or empty folder. Keep an earlier demo's config, and refuse other folders."""
    if config.is_file() and config.read_bytes().startswith(_HEADING.strip().encode()):
        return
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(
            f"{folder} is not an empty folder, and the demo would write over it. Name a new one."
        )
    levels = "" if hasattr(xgboost.Booster, "get_categories") else r"\1levels: {area: [A, B, C, D, E, F]}\n"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # XGBoost 3.0 stores no level names.
        config.write_text(re.sub(r"( +)model: .*\n", rf"\g<0>{levels}", _CONFIG), encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Name another folder.") from None


def _register(model: xgboost.Booster, name: str, experiment: str, alias: str = "champion") -> None:
    client = mlflow.MlflowClient()
    run = client.create_run(experiment, run_name=name).info
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        mlflow.xgboost.save_model(
            model, f"{scratch}/model", pip_requirements=[f"xgboost=={xgboost.__version__}"]
        )
        client.log_artifacts(run.run_id, f"{scratch}/model", "model")
    client.set_terminated(run.run_id)
    if not client.search_registered_models(f"name = '{name}'"):
        client.create_registered_model(name)
    version = client.create_model_version(name, f"{run.artifact_uri}/model", run.run_id).version
    client.set_registered_model_alias(name, alias, version)
