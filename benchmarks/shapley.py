"""`attribution.method: shapley` beside mSHAP: each run's error and its time, on two cores (Linux).

MSHAP_DATA_DIR=... python -m benchmarks.shapley [--quick]

The truth here uses none of the product's code. XGBoost prices hybrids with policies from the whole book.
"""

import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xgboost
from deltalake import DeltaTable

from benchmarks import books
from benchmarks.common import arguments, data_dir, print_table
from benchmarks.runner import Installation, first_run, installation
from examples.fremtpl2 import FEATURES

N_POLICIES, N_HYBRIDS = 400, 150_000  # The hybrids are for each policy.
BELGIAN = ["coverage", "ageph", "sex", "bm", "power", "agec", "fuel", "use", "fleet", "long", "lat"]

Price = Callable[[np.ndarray], np.ndarray]


def modelled(folder: Path, x: pd.DataFrame, years: np.ndarray, claims: np.ndarray, cost: np.ndarray) -> Path:
    """Fit 200 trees of depth 5 to the claims, and 100 of depth 4 to their cost."""
    paid = cost > 0
    counts = xgboost.DMatrix(x, claims, base_margin=np.log(years), enable_categorical=True)
    costs = xgboost.DMatrix(x[paid], cost[paid], enable_categorical=True)
    frequency = xgboost.train({"objective": "count:poisson", "max_depth": 5, "eta": 0.08}, counts, 200)
    severity = xgboost.train({"objective": "reg:gamma", "max_depth": 4, "eta": 0.04}, costs, 100)
    carried = {"IDpol": np.arange(len(x)), "Exposure": years, "ClaimNb": claims}
    (folder / "policies").mkdir(parents=True)
    x.assign(**carried, ClaimAmount=np.where(paid, cost * claims, 0)).to_parquet(
        folder / "policies/0.parquet"
    )
    return books.new_project(folder, frequency, severity)


def projects(folder: Path) -> Iterator[tuple[str, Path, list[str]]]:
    yield "freMTPL2", books.fremtpl2(folder / "fremtpl2"), FEATURES
    book = pd.read_parquet(data_dir() / "beMTPL97.parquet")
    x = book[BELGIAN].apply(
        lambda column: column if column.dtype.kind in "iuf" else column.astype("category")
    )
    outcomes = (each.to_numpy(float) for each in (book.expo, book.nclaims, book.amount / book.nclaims))
    yield "beMTPL97", modelled(folder / "belgian", x, *outcomes), BELGIAN
    rng = np.random.default_rng(0)
    x, slopes = (
        pd.DataFrame(rng.normal(size=(200_000, 45)).round(2)).add_prefix("x"),
        0.35 / np.arange(1, 46) ** 0.5,
    )
    effects = np.tanh(x.to_numpy())
    claims = rng.poisson(0.1 * np.exp(effects @ slopes + 0.3 * (x.x0 > 0) * x.x1 + 0.2 * x.x2 * (x.x3 > 1)))
    cost = rng.gamma(2, 600 * np.exp(effects @ slopes[::-1] / 2)) * (claims > 0)
    yield "Wide", modelled(folder / "wide", x, np.ones(len(x)), claims, cost), list(x)


def price_in(project: Path) -> Price:
    frequency, severity = (
        xgboost.Booster(model_file=project / f"{part}.json") for part in ("frequency", "severity")
    )

    def price(rows: np.ndarray) -> np.ndarray:
        for_a_year = frequency.inplace_predict(rows, base_margin=np.zeros(len(rows)), validate_features=False)
        return for_a_year.astype(float) * severity.inplace_predict(rows, validate_features=False)

    return price


