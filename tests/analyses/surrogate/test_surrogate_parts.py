"""The surrogate's pieces that need no Spark: the fit on cells, partial dependence, levels and settings."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from sklearn.linear_model import GammaRegressor, PoissonRegressor
from sklearn.metrics import mean_tweedie_deviance
from sklearn.svm import SVR

from mshap_spark import InputError, load_part
from mshap_spark.analyses.common.bin_sums import knots_for
from mshap_spark.analyses.common.surrogate_groups import with_groups
from mshap_spark.analyses.registry import load_config
from mshap_spark.analyses.relativities.config import RelativitiesConfig
from mshap_spark.analyses.surrogate.banding import Banding, Values
from mshap_spark.analyses.surrogate.glm import Term, cross_validate, fit
from mshap_spark.analyses.surrogate.interaction import Interaction
from mshap_spark.analyses.surrogate.levels import levels_of
from mshap_spark.models.dependence import partial_dependence
from mshap_spark.portfolio.features import FeatureTraits
from mshap_spark.stats.binning import as_held, bins_of
from mshap_spark.stats.deviance import unit_deviance
from mshap_spark.stats.glm import Cells
from tests import xgb
from tests.books import FEATURES, NUMERIC, small_book

POWERS = {"poisson": 1, "gamma": 2}
TERMS = [
    Term((0,), np.array([0, 1, 1, 2])),
    Term((1,), np.array([0, 1, 2])),
    Term((0, 1), np.array([[0, 1, 0], [0, 0, 2], [1, 0, 0], [0, 0, 2]])),
]


def policies(family, n=3_000):
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"a": rng.integers(4, size=n), "b": rng.choice(3, n, p=[0.2, 0.5, 0.3])})
    rows["fold"], mean = rng.integers(3, size=n), np.exp(0.2 * rows.a - 0.3 * rows.b + 0.1 * rows.a * rows.b)
    if family == "poisson":
        return rows.assign(weight=(years := rng.uniform(0.1, 1, n)), total=rng.poisson(years * mean) + 0.0)
    return rows.assign(
        weight=(claims := rng.integers(1, 4, n) + 0.0), total=rng.gamma(2 * claims, 500 * mean)
    )


def cells_of(rows, family):
    """`saturated` is what is left of scikit-learn's deviance at a price of 1."""
    rate = rows.total / rows.weight
    at_one = rows.weight * unit_deviance(rate.to_numpy(), np.ones(len(rows)), POWERS[family])
    saturated = at_one - 2 * (rows.weight if family == "poisson" else rows.total)
    sums = rows.assign(squares=rows.total * rate, n=1, saturated=saturated).groupby(["a", "b", "fold"]).sum()
    codes = [sums.index.get_level_values(j).to_numpy() for j in range(3)]
    return Cells(codes, *(sums[name].to_numpy() for name in ("total", "weight", "squares", "n", "saturated")))


def dummies(rows, terms):
    groups = [pd.Series(term.of([rows.a, rows.b])) for term in terms]
    return np.hstack([pd.get_dummies(each).drop(columns=each.mode()[0]).to_numpy(float) for each in groups])


def row_fit(x, rows, family):
    model = {"poisson": PoissonRegressor, "gamma": GammaRegressor}[family]
    return model(alpha=0, solver="newton-cholesky", tol=1e-12).fit(x, rows.total / rows.weight, rows.weight)


def deviance(rows, prices, family):
    mean = mean_tweedie_deviance(
        rows.total / rows.weight, prices, sample_weight=rows.weight, power=POWERS[family]
    )
    return mean * rows.weight.mean()


@pytest.mark.parametrize("family", POWERS)
def test_the_fit_on_cells_is_the_fit_on_rows(family):
    rows = policies(family)
    x, found = dummies(rows, TERMS), fit(cells_of(rows, family), TERMS, family)
    model, is_fitted = row_fit(x, rows, family), ~np.isnan(found.errors)
    np.testing.assert_allclose(found.coefficients[is_fitted], [model.intercept_, *model.coef_], atol=1e-7)
    assert (found.bases, found.coefficients[~is_fitted].tolist()) == ([1, 1, 0], [0, 0, 0])
    prices = model.predict(x)
    assert found.deviance == pytest.approx(deviance(rows, prices, family), rel=1e-10)

    x, weights = np.column_stack([np.ones(len(x)), x]), rows.weight.to_numpy()
    pearson = weights @ (rows.total / weights / prices - 1) ** 2 / (len(x) - x.shape[1])
    information = x.T * (weights * prices if family == "poisson" else weights / pearson) @ x
    np.testing.assert_allclose(
        found.errors[is_fitted], np.sqrt(np.diag(np.linalg.inv(information))), rtol=1e-6
    )


