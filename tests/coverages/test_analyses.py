"""Drift and the optional analyses on a book with coverages."""

import shutil

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import mean_tweedie_deviance

from mshap_spark import query
from tests.covers import DAMAGE, INJURY, NAMES, TWEEDIE, covered_book, train_tweedie
from tests.jobs.test_dashboard import statement
from tests.motor import command, succeed
from tests.oracles import shapley
from tests.report.test_report import read_page

pytestmark = pytest.mark.slow

OPTIONAL = {
    "fidelity": {"policies": 6, "background": 2_400},
    "decomposition": {"background": 200, "pairs": 2},
    "fairness": {"protected": "male", "method": "discrimination_free"},
    "surrogate": {"background": 100, "folds": 2, "lambda_main": 1e-6, "lambda_pair": 1e-6, "max_groups": 3},
    "xper": {"part": "premium", "permutations": 2, "segments": 2},
}
AGREED = {"coverage": INJURY, "feature": "male", "level": 1, "relativity": 1.25, "reason": "Agreed"}
RATING = {"bands": {"age": [25, 35, 60], "limit": [2, 4], "value": [0]}, "base_levels": {"male": 0}}


@pytest.fixture(scope="module")
def full(covers):
    own = covers.with_own_output("full")
    own.path = own.config("full", relativities=RATING | {"overrides": [AGREED]}, **OPTIONAL)
    own.outcome = succeed(
        "run", own.path, "--run-id", "base", "--stages", ",".join(["relativities", *OPTIONAL])
    )
    return own


@pytest.fixture(scope="module")
def alone(covers):
    """The injury coverage as a book of its own: its buyers, under a top-level `premium`."""
    own = covers.with_own_output("alone", is_empty=True)
    rating = RATING | {
        "bands": {"age": [25, 35, 60], "limit": [2, 4]},
        "overrides": [AGREED | {"coverage": None}],
    }
    own.path = own.config(
        "alone",
        covers.book[covers.book.has_injury],
        portfolio=covers.settings["portfolio"] | {"claim_amount": "injury_amount"},
        premium=covers.settings["coverages"][INJURY]["premium"],
        coverages=None,
        loadings=None,
        relativities=rating,
        report={"log": True},
        **OPTIONAL | {"xper": {"permutations": 2, "segments": 2}},
    )
    succeed("run", own.path, "--run-id", "base")
    return own


@pytest.mark.parametrize(
    "table",
    [
        *("feature_importance", "relativities", "base_rates", "fidelity", "decomposition"),
        *("fair_calibration", "fair_impact", "surrogate_factors", "surrogate_measures", "xper"),
    ],
)
def test_a_coverage_has_the_tables_of_a_book_of_its_buyers(full, alone, table):
    ours, theirs = (
        rows.select_dtypes("number") for rows in (full.table(table, coverage=INJURY), alone.table(table))
    )
    assert len(ours) == len(theirs) > 0
    for column in ours:
        np.testing.assert_allclose(np.sort(ours[column]), np.sort(theirs[column]), 1e-6, 1e-9, err_msg=column)


def test_a_single_model_is_explained_in_money(alone):
    rows, bought, expected = alone.table("attributions"), alone.book.has_injury, alone.expected()[INJURY]
    places = list(map(NAMES.index, alone.table("runs").feature_names[0]))
    np.testing.assert_allclose(
        np.stack(rows.contributions), expected.contributions[bought][:, places], 1e-6, 1e-6
    )
    assert "Premium" in succeed("explain", alone.path, bought.idxmax(), "--surrogate").out


