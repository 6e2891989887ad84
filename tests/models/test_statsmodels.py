"""statsmodels' regressions, against their own `predict` and brute force."""

import subprocess
import sys

import cloudpickle
import numpy as np
import pandas as pd
import pytest
import statsmodels
import statsmodels.api as sm
import statsmodels.formula.api as smf

from mshap_spark import InputError, load_part
from tests.books import NUMERIC, assert_prices
from tests.oracles import interventional_shap
from tests.readers import BOOK, GAPPY, TYPED

BACKGROUND = BOOK[:10]
POISSON, LOG = sm.families.Poisson(), sm.families.links.Log()


def assert_exact(model, book=BOOK, to_margin=np.log, **options):
    part = load_part(model, background=book[:10], **options)
    assert part.explainer.slow_because is None
    assert_prices(part, book, np.asarray(model.predict(book)), rtol=1e-9)
    rows, background = book[part.features][50:52], book[part.features][:10]
    expected = interventional_shap(lambda frame: to_margin(model.predict(frame)), rows, background)
    copy = cloudpickle.loads(cloudpickle.dumps(part.for_workers()))
    np.testing.assert_allclose(copy.shap_values(rows), expected, atol=1e-9 * max(1, abs(part.base_value)))
    return part


def at_most_60(x):
    return np.minimum(x, 60)


@pytest.mark.parametrize(
    "formula",
    [
        "age + area + C(zone)",
        "0 + area + power",
        "C(area, Sum):C(zone) + center(age) * standardize(value)",
        "area / power + bs(age, df=5):C(zone, Helmert)",
        "bs(age, df=4):cr(value, df=3)",
        "age + I(age ** 2) + age:I(age > 60) + np.log1p(power)",
        "I(area == 'west') * any_claim + area.isin(['north', '007']):power",
        "pd.cut(age, [0, 25, 40, 100]) * area",
        "at_most_60(age) + C(zone) + zone:value",
        "C(area, levels=['west', 'north', 'south', 'None', '007']) + Q('power')",
    ],
)
def test_a_formula_is_exact(formula):
    assert_exact(smf.glm(f"claims ~ {formula}", BOOK, family=POISSON).fit(maxiter=5))


@pytest.mark.parametrize("formula", ["area * zone + age", "area.cat.codes + I(zone == 7)"])
def test_a_formula_of_pandas_categories_takes_plain_text(formula):
    model = smf.glm(f"claims ~ {formula}", TYPED, family=POISSON).fit()
    assert_prices(assert_exact(model, TYPED), BOOK, model.predict(TYPED).to_numpy())


@pytest.mark.skipif(
    not hasattr(statsmodels.formula, "options"), reason="formulaic came with statsmodels 0.15"
)
def test_a_formula_of_formulaic_is_exact(monkeypatch):
    monkeypatch.setattr(statsmodels.formula.options, "formula_engine", "formulaic")
    model = smf.glm("claims ~ area * np.log1p(power) + C(zone):value + age", TYPED, family=POISSON).fit()
    assert_exact(model, TYPED)


@pytest.mark.parametrize(
    ("fit", "link"),
    [
        (lambda: smf.glm("cost ~ area * age", BOOK, family=sm.families.Gamma(LOG)).fit(), "log"),
        (lambda: smf.glm("cost ~ area + age", BOOK, family=sm.families.Tweedie(var_power=1.5)).fit(), "log"),
        (lambda: smf.glm("claims ~ area + value", BOOK, family=POISSON).fit_regularized(alpha=0.01), "log"),
        (lambda: smf.poisson("claims ~ area + age", BOOK, exposure=BOOK.exposure).fit(disp=0), "log"),
        (lambda: smf.negativebinomial("claims ~ area + value", BOOK).fit(disp=0), "log"),
        (lambda: smf.logit("I(1 * any_claim) ~ area * value", BOOK).fit(disp=0), "logit"),
        (lambda: smf.wls("cost ~ area * value", BOOK, weights=BOOK.exposure).fit(), "identity"),
    ],
)
def test_the_link_is_read_from_the_family(fit, link):
    to_margin = {"log": np.log, "logit": lambda p: np.log(p / (1 - p)), "identity": np.asarray}[link]
    assert assert_exact(fit(), to_margin=to_margin).link == link


@pytest.mark.parametrize("kind", [sm.Poisson, sm.NegativeBinomial, lambda y, x: sm.GLM(y, x, POISSON)])
@pytest.mark.parametrize("is_named", [True, False])
def test_a_design_matrix_needs_no_column_of_ones_in_the_portfolio(kind, is_named):
    design = sm.add_constant(BOOK[NUMERIC], prepend=is_named)
    model = kind(BOOK.claims.to_numpy(), design if is_named else design.to_numpy()).fit(disp=0)
    expected = np.asarray(model.predict(design.to_numpy()))
    assert_prices(load_part(model, features=None if is_named else NUMERIC), BOOK, expected)
    assert_prices(load_part(model, features=list(design)), design, expected)


def test_settings_that_a_black_box_needed_still_give_its_prices():
    model = smf.glm("claims ~ area + age + C(zone)", BOOK, family=POISSON).fit()
    listed = {"features": ["value", "zone", "age", "area"], "levels": {"area": sorted(set(BOOK.area))[::-1]}}
    assert_exact(model, link="log", **listed)
    named = BOOK.assign(zone=BOOK.zone.map({3: "a", 7: "b", 11: "c"}))
    part = load_part(model, levels={"zone": {"a": 3, "b": 7, "c": 11}})
    assert_prices(part, named, model.predict(BOOK).to_numpy())