@pytest.mark.parametrize("family", POWERS)
def test_cross_validation_on_cells_is_that_on_rows(family):
    rows, prices = policies(family), np.zeros(3_000)
    x, cells = dummies(rows, TERMS), cells_of(rows, family)
    for out in (rows.fold == fold for fold in range(3)):
        prices[out] = row_fit(x[~out], rows[~out], family).predict(x[out])
    assert cross_validate(cells, cells.codes[2], TERMS, family) == pytest.approx(
        deviance(rows, prices, family), rel=1e-7
    )
    assert cross_validate(cells, np.zeros(len(cells.totals)), TERMS, family) == np.inf


def test_a_pair_that_repeats_the_main_effects_adds_only_what_is_new():
    rows = policies("poisson").assign(a=lambda x: x.a // 2, b=lambda x: x.b // 2)
    terms = [Term((0,), np.arange(2)), Term((1,), np.arange(2)), Term((0, 1), np.arange(4).reshape(2, 2))]
    found = fit(cells_of(rows, "poisson"), terms, "poisson")
    assert [int(np.isfinite(each).sum()) for each in np.split(found.errors, [1, 3, 5])] == [1, 1, 1, 1]
    base, a, b, pair = np.split(found.coefficients, [1, 3, 5])
    sums = rows.groupby(["a", "b"]).sum()
    np.testing.assert_allclose(
        np.exp(base + (a[:, None] + b).ravel() + pair), sums.total / sums.weight, rtol=1e-7
    )


def test_a_claimless_corner_is_not_priced_at_zero():
    """Every group has claims, yet the full model's likelihood would drive that corner to nothing."""
    rows = policies("poisson").assign(a=lambda x: x.a // 2, b=lambda x: x.b // 2)
    rows.loc[(rows.a == 1) & (rows.b == 1), "total"] = 0
    terms = [Term((0,), np.arange(2)), Term((1,), np.arange(2)), Term((0, 1), np.array([[1, 0], [0, 0]]))]
    found = fit(cells_of(rows, "poisson"), terms, "poisson")
    assert np.abs(found.coefficients).max() < 3
    assert np.isnan(found.errors[-2:]).all()


@pytest.mark.parametrize("power", [1, 1.5, 2])
def test_unit_deviances_are_scikit_learns(power):
    actual, price = np.array([0.1 * (power == 2), 1, 7.5]), np.array([0.3, 1, 2])
    assert unit_deviance(actual, price, power).mean() == pytest.approx(
        mean_tweedie_deviance(actual, price, power=power)
    )
    assert np.isnan(unit_deviance(actual[1:], np.array([0, -1.0]), power)).all()
    assert (unit_deviance(np.zeros(2), np.array([0, 1.0]), power)[0] == 0) == (power < 2)


@pytest.mark.parametrize("is_float32", [False, True])
def test_a_common_value_has_a_bin_to_itself_and_leaves_the_quantiles_to_the_rest(is_float32):
    rest = np.random.default_rng(0).lognormal(7, 1, 1_000).round(2)
    values = np.append(np.full(99_000, 0.7), rest)
    bins = bins_of(as_held(values, is_float32), knots_for(values, np.zeros(0), is_float32))
    assert bins[0] < bins[99_000:].min()
    assert np.bincount(bins[99_000:]).max() <= 5


@pytest.mark.parametrize("kind", ["trees", "black box"])
def test_partial_dependence_is_the_librarys_mean_prediction(kind):
    book = small_book(n=2_100, nulls=kind == "trees")
    if kind == "trees":
        part = load_part(xgb.train(book, FEATURES, offset=True), "offset", levels=xgb.levels_for(FEATURES))
        points = pd.DataFrame({"area": ["west", None, "None", "mars"], "age": [30, 60, np.nan, 20]})
    else:
        part = load_part(SVR().fit(book[NUMERIC][:50], book.cost[:50]), background=book)
        points = pd.DataFrame({"age": [30.0, 60]})
    rows = book[part.features].astype({name: object for name in ("area", "zone") if name in part.features})
    expected = [part.predict(rows.assign(**point)).mean() for point in points.to_dict("records")]
    np.testing.assert_allclose(partial_dependence(part.for_workers(), rows, points), expected, rtol=1e-6)


def test_h_runs_from_nothing_for_a_sum_to_one_for_a_pure_interaction():
    a, b = np.array([1.0, 1, -1, -1]), np.array([1.0, -1, 1, -1])
    assert Interaction.of(5 + a + b, 5 + a, 5 + b) == (0, 0)
    assert Interaction.of(5 + a * b, np.full(4, 5.0), np.full(4, 5.0)) == (1, 1)
    assert Interaction.of(5 + a + b + a * b, 5 + a, 5 + b) == pytest.approx((1 / 3, 1))
    assert Interaction.of(*np.full((3, 4), 0.1)) == (0, 0)


def test_any_value_has_a_slot():
    def slots(cuts, values, **traits):
        banding = Banding.by_slot("x", FeatureTraits(parts=[], **traits), cuts)
        return banding.of(pa.record_batch({"x": values})).tolist()

    assert slots((0.7, 2), [-1e9, 0.69, 0.7, 1.5, 2, 1e9, None, np.nan]) == [0, 0, 1, 1, 2, 2, 3, 3]
    assert slots((0.7,), [float(np.float32(0.7)), -1.0], is_float32=True, markers=[-1]) == [1, 2]
    assert slots(("b", ""), ["", "b", None, "B"], is_categorical=True) == [1, 0, 2, 3]
    assert slots(("b",), [None], is_categorical=True) == slots((), [None]) == [1]


def test_labels_stay_apart_and_short_whatever_the_levels_are_called():
    texts = ("a", "b", "a, b", "(missing)", *(f"level {k}" for k in range(50)))
    banding = Banding.by_slot("x", FeatureTraits(parts=[], is_categorical=True), texts)
    found = levels_of(Values("x", banding, False, np.zeros(0), {}), np.array([0, 0, 1, 2, *[3] * 52]))
    assert found.rows.level.is_unique
    assert found.rows.level[3].endswith("level 5 and 44 more")
    assert found.codes.tolist() == [0, 0, 1, 2, *[3] * 50, 4, 5]


def test_relativities_part_what_either_surrogate_parts_and_keep_their_own_settings():
    def rows(part, feature, groups, texts=None):
        found = pd.DataFrame({"group_id": groups, "level_order": range(len(groups)), "feature": feature})
        kind = (
            {"level_kind": "members", "members": [[text] for text in texts]}
            if texts
            else {"level_kind": "band"}
        )
        return found.assign(part=part, level_from=found.level_order * 10.0, **kind)

    found = [rows("frequency", name, [1, 1, 2, 2]) for name in ("age", "own", "gone")]
    found += [rows("severity", "age", [1, 2, 2, 2]), rows("severity", "flat", [1, 1])]
    found += [rows("frequency", "area", [1, 2, 1, 1], "abcd"), rows("severity", "area", [1, 1, 1, 2], "abcd")]
    traits = {
        name: FeatureTraits(parts=[], is_categorical=name == "area")
        for name in ("age", "own", "flat", "area")
    }
    settings = with_groups(RelativitiesConfig(bands={"own": [5]}), pd.concat(found), traits)
    assert (settings.bands, settings.groups) == (
        {"own": [5], "age": [10, 20]},
        {"area": {"a, c": ["a", "c"]}},
    )


@pytest.mark.parametrize(
    ("columns", "more", "said"),
    [
        ({}, {"surrogate": None}, "Set portfolio.claim_count, or"),
        ({"claim_count": "n"}, {"surrogate": {"parts": "severity"}}, "Set portfolio.claim_amount, or"),
        ({"claim_count": "n"}, {"relativities": {"surrogate_groups": True}}, "add `surrogate: {}`"),
    ],
)
def test_a_surrogate_with_nothing_to_fit_is_refused_with_the_config(columns, more, said):
    config = {"name": "a", "portfolio": {"path": "p", **columns}, "output": {"path": "o"}}
    config |= {"frequency": {"model": "f", "exposure_as": "none"}, "severity": {"model": "s"}}
    with pytest.raises(InputError, match=said):
        load_config(config | more)
