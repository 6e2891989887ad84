"""Models as users build them, each with its training rows. The right price is always its own prediction."""

import json
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import catboost
import lightgbm
import mlflow
import numpy as np
import pandas as pd
import xgboost
from glum import GeneralizedLinearRegressor
from imblearn.pipeline import make_pipeline as with_samplers
from imblearn.under_sampling import RandomUnderSampler
from sklearn.base import BaseEstimator, RegressorMixin, TransformerMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor, StackingRegressor, VotingRegressor
from sklearn.linear_model import Ridge
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, OrdinalEncoder, StandardScaler

from tests import xgb

_RNG, N = np.random.default_rng(7), 600
AREAS = ["west", "north", "south", "east"]  # Not in the alphabet's order, which is what a guess would be.
BOOK = pd.DataFrame(
    {"age": _RNG.integers(18, 80, N), "power": _RNG.choice([4, 6, 11], N), "area": _RNG.choice(AREAS, N)}
)
RISK = (
    BOOK.area.map(dict(zip(AREAS, [1, 3, 0.5, 1.8], strict=True)))
    * BOOK.power.map({4: 1, 6: 2.5, 11: 0.6})
    * (1 + 20 / BOOK.age)
)
COST, CLAIMED = _RNG.gamma(20, 50 * RISK), (_RNG.random(N) < RISK / 8).astype(int)
NUMBERS = BOOK[["age", "power"]]
CATEGORIES = BOOK.astype({"area": pd.CategoricalDtype(AREAS), "power": "category"})
XGB_LEVELS = {} if xgb.STORES_LEVELS else {"levels": {"area": AREAS, "power": [4, 6, 11]}}
DAYS = pd.to_timedelta((RISK * 30).round(), "D")


class Case(NamedTuple):
    model: Any
    rows: pd.DataFrame
    prices: np.ndarray
    options: dict


def fitted(model, rows, target=COST, **options):
    model.fit(rows, target)
    prices = model.predict_proba(rows)[:, 1] if hasattr(model, "predict_proba") else model.predict(rows)
    return Case(model, rows, prices, options)


def light(**settings):
    return lightgbm.LGBMRegressor(n_estimators=8, verbose=-1, n_jobs=1, **settings)


def boost(kind=xgboost.XGBRegressor, **settings):
    return kind(n_estimators=6, max_depth=3, n_jobs=1, enable_categorical=True, **settings)


def on_logs(model):
    return TransformedTargetRegressor(model, func=np.log, inverse_func=np.exp)


def one_hot(*columns):
    encoder = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    return make_column_transformer((encoder, list(columns)), remainder="passthrough")


def blank(null):
    return BOOK.assign(
        area=pd.Series([null if area == "north" else area for area in BOOK.area], dtype=object)
    )


def by_hand(price, rows, **options):
    """A black box with nothing inside to look at."""

    class Tariff(RegressorMixin, BaseEstimator):
        def fit(self, frame, target):
            self.feature_names_in_, self.n_features_in_ = frame.columns.to_numpy(), frame.shape[1]

        def predict(self, frame):
            return np.asarray(price(frame), float) + frame.age.to_numpy()

    return fitted(Tariff(), rows, **options)


def none_for_a_null():
    return fitted(on_logs(make_pipeline(one_hot("area"), Ridge())), blank(None))


def nan_for_a_null():
    return fitted(on_logs(make_pipeline(one_hot("area"), Ridge())), blank(np.nan))


def integer_categories():
    return fitted(on_logs(make_pipeline(one_hot("area", "power"), Ridge())), CATEGORIES)


def true_false_and_none():
    rows = NUMBERS.assign(garaged=BOOK.area.map({"west": True, "north": None, "south": False, "east": True}))
    return fitted(on_logs(make_pipeline(one_hot("garaged"), Ridge())), rows)


def truths_as_text():
    rows = NUMBERS.assign(garaged=BOOK.area.map({"west": True, "north": None, "south": False, "east": True}))
    fees = {"True": 100, "False": 300, "None": 700, "nan": 700}
    return by_hand(lambda frame: frame.garaged.astype(str).map(fees).fillna(0), rows)


def codes_with_a_leading_zero():
    rows = NUMBERS.assign(dept=BOOK.area.map(dict(zip(AREAS, ["01", "02", "09", "75"], strict=True))))
    return by_hand(lambda frame: frame.dept.map({"01": 100, "09": 300, "75": 900}).fillna(50), rows)


def codes_that_look_like_numbers():
    return by_hand(lambda f: f.power.map({"4": 100, "6": 300}).fillna(50), NUMBERS.astype({"power": str}))


def codes_of_a_category():
    return by_hand(lambda frame: 100 * frame.area.cat.codes, CATEGORIES, levels={"area": AREAS})


