"""The estimator and its oracle against brute force on the libraries' own prices. No JVM is needed."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import GammaRegressor, LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from mshap_spark import load_part, mshap
from mshap_spark.attribution.score import scores_of
from mshap_spark.attribution.shapley import exact
from mshap_spark.attribution.shapley.background import Background
from mshap_spark.attribution.shapley.direct import Oracle, Truth
from mshap_spark.attribution.shapley.estimator import Estimator
from mshap_spark.attribution.shapley.fitting import Effort, fit_and_test
from mshap_spark.attribution.shapley.gaps import with_gaps_filled
from mshap_spark.attribution.shapley.stored import as_bytes, from_bytes
from tests import fitted, xgb
from tests.books import FEATURES, small_book
from tests.oracles import crossed, interventional_shap, shapley

N, COMPARED = 500, 120
BOOK = small_book(n=N).assign(unread=np.arange(N) % 7.0)
COLUMNS, FILLED = [*FEATURES, "unread"], ["power", "value"]


def boosted(features, target, **settings):
    """It has the column `unread`, which was constant in training."""
    features = [*features, "unread"]
    model = xgb.train(BOOK.assign(unread=0.0), features, target, **settings)
    part = load_part(model, levels=xgb.levels_for(features))
    return part, lambda rows: model.predict(xgb.matrix(rows, features)).astype(float)


def scikit(model, target):
    model.fit(BOOK[FILLED], target)
    background = None if isinstance(model, RandomForestRegressor) else BOOK[:50]
    return load_part(model, background=background), lambda rows: model.predict(rows[FILLED])


MODELS = {
    "poisson": lambda: boosted(FEATURES, "claims", rounds=30),
    "gamma": lambda: boosted(["value", "age", "area"], "cost", objective="reg:gamma"),
    "chance": lambda: boosted(FEATURES, "any_claim", objective="binary:logistic"),
    "squared": lambda: boosted(FEATURES, "cost", objective="reg:squarederror"),
    "glm": lambda: scikit(GammaRegressor(alpha=0), BOOK.cost),
    "forest": lambda: scikit(RandomForestRegressor(5, max_depth=5, random_state=0), BOOK.cost),
    "of both signs": lambda: scikit(LinearRegression(), BOOK.cost - BOOK.cost.mean()),
}
model_called = cache(lambda name: MODELS[name]())


class Case:
    def __init__(self, *names):
        self.parts = {name: model_called(name)[0] for name in names}
        self.frame, self.weights = BOOK[COLUMNS], (BOOK.exposure / BOOK.exposure.sum()).to_numpy()
        self.pool = Background(self.frame, self.weights, self.price(self.frame))
        self.rows = self.frame[:COMPARED]

        def worth(known):
            others = [name for j, name in enumerate(FEATURES) if j not in known]
            return crossed(self.price, self.rows, self.frame, others) @ self.weights

        self.truth = np.column_stack([shapley(worth, len(FEATURES)).T, np.zeros(COMPARED)])

    def price(self, rows):
        return np.prod([model_called(name)[1](rows) for name in self.parts], axis=0)

    @cache  # noqa: B019
    def trial(self, error=0.04, trees=100):
        return fit_and_test(self.parts, self.pool, Effort(error, trees, seed=0))

    def values(self, estimator, rows=None):
        rows = self.rows if rows is None else rows
        return estimator.values(rows, scores_of(self.parts, rows))

    def error(self, values, n=COMPARED):
        return np.abs(values - self.truth)[:n].sum() / np.abs(self.truth[:n]).sum()

    def by_mshap(self):
        shap = [each.shap for each in scores_of(self.parts, self.frame).values()]
        bases = [part.base_value for part in self.parts.values()]
        given = dict(zip(("shap_1", "shap_2"), shap, strict=False))
        given |= dict(zip(("base_1", "base_2"), bases, strict=False))
        links = [part.link for part in self.parts.values()]
        return mshap(**given, alpha="centred", weights=self.weights, links=links).values[:COMPARED]


case_of = cache(Case)


@pytest.fixture
def usual():
    return case_of("poisson", "gamma")


@pytest.mark.parametrize(
    "names",
    [("poisson", "gamma"), ("chance", "forest"), ("poisson", "of both signs"), ("squared",), ("glm",)],
    ids=" × ".join,
)
def test_any_parts_and_links_equal_brute_force_within_the_stated_error(names):
    case = case_of(*names)
    trial = case.trial()
    values = case.values(trial.estimator)
    assert trial.error == pytest.approx(case.error(values, trial.n_tested), abs=0.4 * trial.noise + 1e-3)
    assert case.error(values) <= min(trial.error + 0.4 * trial.noise + 1e-3, 0.05)
    assert case.error(values) <= case.error(case.by_mshap())
    np.testing.assert_allclose(
        trial.estimator.start + values.sum(axis=1), case.price(case.rows), atol=1e-5 * case.pool.prices.max()
    )
    assert not values[:, -1].any()


@pytest.mark.filterwarnings("ignore:.*(estimated by permutation|each background row)")
@pytest.mark.parametrize("fit", fitted.ALL)
def test_each_kind_of_model_gets_its_librarys_shapley_values_within_the_stated_error(fit):
    (model, rows, own, options), (severity, cost) = fit(), model_called("glm")
    parts, rows = (
        {"frequency": load_part(model, background=rows[:8], **options), "severity": severity},
        rows[:200],
    )
    pool = Background(rows, np.full(200, 1 / 200), own(rows) * cost(rows))
    trial = fit_and_test(parts, pool, Effort(0.06, 30, seed=0))
    tested = rows[: trial.n_tested]
    truth = interventional_shap(lambda frame: own(frame) * cost(frame), tested, rows)
    error = (
        np.abs(trial.estimator.values(tested, scores_of(parts, tested)) - truth).sum() / np.abs(truth).sum()
    )
    assert trial.error == pytest.approx(error, abs=0.5 * trial.noise)


def test_a_lower_target_takes_more_trees_until_the_budget_ends(usual):
    loose, tight, starved = usual.trial(0.2), usual.trial(0.08), usual.trial(0.01, 30)
    assert [each.is_spent for each in (loose, tight, starved)] == [False, False, True]
    assert loose.estimator.fit.n_trees == 0 < tight.estimator.fit.n_trees < 100
    assert starved.estimator.fit.n_trees <= 30
    errors = [usual.error(usual.values(each.estimator)) for each in (loose, tight)]
    assert errors[1] < errors[0] < usual.error(usual.by_mshap())
    assert loose.error == pytest.approx(errors[0], rel=0.35)


def test_a_policy_gets_the_same_bits_in_any_batch_on_a_worker_and_from_the_table(usual):
    estimator = usual.trial().estimator
    whole = usual.values(estimator, usual.frame)
    kept = Estimator.of(usual.parts, from_bytes(as_bytes(estimator.fit)))
    again = fit_and_test(usual.parts, usual.pool, Effort(0.04, 100, seed=0)).estimator
    for other in pickle.loads(pickle.dumps(estimator)), kept, again:
        for start, end in (0, 1), (5, 130), (N - 3, N):
            np.testing.assert_array_equal(usual.values(other, usual.frame[start:end]), whole[start:end])


def test_a_level_that_the_models_take_for_another_gets_its_values(usual):
    estimator = usual.trial().estimator
    respelt = usual.rows.assign(zone="0" + usual.rows.zone.astype(str))
    np.testing.assert_array_equal(usual.values(estimator, respelt), usual.values(estimator))


@pytest.mark.parametrize("objective", ["reg:squarederror", "reg:gamma"])
@pytest.mark.parametrize("n_surcharged", [0, 3])
def test_a_flat_price_with_a_rare_surcharge_adds_up(objective, n_surcharged):
    training = pd.DataFrame({"rare": np.arange(200) % 2.0})
    model = xgb.train(training.assign(price=20 + 20 * training.rare), ["rare"], "price", objective=objective)
    rows = pd.DataFrame(
        {"rare": 1.0 * (np.arange(50_000)[::-1] < n_surcharged), "unread": np.arange(50_000.0)}
    )
    parts, prices = {"premium": load_part(model)}, model.predict(xgb.matrix(rows, ["rare"])).astype(float)
    trial = fit_and_test(parts, Background(rows, np.full(50_000, 2e-5), prices), Effort(0.03, 0, seed=0))
    values = trial.estimator.values(rows, scores_of(parts, rows))
    np.testing.assert_allclose(trial.estimator.start + values[:, 0], prices, rtol=1e-6)
    assert not values[:, 1].any()


def test_the_trees_never_see_a_tested_policy(usual):
    names = np.arange(N).astype(str)
    pool = Background(usual.frame.assign(unread=names), usual.weights, usual.pool.prices)
    trial = fit_and_test({"glm": model_called("glm")[0]}, pool, Effort(1e-3, 1, seed=0))
    seen = set(trial.estimator.fit.levels["unread"])
    assert seen == set(names[2 * trial.n_tested :])  # The first policies test, and as many choose.


def test_only_numbers_that_occur_once_are_moved_and_only_between_their_neighbours():
    policies = pd.DataFrame(
        {"power": [0.5, 0.5, 0.7, np.nan], "value": [10, 20, 40, 40], "area": list("abcd")}
    )
    filled = with_gaps_filled([], policies, np.random.default_rng(0))
    first, second, third, last = (filled[k::4] for k in range(4))
    assert (set(first.value), set(second.value)) == (set(range(10, 21)), set(range(10, 41)))
    assert (set(first.power), set(third.value), set(last.area)) == ({0.5}, {40}, {"d"})
    assert third.power.between(0.5, 0.7).all()
    assert last.power.isna().all()


@pytest.mark.parametrize("look_up", [lambda table, x: table[x], lambda table, x: table.reindex(x)])
def test_a_model_that_knows_only_the_books_numbers_is_shown_no_others(look_up):
    policies, table = BOOK[["value"]], pd.Series(BOOK.cost.to_numpy(), BOOK.value)
    by_table = FunctionTransformer(lambda frame: look_up(table, frame.value).to_frame().to_numpy())
    part = load_part(make_pipeline(by_table, LinearRegression()).fit(policies, BOOK.cost))
    assert with_gaps_filled([part], policies, np.random.default_rng(0)) is policies


@pytest.mark.parametrize("n", [1, 2, 7])
def test_a_tiny_book_adds_up(usual, n):
    rows = usual.frame[:n]
    pool = Background(rows, np.full(n, 1 / n), usual.price(rows))
    estimator = fit_and_test(usual.parts, pool, Effort(0.03, 30, seed=0)).estimator
    found = estimator.start + usual.values(estimator, rows).sum(axis=1)
    np.testing.assert_allclose(found, pool.prices, rtol=1e-5)


def test_the_oracle_is_unbiased_whatever_guides_it(usual):
    rng = np.random.default_rng(0)
    nonsense = rng.normal(5, 3, (N + 3, len(COLUMNS)))
    oracle = Oracle.of(
        list(usual.parts.values()), usual.pool, usual.rows[:3], usual.pool.prices[:3], nonsense
    )
    draws = np.concatenate([[oracle.solve(j, 100, rng) for j in range(3)] for _ in range(100)], axis=1)
    errors = draws.std(axis=1) / np.sqrt(draws.shape[1])
    assert (np.abs(draws.mean(axis=1) - usual.truth[:3]) <= 4 * errors).all()
    assert errors.sum() < 0.02 * np.abs(usual.truth[:3]).sum()


@pytest.mark.parametrize(("error", "noise"), [(0.04, 0.0), (0.04, 0.03), (0.02, 0.04)])
def test_a_planted_error_is_found_under_noise(error, noise):
    rng = np.random.default_rng(0)
    true, off, one, other = rng.normal(size=(4, 2_000, 10))
    truth = Truth(*(true + noise * np.sqrt(2) * each for each in (one, other)))
    assert (truth.error_of(true + error * off), truth.noise) == pytest.approx((error, noise), abs=0.002)


def test_a_thinned_background_keeps_the_mean_of_a_heavy_tail():
    rng = np.random.default_rng(0)
    prices, weights = rng.lognormal(0, 1.5, 50_000), rng.random(50_000)
    pool = Background(BOOK.sample(50_000, replace=True, random_state=0), weights / weights.sum(), prices)
    thin = pool.thinned(1_000, rng)
    assert len(thin) <= 1_000
    assert thin.mean == pytest.approx(np.average(prices, weights=weights), rel=0.005)


@pytest.mark.parametrize("most_exact", [12, 2])
def test_one_policy_is_solved_exactly_or_within_its_standard_errors(usual, most_exact, monkeypatch):
    monkeypatch.setattr(exact, "MOST_EXACT", most_exact)
    found = exact.solve(list(usual.parts.values()), usual.rows[4:5], usual.pool)
    assert found.errors.any() == (most_exact == 2)
    assert (np.abs(found.values - usual.truth[4]) <= 4 * found.errors + 1e-6 * found.start).all()
