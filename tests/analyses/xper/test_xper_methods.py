"""XPER without Spark: the metrics, the values, the segments and the two-step procedure."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from sklearn import metrics as sk
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.neighbors import KNeighborsClassifier

from mshap_spark import InputError, load_part
from mshap_spark.analyses.registry import load_config
from mshap_spark.analyses.xper.config import XperConfig
from mshap_spark.analyses.xper.metrics import Metric
from mshap_spark.analyses.xper.sample import Sample
from mshap_spark.analyses.xper.segments import Segments
from mshap_spark.analyses.xper.summary import change_line
from mshap_spark.analyses.xper.two_step import two_step
from mshap_spark.analyses.xper.values import Solver, permutations_for
from mshap_spark.models import explainers, transformed
from mshap_spark.models.game import Chains
from mshap_spark.portfolio.features import FeatureTraits
from tests import fitted, xgb
from tests.books import NUMERIC
from tests.fitted import CLEAN
from tests.oracles import lorenz_gini, shapley


def profit(actual, predicted):
    return np.where(predicted < 1.5, 1.2 * predicted - actual, 0)


ORACLES = {
    "poisson_deviance": lambda y, f, w: sk.mean_poisson_deviance(y, f, sample_weight=w),
    "tweedie_deviance": lambda y, f, w: sk.mean_tweedie_deviance(y, f, sample_weight=w, power=1.3),
    "gamma_deviance": lambda y, f, w: sk.mean_gamma_deviance(y, f, sample_weight=w),
    "mse": lambda y, f, w: sk.mean_squared_error(y, f, sample_weight=w),
    "mae": lambda y, f, w: sk.mean_absolute_error(y, f, sample_weight=w),
    "r2": lambda y, f, w: sk.r2_score(y, f, sample_weight=w),
    "gini": lorenz_gini,
    "auc": lambda y, f, w: sk.roc_auc_score(y > 0, f, sample_weight=w),
    "brier": lambda y, f, w: sk.brier_score_loss(y > 0, 1 - np.exp(-f * w), sample_weight=w),
    "accuracy": lambda y, f, w: sk.accuracy_score(y > 0, f >= 1.3, sample_weight=w),
    "sensitivity": lambda y, f, w: sk.recall_score(y > 0, f >= 1.3, sample_weight=w),
    "specificity": lambda y, f, w: sk.recall_score(y > 0, f >= 1.3, sample_weight=w, pos_label=False),
    profit: lambda y, f, w: np.average(profit(y, f), weights=w),
}


def metric_of(name, **more):
    more |= {"threshold": 1.3} if name in ("accuracy", "sensitivity", "specificity") else {}
    more |= {"tweedie_deviance": {"power": 1.3}, "gamma_deviance": {"part": "severity"}}.get(name, {})
    return Metric(XperConfig(metric=name, **more))


def solve(parts, rows, actual, weights, metric, n_permutations=None, block=0):
    """The weights are the years too."""
    prices = np.prod([part.explainer.predict_margins(part.rows(rows)) for part in parts], axis=0)
    prices = np.exp(prices) if parts[0].link == "log" else prices
    solver = Solver(parts, list(rows), metric, metric.nuisance(actual, weights, prices), n_permutations)
    return solver.values(rows, actual, weights, weights, block)


def brute_force(predict, rows, score, weights):
    """Give each row's benchmark and values. `score` takes its number and some prices."""

    def of_row(i):
        def worth(members):
            own = {name: rows[name].iloc[[i] * len(rows)].array for name in rows.columns[list(members)]}
            return np.average(score(i, predict(rows.assign(**own))), weights=weights)

        return [worth(()), *shapley(worth, rows.shape[1])]

    return np.array([of_row(i) for i in range(len(rows))])


@pytest.fixture(scope="module")
def small():
    """Few leaves, so that many prices tie. No tree splits on `idle`."""
    book = CLEAN.assign(idle=0.0)
    booster = xgb.train(book, [*NUMERIC, "idle"], rounds=3, max_depth=3, eta=0.6, base_score=1.4)
    book = book[:60].assign(idle=np.arange(60.0))
    return booster, book[[*NUMERIC, "idle"]], book


