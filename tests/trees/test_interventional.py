"""Interventional TreeSHAP, against its definition and against shap."""

import pickle

import catboost
import numpy as np
import pandas as pd
import pytest
import shap
from sklearn.ensemble import RandomForestRegressor
from sklearn.tree import DecisionTreeRegressor

from mshap_spark import InputError, load_part
from mshap_spark.links import LINKS
from mshap_spark.trees.forest import build_forest
from mshap_spark.trees.hybrids import predict, predict_coalitions
from mshap_spark.trees.interventional import Interventional
from mshap_spark.trees.treeshap import TABLE_BYTES
from tests import fitted, xgb
from tests.books import NUMERIC, assert_prices
from tests.fitted import CLEAN
from tests.forests import N_FEATURES, random_rows, random_tree
from tests.oracles import interventional_shap, shapley, tree_value

pytestmark = pytest.mark.filterwarnings("ignore:.*each background row")

EACH_ALONE = np.arange(N_FEATURES)


def margin(trees, row):
    return 0.25 + sum(tree_value(tree, row, range(N_FEATURES)) for tree in trees)


@pytest.mark.parametrize("seed", range(20))
def test_both_kernels_equal_the_definition_also_when_features_act_as_one(seed):
    rng = np.random.default_rng(seed)
    trees = [random_tree(rng, rng.integers(1, 11)) for _ in range(3)]
    rows, background = random_rows(rng, 4), random_rows(rng, 12)
    forest, players = build_forest(trees, 0.25), np.array([0, 1, 0, 3, 3]) if seed % 2 else EACH_ALONE

    def worth(row, known):
        return np.mean([margin(trees, b) for b in np.where(np.isin(players, list(known)), row, background)])

    expected = [shapley(lambda known, row=row: worth(row, known), N_FEATURES) for row in rows]
    for table_bytes in 0, 50_000, TABLE_BYTES:
        kernel = Interventional(forest, background.T, players, table_bytes)
        np.testing.assert_allclose(kernel.values(rows.T), expected, atol=1e-12)
        assert kernel.expected_value == pytest.approx(worth(rows[0], ()))

    np.testing.assert_allclose(predict(forest, rows.T), [margin(trees, row) for row in rows], atol=1e-12)
    crossed = predict_coalitions(forest, np.vstack([background, rows[:1]]).T, players, N_FEATURES)
    members = [[j for j in range(N_FEATURES) if bits >> j & 1] for bits in range(2**N_FEATURES)]
    np.testing.assert_allclose(crossed.mean(axis=0), [worth(rows[0], each) for each in members], atol=1e-12)


@pytest.mark.parametrize("table_bytes", [0, TABLE_BYTES])
def test_a_weight_counts_as_copies_of_a_background_row(table_bytes):
    rng = np.random.default_rng(0)
    forest, copies = build_forest([random_tree(rng, 5) for _ in range(3)]), rng.integers(4, size=2_100)
    rows, background = random_rows(rng, 20).T, random_rows(rng, 2_100).T
    weighted = Interventional(forest, background, EACH_ALONE, table_bytes, copies / 7)
    copied = Interventional(forest, np.repeat(background, copies, axis=1), EACH_ALONE, table_bytes)
    np.testing.assert_allclose(weighted.values(rows), copied.values(rows), atol=1e-12)
    assert weighted.expected_value == pytest.approx(copied.expected_value)


def test_a_kernel_lends_its_layout_to_a_forest_with_other_leaves():
    rng = np.random.default_rng(0)
    forest = build_forest([random_tree(rng, depth) for depth in (2, 5, 10)])
    other = forest._replace(leaf_value=rng.normal(size=len(forest.leaf_value)))
    rows, first, second = (random_rows(rng, 30).T for _ in range(3))
    kernel = Interventional(forest, first, EACH_ALONE)
    before = kernel.values(rows)
    found = kernel.with_leaves_of(other, second).values(rows)
    np.testing.assert_allclose(found, Interventional(other, second, EACH_ALONE, 0).values(rows), atol=1e-12)
    np.testing.assert_array_equal(kernel.values(rows), before)


def test_a_row_gets_the_same_bits_in_any_batch_and_on_a_worker():
    rng = np.random.default_rng(0)
    forest, rows = (
        build_forest([random_tree(rng, depth) for depth in (6, 6, 6, 12, 12)]),
        random_rows(rng, 8_200),
    )
    kernel = Interventional(forest, random_rows(rng, 2_100).T, EACH_ALONE, 400_000)
    assert 0 < kernel.layout.trees.mean() < 1
    whole, sent = kernel.values(rows.T), pickle.loads(pickle.dumps(kernel))
    np.testing.assert_allclose(kernel.expected_value + whole.sum(axis=1), predict(forest, rows.T), atol=1e-12)
    for start, end in (0, 1), (5, 30), (8_190, 8_200):
        np.testing.assert_array_equal(sent.values(rows[start:end].T), whole[start:end])


