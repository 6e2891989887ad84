import numpy as np
import pandas as pd
import pytest

from mshap_spark import InputError, mshap
from mshap_spark.attribution.mshap import RULES, distribute_alpha
from mshap_spark.links import LINKS, to_response, to_response_scale
from tests.oracles import paper_mshap, shapley

A, B = [[1, 2], [-1, 0.5]], [[3, -1], [2, 1]]


def test_reference_values_of_the_pypi_package():
    result = mshap(A, B, 2, 10)
    assert result.expected_value == 39.75
    np.testing.assert_allclose(
        result.values, [[10.884375, 9.365625], [-18.193548387, -2.056451613]], atol=1e-9
    )


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("seed", range(6))
def test_each_rule_follows_the_paper_and_adds_up(rule, seed):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(2, 30, 1 + seed))
    weights = rng.random(30) if seed % 2 else None
    result = mshap(a, b, 3.0, -7.0, rule, weights=weights)
    values, mean = paper_mshap(a, b, 3.0, -7.0, rule, weights)
    np.testing.assert_allclose(result.values, values, atol=1e-9)
    assert result.expected_value == pytest.approx(mean)
    np.testing.assert_allclose(mean + result.values.sum(1), (3 + a.sum(1)) * (b.sum(1) - 7), atol=1e-9)


def test_centred_rule_is_exact_for_additive_parts():
    a, b = np.random.default_rng(0).normal(size=(2, 12, 4))
    a, b = a - a.mean(0), b - b.mean(0)

    def worth(i, known):
        mask = np.isin(range(4), list(known))
        return np.mean((2 + np.where(mask, a[i], a).sum(1)) * (5 + np.where(mask, b[i], b).sum(1)))

    exact = [shapley(lambda known, i=i: worth(i, known), 4) for i in range(12)]
    np.testing.assert_allclose(mshap(a, b, 2, 5, "centred").values, exact, atol=1e-12)


@pytest.mark.parametrize("rule", ["absolute", "squared", "raw", "uniform"])
def test_a_zero_denominator_shares_alpha_evenly(rule):
    np.testing.assert_array_equal(distribute_alpha(np.zeros((1, 3)), 6, rule, np.zeros(3)), [[2, 2, 2]])


def test_raw_rule_takes_a_sum_that_cancels_to_rounding_as_zero():
    s = np.array([[0.1, 0.2, -0.3]])
    assert s.sum() != 0
    np.testing.assert_allclose(distribute_alpha(s, 6, "raw", np.zeros(3)), s + 2)


def test_centred_rule_adds_up_with_another_books_means():
    values = distribute_alpha(np.array([[4.0, -1.0]]), 7, "centred", np.array([1.0, 0.0]))
    np.testing.assert_allclose(values, [[3 + 6, -1 + 2]])


def test_frames_pair_by_name_and_a_lacking_feature_is_zero():
    result = mshap(pd.DataFrame(A, columns=["age", "area"]), pd.DataFrame(B, columns=["power", "age"]), 2, 10)
    assert result.feature_names == ["age", "area", "power"]
    expected, _ = paper_mshap(
        np.array([[1, 2, 0], [-1, 0.5, 0]]), np.array([[-1, 0, 3], [1, 0, 2]]), 2, 10, "absolute"
    )
    np.testing.assert_allclose(result.values, expected)


def test_an_explanation_draws_with_shaps_own_plots():
    import matplotlib
    import shap

    matplotlib.use("Agg")
    frames = [pd.DataFrame(values, columns=["age", "area"]) for values in (A, B)]
    explanation = mshap(*frames, [2, 2], 10).to_explanation(pd.DataFrame({"area": [7, 8], "age": [30, 40]}))
    assert explanation[0].base_values + explanation[0].values.sum() == pytest.approx(60)
    axes = shap.plots.waterfall(explanation[0], show=False)
    assert any("30 = age" in label.get_text() for label in axes.figure.axes[0].get_yticklabels())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((A, B[:1], 2, 10), "2 rows and shap_2 has 1"),
        ((A, [[1], [2]], 2, 10), "pair by name"),
        ((A, [[1, np.nan], [2, 1]], 2, 10), "shap_2 holds a missing"),
        (([1, 2], B, 2, 10), "a row a policy"),
        ((A, B, [1, 2], 10), "base_1 must be one number"),
        ((A, B, 2, 10, "centered"), "Choose from absolute"),
        ((pd.DataFrame(A), pd.DataFrame(B, index=[1, 0]), 2, 10), "same order"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        mshap(*arguments)


INVERSES = {
    "identity": lambda m: m,
    "log": np.exp,
    "sqrt": lambda m: np.sign(m) * m**2,
    "logit": lambda m: 1 / (1 + np.exp(-m)),
}


@pytest.mark.parametrize("link", LINKS)
def test_link_conversion_keeps_signs_and_zeros_and_reaches_the_prediction(link):
    phi = np.random.default_rng(0).normal(size=(200, 4)) * [3, 1, 0.01, 0]
    values, inverse = to_response_scale(phi, -1.5, link), INVERSES[link]
    np.testing.assert_array_equal(np.sign(values), np.sign(phi))
    np.testing.assert_allclose(to_response(-1.5, link) + values.sum(1), inverse(phi.sum(1) - 1.5), atol=1e-12)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("total", [0, 1e-15, -1e-12])
def test_link_conversion_tends_to_the_derivative_as_values_cancel(link, total):
    slope = (INVERSES[link](0.7 + 1e-6) - INVERSES[link](0.7 - 1e-6)) / 2e-6
    np.testing.assert_allclose(
        to_response_scale(np.array([[0.5, total - 0.5]]), 0.7, link), [[slope / 2, -slope / 2]], rtol=1e-8
    )
