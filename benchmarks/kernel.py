"""`Part.shap_values` beside each peer: one thread each, from a DataFrame, after a warm-up.

MSHAP_DATA_DIR=... python -m benchmarks.kernel [--quick]
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import catboost
import lightgbm
import numpy as np
import pandas as pd
import shap
import shapiq
import xgboost
from sklearn.ensemble import RandomForestRegressor
from threadpoolctl import threadpool_limits
from woodelf import WoodelfExplainer

from benchmarks.books import synthetic_models, synthetic_policies
from benchmarks.common import arguments, data_dir, print_table, require_agreement
from examples.fremtpl2 import CATEGORICAL, FEATURES, read_book, train_frequency
from mshap_spark import load_part

POISSON = {"objective": "count:poisson", "eta": 0.05}
BELGIAN = ["coverage", "sex", "fuel", "use", "fleet", "ageph", "bm", "power", "agec", "postcode"]

Work = Callable[[pd.DataFrame], Any]


@dataclass(frozen=True)
class Peer:
    name: str
    explain: Work
    target: int | None
    share: float = 0.02  # Of our rows. A slow peer's cost a row is the same on fewer.


@dataclass(frozen=True)
class Contest:
    name: str
    model: Any
    rows: pd.DataFrame
    predict: Work
    peers: list[Peer]
    background: pd.DataFrame | None = None
    share: float = 1  # Of the rows, where we are slow too.


def xgboost_contest(name: str, booster: xgboost.Booster, rows: pd.DataFrame, target: int) -> Contest:
    booster.set_param("nthread", 1)

    def predict(frame: pd.DataFrame, **options: bool) -> np.ndarray:
        return booster.predict(xgboost.DMatrix(frame, enable_categorical=True, nthread=1), **options)

    own = Peer("`pred_contribs`", lambda frame: predict(frame, pred_contribs=True)[:, :-1], target)
    return Contest(name, booster, rows, predict, [own])


def interventional(contest: Contest) -> Contest:
    background = contest.rows.sample(1_000, random_state=1)
    masker = shap.maskers.Independent(background, max_samples=len(background))
    explainer = shap.TreeExplainer(contest.model, masker, feature_perturbation="interventional")
    peer = Peer("shap", lambda frame: explainer.shap_values(frame, check_additivity=False), 50, 0.001)
    return replace(contest, name="The same, with a background of 1,000", peers=[peer], background=background)


def shapiq_peer(booster: xgboost.Booster) -> Peer:
    explainer = shapiq.TreeExplainer(booster, max_order=1, min_order=1, index="SV")

    def explain(frame: pd.DataFrame) -> np.ndarray:
        return np.array(
            [each.get_n_order_values(1) for each in explainer.explain_X(frame.to_numpy(np.float64))]
        )

    return Peer("shapiq", explain, None)


def other_books(every: int) -> Iterator[Contest]:
    book = pd.read_parquet(data_dir() / "beMTPL97.parquet")[::every]
    codes = {name: pd.factorize(book[name], sort=True)[0] for name in BELGIAN if book[name].dtype == object}
    rows = book[BELGIAN].assign(**codes).astype(np.float32)
    data = xgboost.DMatrix(rows, book["nclaims"], base_margin=np.log(book["expo"]))
    booster = xgboost.train(POISSON | {"max_depth": 6}, data, 300)
    yield xgboost_contest("XGBoost, 300 of depth 6, on beMTPL97", booster, rows, 100)

    booster = synthetic_models()[0]
    rows = synthetic_policies(0, 100_000)[booster.feature_names]
    yield xgboost_contest("XGBoost, 300 of depth 6, on 45 features", booster, rows, 100)


def contests(book: pd.DataFrame) -> Iterator[Contest]:
    """Woodelf and scikit-learn take no categories, so most models get level codes."""
    rows, claims, years = book[FEATURES], book["ClaimNb"], book["Exposure"]
    coded = rows.assign(**{name: rows[name].cat.codes for name in CATEGORICAL}).astype(np.float32)
    data = xgboost.DMatrix(coded, claims, base_margin=np.log(years))

    yield xgboost_contest("XGBoost, 300 trees of depth 6, with categories", train_frequency(book), rows, 100)

    booster = xgboost.train(POISSON | {"max_depth": 6}, data, 300)
    contest, woodelf = (
        xgboost_contest("XGBoost, 300 of depth 6", booster, coded, 100),
        WoodelfExplainer(booster),
    )
    contest.peers.append(Peer("Woodelf", lambda frame: woodelf.shap_values(frame, verbose=False), 10, 1))
    contest.peers.append(shapiq_peer(booster))
    yield contest
    yield interventional(contest)

    yield xgboost_contest(
        "XGBoost, 3,000 of depth 2", xgboost.train(POISSON | {"max_depth": 2}, data, 3000), coded, 300
    )

    leafwise = lightgbm.train(
        {"objective": "poisson", "learning_rate": 0.05, "num_leaves": 31, "verbose": -1},
        lightgbm.Dataset(rows, claims, init_score=np.log(years)),
        300,
    )
    yield Contest(
        "LightGBM, 300 of 31 leaves, with categories",
        leafwise,
        rows,
        lambda frame: leafwise.predict(frame, num_threads=1),
        [Peer("`pred_contrib`", lambda f: leafwise.predict(f, pred_contrib=True, num_threads=1)[:, :-1], 80)],
    )

    oblivious = catboost.CatBoostRegressor(
        300, 0.05, 5, loss_function="Poisson", verbose=False, allow_writing_files=False
    ).fit(coded, claims, baseline=np.log(years))

    def own_values(frame: pd.DataFrame) -> np.ndarray:
        pool = catboost.Pool(frame, thread_count=1)
        return oblivious.get_feature_importance(pool, "ShapValues", thread_count=1)[:, :-1]

    yield Contest(
        "CatBoost, 300 of depth 5",
        oblivious,
        coded,
        lambda frame: oblivious.predict(frame, thread_count=1),
        [Peer("`ShapValues`", own_values, 3, 1)],
    )

    forest = RandomForestRegressor(10, max_depth=20, min_samples_leaf=20, random_state=0, n_jobs=-1)
    forest.fit(coded, claims).set_params(n_jobs=1)
    peer = Peer("shap", shap.TreeExplainer(forest).shap_values, 20)
    contest = Contest("Random forest, 10 of depth 20", forest, coded, forest.predict, [peer], share=0.2)
    yield contest
    yield interventional(contest)


def microseconds_a_row(work: Work, rows: pd.DataFrame) -> float:
    """Take the process's CPU time, which a second thread could not hide in."""
    began = time.process_time()
    work(rows)
    return (time.process_time() - began) / len(rows) * 1e6


