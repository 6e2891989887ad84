"""One small model of each kind that has its own way to a margin, with the library's prediction of it."""

import catboost
import lightgbm
import numpy as np
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestRegressor
from sklearn.linear_model import PoissonRegressor
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from tests import readers, xgb
from tests.books import FEATURES, NUMERIC, small_book

BOOK, CLEAN = small_book(), small_book(nulls=False).astype({"area": object})


def one_hot(model):
    encoder = make_column_transformer((OneHotEncoder(), ["area", "zone"]), remainder="passthrough")
    return make_pipeline(encoder, model).fit(CLEAN[FEATURES], CLEAN.claims)


def xgboost_with_offset():
    booster = xgb.train(BOOK, offset=True)

    def predict(frame):
        return booster.predict(xgb.matrix(frame, base_margin=np.zeros(len(frame))))

    return booster, BOOK[FEATURES], predict, {"exposure_as": "offset", "levels": xgb.levels_for()}


def deep_lightgbm():
    settings = {"num_leaves": 60, "min_child_samples": 3, "zero_as_missing": True, "verbose": -1, "n_jobs": 1}
    model = lightgbm.LGBMRegressor(n_estimators=8, objective="poisson", **settings)
    return model.fit(BOOK[FEATURES], BOOK.claims), BOOK[FEATURES], model.predict, {}


def catboost_with_statistics():
    model = catboost.CatBoostRegressor(
        15, depth=3, loss_function="Poisson", max_ctr_complexity=1, verbose=0, allow_writing_files=False
    )
    rows = CLEAN[["area", *NUMERIC]]
    model.fit(rows, CLEAN.claims + 3 * (CLEAN.area == "west") * (CLEAN.age < 50), cat_features=["area"])
    assert model.get_feature_importance()[0] > 10  # Else it has no statistics.
    return model, rows, model.predict, {}


def catboost_in_a_pipeline():
    """Its level codes follow the values in each frame that reaches it."""
    rows, claims = CLEAN[["area", *NUMERIC]], CLEAN.claims + 3 * (CLEAN.area == "west")
    front = make_column_transformer(("passthrough", ["area"]), remainder=StandardScaler())
    front.set_params(verbose_feature_names_out=False).set_output(transform="pandas")
    last = catboost_with_statistics()[0].get_params() | {"cat_features": ["area"]}
    model = make_pipeline(front, catboost.CatBoostRegressor(**last)).fit(rows, claims)
    return model, rows, model.predict, {}


def one_hot_forest():
    model = one_hot(RandomForestRegressor(3, random_state=0))
    return model, CLEAN[FEATURES], model.predict, {}


def one_hot_glm():
    model = one_hot(PoissonRegressor(alpha=0.01, solver="newton-cholesky"))
    return model, CLEAN[FEATURES], model.predict, {}


def classifier():
    model = HistGradientBoostingClassifier(max_iter=5).fit(BOOK[NUMERIC], BOOK.capped)
    return model, BOOK[NUMERIC], lambda frame: model.predict_proba(frame) @ [0, 1, 2], {}


def black_box():
    model = KNeighborsRegressor(30).fit(CLEAN[NUMERIC], CLEAN.claims)
    return model, CLEAN[NUMERIC], model.predict, {}


def formula_with_interactions():
    case = readers.statsmodels_glm()
    return case.model, readers.BOOK[FEATURES], case.price, case.options


def booster_on_a_glm():
    case = readers.made(readers.booster_on_a_glm)
    return case.model, readers.BOOK[FEATURES], case.price, case.options


def mean_of_predictions():
    case = readers.made(readers.mean_of_predictions)
    return case.model, readers.GAPPY[FEATURES], case.price, case.options


EXACT = [xgboost_with_offset, deep_lightgbm, catboost_with_statistics, one_hot_forest, one_hot_glm]
EXACT += [formula_with_interactions, booster_on_a_glm]
ALL = [*EXACT, mean_of_predictions, classifier, black_box]