class Loaded(xgboost.XGBRegressor):
    def predict(self, rows):
        return 1.1 * np.exp(super().predict(rows))


def subclass_that_undoes_a_log():
    return fitted(boost(Loaded), CATEGORIES, np.log(COST), **XGB_LEVELS)


def subclass_with_a_rule_for_a_few():
    class Young(lightgbm.LGBMRegressor):
        def predict(self, rows):
            return super().predict(rows) * np.where((rows.age < 21) & (rows.area == "east"), 2, 1)

    return fitted(Young(n_estimators=8, objective="gamma", verbose=-1), CATEGORIES)


def subclass_at_the_end_of_a_pipeline():
    return fitted(make_pipeline(one_hot("area"), boost(Loaded)), BOOK, np.log(COST))


def subclass_of_a_pipeline():
    class Floored(Pipeline):
        def predict(self, rows):
            return np.maximum(super().predict(rows), 2_000)

    return fitted(Floored([("encode", one_hot("area")), ("glm", Ridge())]), BOOK)


def predict_patched_in():
    model = HistGradientBoostingRegressor(max_iter=8).fit(NUMBERS, COST)
    model.predict = lambda rows: 1.2 * HistGradientBoostingRegressor.predict(model, rows)
    return Case(model, NUMBERS, model.predict(NUMBERS), {})


def from_one(library, categorical=True):
    codes = BOOK.assign(area=CATEGORIES.area.cat.codes + 1).to_numpy(float)
    if library == "lightgbm":
        data = lightgbm.Dataset(
            codes, COST, feature_name=list(BOOK), categorical_feature=["area"] * categorical
        )
        model = lightgbm.train({"objective": "gamma", "verbose": -1}, data, 30)
    else:
        kinds = ["q", "q", "c" if categorical else "q"]
        codes = xgboost.DMatrix(
            codes, COST, feature_names=list(BOOK), feature_types=kinds, enable_categorical=True
        )
        model = xgboost.train({"objective": "reg:gamma"}, codes, 30)
    levels = {"area": {name: code for code, name in enumerate(AREAS, 1)}}
    return Case(model, BOOK, model.predict(codes), {"levels": levels})


def lightgbm_codes_from_one():
    return from_one("lightgbm")


def xgboost_codes_from_one():
    return from_one("xgboost")


def ordered_codes_from_one():
    return from_one("xgboost", categorical=False)


def formula(terms, rows=BOOK):
    model = GeneralizedLinearRegressor(family="gamma", formula=f"y ~ {terms}", drop_first=True, alpha=1e-4)
    return Case(model.fit(rows.assign(y=COST)), rows, model.predict(rows), {})


def formula_that_compares_text():
    return formula("I(area == 'north') + age + power")


def formula_that_calls_a_method():
    return formula("I(area.is_in(['north', 'east'])) + I(power > 5):age")


def saved_by_xgboost_1():
    rows = NUMBERS.assign(age=NUMBERS.age.where(NUMBERS.power != 6, -999))
    model = boost(objective="reg:gamma", missing=-999).fit(rows, COST)
    prices, path = model.predict(rows), Path(tempfile.mkdtemp()) / "model.json"
    model.get_booster().set_attr(scikit_learn=json.dumps({"missing": -999, "_estimator_type": "regressor"}))
    model.get_booster().save_model(path)
    return Case(str(path), rows, prices, {})


def lightgbm_on_logs():
    return fitted(on_logs(light()), CATEGORIES)


def xgboost_on_logs():
    return fitted(on_logs(boost()), CATEGORIES, **XGB_LEVELS)


def catboost_on_logs():
    settings = {"silent": True, "allow_writing_files": False, "cat_features": ("area", "power")}
    return fitted(on_logs(catboost.CatBoostRegressor(8, depth=3, **settings)), BOOK)


def wrapper_at_the_end_of_a_pipeline():
    front = make_column_transformer((StandardScaler(), ["age"]), remainder="passthrough")
    return fitted(make_pipeline(front.set_output(transform="pandas"), on_logs(light())), CATEGORIES)


def subclass_of_catboost():
    class Unlogged(catboost.CatBoostRegressor):
        def predict(self, rows):
            return np.expm1(super().predict(rows))

    model = Unlogged(5, silent=True, allow_writing_files=False, cat_features=["area"])
    return fitted(model, BOOK, np.log1p(COST))


def calibrated():
    inner = lightgbm.LGBMClassifier(n_estimators=8, verbose=-1, n_jobs=1)
    return fitted(CalibratedClassifierCV(inner, cv=2), CATEGORIES, CLAIMED)


def vote():
    members = [("glm", make_pipeline(one_hot("area", "power"), Ridge())), ("trees", light())]
    return fitted(VotingRegressor(members), CATEGORIES)