def test_the_totals_shapley_values_are_those_of_brute_force(full):
    rows, book = full.table("fidelity_sample", coverage=None), full.book
    policies, expected = book.loc[rows.policy_id.astype(int)], 0
    for name, buyers in (DAMAGE, book), (INJURY, book[book.has_injury]):
        found = np.zeros((len(policies), len(NAMES)))
        for i, (_, policy) in enumerate(policies.iterrows()):

            def worth(members, name=name, buyers=buyers, policy=policy):
                hybrids = buyers.assign(**{NAMES[j]: policy[NAMES[j]] for j in members})
                return np.average(full.premiums(hybrids)[name], weights=buyers.exposure)

            if name == DAMAGE or policy.has_injury:
                found[i, :5] = shapley(worth, 5)
        expected = expected + found
    assert 0 < policies.has_injury.sum() < len(policies)
    np.testing.assert_allclose(np.stack(rows.shapley_values), expected, rtol=1e-4, atol=1e-2)


def test_the_fair_total_is_the_sum_of_each_coverages_fair_price(full):
    book, expected = full.book, 0
    for name, k in (DAMAGE, np.ones(len(book))), (INJURY, book.has_injury.to_numpy()):
        years = book.exposure * k
        share = np.average(book.male, weights=years)
        women, men = (full.premiums(book.assign(male=value))[name] for value in (0.0, 1.0))
        fair = (1 - share) * women + share * men
        expected = expected + k * fair * (years @ full.premiums(book)[name]) / (years @ fair)
    np.testing.assert_allclose(full.table("fair_prices", coverage=None).fair_premium, expected, rtol=1e-5)
    assert len(full.table("fair_prices", coverage=INJURY)) == book.has_injury.sum()


def test_xper_splits_the_totals_deviance(full):
    book, rows = full.book, full.table("xper", coverage=None)
    rates, premium = (book.amount + book.injury_amount) / book.exposure, full.expected()[None].premium
    deviance = mean_tweedie_deviance(rates, premium, sample_weight=book.exposure, power=1.5)
    assert rows.value.sum() == pytest.approx(deviance, rel=1e-5)
    assert rows.value[rows.feature == "has_injury"].item() == 0
    counts = full.table("xper_policies").coverage.value_counts(dropna=False)
    assert sorted(counts) == [book.has_injury.sum(), len(book), len(book)]


def test_what_has_no_meaning_for_the_total_says_so(full, tmp_path):
    for table in "decomposition", "surrogate_factors":
        assert set(full.table(table).coverage) == {DAMAGE, INJURY}
    assert "the total has no decomposition" in full.outcome.err
    assert "the total has no surrogate" in full.outcome.err
    assert "apply only to" in succeed("export", full.path, tmp_path / "total.csv").err
    succeed("export", full.path, tmp_path / "own.csv", "--coverage", INJURY)
    assert pd.read_csv(tmp_path / "own.csv").query("Factor == 'male'").Relativity.tolist() == [1, 1.25]
    succeed("export", full.path, tmp_path / "glm.xlsx", "--coverage", INJURY, "--surrogate")
    succeed("report", full.path, tmp_path / "report.html")
    titles = "".join(read_page(tmp_path / "report.html").values())
    assert all(f"Fairness: {name}" in titles for name in ("total", DAMAGE, INJURY))


def test_a_repeat_on_fewer_coverages_leaves_no_rows_of_the_others(full):
    own = full.with_own_output("fewer", is_empty=True)
    shutil.copytree(full.output, own.output)
    path = own.config("fewer", fairness=OPTIONAL["fairness"] | {"coverages": "total"})
    succeed("run", path, "--run-id", "base", "--stages", "fairness")
    assert own.table("fair_impact").coverage.isna().all()
    expected = full.table("fair_prices", coverage=None).fair_premium
    np.testing.assert_allclose(own.table("fair_prices").fair_premium, expected)
    misspelt = own.config("misspelt", surrogate={"exclude": ["Limit"]})
    assert "no model has a feature 'Limit'" in command("check", misspelt).err


