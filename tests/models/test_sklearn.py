from fractions import Fraction
from math import factorial

import numpy as np
import pandas as pd
import pytest
import shap
from sklearn import ensemble, tree
from sklearn.model_selection import GridSearchCV

from mshap_spark import InputError, load_part
from tests.books import FEATURES, NUMERIC, assert_contributions, assert_prices, awkward_rows, small_book

BOOK, FULL = small_book(), small_book(nulls=False)
FEW = {"n_estimators": 6}
REGRESSORS = {
    "tree": lambda: tree.DecisionTreeRegressor(min_samples_leaf=3),
    "extra tree": lambda: tree.ExtraTreeRegressor(max_depth=9),
    "forest": lambda: ensemble.RandomForestRegressor(**FEW, max_depth=10),
    "poisson forest": lambda: ensemble.RandomForestRegressor(**FEW, criterion="poisson", max_depth=6),
    "extra trees": lambda: ensemble.ExtraTreesRegressor(**FEW, max_depth=8),
    "boosting": lambda: ensemble.GradientBoostingRegressor(**FEW, subsample=0.7),
    "huber boosting": lambda: ensemble.GradientBoostingRegressor(**FEW, loss="huber"),
    "histogram": lambda: ensemble.HistGradientBoostingRegressor(max_iter=8),
    "gamma histogram": lambda: ensemble.HistGradientBoostingRegressor(max_iter=8, loss="gamma"),
}
CLASSIFIERS = {
    "tree": lambda: tree.DecisionTreeClassifier(max_depth=6),
    "forest": lambda: ensemble.RandomForestClassifier(**FEW, class_weight="balanced"),
    "extra trees": lambda: ensemble.ExtraTreesClassifier(**FEW, max_depth=5),
    "boosting": lambda: ensemble.GradientBoostingClassifier(**FEW),
    "histogram": lambda: ensemble.HistGradientBoostingClassifier(max_iter=8),
}


def thresholds(model):
    if hasattr(model, "_predictors"):
        nodes = np.concatenate([one.nodes for step in model._predictors for one in step])
        features, cuts = nodes["feature_idx"], nodes["num_threshold"]
    else:
        fitted = [one.tree_ for one in np.ravel(np.array(getattr(model, "estimators_", [model]), object))]
        features, cuts = (
            np.concatenate([getattr(one, key) for one in fitted]) for key in ("feature", "threshold")
        )
    return {name: cuts[features == j] for j, name in enumerate(NUMERIC)}


def fit(make, target, seed):
    model = make().set_params(random_state=seed)
    nulls = not isinstance(model, ensemble.GradientBoostingRegressor | ensemble.GradientBoostingClassifier)
    book = BOOK if nulls else FULL
    model.fit(book[NUMERIC], book[target], sample_weight=book.exposure if seed % 2 else None)
    return model, awkward_rows(book, thresholds(model), seed, nulls=nulls)[NUMERIC]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", REGRESSORS)
def test_regressors_agree_with_their_prediction_and_with_shap(name, seed):
    model, rows = fit(REGRESSORS[name], "cost", seed)
    part = load_part(model)
    assert part.link == ("log" if name == "gamma histogram" else "identity")
    assert_prices(part, rows, model.predict(rows), rtol=1e-10)
    ordinary, explainer = (
        FULL[NUMERIC][:100].assign(power=0.43),
        shap.TreeExplainer(model),
    )  # shap errs on ties.
    values = explainer.shap_values(ordinary, check_additivity=False)
    assert_contributions(
        part, ordinary, np.column_stack([values, np.full(100, np.ravel(explainer.expected_value)[0])])
    )


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("target", ["any_claim", "capped", "claims"])
@pytest.mark.parametrize("name", CLASSIFIERS)
def test_classifiers_give_the_expected_count(name, target, seed):
    model, rows = fit(CLASSIFIERS[name], target, seed)
    assert_prices(load_part(model), rows, model.predict_proba(rows) @ model.classes_, rtol=1e-8)


def test_a_forest_of_classes_is_shaps_class_values_weighted_by_count():
    model = ensemble.RandomForestClassifier(**FEW, random_state=0).fit(
        FULL[NUMERIC], FULL.capped.replace(2, 5)
    )
    rows = FULL[NUMERIC][:50].assign(power=0.43)
    expected = shap.TreeExplainer(model).shap_values(rows) @ [0, 1, 5]
    np.testing.assert_allclose(load_part(model).shap_values(rows), expected, atol=1e-9)


def test_boosting_from_zero():
    model = ensemble.GradientBoostingRegressor(**FEW, init="zero").fit(FULL[NUMERIC], FULL.cost)
    assert_prices(load_part(model), FULL, model.predict(FULL[NUMERIC]))


def test_exponential_loss_fits_half_the_logit():
    model = ensemble.GradientBoostingClassifier(**FEW, loss="exponential").fit(FULL[NUMERIC], FULL.any_claim)
    assert_prices(load_part(model), FULL, model.predict_proba(FULL[NUMERIC])[:, 1])


def test_the_poisson_criterion_is_not_a_log_link():
    with pytest.raises(InputError, match="whose link is identity"):
        load_part(fit(REGRESSORS["poisson forest"], "cost", 0)[0], link="log")