@pytest.mark.parametrize("n_permutations", [None, 8])
@pytest.mark.parametrize("name", ORACLES)
def test_the_values_add_up_to_scikit_learns_metric(small, name, n_permutations):
    booster, rows, book = small
    weights = book.exposure.to_numpy()
    actual = (book.cost / 500 if name == "gamma_deviance" else book.claims / weights).to_numpy()
    values, errors = solve([load_part(booster)], rows, actual, weights, metric_of(name), n_permutations)
    prices = booster.predict(xgb.matrix(rows, list(rows))).astype(float)
    assert len(set(prices)) < 40
    means = np.average(values, axis=0, weights=weights)
    assert means.sum() == pytest.approx(ORACLES[name](actual, prices, weights), rel=1e-5)
    assert not values[:, -1].any()
    assert not errors[:, -1].any()
    assert np.abs(means[1:-1]).min() > 0
    if name in ("auc", "gini"):
        assert means[0] == pytest.approx(0.5 * (name == "auc"), abs=0.15 if n_permutations else 1e-12)


@pytest.mark.parametrize("name", ["poisson_deviance", "auc"])
def test_exact_values_are_brute_forces(small, name):
    booster, rows, book = small
    rows, weights = rows[:14], book.exposure.to_numpy()[:14]
    y = book.claims.to_numpy()[:14] / weights

    def predict(frame):
        return booster.predict(xgb.matrix(frame, list(frame))).astype(float)

    own, share = predict(rows), np.average(y > 0, weights=weights)

    def score(i, prices):
        if name == "poisson_deviance":
            return 2 * (prices - y[i] + (y[i] and y[i] * np.log(y[i] / prices)))
        ranks = np.average(np.sign(prices[:, None] - own), axis=1, weights=weights) / 2
        return 0.5 + ranks / (share if y[i] else share - 1)

    values, _ = solve([load_part(booster)], rows, y, weights, metric_of(name))
    np.testing.assert_allclose(values, brute_force(predict, rows, score, weights), atol=1e-5)


