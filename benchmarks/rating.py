"""How close the rating table is to the model on two real books, and how often its intervals hold the truth.

MSHAP_DATA_DIR=... python -m benchmarks.rating [--quick]
"""

import tempfile
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path
from sys import stderr

import numpy as np
import pandas as pd
import xgboost

from benchmarks import books
from benchmarks.common import arguments, data_dir, print_table, rows_of
from mshap_spark import run
from tests.analyses.relativities.simulation import coverage

BELGIAN = ["coverage", "ageph", "sex", "bm", "power", "agec", "fuel", "use", "fleet", "long", "lat"]
RENAMED = {"id": "IDpol", "expo": "Exposure", "nclaims": "ClaimNb", "amount": "ClaimAmount"}


def bemtpl97(folder: Path) -> Path:
    """Frequency has 200 trees of depth 4, and severity 100 of depth 3."""
    book = pd.read_parquet(data_dir() / "beMTPL97.parquet").rename(columns=RENAMED)
    book = book.astype(dict.fromkeys(["coverage", "sex", "fuel", "use", "fleet"], "category"))
    (folder / "policies").mkdir(parents=True)
    book.to_parquet(folder / "policies/0.parquet", index=False)
    paid, options = book[book["ClaimNb"] > 0], {"enable_categorical": True}
    counts = xgboost.DMatrix(book[BELGIAN], book["ClaimNb"], base_margin=np.log(book["Exposure"]), **options)
    costs = xgboost.DMatrix(paid[BELGIAN], paid["average"], weight=paid["ClaimNb"], **options)
    shared = {"eta": 0.05, "min_child_weight": 30}
    return books.new_project(
        folder,
        xgboost.train(shared | {"objective": "count:poisson", "max_depth": 4}, counts, 200),
        xgboost.train(shared | {"objective": "reg:gamma", "max_depth": 3}, costs, 100),
    )


def tables(project: Path) -> Iterator[list[str]]:
    def rate(title: str, stages: str, **settings: object) -> list[str]:
        with redirect_stdout(stderr):
            run(
                books.variant(project, "rated", {"relativities": settings}), run_id="r", stages=stages.split()
            )
        rates, fit = (
            rows_of(project, name, "r").query("part == 'premium'") for name in ("base_rates", "table_fit")
        )
        [row], gap = rates.to_dict("records"), (fit["table_total"] / fit["model_total"] - 1).abs().max()
        shares = f"{row['within_5']:.0%}", f"{row['within_10']:.0%}", f"{row['dearest_bias']:+.1%}"
        return [project.name, title, *shares, f"{gap:.1%}", f"{row['r2']:.2f}"]

    yield rate("The default", "start parts combine relativities")
    suggested = rows_of(project, "table_suggestions", "r").sort_values("rank")
    pairs = suggested.query("kind == 'pair'")[["feature", "other_feature"]].to_numpy().tolist()
    levels = rows_of(project, "relativities", "r").query("part == 'premium'")
    bands = {
        name: sorted([*own["edge"], *levels["level_from"][levels["feature"] == name].dropna()])
        for name, own in suggested.query("kind == 'edge'").groupby("feature")
    }
    print(f"{project.name}: the suggested pairs are {pairs}, and the bands {bands}.")
    yield rate("Balanced", "relativities", fit="balanced")
    yield rate(
        f"Balanced, with {len(pairs)} suggested pairs", "relativities", fit="balanced", interactions=pairs
    )
    yield rate(
        "The same, with the suggested edges", "relativities", fit="balanced", interactions=pairs, bands=bands
    )


def main(folder: Path, quick: bool) -> None:
    makers = {"beMTPL97": bemtpl97} | ({} if quick else {"freMTPL2": books.fremtpl2})
    lines = [line for name, make in makers.items() for line in tables(make(folder / name))]
    head = ["Book", "Table", "Within 5%", "Within 10%", "Dearest tenth", "Worst level", "R²"]
    print_table("The premium's table against the model", head, lines)
    lines = [
        [f"{n_policies:,}", part, f"{row['claims']:.0%}", f"{row['data']:.0%}"]
        for n_policies in (10_000, 50_000)
        for part, row in coverage(n_policies, 10 if quick else 100).iterrows()
    ]
    print_table(
        "Intervals that hold the truth", ["Policies", "Part", "Claims interval", "Data interval"], lines
    )


if __name__ == "__main__":
    is_quick = arguments(__doc__).parse_args().quick
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), is_quick)