def by_shap(model, rows, background):
    masker = shap.maskers.Independent(background, max_samples=len(background))
    return shap.TreeExplainer(model, masker, feature_perturbation="interventional").shap_values(rows)


def test_xgboost_has_shaps_values():
    booster, rows = xgb.train(CLEAN, NUMERIC, max_depth=6), CLEAN[NUMERIC].astype(np.float32)
    found = load_part(booster, background=rows[100:]).shap_values(rows[:100])
    np.testing.assert_allclose(found, by_shap(booster, rows[:100], rows[100:]), atol=1e-5)


def test_a_deep_forest_on_many_features_has_shaps_values():
    rng = np.random.default_rng(0)
    rows = rng.integers(20, size=(2_000, 30)).astype(float)
    forest = RandomForestRegressor(2, random_state=0).fit(rows, rng.normal(size=len(rows)))
    part = load_part(forest, background=pd.DataFrame(rows[:50]).add_prefix("f"))
    assert part.explainer.forest.widths.max() > 15
    np.testing.assert_allclose(
        part.shap_values(rows[50:70]), by_shap(forest, rows[50:70], rows[:50]), atol=1e-5
    )


@pytest.mark.parametrize("fit", fitted.EXACT)
def test_each_kind_has_the_shapley_values_of_its_librarys_margin_in_the_original_columns(fit):
    model, rows, own, options = fit()
    part, policies, background = load_part(model, background=rows[:30], **options), rows[30:33], rows[:30]
    to_margin = LINKS[part.link].to_margin
    expected = interventional_shap(lambda frame: to_margin(own(frame)), policies, background)
    np.testing.assert_allclose(
        part.shap_values(policies), expected[:, rows.columns.get_indexer(part.features)], atol=1e-5
    )
    assert part.base_value == pytest.approx(to_margin(own(background)).mean(), abs=1e-5)


def test_a_classifier_still_adds_up_to_its_expected_count():
    model, rows, own, _ = fitted.classifier()
    part = load_part(model, background=rows[:30])
    assert_prices(part, rows, own(rows))
    assert not load_part(model, background=rows[:1]).shap_values(rows[:1]).any()


@pytest.mark.parametrize("target", ["capped", "any_claim"])
def test_a_catboost_classifier_with_statistics_adds_up_if_its_trees_are_symmetric(target):
    rows, settings = CLEAN[["area", *NUMERIC]], {"depth": 3, "verbose": 0, "allow_writing_files": False}
    model, depthwise = (
        catboost.CatBoostClassifier(10, grow_policy=growth, **settings).fit(rows, CLEAN[target], ["area"])
        for growth in ("SymmetricTree", "Depthwise")
    )
    chances = model.predict_proba(rows)
    assert_prices(load_part(model, background=rows[:30]), rows, chances @ np.arange(chances.shape[1]))
    with pytest.raises(InputError, match=r"not symmetric.* Leave `background` out"):
        load_part(depthwise, background=rows[:30])


def test_catboost_statistics_say_that_they_are_slow_and_combined_ones_are_refused():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({name: rng.choice(list("abcdef"), 1_000) for name in "xy"})
    settings = {"depth": 3, "verbose": 0, "allow_writing_files": False}
    apart, combined = (
        catboost.CatBoostRegressor(20, max_ctr_complexity=n, **settings).fit(
            rows, 1.0 * (rows.x == rows.y), ["x", "y"]
        )
        for n in (1, 2)
    )
    with pytest.warns(UserWarning, match="each background row. Expect about"):
        load_part(apart, background=rows[:30])
    with pytest.raises(InputError, match=r"max_ctr_complexity is above 1.* Leave `background` out"):
        load_part(combined, background=rows[:30])


def test_a_wide_model_takes_fewer_background_rows_and_none_takes_two_backgrounds():
    rows = pd.DataFrame(np.eye(3, 800)).add_prefix("x")
    tree = DecisionTreeRegressor().fit(rows, [0, 1, 2])
    assert load_part(tree).interventional(10_000).explainer.background_rows == 5_000
    with pytest.raises(InputError, match="has a background from load_part"):
        load_part(tree, background=rows).interventional(10)


@pytest.mark.parametrize("width", [62, 63])
def test_a_path_may_have_62_features(width):
    rows = pd.DataFrame(np.eye(width + 1, width)).add_prefix("x")
    tree = DecisionTreeRegressor().fit(rows, np.append(1 + np.arange(width) / width, 0))
    assert tree.get_depth() == width
    if width == 63:
        with pytest.raises(InputError, match=r"over 62 different features\. Leave `background` out"):
            load_part(tree, background=rows)
    else:
        found = load_part(tree, background=rows).shap_values(rows)
        np.testing.assert_allclose(found, by_shap(tree, rows, rows), atol=1e-5)
