"""Train and register frequency and severity models on freMTPL2, ready for conf/fremtpl2.yml.

    python examples/fremtpl2.py DATA_DIR
    mshap-spark run conf/fremtpl2.yml

DATA_DIR holds freMTPL2freq and freMTPL2sev as .parquet or .csv. They are from Christophe Dutang and
Arthur Charpentier, "CASdatasets: Insurance datasets". Needs XGBoost 3.1 or later, which stores level names.
"""

import argparse
import sys
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import xgboost

FEATURES = ["Area", "VehPower", "VehAge", "DrivAge", "BonusMalus", "VehBrand", "VehGas", "Density", "Region"]
CATEGORICAL = ["Area", "VehBrand", "VehGas", "Region"]
LARGE_CLAIM = 100_000  # One claim of 4 million would otherwise set the price of everything near it.


def read_table(folder: Path, name: str) -> pd.DataFrame:
    for suffix, read in (".parquet", pd.read_parquet), (".csv", pd.read_csv):
        if (path := folder / f"{name}{suffix}").is_file():
            return read(path)
    sys.exit(f"{folder} has no {name}.parquet or {name}.csv. Export it from the R package CASdatasets.")


def read_book(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Give the policies with their total amounts, and the claims with their policies' features."""
    policies = read_table(folder, "freMTPL2freq").astype(dict.fromkeys(CATEGORICAL, "category"))
    claims = read_table(folder, "freMTPL2sev").astype({"IDpol": policies["IDpol"].dtype})
    totals = policies["IDpol"].map(claims.groupby("IDpol")["ClaimAmount"].sum())
    # Some policies have claims but no amount. Theirs is unknown, not zero.
    book = policies.assign(ClaimAmount=totals.mask(totals.isna() & (policies["ClaimNb"] == 0), 0))
    return book, claims.merge(policies, on="IDpol", how="inner")


def train_frequency(book: pd.DataFrame) -> xgboost.Booster:
    offset = np.log(book["Exposure"])
    data = xgboost.DMatrix(book[FEATURES], book["ClaimNb"], base_margin=offset, enable_categorical=True)
    return xgboost.train({"objective": "count:poisson", "max_depth": 6, "eta": 0.05}, data, 300)


def train_severity(claims: pd.DataFrame) -> xgboost.Booster:
    amounts = claims["ClaimAmount"].clip(upper=LARGE_CLAIM)
    data = xgboost.DMatrix(claims[FEATURES], amounts, enable_categorical=True)
    return xgboost.train(
        {"objective": "reg:gamma", "max_depth": 4, "eta": 0.02, "min_child_weight": 100}, data, 200
    )


def register(model: xgboost.Booster, name: str) -> None:
    with mlflow.start_run(run_name=name):
        logged = mlflow.xgboost.log_model(
            model, name="model", registered_model_name=name, pip_requirements=["xgboost"]
        )
    mlflow.MlflowClient().set_registered_model_alias(name, "champion", logged.registered_model_version)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data_dir", type=Path)
    book, claims = read_book(parser.parse_args().data_dir)

    folder = Path(__file__).resolve().parents[1] / "fremtpl2"
    folder.mkdir(exist_ok=True)
    book.to_parquet(folder / "policies.parquet", index=False)
    mlflow.set_tracking_uri(f"sqlite:///{folder / 'mlflow.db'}")
    if mlflow.get_experiment_by_name("training") is None:
        mlflow.create_experiment("training", (folder / "mlruns").as_uri())
    mlflow.set_experiment("training")
    register(train_frequency(book), "fremtpl2_frequency")
    register(train_severity(claims), "fremtpl2_severity")
    print(f"{len(book):,} policies and two models are in {folder}. Next: mshap-spark run conf/fremtpl2.yml")


if __name__ == "__main__":
    main()