@pytest.fixture(scope="module")
def weeks(covers):
    """After `base`: more buyers and a refitted injury model; a book of damage alone; then both again."""
    own, book = covers.with_own_output("weeks"), covered_book(take_up=0.6)
    own.refit, own.later = train_tweedie(book.assign(injury_amount=1.2 * book.injury_amount)), book
    own.refit.save_model(own.folder / "refit.txt")
    coverages = own.settings["coverages"]
    coverages[INJURY]["premium"]["model"] = "refit.txt"
    own.second = succeed("run", own.config("second", book, coverages=coverages), "--run-id", "second")
    damage = {part: coverages[DAMAGE][part] for part in ("frequency", "severity")}
    succeed("run", own.config("plain", book, coverages=None, **damage), "--run-id", "plain")
    own.path = own.config("again", book, coverages=coverages, report={"log": True})
    succeed("run", own.path, "--run-id", "again")
    return own


def moves(own, run_id):
    rows = own.table("drift", run_id)
    steps = rows[rows.metric.str.startswith("bridge_")]
    assert steps.value.sum() == pytest.approx(rows.value[rows.metric == "premium_change"].item())
    return rows[rows.metric == "coverage_change"].set_index("coverage").value, steps


def test_the_bridge_says_which_coverage_moved_and_why(weeks):
    def injury(book, model):
        k = book.has_injury
        return np.average(k, weights=book.exposure), np.average(
            model.predict(book[k][TWEEDIE]), weights=book.exposure[k]
        )

    (k0, m0), (k1, m1) = injury(weeks.book, weeks.tweedie), injury(weeks.later, weeks.refit)
    between = injury(weeks.later, weeks.tweedie)[1]
    changes, steps = moves(weeks, "second")
    assert changes.to_dict() == pytest.approx({DAMAGE: 0, INJURY: k1 * m1 - k0 * m0}, abs=1e-6)
    own = steps[steps.coverage == INJURY]
    assert own.value[own.feature == "has_injury"].item() == pytest.approx((k1 - k0) * (m0 + m1) / 2)
    assert own.value[own.metric == "bridge_model"].sum() == pytest.approx((m1 - between) * (k0 + k1) / 2)
    assert f"By coverage: {INJURY} +{changes[INJURY]:,.2f}" in weeks.second.out


@pytest.mark.parametrize(("run_id", "sign"), [("plain", -1), ("again", 1)])
def test_the_bridge_copes_with_a_coverage_that_is_dropped_or_added(weeks, run_id, sign):
    book = weeks.later
    worth = np.average(book.has_injury * weeks.refit.predict(book[TWEEDIE]), weights=book.exposure)
    changes, steps = moves(weeks, run_id)
    assert changes.to_dict() == pytest.approx({DAMAGE: 0, INJURY: sign * worth}, abs=1e-6)
    [step] = steps[abs(steps.value) > 1e-6].itertuples()
    assert (step.metric, step.coverage, step.alert) == ("bridge_coverage", INJURY, True)


def test_the_dashboard_shows_the_total_the_coverages_and_the_loadings(weeks):
    def shown(name, **filters):
        return query(weeks.path, *statement(name, **filters)).toArrow().to_pandas()

    run, prices = weeks.table("runs", "again").iloc[0], weeks.table("prices", "again")
    assert shown("coverages").mean_premium.sum() == pytest.approx(run.mean_premium)
    mean_price = np.average(prices.price, weights=prices.exposure)
    assert shown("loadings").mean_amount.sum() == pytest.approx(mean_price - run.mean_premium)
    assert shown("policy_price").amount.sum() == pytest.approx(prices.price[1])
    assert shown("policy_price", run_id="plain").amount.sum() == pytest.approx(
        weeks.table("prices", "plain").price[1]
    )
    assert sorted(shown("drivers").feature) == sorted(NAMES)
    assert f"{INJURY}, added" in set(shown("bridge").step)
    expected = (
        weeks.table("relativities", "again", INJURY).query("feature == 'age'").sort_values("level_order")
    )
    assert list(shown("relativities", coverage=INJURY, feature="age").relativity) == list(expected.relativity)