def stack():
    return fitted(StackingRegressor([("a", light()), ("b", boost())], cv=2), CATEGORIES, **XGB_LEVELS)


def own_step_before_categories():
    step = FunctionTransformer(lambda frame: frame.assign(young=frame.age < 25))
    return fitted(make_pipeline(step, boost()), CATEGORIES, **XGB_LEVELS)


def own_step_that_changes_its_frame():
    def in_decades(frame):
        frame["age"] = frame.age / 10
        return frame

    model = make_pipeline(FunctionTransformer(in_decades), Ridge()).fit(NUMBERS.copy(), COST)
    return Case(model, NUMBERS, model.predict(NUMBERS.copy()), {})


def own_step_that_makes_categories():
    class Tidy(TransformerMixin, BaseEstimator):
        def fit(self, frame, target=None):
            return self

        def transform(self, frame):
            return frame.assign(area=("in the " + frame.area.fillna("dark")).astype("category"))

    return fitted(make_pipeline(Tidy(), light()), blank(None), features=list(BOOK))


def pyfunc_round_a_booster():
    class Severity(mlflow.pyfunc.PythonModel):
        def __init__(self, booster):
            self.booster = booster

        def predict(self, context, model_input):
            return 1.05 * self.booster.predict(model_input)

    inner, path = boost().fit(CATEGORIES, COST), Path(tempfile.mkdtemp()) / "model"
    mlflow.pyfunc.save_model(str(path), python_model=Severity(inner), pip_requirements=[])
    return Case(
        str(path), CATEGORIES, 1.05 * inner.predict(CATEGORIES), {"features": list(BOOK), **XGB_LEVELS}
    )


def ordinal_encoder_before_categorical_xgboost():
    encoder = OrdinalEncoder(handle_unknown="use_encoded_value", unknown_value=-1)
    front = make_column_transformer((encoder, ["area"]), remainder="passthrough")
    model = make_pipeline(front, boost(feature_types=list("cqq"))).fit(BOOK, COST)
    rows = BOOK.assign(area=BOOK.area.mask(BOOK.index == 3, "moon"))
    return Case(model, rows, model.predict(rows), {})


def sampler():
    last = lightgbm.LGBMClassifier(n_estimators=8, verbose=-1, n_jobs=1)
    return fitted(with_samplers(one_hot("area"), RandomUnderSampler(random_state=0), last), BOOK, CLAIMED)


def _reading(column, values, read):
    step = FunctionTransformer(lambda frame: read(frame[column]).to_frame())
    front = make_column_transformer((step, [column]), remainder="passthrough")
    return fitted(make_pipeline(front, light()), NUMBERS.assign(**{column: values.mask(BOOK.index == 2)}))


def dates():
    return _reading("start", pd.Timestamp("1969-11-01") + DAYS, lambda start: start.dt.dayofyear)


def moments_in_a_zone():
    starts = (pd.Timestamp("2026-03-01 23:30") + DAYS).dt.tz_localize("America/Chicago")
    return _reading("start", starts, lambda start: start.dt.month * start.dt.hour)


def date_objects():
    days = (pd.Timestamp("2025-01-01") + DAYS).dt.date
    return _reading("start", days, lambda start: start.map(lambda day: day.month, na_action="ignore"))


def lengths_of_time():
    return _reading("held", DAYS, lambda held: held.dt.days)


def linear_leaves():
    return fitted(light(linear_tree=True, objective="gamma"), CATEGORIES)


def linear_leaves_in_a_pipeline():
    return fitted(make_pipeline(one_hot("area"), light(linear_tree=True, objective="gamma")), BOOK)


CASES = [
    none_for_a_null,
    nan_for_a_null,
    integer_categories,
    true_false_and_none,
    truths_as_text,
    codes_with_a_leading_zero,
    codes_that_look_like_numbers,
    codes_of_a_category,
    subclass_that_undoes_a_log,
    subclass_with_a_rule_for_a_few,
    subclass_at_the_end_of_a_pipeline,
    subclass_of_a_pipeline,
    predict_patched_in,
    lightgbm_codes_from_one,
    xgboost_codes_from_one,
    ordered_codes_from_one,
    formula_that_compares_text,
    formula_that_calls_a_method,
    saved_by_xgboost_1,
    lightgbm_on_logs,
    xgboost_on_logs,
    catboost_on_logs,
    wrapper_at_the_end_of_a_pipeline,
    subclass_of_catboost,
    calibrated,
    vote,
    stack,
    own_step_before_categories,
    own_step_that_changes_its_frame,
    own_step_that_makes_categories,
    pyfunc_round_a_booster,
    ordinal_encoder_before_categorical_xgboost,
    sampler,
    dates,
    moments_in_a_zone,
    date_objects,
    lengths_of_time,
    linear_leaves,
    linear_leaves_in_a_pipeline,
]