def measure(contest: Contest, n_rows: int, rounds: int) -> Iterator[list[str]]:
    """No two rows are equal. The contenders take turns, so that a slow spell falls on all."""
    rows = contest.rows.drop_duplicates().sample(frac=1, random_state=0)[: int(n_rows * contest.share)]
    n_rows = len(rows)
    load = partial(load_part, contest.model, "none", background=contest.background)
    load().shap_values(rows[:1])  # numba compiles, or loads, once.
    began, part = time.process_time(), load()
    part.shap_values(rows[:1])
    set_up, spread = (
        time.process_time() - began,
        slice(None, None, -n_rows // (500 if contest.background is None else 100)),
    )
    values = part.shap_values(rows)[spread]
    gaps = [np.abs(values - peer.explain(rows[spread])).max() for peer in contest.peers]
    turns = [(part.shap_values, rows), (contest.predict, rows)]
    turns += [(peer.explain, rows[: int(n_rows * peer.share)]) for peer in contest.peers]
    ours, predict, *theirs = np.median(
        [[microseconds_a_row(*t) for t in turns] for _ in range(rounds)], axis=0
    )
    for peer, cost, gap in zip(contest.peers, theirs, gaps, strict=True):
        require_agreement(f"{contest.name}, against {peer.name}", gap)
        figures = [f"{set_up:.1f}", f"{ours:.2f}", f"{ours / predict:.2f}", peer.name, f"{cost:,.1f}"]
        yield [contest.name, *figures, f"{cost / ours:,.0f}", str(peer.target or ""), f"{gap:.0e}"]


def main(quick: bool) -> None:
    book, _ = read_book(data_dir())
    lines = []
    every = 10 if quick else 1
    for contest in chain(contests(book[::every]), other_books(every)):
        with threadpool_limits(1):
            lines += measure(contest, *((20_000, 1) if quick else (100_000, 3)))
    head = ["Model", "Set-up, s", "µs a row", "Times `predict`", "Peer", "Its µs", "Times ours", "Target"]
    print_table("The kernel", [*head, "Gap"], lines)


if __name__ == "__main__":
    main(arguments(__doc__).parse_args().quick)
