"""Renewals beside the default run, and one quote beside the libraries' own prices, on freMTPL2 (Linux).

MSHAP_DATA_DIR=... python -m benchmarks.answers [--quick]
"""

import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import catboost
import lightgbm
import numpy as np
import pandas as pd
import xgboost
import yaml

from benchmarks import books
from benchmarks.common import arguments, print_table, require_agreement
from benchmarks.runner import Installation, first_run, installation, next_run
from examples.fremtpl2 import CATEGORICAL, FEATURES, LARGE_CLAIM, train_frequency
from mshap_spark import load_explainer
from mshap_spark.parts import PARTS

N_QUICK, N_TRAINED, N_QUOTES = 40_000, 100_000, 1_000
CATBOOST = {"iterations": 300, "depth": 5, "cat_features": CATEGORICAL, "one_hot_max_size": 30}
CATBOOST |= {"verbose": 0, "allow_writing_files": False}

Predict = Callable[[pd.DataFrame], Any]


def a_year_older(book: pd.DataFrame) -> pd.DataFrame:
    """In France, a claim raises the bonus-malus by 25%, and a year without one lowers it by 5%."""
    moved = book["BonusMalus"] * np.where(book["ClaimNb"] > 0, 1.25, 0.95)
    return book.assign(
        DrivAge=book["DrivAge"] + 1, VehAge=book["VehAge"] + 1, BonusMalus=moved.astype(int).clip(50, 350)
    )


def renewals(project: Path, book: pd.DataFrame, code: Installation) -> None:
    first_run(books.with_policies(project, "warm", book[:N_QUICK]), code)  # Fills the caches.
    plain = first_run(project / "config.yml", code, "--run-id=first").seconds
    train_frequency(book[::2]).save_model(project / "refitted.json")
    frequency = yaml.safe_load((project / "config.yml").read_text())["frequency"]
    lines = []
    for title, model in ("The same models", frequency["model"]), ("Frequency refitted", "refitted.json"):
        keys = {"renewal": {"against_run": "first"}, "frequency": frequency | {"model": model}}
        run = next_run(books.with_policies(project, "older", a_year_older(book), keys), code)
        assert f"{len(book):,} policies renewed" in run.output
        seconds = run.stages["renewal"]
        lines.append([title, f"{seconds:.0f}", f"{plain:.0f}", f"{seconds / plain:.2f}"])
    print_table("Renewals", ["A year older", "The stage, s", "The default run, s", "Ratio"], lines)


def libraries(project: Path, book: pd.DataFrame) -> Iterator[tuple[str, str, list[Predict]]]:
    """Save each library's two models. Yield its name, the files' ending, and the two ways to predict."""
    frequency, severity = (xgboost.Booster({"nthread": 1}, model_file=project / f"{p}.json") for p in PARTS)
    a_year = partial(frequency.inplace_predict, base_margin=np.zeros(1))
    yield "XGBoost, 300 and 200 trees", "json", [a_year, severity.inplace_predict]
    claims = book[book["ClaimAmount"] > 0]
    targets = (book, book["ClaimNb"]), (claims, claims["ClaimAmount"].clip(upper=LARGE_CLAIM))
    boosters, cats = [], []
    for part, (rows, target), objective in zip(PARTS, targets, ("poisson", "gamma"), strict=True):
        data = lightgbm.Dataset(rows[FEATURES], target)
        boosters.append(lightgbm.train({"objective": objective, "verbose": -1}, data, 300))
        boosters[-1].save_model(project / f"{part}.txt")
        cats.append(catboost.CatBoostRegressor(**CATBOOST).fit(rows[FEATURES], target))
        cats[-1].save_model(project / f"{part}.cbm")
    yield "LightGBM, 300 trees each", "txt", [each.predict for each in boosters]
    yield "CatBoost, 300 trees each", "cbm", [each.predict for each in cats]


def quotes(project: Path, book: pd.DataFrame, code: Installation) -> None:
    rows, lines = [book[FEATURES].iloc[[i]] for i in range(N_QUOTES)], []
    for title, ending, models in libraries(project, book):
        keys = {part: {"model": f"{part}.{ending}", "exposure_as": "none"} for part in PARTS}
        keys["frequency"]["exposure_as"] = "offset" if ending == "json" else "none"
        config = books.with_policies(project, "quoted", book[:N_QUOTES], keys)
        first_run(config, code, "--stages=start,parts,combine,publish")
        explainer = load_explainer(config)
        theirs = [np.prod([predict(row)[0] for predict in models]) for row in rows]
        gaps = explainer.explain(pd.concat(rows)).premium - theirs
        require_agreement(title, np.abs(gaps).max() / np.abs(theirs).max())
        ours, *peer = _milliseconds([explainer.explain, *models], rows)
        lines.append([title, f"{ours:.1f}", f"{sum(peer):.1f}", f"{ours / sum(peer):.2f}"])
    print_table("One quote", ["Models", "`explain`, ms", "The library's two prices, ms", "Ratio"], lines)


def _milliseconds(calls: list[Callable[[pd.DataFrame], object]], rows: list[pd.DataFrame]) -> list[float]:
    """Return each call's median time. They take turns, on a frame that pandas has cached nothing of."""
    times = np.empty((len(rows), len(calls)))
    for i, row in enumerate(rows):
        fresh = row.copy(), row.copy()  # The library's second model gets the same frame as its first.
        for k, call in enumerate(calls):
            began = time.perf_counter()
            call(fresh[k > 0])
            times[i, k] = time.perf_counter() - began
    return list(1e3 * np.median(times, axis=0))


def main(folder: Path, quick: bool) -> None:
    project = books.fremtpl2(folder / "fremtpl2")
    book = pd.read_parquet(file := project / "policies/0.parquet")[: N_QUICK if quick else None]
    book.to_parquet(file, index=False)
    renewals(project, book, code := installation(folder / "today"))
    quotes(project, book.sample(min(len(book), N_TRAINED), random_state=0), code)


if __name__ == "__main__":
    is_quick = arguments(__doc__).parse_args().quick
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), is_quick)
