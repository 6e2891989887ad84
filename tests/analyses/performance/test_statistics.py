"""The metrics, intervals, verdicts and flags on plain arrays."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mshap_spark.analyses.performance.config import Gate
from mshap_spark.analyses.performance.gates import check_of
from mshap_spark.analyses.performance.intervals import N_GROUPS, total_interval
from mshap_spark.analyses.performance.moments import Groups, Moments
from mshap_spark.analyses.performance.tables import MODEL_COMPARISON
from tests.analyses.performance import oracle
from tests.analyses.performance.simulation import assess, coverage, draw


def verdict(rows, metric, power=1):
    found = assess(rows, power)
    return found.verdict(metric, *(found.estimates(model)[metric] for model in ("champion", "challenger")))


@pytest.mark.parametrize("seed", range(12))
def test_a_small_books_metrics_are_exactly_scikit_learns(seed):
    rng, power = np.random.default_rng(seed), [1, 1.5, 2][seed % 3]
    rows = draw(rng, rng.integers(50, 3_000), sigma=power > 1, rate=1)
    rows = rows[rows.actual > 0] if power == 2 else rows
    rows = rows.assign(champion=rows.champion.round(seed % 4 + 1) + 0.1)  # Many ties, or few.
    found = {name: each.value for name, each in assess(rows, power).estimates("champion").items()}
    assert found == pytest.approx(oracle.metrics(rows, "champion", power), rel=1e-9)


@pytest.mark.parametrize("spread", [1e-6, 1, 6])
def test_the_gini_of_a_large_book_is_within_its_stated_error_whatever_the_prices_spread(spread):
    rows = draw(np.random.default_rng(0), 300_000, sigma=2.5)
    rows["champion"] **= spread
    found, exact = assess(rows, 1.5), oracle.metrics(rows, "champion", 1.5)
    assert abs(found.estimates("champion")["gini"].value - exact["gini"]) <= found.gini_error < 0.001
    assert found.estimates("champion")["normalised_gini"].value == pytest.approx(
        exact["normalised_gini"], abs=1e-4
    )


def test_rounding_noise_breaks_no_tie():
    """A price is a sum of SHAP values, whose last bits depend on features that the price does not."""
    rows = draw(np.random.default_rng(0), 20_000)
    rows["champion"] = 0.2 * (1 + 1e-14 * rows.truth)
    found = assess(rows, 1)
    assert found.estimates("champion")["gini"].value == pytest.approx(0, abs=1e-12)
    lift = found.groups(found.steps("champion", 10)).sums
    np.testing.assert_allclose(
        [lift.weight, lift.actual], np.outer([rows.weight.sum(), rows.actual.sum()], [0.1] * 10)
    )


def test_a_claim_with_no_exposure_counts_in_the_totals_and_not_in_the_deviance():
    rows = draw(np.random.default_rng(0), 2_000)
    odd = pd.concat([rows, rows[:1].assign(weight=0.0, actual=3.0)])
    before, after = (assess(each, 1).estimates("champion") for each in (rows, odd))
    assert after["deviance_explained"].value == pytest.approx(before["deviance_explained"].value)
    ratio = (rows.actual.sum() + 3) / (rows.weight @ rows.champion)
    assert after["actual_over_expected"].value == pytest.approx(ratio)


@pytest.mark.parametrize("sigma", [None, 1.2])
def test_the_intervals_hold_the_truth_about_95_times_in_100(sigma):
    rates = coverage(5_000, sigma, 250, 1_500_000)
    assert rates.between(0.91, 0.99).all(), rates
    assert rates.mean() == pytest.approx(0.955, abs=0.015)


def test_rows_of_one_policy_do_not_narrow_an_interval():
    rows = draw(np.random.default_rng(0), 5_000)
    once = assess(rows, 1).estimates("champion")["gini"].interval
    repeated = assess(pd.concat([rows] * 4), 1, groups=np.tile(np.arange(5_000) % N_GROUPS, 4))
    assert repeated.estimates("champion")["gini"].interval == pytest.approx(once)


def test_a_counts_interval_is_the_exact_poisson_one():
    counts = np.array([0.0, 1, 7, 300])
    lower, upper = total_interval(counts, counts, np.ones(4))
    np.testing.assert_allclose(lower, np.nan_to_num(stats.chi2.ppf(0.025, 2 * counts) / 2))
    np.testing.assert_allclose(upper, stats.chi2.ppf(0.975, 2 * counts + 2) / 2)


@pytest.mark.parametrize(
    "metric", ["gini", "normalised_gini", "deviance", "balanced_deviance", "deviance_explained"]
)
def test_the_true_model_is_better_whichever_side_it_is_on(metric):
    rows = draw(np.random.default_rng(0), 30_000)
    assert verdict(rows.assign(challenger=rows.truth), metric) == "better"
    assert verdict(rows.assign(champion=rows.truth, challenger=rows.champion), metric) == "worse"
    assert verdict(rows.assign(challenger=rows.champion), metric) == "the same"
    assert verdict(rows[:200].assign(challenger=rows.truth), metric) == "too few claims"


@pytest.mark.parametrize(
    ("champion", "challenger", "expected"),
    [
        (1, 1.3, "worse"),
        (1, 0.7, "worse"),
        (0.7, 1.1, "better"),
        (1.3, 1.1, "better"),
        (0.8, 1.25, "cannot tell"),
    ],
)
def test_the_better_level_is_the_nearer_to_the_claims(champion, challenger, expected):
    rows = draw(np.random.default_rng(0), 30_000)
    rows = rows.assign(champion=champion * rows.truth, challenger=challenger * rows.truth)
    assert verdict(rows, "actual_over_expected") == expected
    assert verdict(rows, "balanced_deviance") == verdict(rows, "gini") == "the same"


def test_two_equally_good_models_get_a_verdict_about_5_times_in_100():
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(200):
        rows = draw(rng, 3_000)
        noisy = {model: rows.truth * rng.lognormal(0, 0.2, len(rows)) for model in ("champion", "challenger")}
        verdicts.append(verdict(rows.assign(**noisy), "deviance"))
    assert 2 <= 200 - verdicts.count("cannot tell") <= 18


def flags(rows, levels, power, as_priced=True):
    terms = Moments.of(rows.weight.to_numpy(), rows.actual.to_numpy(), rows.truth.to_numpy())
    groups = Groups(np.array([np.bincount(levels, term) for term in terms]), power)
    return list(np.flatnonzero(groups.flags(levels.max() + 1, as_priced)))


@pytest.mark.parametrize(("sigma", "power"), [(None, 1), (1, 1.5), (2.5, 1.5)])
def test_a_right_model_seldom_has_any_level_flagged(sigma, power):
    rng = np.random.default_rng(0)
    books = ((draw(rng, 5_000, sigma), rng.geometric(0.08, 5_000).clip(max=60) - 1) for _ in range(200))
    assert sum(bool(flags(rows, levels, power)) for rows, levels in books) <= 10


def test_a_weak_level_is_flagged_but_not_one_large_claim_nor_a_gap_of_the_whole_book():
    rng = np.random.default_rng(0)
    rows, levels = draw(rng, 60_000, sigma=1), rng.integers(0, 20, 60_000)
    assert flags(rows.assign(truth=rows.truth / np.where(levels == 7, 1.6, 1)), levels, 1.5) == [7]
    assert flags(rows.assign(truth=rows.truth * np.where(levels == 7, 1.6, 1)), levels, 1.5) == [7]
    assert flags(rows.assign(truth=rows.truth / 1.5), levels, 1.5) == []
    loaded = rows.assign(truth=rows.truth * np.where(levels == 7, 1, 1.6))
    assert flags(loaded, levels, 1.5, as_priced=False) == [7]
    rows.loc[0, "actual"] = 0.3 * rows.actual.sum()
    assert flags(rows, levels, 1.5) == []


def test_rows_of_one_policy_that_claim_together_raise_no_false_flags():
    rng, n_flagged = np.random.default_rng(0), 0
    for _ in range(60):
        policies = draw(rng, 4_000).assign(
            frailty=rng.gamma(1 / 3, 3, 4_000), level=rng.integers(0, 40, 4_000)
        )
        rows = pd.concat([policies] * 5)
        rows = rows.assign(
            champion=rows.truth, actual=1.0 * rng.poisson(rows.weight * rows.truth * rows.frailty)
        )
        found = assess(rows, 1, groups=rows.index.to_numpy() % N_GROUPS, has_repeats=True)
        terms = Moments.of(*(rows[name].to_numpy() for name in ("weight", "actual", "champion")))
        n_flagged += (
            found.groups(np.array([np.bincount(rows.level, each) for each in terms])).flags(40, True).any()
        )
    assert n_flagged <= 8  # With the rows taken as independent, about 30.


def test_one_recovery_does_not_change_a_verdict():
    rows = draw(np.random.default_rng(0), 30_000, sigma=1)
    rows.loc[0, "actual"] = -5
    assert verdict(rows.assign(challenger=3 * rows.truth), "deviance", 1.5) == "worse"


@pytest.mark.parametrize(
    ("found", "passing"),
    [
        ("better", {"better", "not_worse"}),
        ("worse", {"worse", "not_better"}),
        ("cannot tell", {"not_worse", "not_better"}),
        ("too few claims", set()),
        (None, set()),
    ],
)
def test_a_gate_on_the_verdict_never_passes_without_one(found, passing):
    row = {"coverage": None, "part": "premium", "metric": "gini", "decides": True, "verdict": found}
    row |= {"difference": 0.1, "lower_ci": 0.0, "upper_ci": 0.2, "measured_on": "holdout", "claim_cap": None}
    gates = (Gate(challenger_is=each) for each in ("better", "not_worse", "worse", "not_better"))
    assert {
        each.challenger_is for each in gates if check_of(each, {MODEL_COMPARISON: [row]}).passed
    } == passing