@pytest.mark.parametrize(
    ("formula", "family", "link", "reason"),
    [
        ("cost ~ area + age", sm.families.Gamma(), None, "has the link InversePower"),
        ("any_claim ~ age", sm.families.Binomial(sm.families.links.CLogLog()), None, "has the link CLogLog"),
        ("claims ~ area + I(value / age)", POISSON, None, "which mixes columns"),
        ("cost ~ area + age", sm.families.Gaussian(), "log", "where `link` is log"),
    ],
)
def test_what_cannot_be_read_exactly_is_sampled_and_says_how_long_it_takes(formula, family, link, reason):
    model = smf.glm(formula, BOOK, family=family).fit()
    with pytest.warns(UserWarning, match=f"{reason}.* by permutation. Expect about"):
        part = load_part(model, link=link, background=BACKGROUND)
    assert_prices(part, BOOK[:3], model.predict(BOOK[:3]).to_numpy())


@pytest.mark.parametrize("target", ["np.log(cost)", "y"])
def test_a_model_of_the_log_gives_money_once_link_says_so(target):
    model = smf.ols(f"{target} ~ area + age", BOOK.assign(y=np.log(BOOK.cost))).fit()
    assert_prices(load_part(model, link="log"), BOOK, np.exp(model.predict(BOOK).to_numpy()))
    with pytest.warns(UserWarning, match="seems to predict a log"):
        load_part(model)


def test_a_target_that_cannot_be_seen_to_be_a_log_is_said_to_be_taken_as_the_price():
    with pytest.warns(UserWarning, match="taken as the price itself"):
        load_part(sm.OLS(np.log(BOOK.cost), BOOK[NUMERIC]).fit(), link="log")


def test_a_column_that_was_cut_into_bands_beforehand_takes_them_or_their_labels():
    book = BOOK.assign(band=pd.cut(BOOK.age, [17, 25, 40, 100]))
    model = smf.glm("claims ~ band * power", book, family=POISSON).fit()
    assert_prices(assert_exact(model, book), book.astype({"band": str}), model.predict(book).to_numpy())


def test_an_offset_that_is_more_than_log_exposure_is_warned_of(recwarn):
    for years, n_warnings in (BOOK.exposure / 365, 0), (BOOK.exposure * (1 + BOOK.power), 1):
        load_part(smf.glm("claims ~ age", BOOK, family=POISSON, offset=np.log(years)).fit(), "offset")
        assert sum("priced with no offset" in str(each.message) for each in recwarn) == n_warnings


@pytest.mark.parametrize("factor", ["I(age - age.mean())", "pd.cut(age, 3)", "age.rank()"])
def test_a_factor_that_depends_on_the_other_policies_is_refused(factor):
    with pytest.raises(InputError, match="depends on the policies priced with it"):
        load_part(smf.glm(f"claims ~ {factor}", BOOK, family=POISSON).fit())


@pytest.mark.parametrize("factor", ["np.log(age)", "pd.cut(age, [0, 40, 100])", "bs(age, df=4)"])
def test_a_value_outside_a_factors_range_is_named(factor):
    part = load_part(smf.glm(f"claims ~ {factor}", BOOK, family=POISSON).fit())
    with pytest.raises(InputError, match="no price where 'age' is '-3'"):
        part.shap_values(pd.DataFrame({"age": [30, -3]}))


def test_a_formula_that_fills_its_own_nulls_prices_them():
    model = smf.glm("claims ~ age.fillna(40) + age.isna() + area.fillna('?')", GAPPY, family=POISSON).fit()
    assert_exact(model, GAPPY)


def test_an_offset_beside_the_exposure_is_warned_of():
    model = smf.glm("claims ~ age", BOOK, family=POISSON, exposure=BOOK.exposure, offset=BOOK.power).fit()
    with pytest.warns(UserWarning, match="priced with no offset"):
        load_part(model, "offset")


def test_a_saved_formula_that_calls_pandas_loads_in_a_new_process(tmp_path):
    model = smf.glm("claims ~ pd.cut(age, [0, 40, 100]) + np.log1p(power)", BOOK, family=POISSON).fit()
    expected = model.predict(pd.DataFrame({"age": [30], "power": [1]}))[0]
    model.save(str(tmp_path / "glm.pickle"), remove_data=True)
    code = "import sys, mshap_spark; print(mshap_spark.load_part(sys.argv[1]).predict([[30, 1]])[0])"
    done = subprocess.run(
        [sys.executable, "-c", code, tmp_path / "glm.pickle"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(expected)


def test_a_model_that_was_never_fitted_is_refused():
    with pytest.raises(InputError, match="is not fitted"):
        load_part(smf.glm("claims ~ age", BOOK))


def test_a_saved_formula_that_calls_the_users_function_is_refused_with_the_way_out(tmp_path):
    smf.glm("claims ~ at_most_60(age)", BOOK, family=POISSON).fit().save(str(tmp_path / "glm.pickle"))
    with pytest.raises(InputError, match="which statsmodels does not save"):
        load_part(tmp_path / "glm.pickle")
