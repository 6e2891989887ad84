"""The balanced fit, two-way tables, the table's error and the suggestions, on given prices."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from sklearn.linear_model import PoissonRegressor

from mshap_spark import InputError
from mshap_spark.analyses.common.level_settings import early_problems
from mshap_spark.analyses.relativities.config import RelativitiesConfig
from mshap_spark.analyses.relativities.newton import Chain, newton_step
from mshap_spark.analyses.relativities.suggestions import Sample, suggestions
from mshap_spark.portfolio.features import FeatureTraits
from mshap_spark.stats.factors import banded, whole_band
from tests.analyses.relativities.simulation import coverage
from tests.exported import assert_closeness
from tests.rating import factor, given, levels_of, rated

N, AGES = 6_000, [25, 35, 50, 65]
FIXED = {
    "bands": {"age": AGES},
    "base_levels": {"age": 40, "area": "a", "power": 1},
    "glm": False,
    "sparse_below": 0,
}


class Book:
    """The young drive more powerful cars, and the two together cost more. `town` repeats `area`."""

    def __init__(self, spark):
        rng = np.random.default_rng(0)
        age, area = rng.integers(18, 80, N).astype(float), rng.choice(list("abcd"), N)
        power = rng.binomial(3, np.where(age < 35, 0.6, 0.3)).astype(float)
        self.features = pd.DataFrame({"age": age, "power": power, "area": area, "town": 1.0 * (area > "b")})
        self.features.loc[:59, "age"] = np.nan
        both = 0.3 * (age < 35) * power
        bump = 0.25 * (abs(age - 57) < 8)
        shap = [both / 2 - age / 100 + bump, both / 2 + power / 10, 0.2 * (area == "d"), 0.1 * (area > "b")]
        self.years, self.claims = rng.uniform(0.1, 1, N), rng.poisson(0.4, N).astype(float)
        self.policies = given(spark, self.features, np.column_stack(shap), self.years, self.claims)
        self.premium = np.exp(1.5 * np.sum(shap, axis=0) + 5)

    def levels(self, found):
        rows = found["relativities"].query("part == 'premium'")
        return pd.DataFrame(
            {name: levels_of(self.features[name], own) for name, own in rows.groupby("feature")}
        )

    def prices(self, found):
        levels, prices = self.levels(found), found["base_rates"].agreed_base_rate["premium"]
        for name in levels:
            prices = (
                prices
                * factor(found["relativities"], name, "premium").agreed_relativity[levels[name]].to_numpy()
            )
        if len(cells := found["relativity_interactions"]):
            for pair, rows in cells.query("part == 'premium'").groupby(["feature", "other_feature"]):
                values = rows.set_index(["level", "other_level"]).relativity
                prices = prices * values[pd.MultiIndex.from_frame(levels[list(pair)])].to_numpy()
        return prices

    def gaps(self, found, *names):
        totals = pd.DataFrame({"table": self.years * self.prices(found), "model": self.years * self.premium})
        sums = totals.groupby([self.levels(found)[name] for name in names]).sum()
        return sums.table / sums.model - 1


@pytest.fixture(scope="module")
def book(spark):
    return Book(spark)


@pytest.fixture(scope="module")
def default(book):
    return rated(book.policies, **FIXED)


@pytest.fixture(scope="module")
def balanced(book):
    return rated(book.policies, fit="balanced", **FIXED)


def test_the_default_table_shows_how_far_it_is_from_the_model(book, default):
    fit = factor(default["table_fit"], "age", "premium")
    assert dict(fit.table_total / fit.model_total - 1) == pytest.approx(dict(book.gaps(default, "age")))
    assert book.gaps(default, "age").abs().max() > 0.05
    assert_closeness(default["base_rates"].loc["premium"], book.premium, book.prices(default), book.years)
    tenths = default["table_fit_by_price"].query("part == 'premium'")
    np.testing.assert_allclose(
        [*tenths.n_policies, tenths.table_total.sum()], [*[N / 10] * 10, book.years @ book.premium]
    )


def test_a_balanced_table_is_a_poisson_glm_on_the_models_prices(book, balanced):
    columns = pd.get_dummies(book.levels(balanced).drop(columns="town"), drop_first=True)
    glm = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-10).fit(
        columns, book.premium, book.years
    )
    np.testing.assert_allclose(book.prices(balanced), glm.predict(columns), rtol=1e-4)
    np.testing.assert_allclose(
        balanced["table_fit"].table_total, balanced["table_fit"].model_total, rtol=1e-4
    )
    rows = balanced["relativities"]
    assert (set(rows.relativity[rows.is_base]), set(rows.method), balanced["warnings"]) == (
        {1},
        {"balanced"},
        [],
    )
    assert rows.lower_ci.isna().all()  # It would be an interval of something else.


def test_two_factors_that_mark_the_same_policies_keep_about_their_split(default, balanced):
    before, after = (factor(each["relativities"], "town").relativity["1"] for each in (default, balanced))
    assert after == pytest.approx(before, rel=0.02)


@pytest.mark.parametrize("fit", ["shap", "balanced"])
def test_a_pair_rebuilds_the_prices_with_the_factors_and_balances_every_cell(book, default, fit):
    found = rated(book.policies, fit=fit, interactions=[["power", "age"]], **FIXED)
    assert book.gaps(found, "power", "age").abs().max() < 1e-4
    assert found["base_rates"].within_10["premium"] > default["base_rates"].within_10["premium"] + 0.15
    cells = found["relativity_interactions"].query("part == 'premium'")
    assert len(cells) == 4 * 6
    if fit == "shap":
        assert list(found["relativities"].relativity) == list(default["relativities"].relativity)
    else:  # All that a level's cells share is in its own factor.
        for side in "level", "other_level":
            np.testing.assert_allclose(
                (cells.exposure * np.log(cells.relativity)).groupby(cells[side]).sum(), 0, atol=1e-6
            )


def test_an_override_stays_and_the_other_factors_absorb_it(book, balanced):
    override = {"feature": "power", "level": 3, "relativity": 1.2, "reason": "Capped"}
    found = rated(book.policies, fit="balanced", overrides=[override], **FIXED)
    power, before = (factor(each["relativities"], "power", "premium") for each in (found, balanced))
    assert list(power.agreed_relativity) == [*before.relativity[:3], 1.2]
    assert max(book.gaps(found, name).abs().max() for name in ("age", "area")) < 1e-4
    ages = factor(found["relativities"], "age", "premium")
    assert (
        ages.agreed_relativity["<25"] > 1.1 * ages.relativity["<25"],
        ages.agreed_relativity["[35, 50)"],
    ) == (True, 1)
    assert (book.gaps(found, "power")["3"] < -0.1, found["warnings"]) == (True, [])


def test_a_monotone_factor_is_the_best_that_keeps_its_order(book, balanced):
    found = rated(book.policies, fit="balanced", monotone={"age": "decreasing"}, **FIXED)
    ages = [factor(each["relativities"], "age", "premium").relativity[:-1] for each in (balanced, found)]
    assert [each.round(9).is_monotonic_decreasing for each in ages] == [False, True]
    levels = book.levels(found).drop(columns="town")
    design = pd.get_dummies(levels).astype(float)
    x, order = design.to_numpy(), [list(design).index(f"age_{level}") for level in ages[1].index]
    w, y = book.years / book.years.sum(), book.premium / book.premium.mean()
    falling = {"type": "ineq", "fun": lambda beta: -np.diff(beta[order])}
    loss = lambda beta: (w @ (np.exp(x @ beta) - y * (x @ beta)), (w * (np.exp(x @ beta) - y)) @ x)  # noqa: E731
    best = minimize(
        loss, np.zeros(x.shape[1]), jac=True, constraints=falling, tol=1e-14, options={"maxiter": 500}
    )
    np.testing.assert_allclose(book.prices(found), book.premium.mean() * np.exp(x @ best.x), rtol=2e-4)


@pytest.mark.parametrize("seed", range(10))
def test_newtons_steps_balance_any_small_table_and_keep_a_chains_order(seed):
    rng = np.random.default_rng(seed)
    x = np.hstack([np.eye(size)[rng.integers(size, size=300)] for size in (5, 4, 3)])
    model, logs, chain = rng.lognormal(x @ rng.normal(0, 1, 12), 0.5), np.zeros(12), Chain(np.arange(5), True)
    for _ in range(40):
        logs += newton_step(x.T * np.exp(x @ logs) @ x, model @ x, logs, np.arange(5, 12), [chain])
    gaps = (np.exp(x @ logs) - model) @ x
    np.testing.assert_allclose(
        [*gaps[5:], *pd.Series(gaps[:5]).groupby(logs[:5].round(7)).sum()], 0, atol=1e-4
    )
    assert (np.diff(logs[:5]) > -1e-9).all()


def test_a_table_too_wide_to_refit_is_refused(spark):
    codes = np.arange(120).astype(str).astype(object)
    policies = given(spark, pd.DataFrame({"a": codes, "b": codes}), np.zeros((120, 2)))
    with pytest.raises(InputError, match=r"3,000 levels and cells.*'a' × 'b' has 14,641"):
        rated(policies, interactions=[["a", "b"]])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"interactions": [["age", "aera"]]}, "The closest is 'area'"),
        (
            {"interactions": [["age", "area"]], "exclude": ["area"]},
            "'area' is left out of the rating structure",
        ),
        ({"fit": "balanced", "monotone": {"aeg": "increasing"}}, "relativities.monotone: no model has"),
    ],
)
def test_a_pair_or_a_monotone_factor_that_does_not_fit_is_found_before_any_shap(settings, message):
    traits = {name: FeatureTraits(parts=["frequency"]) for name in ("age", "area")}
    assert message in "".join(early_problems(RelativitiesConfig(**settings), traits, {}))


def test_the_planted_pair_and_the_missing_edge_are_suggested_first_and_noise_is_not():
    rng = np.random.default_rng(0)
    codes = {(name,): rng.integers(size, size=8_000) for name, size in (("a", 4), ("b", 25), ("c", 25))}
    age = rng.integers(18, 80, 8_000).astype(float)
    codes["age",] = np.digitize(age, [40, 60])
    logs = 0.5 * (age < 23) + 0.4 * ((codes["a",] == 0) & (age >= 60)) + rng.normal(0, 0.2, 8_000)
    found = pd.DataFrame(suggestions(Sample(logs, np.ones(8_000), codes, {"age": age}))).set_index("kind")
    assert (list(found.index), found.edge["edge"]) == (["pair", "edge"], 23)
    assert (found.feature["pair"], found.other_feature["pair"]) == ("a", "age")
    mains = [codes["a",], codes["age",]]

    def error(*terms):
        columns = np.hstack([np.eye(each.max() + 1)[each] for each in terms])
        return (logs - columns @ np.linalg.lstsq(columns, logs)[0]).var()

    removed = [1 - error(*mains, more) / error(*mains) for more in (3 * mains[0] + mains[1], 1 * (age < 23))]
    assert list(found.error_removed) == pytest.approx(removed, abs=0.01)


def test_the_stage_suggests_the_planted_pair(default):
    first = default["table_suggestions"].query("kind == 'pair'").iloc[0]
    assert {first.feature, first.other_feature} == {"age", "power"}


@pytest.mark.slow
def test_the_leading_interval_holds_the_planted_relativity_and_the_data_interval_does_not():
    found = coverage(10_000, 25)
    assert found.claims.between(0.92, 0.995).all(), found
    assert (found.data < 0.4).all()


@pytest.mark.parametrize(
    ("label", "read"),
    [("[7, 8)", "7"), ("[18, 22)", "18–21"), ("[1.5, 4.5)", "2–4"), ("[-5, -1)", "-5 to -2"), ("<22", "<22")],
)
def test_a_band_of_whole_numbers_reads_as_its_values(label, read):
    assert whole_band(label) == read


def test_a_config_may_name_a_band_as_the_report_shows_it():
    assert banded("age", [18, 22, 30]).find("22–29") == 2


def test_a_pair_or_an_override_that_breaks_a_monotone_factors_order_warns(book):
    override = {"feature": "power", "level": 3, "relativity": 0.5, "reason": "Cheap"}
    held = {"age": "increasing", "power": "increasing"}
    found = rated(
        book.policies,
        fit="balanced",
        monotone=held,
        interactions=[["age", "power"]],
        overrides=[override],
        **FIXED,
    )
    said = {each.feature: each.message for each in found["warnings"] if each.check == "monotone_prices"}
    assert ("Its interaction with 'power'" in said["age"], "An override breaks" in said["power"]) == (
        True,
        True,
    )


def test_a_cell_with_no_premium_makes_no_cover_free(spark):
    features = pd.DataFrame({"a": list("xxyy" * 20), "b": list("uvuv" * 19 + "uvuw")}).astype({"a": object})
    features.loc[0, "b"] = "w"
    shap = np.zeros((80, 2))
    shap[0] = -1e4  # Its price is 0.
    policies = given(spark, features, shap)
    found = rated(
        policies, fit="balanced", interactions=[["a", "b"]], glm=False, base_levels={"a": "y", "b": "u"}
    )
    assert (found["relativity_interactions"].relativity > 0).all()
    assert found["table_fit_by_price"].query("part == 'premium'").n_policies.sum() == pytest.approx(79)
