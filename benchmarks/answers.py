"""Renewals beside the default run, and one quote beside the libraries' own prices, on freMTPL2 (Linux).

MSHAP_DATA_DIR=... python -m benchmarks.answers [--quick]
"""

import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import xgboost
import yaml

from benchmarks import books
from benchmarks.common import arguments, print_table, require_agreement
from benchmarks.runner import Installation, first_run, installation, next_run
from examples.fremtpl2 import CATEGORICAL, FEATURES, train_frequency
from mshap_spark import load_explainer

N_QUICK, N_QUOTES = 40_000, 1_000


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


def quotes(project: Path, book: pd.DataFrame) -> None:
    """Both sides start from the same one-row DataFrame, and take turns."""
    explainer = load_explainer(project / "config.yml", "first")
    models = [
        xgboost.Booster({"nthread": 1}, model_file=project / f"{p}.json") for p in ("frequency", "severity")
    ]

    def in_place(row: pd.DataFrame) -> float:
        return float(
            models[0].inplace_predict(row, base_margin=np.zeros(1))[0] * models[1].inplace_predict(row)[0]
        )

    def by_matrix(row: pd.DataFrame) -> float:
        counts = xgboost.DMatrix(row, base_margin=np.zeros(1), enable_categorical=True, nthread=1)
        costs = xgboost.DMatrix(row, enable_categorical=True, nthread=1)
        return float(models[0].predict(counts)[0] * models[1].predict(costs)[0])

    def ours(row: pd.DataFrame) -> float:
        return float(explainer.explain(row).premium[0])

    sample, lines = book[FEATURES].sample(N_QUOTES, random_state=0), []
    rows = [sample.iloc[[i]] for i in range(N_QUOTES)]
    require_agreement("quotes", max(abs(ours(row) / by_matrix(row) - 1) for row in rows))
    as_text = [row.astype(dict.fromkeys(CATEGORICAL, object)) for row in rows]
    sides = {"categories": (ours, rows), "text": (ours, as_text)}
    found = _milliseconds(sides | {"predict": (by_matrix, rows), "inplace_predict": (in_place, rows)})
    for name in sides:
        ratios = (f"{found[name] / found[peer]:.2f}" for peer in ("predict", "inplace_predict"))
        lines.append([f"Levels as {name}", f"{found[name]:.2f}", *ratios])
    peers = (f"Times `{peer}`, {found[peer]:.2f} ms" for peer in ("predict", "inplace_predict"))
    print_table("One quote", ["Row", "`explain`, ms", *peers], lines)


def _milliseconds(
    sides: dict[str, tuple[Callable[[pd.DataFrame], float], list[pd.DataFrame]]],
) -> dict[str, float]:
    times: dict[str, list[float]] = {name: [] for name in sides}
    for i in range(N_QUOTES):
        for name, (price, rows) in sides.items():
            row = rows[i].copy()  # pandas caches a frame's columns, which a new quote would not have.
            began = time.perf_counter()
            price(row)
            times[name].append(time.perf_counter() - began)
    return {name: 1e3 * statistics.median(each) for name, each in times.items()}


def main(folder: Path, quick: bool) -> None:
    project = books.fremtpl2(folder / "fremtpl2")
    book = pd.read_parquet(file := project / "policies/0.parquet")[: N_QUICK if quick else None]
    book.to_parquet(file, index=False)
    renewals(project, book, installation(folder / "today"))
    quotes(project, book)


if __name__ == "__main__":
    is_quick = arguments(__doc__).parse_args().quick
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), is_quick)
