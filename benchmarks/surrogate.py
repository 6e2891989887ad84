"""The study of Henckaerts, Antonio and Côté on three real portfolios.

MSHAP_DATA_DIR=... python -m benchmarks.surrogate
"""

import tempfile
from contextlib import redirect_stdout
from pathlib import Path
from sys import stderr
from typing import Any, NamedTuple

import lightgbm
import pandas as pd

from benchmarks.common import data_dir, print_table, rows_of
from mshap_spark import run

AGES = [
    "youngest people",
    "young people",
    "working people",
    "older work. people",
    "old people",
    "oldest people",
]
RECIPE = {  # Plain Newton steps on the paper's trees, with none of LightGBM's own damping.
    "objective": "poisson",
    "max_depth": 2,
    "num_leaves": 3,  # To R's gbm, which the paper used, a depth of 2 is two splits.
    "learning_rate": 0.01,
    "bagging_fraction": 0.75,
    "bagging_freq": 1,
    "poisson_max_delta_step": 1e-9,
    "min_data_in_leaf": 10,
    "min_data_per_group": 10,
    "cat_l2": 0,
    "cat_smooth": 0,
    "max_cat_threshold": 100,
    "deterministic": True,
    "force_row_wise": True,
    "verbose": -1,
}


class Study(NamedTuple):
    file: str
    exposure: str
    claims: str
    features: list[str]
    ordered: dict[str, list[str]]
    n_trees: int
    paper: tuple[str, str]  # Its deviance loss and R².
    trained_on: int = 1  # Every nth policy.


STUDIES = [
    Study(
        "ausprivauto0405",
        "Exposure",
        "ClaimNb",
        ["VehValue", "VehAge", "VehBody", "Gender", "DrivAge"],
        {"VehAge": ["youngest cars", "young cars", "old cars", "oldest cars"], "DrivAge": AGES},
        474,
        ("0.10%", "0.86"),
    ),
    Study(
        "beMTPL97",
        "expo",
        "nclaims",
        ["coverage", "ageph", "sex", "bm", "power", "agec", "fuel", "use", "fleet", "postcode"],
        {"coverage": ["TPL", "TPL+", "TPL++"]},
        3214,
        ("0.49%", "0.94"),
    ),
    Study(
        "freMTPL2freq",
        "Exposure",
        "ClaimNb",
        ["VehPower", "VehAge", "DrivAge", "BonusMalus", "VehBrand", "VehGas", "Density", "Region"],
        {},
        3216,
        ("0.92%", "0.78"),
    ),
]
STUDIES[2:2] = [STUDIES[1]._replace(n_trees=600), STUDIES[1]._replace(trained_on=2)]  # Two more black boxes.
BLENDED = {"credibility": 0.5, "interaction_share": 0.8}


def project(study: Study, folder: Path) -> dict[str, Any]:
    """The job needs a severity model too. The study is of frequency alone, so a stump will do."""
    folder.mkdir()
    book = pd.read_parquet(data_dir() / f"{study.file}.parquet")
    if "postcode" in book:
        book["postcode"] = book["postcode"].astype(str).str[:2]
    book.to_parquet(folder / "policies.parquet")
    rows = book[study.features].apply(lambda x: x if x.dtype.kind in "iuf" else x.astype("category"))
    rows, book = rows[:: study.trained_on], book[:: study.trained_on]
    data = lightgbm.Dataset(rows, book[study.claims] / book[study.exposure], weight=book[study.exposure])
    for part, n_trees in ("frequency", study.n_trees), ("severity", 1):
        lightgbm.train(RECIPE, data, n_trees).save_model(folder / f"{part}.txt")
    return {
        "name": study.file,
        "portfolio": {
            "path": folder / "policies.parquet",
            "exposure": study.exposure,
            "claim_count": study.claims,
        },
        "frequency": {"model": folder / "frequency.txt", "exposure_as": "weight"},
        "severity": {"model": folder / "severity.txt"},
        "output": {"path": folder / "out"},
        "mlflow": {"tracking_uri": f"sqlite:///{folder}/mlflow.db", "experiment": "study"},
        "surrogate": {"ordered": study.ordered},
    }


def measure(study: Study, folder: Path) -> list[list[str]]:
    def line(title: str, model: str) -> list[str]:
        row = rows_of(folder, "surrogate_measures", "study").set_index("model").loc[model]
        figures = (f"{row[name]:.3f}" for name in ("r2", "r2_per_year", "correlation"))
        return ["", title, f"{row['deviance_loss']:.2%}", *figures]

    config, half = project(study, folder), ", on half the book" if study.trained_on > 1 else ""
    lines = [
        [
            f"{study.file.removesuffix('freq')}, {study.n_trees:,} trees{half}",
            "The paper's GLM",
            *study.paper,
            "",
            "",
        ]
    ]
    with redirect_stdout(stderr):
        run(config, run_id="study", stages=["start", "parts", "combine", "surrogate"])
        lines += [line("The default", "surrogate"), line("Linear model", "linear"), line("Tree", "tree")]
        run(config | {"surrogate": config["surrogate"] | BLENDED}, run_id="study", stages=["surrogate"])
    return [*lines[:2], line("Blended", "surrogate"), *lines[2:]]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        lines = [line for k, study in enumerate(STUDIES) for line in measure(study, Path(scratch, str(k)))]
    print_table(
        "Frequency", ["Book", "Surrogate", "Deviance loss", "R²", "R² per year", "Correlation"], lines
    )
