"""Explainable boosting machines, beyond the claims in `test_readers.py`."""

import numpy as np
import pytest
from interpret.glassbox import ExplainableBoostingClassifier, ExplainableBoostingRegressor
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from mshap_spark import load_part
from tests.books import FEATURES, NUMERIC, assert_prices, awkward_rows
from tests.oracles import interventional_shap
from tests.readers import BOOK, GAPPY, TYPED

SMALL = {"outer_bags": 1, "max_rounds": 20, "n_jobs": 1, "max_bins": 32, "interactions": 2}


def test_values_on_and_beside_its_cuts_have_its_own_prices():
    model = ExplainableBoostingRegressor(**SMALL).fit(GAPPY[NUMERIC], GAPPY.cost)
    rows = awkward_rows(GAPPY, {name: np.concatenate(model.bins_[j]) for j, name in enumerate(NUMERIC)})
    assert_prices(load_part(model), rows, model.predict(rows[NUMERIC]), rtol=1e-12)


def test_categories_of_integers_and_an_excluded_feature_are_read():
    model = ExplainableBoostingRegressor(objective="gamma_deviance", exclude=["power"], **SMALL)
    model.fit(TYPED[FEATURES], TYPED.cost)
    assert_prices(load_part(model, background=BOOK), BOOK, model.predict(TYPED[FEATURES]), rtol=1e-12)


def test_one_trained_on_an_array_with_an_offset_prices_a_year():
    model = ExplainableBoostingRegressor(objective="poisson_deviance", **SMALL)
    model.fit(BOOK[NUMERIC].to_numpy(), BOOK.claims, init_score=np.log(BOOK.exposure))
    expected = model.predict(BOOK[NUMERIC].to_numpy(), init_score=np.zeros(len(BOOK)))
    assert_prices(load_part(model, "offset", features=NUMERIC), BOOK, expected)


def test_a_classifier_of_claim_counts_gives_their_mean():
    model = ExplainableBoostingClassifier(**SMALL | {"interactions": 0}).fit(BOOK[FEATURES], BOOK.capped)
    part = load_part(model, background=BOOK)
    assert part.explainer.slow_because is None
    assert_prices(part, BOOK, model.predict_proba(BOOK[FEATURES]) @ [0, 1, 2])


def test_after_an_encoder_its_values_are_the_original_columns_shapley_values():
    rows = BOOK[["area", "power"]]
    encoder = make_column_transformer((OneHotEncoder(sparse_output=False), ["area"]), remainder="passthrough")
    last = ExplainableBoostingRegressor(**SMALL | {"interactions": [(0, 5), (1, 2), (0, 4, 5)]})
    model = make_pipeline(encoder, last).fit(rows, BOOK.cost)
    values = load_part(model, background=rows[:20]).shap_values(rows[30:36])
    np.testing.assert_allclose(values, interventional_shap(model.predict, rows[30:36], rows[:20]), atol=1e-9)


def test_another_link_is_the_scale_to_split_its_price_on():
    model = ExplainableBoostingRegressor(**SMALL).fit(BOOK[NUMERIC], BOOK.cost)
    with pytest.warns(UserWarning, match="where `link` is log.* by permutation"):
        part = load_part(model, link="log", background=BOOK[:5])
    assert_prices(part, BOOK[:2], model.predict(BOOK[NUMERIC][:2]))
