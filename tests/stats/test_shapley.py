"""The premium's own Shapley values, and the measures of closeness to them."""

import numpy as np
import pandas as pd
import pytest
import shap
from sklearn.ensemble import GradientBoostingRegressor

from benchmarks import simulation
from mshap_spark import load_part, mshap
from mshap_spark.analyses.fidelity.closeness import closeness
from mshap_spark.models import explainers, game, transformed
from mshap_spark.models.game import games
from mshap_spark.stats import shapley
from mshap_spark.stats.shapley import exact_shapley, sampled_shapley
from tests import fitted, xgb
from tests.books import NUMERIC
from tests.fitted import CLEAN
from tests.oracles import interventional_shap

ROWS = CLEAN[NUMERIC]


def exact(parts, policies, background, weights=None):
    weights = np.ones(len(background)) if weights is None else weights
    return np.array([exact_shapley(each.worth()) for each in games(parts, policies, background, weights)])


@pytest.fixture(scope="module")
def boosters():
    return xgb.train(CLEAN, NUMERIC), xgb.train(CLEAN, ["value", "age"], "cost", objective="reg:gamma")


def test_the_values_are_those_of_shaps_exact_explainer(boosters):
    def premium(x):
        frame = pd.DataFrame(x, columns=NUMERIC)
        return np.prod([b.predict(xgb.matrix(frame, b.feature_names)) for b in boosters], axis=0, dtype=float)

    explainer = shap.ExactExplainer(premium, shap.maskers.Independent(ROWS[:50].to_numpy(), max_samples=50))
    expected = explainer(ROWS[50:60].to_numpy(), silent=True).values
    found = exact([load_part(booster) for booster in boosters], ROWS[50:60], ROWS[:50])
    np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize("fit", fitted.ALL)
def test_each_kind_of_model_prices_hybrids_as_its_library_does(fit, boosters, monkeypatch):
    for module in game, explainers, shapley:
        monkeypatch.setattr(module, "_CELLS_AT_ONCE", 100)
    monkeypatch.setattr(transformed, "_CELLS_AT_ONCE", 30)
    model, rows, own, options = fit()
    parts = [load_part(model, **options).for_workers(), load_part(boosters[1]).for_workers()]

    def premium(frame):
        return own(frame) * boosters[1].predict(xgb.matrix(frame, ["value", "age"]))

    expected = interventional_shap(premium, rows[20:22], rows[:20])
    rounding = max(0.01, 1e-5 * abs(expected).max())  # Some libraries predict in float32.
    np.testing.assert_allclose(exact(parts, rows[20:22], rows[:20]), expected, atol=rounding)
    first = next(games(parts, rows[20:22], rows[:20], np.ones(20)))
    values, errors = sampled_shapley(first.prices, first.weights, rows.shape[1], 20, np.random.default_rng(0))
    assert values.sum() == pytest.approx(expected[0].sum(), abs=rounding)
    assert (np.abs(values - expected[0]) < 4 * errors + rounding).all()


def test_a_weight_of_two_is_a_row_given_twice(boosters):
    parts = [load_part(booster) for booster in boosters]
    weighted = exact(parts, ROWS[9:12], ROWS[:3], np.array([2.0, 1, 1]))
    np.testing.assert_allclose(weighted, exact(parts, ROWS[9:12], ROWS.iloc[[0, 0, 1, 2]]))


def test_the_standard_errors_are_the_spread_about_the_exact_values(boosters, monkeypatch):
    monkeypatch.setattr(shapley, "_CELLS_AT_ONCE", 9 * 60)
    weights = np.random.default_rng(0).uniform(size=100)
    each = next(games([load_part(booster) for booster in boosters], ROWS[100:101], ROWS[:100], weights))
    draws = [sampled_shapley(each.prices, each.weights, 3, 2, np.random.default_rng(s)) for s in range(300)]
    values, errors = np.array(draws).transpose(1, 0, 2)
    spread = np.sqrt(((values - exact_shapley(each.worth())) ** 2).mean(axis=0))
    np.testing.assert_allclose(np.sqrt((errors**2).mean(axis=0)), spread, rtol=0.15)


def test_centred_is_exact_for_additive_parts_and_no_other_rule_is():
    stumps = [GradientBoostingRegressor(max_depth=1).fit(ROWS, CLEAN[y]) for y in ("claims", "cost")]
    book = ROWS[:80]
    parts = [load_part(model, background=book) for model in stumps]
    values, bases = [part.shap_values(book) for part in parts], [part.base_value for part in parts]
    expected = exact(parts, book, book)
    np.testing.assert_allclose(mshap(*values, *bases, "centred").values, expected, atol=1e-9)
    for rule in "absolute", "squared", "uniform", "raw":
        assert closeness(mshap(*values, *bases, rule).values, expected).relative_error > 1e-3


def test_the_measures_on_a_case_worked_by_hand():
    found = closeness(np.array([[100.0, -2, 5, 0]]), np.array([[40.0, 6, 5, 1e-13]]))
    turned = np.mean([(1 + t) / (8 + t) for t in np.arange(21) + 0.5])
    sizes = (23.5 + 1) / 61 + (2 / 9 + 7 / 9 + 8) / 10 + 2
    expected = {
        "relative_error": 68 / 51,
        "direction_score": (3 + turned) / 4,
        "value_score": sizes / 4,
        "rank_score": (1 + 1 / 2 + 1 / 2 + 1) / 4,
        "same_sign": 3 / 4,
        "same_rank": 2 / 4,
    }
    expected["score"] = sum(value for name, value in expected.items() if name.endswith("_score"))
    assert found._asdict() == pytest.approx(expected)


def test_constant_models_have_no_error():
    assert closeness(np.zeros((2, 3)), np.zeros((2, 3))) == (0, 3, 1, 1, 1, 1, 1)


def test_the_papers_simulation_gives_its_scores_and_centred_beats_them():
    found = simulation.scores([(pair.by_rule(), pair.exact()) for pair in simulation.narrow_pairs()])
    assert found.published.drop("centred").to_dict() == pytest.approx(simulation.PRINTED, abs=0.02)
    assert found.published["centred"] >= 2.40