def sampled(price: Price, book: np.ndarray, rows: np.ndarray, n_hybrids: int, seed: int) -> np.ndarray:
    """Walk random orders both ways, from policies that are evenly spaced by price and weighted back."""
    rng, p, prices = np.random.default_rng(seed), book.shape[1], price(book)
    order, m = prices.argsort(), n_hybrids // (2 * p + 2)
    chances = (prices + prices.mean())[order] / (2 * prices.sum())
    ends, values = chances.cumsum(), np.zeros(rows.shape)
    for i, row in enumerate(rows):
        drawn = np.tile(ends.searchsorted((np.arange(m) + rng.random()) / m * ends[-1]), 2)
        ranks = rng.random((m, p)).argsort(axis=1)
        ranks = np.concatenate([ranks, p - 1 - ranks])
        hybrids = np.where(ranks[:, None] < np.arange(p + 1)[:, None], row, book[order[drawn], None])
        steps = np.diff(price(hybrids.reshape(-1, p)).reshape(-1, p + 1))
        values[i] = 1 / (len(book) * chances[drawn]) @ np.take_along_axis(steps, ranks, axis=1) / (2 * m)
    return values


def gap(values: np.ndarray, other: np.ndarray, truth: np.ndarray) -> float:
    return float(np.abs(values - other).sum() / np.abs(truth).sum())


def error(values: np.ndarray, one: np.ndarray, other: np.ndarray) -> float:
    """Allow for noise. Each sampling has twice the variance of their mean, so extrapolate to none."""
    both = (one + other) / 2
    single = (gap(values, one, both) + gap(values, other, both)) / 2
    return max(2 * gap(values, both, both) ** 2 - single**2, 0) ** 0.5


def fetched(project: Path, table: str, **options: object) -> pd.DataFrame:
    return DeltaTable(project / "out" / table).to_pandas(engine="datafusion", **options)


def contest(project: Path, features: list[str], code: Installation, n_hybrids: int) -> list[str]:
    book = pd.read_parquet(project / "policies")
    numbers = book[features].apply(lambda x: x.cat.codes if x.dtype == "category" else x).to_numpy(np.float32)
    chosen = np.random.default_rng(0).choice(len(book), N_POLICIES, replace=False)
    ids, seconds, found = [f"{each:.0f}" for each in book["IDpol"].iloc[chosen]], [], []
    for method in "mshap", "shapley":
        seconds.append(
            first_run(books.variant(project, method, {"attribution": {"method": method}}), code).seconds
        )
        rows = fetched(project, "attributions", filters=[("policy_id", "in", ids)]).set_index("policy_id")
        names = fetched(project, "runs")["feature_names"].item()
        found.append(pd.DataFrame(list(rows["contributions"][ids]), columns=names)[features].to_numpy())
    fit = fetched(project, "shapley_fits").iloc[0]
    one, other = (
        sampled(price_in(project), numbers, numbers[chosen], n_hybrids // 2, seed) for seed in (0, 1)
    )
    both = (one + other) / 2
    errors = (*(error(each, one, other) for each in found), gap(found[1], both, both), gap(one, both, both))
    errors += (fit.relative_error,)
    times = (f"{each:.0f}" for each in seconds)
    return [*(f"{each:.1%}" for each in errors), f"{fit.n_trees:,}", *times, f"{seconds[1] / seconds[0]:.1f}"]


def main(folder: Path, quick: bool) -> None:
    code, lines = installation(folder), []
    for name, project, features in projects(folder):
        if not lines:  # This run fills the caches.
            first = pd.read_parquet(project / "policies")[:2_000]
            warm = {"attribution": {"method": "shapley", "max_trees": 10}}
            first_run(books.with_policies(project, "warm", first, warm), code)
        lines.append([name, *contest(project, features, code, N_HYBRIDS // (10 if quick else 1))])
        print(*lines[-1], file=sys.stderr)
    errors = ["mSHAP", "Shapley", "With the noise", "The noise", "`shapley_error`"]
    print_table("Error and time", ["Book", *errors, "Trees", "mSHAP, s", "Shapley, s", "Ratio"], lines)


if __name__ == "__main__":
    is_quick = arguments(__doc__).parse_args().quick
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), is_quick)
