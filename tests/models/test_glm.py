import numpy as np
import pandas as pd
import pytest
from glum import GeneralizedLinearRegressor
from sklearn import linear_model as lm

from mshap_spark import InputError, load_part
from mshap_spark.links import LINKS
from tests.books import FEATURES, NUMERIC, assert_prices, small_book
from tests.oracles import interventional_shap

BOOK, WITH_NULLS = small_book(nulls=False), small_book().assign(age=40.0)
BACKGROUND = BOOK[100:140]


def assert_exact(model, features, link, predict=None):
    predict = predict or model.predict
    part = load_part(model, background=BACKGROUND)
    assert (part.link, part.features) == (link, features)
    assert_prices(part, BOOK, predict(BOOK[features]), rtol=1e-9)
    expected = interventional_shap(
        lambda frame: LINKS[link].to_margin(predict(frame)), BOOK[features][:2], BACKGROUND[features]
    )
    np.testing.assert_allclose(part.shap_values(BOOK[:2]), expected, atol=1e-8)


@pytest.mark.parametrize(
    ("model", "link"),
    [
        (lm.PoissonRegressor(solver="newton-cholesky"), "log"),
        (lm.GammaRegressor(solver="newton-cholesky"), "log"),
        (lm.TweedieRegressor(power=1.5, solver="newton-cholesky"), "log"),
        (lm.TweedieRegressor(power=0), "identity"),
        (lm.LinearRegression(fit_intercept=False), "identity"),
        (lm.Ridge(), "identity"),
    ],
)
def test_scikit_learns_glms_give_exact_shapley_values(model, link):
    assert_exact(model.fit(BOOK[NUMERIC], BOOK.cost), NUMERIC, link)


def test_logistic_regression_of_two_classes_and_of_three():
    binary = lm.LogisticRegression().fit(BOOK[NUMERIC], BOOK.any_claim)
    assert_exact(binary, NUMERIC, "logit", lambda frame: binary.predict_proba(frame)[:, 1])
    counts = lm.LogisticRegression(solver="newton-cg").fit(BOOK[NUMERIC], BOOK.capped)
    assert_prices(
        load_part(counts, background=BOOK), BOOK, counts.predict_proba(BOOK[NUMERIC]) @ [0, 1, 2], rtol=1e-9
    )


@pytest.mark.parametrize("drop_first", [True, False])
@pytest.mark.parametrize(
    ("family", "target", "link"),
    [("gamma", "cost", "log"), ("normal", "cost", "identity"), ("binomial", "any_claim", "logit")],
)
def test_glum_with_categories_gives_exact_shapley_values(family, target, link, drop_first):
    model = GeneralizedLinearRegressor(
        family=family, alpha=0.01, drop_first=drop_first, scale_predictors=drop_first
    )
    assert_exact(model.fit(BOOK[FEATURES], BOOK[target]), FEATURES, link)


def test_glum_leaves_its_offset_out_and_takes_arrays():
    model = GeneralizedLinearRegressor(family="poisson").fit(
        BOOK[NUMERIC].to_numpy(), BOOK.claims, offset=np.log(BOOK.exposure)
    )
    expected = model.predict(BOOK[NUMERIC].to_numpy(), offset=np.log(BOOK.exposure)) / BOOK.exposure
    assert_prices(load_part(model, "offset", features=NUMERIC), BOOK, expected)


@pytest.mark.parametrize("method", ["zero", "convert"])
def test_glum_prices_nulls_its_own_way_and_unseen_levels_as_nulls(method):
    model = GeneralizedLinearRegressor(family="gamma", alpha=0.01, drop_first=True, cat_missing_method=method)
    expected = model.fit(WITH_NULLS[FEATURES], WITH_NULLS.cost).predict(WITH_NULLS[FEATURES])
    for area in WITH_NULLS.area, WITH_NULLS.area.astype(object).fillna("mars"):
        assert_prices(load_part(model), WITH_NULLS.assign(area=area), expected)


def test_a_level_that_a_strict_glum_never_saw_adds_no_term():
    model = GeneralizedLinearRegressor(family="gamma", drop_first=True).fit(BOOK[FEATURES], BOOK.cost)
    at_base_level = BOOK[FEATURES].assign(
        area=pd.Categorical(["north"] * len(BOOK), BOOK.area.cat.categories)
    )
    assert_prices(load_part(model), BOOK.assign(area="mars"), model.predict(at_base_level))


def formula(text):
    return GeneralizedLinearRegressor(family="gamma", alpha=1e-3, drop_first=True, formula=text).fit(
        BOOK.astype({"zone": int})
    )


def test_a_formula_with_splines_gives_exact_values_in_its_columns():
    model = formula("cost ~ bs(age, 4) + area + power + I(power ** 2) + np.abs(value) + C(zone)")
    assert load_part(model).explainer.slow_because is None
    assert_exact(model, FEATURES, "log", lambda frame: model.predict(frame.astype({"zone": int})))


def test_a_formula_with_a_pair_interaction_is_exact_by_permutation():
    model = formula("cost ~ age + area + area:power")
    with pytest.warns(UserWarning, match="interaction in its formula"):
        part = load_part(model, background=BACKGROUND)
    rows = BOOK[part.features][:2]
    expected = interventional_shap(
        lambda frame: np.log(model.predict(frame)), rows, BACKGROUND[part.features]
    )
    np.testing.assert_allclose(part.shap_values(rows), expected, atol=1e-10)


def test_without_a_background_values_are_the_terms_and_the_base_is_the_intercept():
    model = lm.Ridge().fit(BOOK[NUMERIC], BOOK.cost)
    part = load_part(model)
    assert part.base_value == model.intercept_
    np.testing.assert_allclose(part.shap_values(BOOK), BOOK[NUMERIC] * model.coef_)


def test_another_link_is_refused_by_name():
    with pytest.raises(InputError, match="CloglogLink"):
        load_part(
            GeneralizedLinearRegressor(family="binomial", link="cloglog").fit(BOOK[NUMERIC], BOOK.any_claim)
        )


@pytest.mark.parametrize("method", ["zero", "convert"])
def test_a_formula_prices_null_levels_where_glum_does(method):
    settings = {
        "family": "gamma",
        "alpha": 0.01,
        "formula": "cost ~ area + power",
        "cat_missing_method": method,
    }
    model = GeneralizedLinearRegressor(**settings).fit(WITH_NULLS)
    assert_prices(load_part(model), WITH_NULLS, model.predict(WITH_NULLS))