def test_an_infinite_threshold_parts_nulls_from_all_else():
    model = tree.DecisionTreeRegressor(max_depth=1).fit(BOOK[["age"]], BOOK.age.isna())
    assert np.isinf(model.tree_.threshold[0])
    assert_prices(load_part(model), pd.DataFrame({"age": [3e38, np.nan, 0]}), [0, 1, 0])


@pytest.mark.parametrize("seed", range(4))
def test_histogram_boosting_with_a_categorical_column_after_a_numeric_one(seed):
    book = small_book(seed)
    model = ensemble.HistGradientBoostingRegressor(
        loss="poisson", max_iter=20, min_samples_leaf=5, categorical_features="from_dtype"
    )
    model.fit(book[FEATURES], book.claims, sample_weight=book.exposure)
    rows = book[FEATURES].assign(area=book.area.cat.rename_categories({"west": "mars"}))
    assert_prices(load_part(model), rows, model.predict(rows), rtol=1e-10)
    unused = ensemble.HistGradientBoostingRegressor(max_iter=3).fit(book[FEATURES], book.zone == 7)
    assert list(np.abs(load_part(unused).shap_values(book)).max(0) > 1e-6) == [
        False,
        False,
        False,
        False,
        True,
    ]


def test_histogram_boosting_takes_none_as_a_level_of_its_own():
    frame = BOOK[["age", "area"]].assign(area=BOOK.area.astype(object).where(BOOK.area.notna(), None))
    model = ensemble.HistGradientBoostingRegressor(max_iter=5, categorical_features=["area"]).fit(
        frame, frame.area.isna()
    )
    rows = frame.assign(area=frame.area.replace("west", "mars"))
    assert_prices(load_part(model), frame, model.predict(frame))
    assert_prices(
        load_part(model), rows, model.predict(rows.assign(area=rows.area.where(rows.area != "mars", None)))
    )


def test_an_unpruned_tree_on_an_identity_matrix_is_exact():
    """A chain over 103 features. Under a cover of one a row, a coalition's worth has a closed form."""
    n = 104
    model = tree.DecisionTreeRegressor(random_state=0).fit(np.eye(n), 1.2 ** np.arange(n))
    assert model.get_depth() == n - 1
    part, fitted = load_part(model), model.tree_
    assert_prices(part, np.eye(n), 1.2 ** np.arange(n), rtol=1e-9)

    def exact(row):
        """Sum over leaves and coalition sizes, by the definition, in exact arithmetic.

        Each split's z and o are multiplied by its row count, since integers are much faster than fractions.
        """
        values, pending = [Fraction(0)] * n, [(0, [], [1], 1)]
        while pending:
            node, path, product, scale = pending.pop()
            if fitted.children_left[node] < 0:
                value = Fraction(fitted.value[node, 0, 0]) / scale
                for feature, z, o in path:
                    values[feature] += value * (o - z) * by_size(product, z, o)
                continue
            count, feature = int(fitted.n_node_samples[node]), fitted.feature[node]
            for child, is_taken in (
                (fitted.children_left[node], 1 - row[feature]),
                (fitted.children_right[node], row[feature]),
            ):
                z, o = int(fitted.n_node_samples[child]), int(is_taken) * count
                grown = [z * a + o * b for a, b in zip([*product, 0], [0, *product], strict=True)]
                pending.append((child, [*path, (feature, z, o)], grown, scale * count))
        return values

    row = np.eye(n)[3]
    np.testing.assert_allclose(
        part.shap_values(row[None])[0], np.array(exact(row), float), rtol=1e-8, atol=1e-5
    )


def by_size(product, z, o):
    """Divide one feature out of Π(z + o·x), and weigh each size of coalition as Shapley does."""
    d, rest = len(product) - 1, []
    for size in range(d):
        rest.append((product[size] - o * (rest[-1] if rest else 0)) // z)  # There is no remainder.
    total = sum(worth * factorial(size) * factorial(d - 1 - size) for size, worth in enumerate(rest))
    return Fraction(total, factorial(d))


def test_a_search_is_its_best_estimator():
    search = GridSearchCV(tree.DecisionTreeRegressor(), {"max_depth": [2, 3]}, cv=2).fit(
        BOOK[NUMERIC], BOOK.cost
    )
    assert_prices(load_part(search), BOOK, search.predict(BOOK[NUMERIC]))


def test_a_null_is_refused_where_the_model_would_refuse_it():
    with pytest.raises(InputError, match="'age' holds a null, which the model cannot price"):
        load_part(fit(REGRESSORS["boosting"], "cost", 0)[0]).shap_values(BOOK)


@pytest.mark.parametrize(
    ("model", "target", "message"),
    [
        (
            tree.DecisionTreeClassifier(),
            np.where(BOOK.any_claim, "yes", "no"),
            "'no', 'yes', which are not claim counts",
        ),
        (ensemble.HistGradientBoostingClassifier(max_iter=1), BOOK.any_claim + 1, "two classes 1 and 2"),
        (tree.DecisionTreeRegressor(), BOOK[["cost", "claims"]], "several targets"),
        (tree.DecisionTreeRegressor(), None, "is not fitted"),
    ],
)
def test_what_cannot_be_explained_is_refused_by_name(model, target, message):
    with pytest.raises(InputError, match=message):
        load_part(model if target is None else model.fit(BOOK[NUMERIC], target))