def test_a_linear_models_r2_splits_in_closed_form():
    """With features that are uncorrelated, a value is 2·β·cov(x, y) / var(y), and the benchmark is −R²."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, 4))
    rows = pd.DataFrame(np.linalg.qr(x - x.mean(axis=0))[0], columns=list("abcd"))
    y = (rows @ [3, 2, -1, 0.5]).to_numpy() + rng.normal(size=40) / 4
    model = LinearRegression().fit(rows, y)
    values = solve([load_part(model)], rows, y, np.ones(40), metric_of("r2"))[0].mean(axis=0)
    by_hand = 2 * model.coef_ * (rows.T @ y / 40) / y.var()
    np.testing.assert_allclose(values, [-model.score(rows, y), *by_hand], atol=1e-12)


@pytest.mark.parametrize("fit", fitted.ALL)
def test_each_kind_of_model_prices_a_chain_as_its_library_does(fit, small, monkeypatch):
    for module in explainers, transformed:
        monkeypatch.setattr(module, "_CELLS_AT_ONCE", 100)
    (model, rows, own, options), rng = fit(), np.random.default_rng(0)
    rows, other = rows[:80], xgb.train(CLEAN, ["value", "age"], "cost", objective="reg:gamma")
    parts = [load_part(model, **options).for_workers(), load_part(other).for_workers()]
    starts, ends, p = rng.integers(80, size=50), rng.integers(80, size=50), rows.shape[1]
    places = rng.permuted(np.tile(np.arange(p), (50, 1)), axis=1)
    prices = Chains.of(parts, rows).prices(starts, ends, places)
    for step in range(p + 1):
        sources = np.where(places < step, ends[:, None], starts[:, None])
        frame = pd.DataFrame(
            {name: rows[name].iloc[at].array for name, at in zip(rows, sources.T, strict=True)}
        )
        expected = own(frame) * other.predict(xgb.matrix(frame, ["value", "age"]))
        np.testing.assert_allclose(prices[:, step], expected, rtol=1e-5, atol=1e-6)


def test_sampled_values_are_unbiased_and_their_errors_are_their_spread(small):
    booster, rows, book = small
    weights = book.exposure.to_numpy()
    asked = (
        [load_part(booster)],
        rows,
        book.claims.to_numpy() / weights,
        weights,
        metric_of("poisson_deviance"),
    )
    exact, shares = solve(*asked)[0][:, :-1], weights / weights.sum()
    found = np.array([solve(*asked, 2, block) for block in range(600)])
    values, errors = found.transpose(1, 0, 2, 3)[..., :-1]
    misses, variances = shares @ (values - exact), shares**2 @ errors**2
    np.testing.assert_allclose(misses.std(axis=0), np.sqrt(variances.mean(axis=0)), rtol=0.1)
    assert (np.abs(misses.mean(axis=0)) < 3 * misses.std(axis=0) / np.sqrt(600)).all()
    assert np.abs((values.mean(axis=0) - exact) / np.sqrt((errors**2).mean(axis=0) / 600)).max() < 4.5


def test_a_weight_of_two_is_a_policy_given_twice(small):
    booster, rows, book = small
    parts, twice, y = [load_part(booster)], [0, *range(20)], book.claims.to_numpy(float)
    weighted, _ = solve(parts, rows[:20], y[:20], np.bincount(twice) + 0.0, metric_of("gini"))
    repeated, _ = solve(parts, rows.iloc[twice], y[twice], np.ones(21), metric_of("gini"))
    np.testing.assert_allclose(weighted, repeated[1:], atol=1e-12)


def test_a_chance_of_a_claim_is_scored_as_it_is():
    y, chances = np.array([0.0, 2, 0, 1]), np.array([0.1, 0.6, 0.3, 0.2])
    scores = Metric(XperConfig(metric="brier"), is_rate=False).scores(y, np.ones(4), chances, None)
    assert scores.mean() == pytest.approx(sk.brier_score_loss(y > 0, chances))


@pytest.mark.parametrize("kind", [LogisticRegression, RandomForestClassifier, KNeighborsClassifier])
def test_only_a_classifier_of_two_classes_gives_a_chance(kind):
    rows, counts = pd.DataFrame({"x": np.arange(30.0)}), np.arange(30) // 10
    assert [load_part(kind().fit(rows, y)).is_chance for y in (counts.clip(max=1), counts)] == [True, False]
    assert not load_part(LinearRegression().fit(rows, counts)).is_chance


def test_small_books_are_exact_and_large_ones_sampled(small):
    parts, box = [load_part(small[0])], [load_part(fitted.black_box()[0])]
    found = [permutations_for(XperConfig(), parts, n) for n in (512, 513, 20_000, 10**8)]
    assert found == [None, 64, 10, 2]
    assert permutations_for(XperConfig(), box, 100) == 2
    assert permutations_for(XperConfig(permutations=5), parts, 10) == 5
    with pytest.raises(InputError, match="up to 2,000 policies"):
        permutations_for(XperConfig(method="exact"), parts, 2_001)


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("poisson_deviance", "has no value where the frequency is 1 and its price is"),
        (lambda actual, predicted: actual.mean(), "a number for each row"),
        (lambda actual, predicted: max(actual, 0), "must take two NumPy arrays"),
    ],
)
def test_a_score_that_does_not_exist_is_refused(name, said):
    rows = pd.DataFrame({"x": [0.0, 1, 2]})
    part = load_part(LinearRegression().fit(rows, [-1, 0, 1]))
    with pytest.raises(InputError, match=said):
        solve([part], rows, np.ones(3), np.ones(3), metric_of(name), 2)


@pytest.mark.parametrize(
    ("section", "said"),
    [
        ({"metric": "poison_deviance"}, "The closest is 'poisson_deviance'"),
        ({"metric": ["mse", "mae", "gini"]}, "there is no metric"),
        ({"metric": "gamma_deviance"}, "the frequency has no gamma_deviance"),
        ({"metric": "accuracy"}, "needs a threshold"),
        ({"metric": "auc", "threshold": 0.1}, "takes no threshold"),
        ({"power": 1.5}, "takes no power"),
        ({"two_step": True, "segments": 1}, "2 or more"),
        ({"method": "exact", "permutations": 2}, "takes no permutations"),
        ({"part": "premium"}, "Set portfolio.claim_amount"),
    ],
)
def test_settings_that_disagree_are_refused(section, said):
    config = {"name": "a", "portfolio": {"path": "p", "claim_count": "n"}, "output": {"path": "o"}}
    config |= {"frequency": {"model": "f", "exposure_as": "none"}, "severity": {"model": "s"}}
    with pytest.raises(InputError, match=said):
        load_config(config | {"xper": section})


def studied(seed, slope_in_fleets, n=20_000, name="poisson_deviance"):
    """A GLM with one slope for all, on a book whose fleets may have another. `use` is not in the model."""
    rng = np.random.default_rng(seed)
    book = pd.DataFrame(rng.uniform(-1, 1, (n, 3)), columns=["power", "age", "noise"])
    book["use"], years = (
        rng.choice(["private", "commute", "fleet"], n, p=[0.45, 0.3, 0.25]),
        rng.uniform(0.2, 1, n),
    )
    slope = np.where(book.use == "fleet", slope_in_fleets, 0.9)
    actual = rng.poisson(years * np.exp(slope * book.power + 0.5 * book.age - 1.5)) / years
    rows, metric = book.drop(columns="use"), metric_of(name)
    model = PoissonRegressor(alpha=0).fit(rows, actual, years)
    values, _ = solve([load_part(model)], rows, actual, years, metric, 2)
    columns = {"actual": actual, "exposure": years, "weight": years, "predicted": model.predict(rows)}
    columns |= {"split": rng.random(n), "xper_values": values[:, 1:].tolist()}
    batch = pa.record_batch(columns | {f"x{j}": book[name] for j, name in enumerate(book)})
    sample = Sample.of(
        batch, book, {name: FeatureTraits(parts=[], is_categorical=name == "use") for name in book}
    )
    segments = Segments.found_in(sample, 4)
    rows = pd.DataFrame(two_step(sample, segments.of_sample, metric))
    return sample, segments, rows[rows.segment.isna()].set_index("against")


@pytest.mark.parametrize("seed", range(3))
def test_the_two_steps_gain_nothing_without_subgroups(seed):
    sample, _, found = studied(seed, 0.9)
    assert not found.is_gain.any()
    assert (found.change.abs() < 0.004 * found.value).all()
    out = sample.is_held_out
    pooled = sk.mean_poisson_deviance(
        sample.actual[out], sample.predicted[out], sample_weight=sample.weights[out]
    )
    assert (found.value_against["pooled"], found.n_policies["pooled"]) == pytest.approx((pooled, out.sum()))


@pytest.mark.parametrize("name", ["mae", "specificity", "gini"])
def test_no_shift_of_the_prices_level_passes_for_a_gain(name):
    found = pd.concat([studied(seed, 0.9, 6_000, name)[2] for seed in range(12)])
    assert not found.is_gain.any()
    assert name != "mae" or (found.change < -2 * found.std_error).any()


@pytest.mark.parametrize("seed", range(3))
def test_the_two_steps_find_a_planted_subgroup_and_gain_by_it(seed):
    _, segments, found = studied(seed, -0.9)
    assert any("use is 'fleet'" in rule for rule in segments.rules)
    assert found.is_gain.all()


def test_held_out_outcomes_move_no_segment_and_no_price():
    sample, segments, _ = studied(0, -0.9, n=6_000)
    out = sample.is_held_out
    other = replace(sample, values=sample.values * ~out[:, None], actual=sample.actual + 9 * out)
    assert (Segments.found_in(other, 4).of_sample == segments.of_sample).all()
    mean_price = metric_of(lambda actual, predicted: predicted)
    ours, theirs = (next(two_step(each, segments.of_sample, mean_price)) for each in (sample, other))
    assert ours["value"] == theirs["value"] != ours["value_against"]


@pytest.mark.parametrize(("metric", "sign"), [("poisson_deviance", 1), ("r2", -1)])
def test_features_that_earn_more_in_a_worse_model_are_not_called_an_improvement(metric, sign):
    run = {"metric": metric, "against": "compared", "against_run_id": "champion"}
    rows = [
        run | {"feature": name, "change": sign * change} for name, change in ((None, 0.03), ("age", -0.02))
    ]
    said = change_line(rows)
    assert "so this run scores worse. Its benchmark is 0.03" in said
    assert said.endswith(
        "(age 0.02 more). That is no improvement: they only win back part of a worse benchmark"
    )
    assert "better" not in said
