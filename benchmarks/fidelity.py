"""Each α rule's error on three real portfolios, with both kinds of TreeSHAP, from the fidelity stage itself.

MSHAP_DATA_DIR=... python -m benchmarks.fidelity
"""

import tempfile
from collections.abc import Iterator
from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from sys import stderr

import numpy as np
import pandas as pd
import xgboost
from deltalake import DeltaTable

from benchmarks.common import data_dir, print_table
from examples import fremtpl2
from mshap_spark import run
from mshap_spark.attribution.mshap import RULES


@dataclass(frozen=True)
class Portfolio:
    name: str
    policies: pd.DataFrame
    frequency: xgboost.Booster
    severity: xgboost.Booster


def modelled(name: str, features: list[str], outcomes: list[str], depth: int) -> Portfolio:
    """`outcomes` names the exposure, the claim count and the amount."""
    book = pd.read_parquet(data_dir() / f"{name}.parquet")
    rows = book[features].apply(lambda x: x if x.dtype.kind in "iuf" else x.astype("category"))
    years, claims, amount = (book[column] for column in outcomes)
    paid, shape = amount > 0, {"max_depth": depth, "eta": 0.05, "min_child_weight": 50}
    counts = xgboost.DMatrix(rows, claims, base_margin=np.log(years), enable_categorical=True)
    costs = xgboost.DMatrix(rows[paid], (amount / claims)[paid], weight=claims[paid], enable_categorical=True)
    frequency = xgboost.train(shape | {"objective": "count:poisson"}, counts, 300)
    return Portfolio(name, rows, frequency, xgboost.train(shape | {"objective": "reg:gamma"}, costs, 100))


def portfolios() -> Iterator[Portfolio]:
    book, claims = fremtpl2.read_book(data_dir())
    models = fremtpl2.train_frequency(book), fremtpl2.train_severity(claims)
    yield Portfolio("freMTPL2", book[fremtpl2.FEATURES], *models)
    features = ["coverage", "sex", "fuel", "use", "fleet", "ageph", "bm", "power", "agec", "long", "lat"]
    yield modelled("beMTPL97", features, ["expo", "nclaims", "amount"], 4)
    features = ["VehValue", "VehAge", "VehBody", "Gender", "DrivAge"]
    yield modelled("ausprivauto0405", features, ["Exposure", "ClaimNb", "ClaimAmount"], 2)


def measure(portfolio: Portfolio, folder: Path, background: int | None) -> pd.DataFrame:
    portfolio.policies.to_parquet(folder / "policies.parquet")
    for part in "frequency", "severity":
        getattr(portfolio, part).save_model(folder / f"{part}.json")
    config = {
        "name": portfolio.name,
        "portfolio": {"path": folder / "policies.parquet"},
        "frequency": {"model": folder / "frequency.json", "exposure_as": "offset"},
        "severity": {"model": folder / "severity.json"},
        "output": {"path": folder / "out"},
        "mlflow": {"tracking_uri": f"sqlite:///{folder / 'mlflow.db'}"},
        "attribution": {"background": background},
        "fidelity": {},
    }
    with redirect_stdout(stderr):
        run_id = run(config, stages=["start", "parts", "combine", "fidelity"]).run_id
    rows = DeltaTable(folder / "out/fidelity").to_pandas(engine="datafusion")
    return rows[rows["run_id"] == run_id].set_index("alpha_rule")


def main(folder: Path) -> None:
    lines = []
    for portfolio in portfolios():
        for kind, background in ("Path-dependent", None), ("Interventional", 1_000):
            found = measure(portfolio, folder, background).loc[list(RULES)]
            cells = (f"{row.relative_error:.1%} ({row.score:.2f})" for row in found.itertuples())
            lines.append([portfolio.name, kind, *cells])
    print_table("Relative error (score)", ["Portfolio", "TreeSHAP", *(f"`{rule}`" for rule in RULES)], lines)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
