import catboost
import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from sklearn import preprocessing as pre
from sklearn.compose import ColumnTransformer, make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestClassifier, RandomForestRegressor
from sklearn.feature_selection import VarianceThreshold
from sklearn.impute import SimpleImputer
from sklearn.linear_model import PoissonRegressor
from sklearn.pipeline import make_pipeline, make_union

from mshap_spark import InputError, load_part
from mshap_spark.analyses.fairness.averaging import Averager
from mshap_spark.models.dependence import partial_dependence
from mshap_spark.models.game import Chains
from tests import xgb
from tests.books import (
    FEATURES,
    NUMERIC,
    assert_contributions,
    assert_prices,
    awkward_rows,
    rebuilt,
    small_book,
)
from tests.fitted import catboost_in_a_pipeline, catboost_with_statistics

BOOK = small_book()
PLAIN = BOOK[FEATURES].astype({"area": object, "zone": int})
CATEGORICAL = ["area", "zone"]


def numbers():
    return make_pipeline(SimpleImputer(add_indicator=True), pre.StandardScaler())


FRONTS = {
    "dense": lambda: make_column_transformer(
        (pre.OneHotEncoder(handle_unknown="ignore", sparse_output=False), CATEGORICAL), (numbers(), NUMERIC)
    ),
    "sparse": lambda: make_column_transformer(
        (numbers(), NUMERIC),
        (pre.OneHotEncoder(handle_unknown="ignore", drop="first"), CATEGORICAL),
        sparse_threshold=1,
    ),
    "rare levels": lambda: make_column_transformer(
        (
            make_pipeline(
                SimpleImputer(strategy="most_frequent"),
                pre.OneHotEncoder(max_categories=3, handle_unknown="infrequent_if_exist"),
            ),
            ["area"],
        ),
        (SimpleImputer(), ["age"]),
        remainder="passthrough",
    ),
    "ordinal": lambda: make_pipeline(
        make_column_transformer(
            (pre.OrdinalEncoder(handle_unknown="use_encoded_value", unknown_value=-1), CATEGORICAL),
            remainder="passthrough",
        ),
        SimpleImputer(),
        VarianceThreshold(0.2),
    ).set_output(transform="pandas"),
    "shapes": lambda: make_column_transformer(
        (pre.TargetEncoder(target_type="continuous"), CATEGORICAL),
        (make_union(pre.SplineTransformer(3), pre.PolynomialFeatures(2)), ["value"]),
        (pre.FunctionTransformer(np.tanh), ["power"]),
        ("drop", ["age"]),
    ),
}
MODELS = {
    "xgboost": lambda: xgboost.XGBRegressor(objective="count:poisson", n_estimators=10, n_jobs=1),
    "lightgbm": lambda: lightgbm.LGBMRegressor(objective="poisson", n_estimators=10, verbose=-1, n_jobs=1),
    "catboost": lambda: catboost.CatBoostRegressor(
        iterations=10, loss_function="Poisson", silent=True, allow_writing_files=False
    ),
    "forest": lambda: RandomForestRegressor(5, max_depth=6),
    "glm": PoissonRegressor,
}


def fitted(front, model):
    """Return a fitted pipeline and its predict function. CatBoost can crash on CSR, so gets dense rows."""
    pipeline = make_pipeline(FRONTS[front](), MODELS[model]())
    if (front, model) != ("sparse", "catboost"):
        return pipeline.fit(PLAIN, BOOK.claims), pipeline.predict
    pipeline[-1].fit(pipeline[0].fit_transform(PLAIN).toarray(), BOOK.claims)
    return pipeline, lambda rows: pipeline[-1].predict(pipeline[0].transform(rows).toarray())


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("front", FRONTS)
def test_every_front_before_every_model_rebuilds_the_pipelines_prediction(front, model):
    pipeline, predict = fitted(front, model)
    rows = awkward_rows(PLAIN, {"age": range(18, 80)}, len(front))
    rows.loc[:20, "area"], rows.loc[10:30, "zone"] = "mars", 99
    part = load_part(pipeline)
    assert (part.features, part.explainer.slow_because) == (FEATURES[front == "shapes" :], None)
    assert_prices(part, rows, predict(rows))
    np.testing.assert_allclose(part.shap_values(rows[5:6]), part.shap_values(rows)[5:6], atol=1e-12)


def test_catboost_is_never_given_a_sparse_matrix_by_row(monkeypatch):
    pipeline, predict = fitted("sparse", "catboost")
    expected, formats, build = predict(PLAIN), set(), catboost.Pool.__init__

    def noting(pool, data, *arguments, **options):
        formats.add(getattr(data, "format", "dense"))
        build(pool, data, *arguments, **options)

    monkeypatch.setattr(catboost.Pool, "__init__", noting)
    assert_prices(load_part(pipeline), PLAIN, expected)
    assert formats - {"dense"} == {"csc"}


def test_sparse_one_hot_zeros_stay_missing_and_dummies_sum_to_their_column():
    frame = PLAIN.rename(columns={"zone": "area_north"})  # Also the name of one of area's dummies.
    front = ColumnTransformer(
        [("n", "passthrough", NUMERIC), ("c", pre.OneHotEncoder(), ["area", "area_north"])],
        sparse_threshold=1,
    )
    pipeline = make_pipeline(front, MODELS["xgboost"]()).fit(frame, BOOK.claims)
    sparse, booster = front.transform(frame), pipeline[-1].get_booster()
    assert np.abs(pipeline[-1].predict(sparse.toarray()) - pipeline.predict(frame)).max() > 0.1
    own = booster.predict(xgboost.DMatrix(sparse), pred_contribs=True)
    expected = np.column_stack(
        [own[:, 0], own[:, 3:9].sum(1), own[:, 1], own[:, 2], own[:, 9:12].sum(1), own[:, -1]]
    )
    assert_contributions(load_part(pipeline), frame, expected)


def test_an_offset_reaches_xgboost_through_the_pipeline():
    pipeline = make_pipeline(FRONTS["dense"](), MODELS["xgboost"]())
    pipeline.fit(PLAIN, BOOK.claims, xgbregressor__base_margin=np.log(BOOK.exposure))
    assert_prices(
        load_part(pipeline, "offset"), PLAIN, pipeline.predict(PLAIN, base_margin=np.zeros(len(BOOK)))
    )


@pytest.mark.parametrize(
    "model",
    [
        MODELS["lightgbm"](),
        HistGradientBoostingRegressor(max_iter=8),
        *([MODELS["xgboost"]().set_params(enable_categorical=True)] if xgb.STORES_LEVELS else []),
    ],
)
def test_categories_that_pass_through_to_the_model_keep_their_levels(model):
    front = make_column_transformer((numbers(), NUMERIC), remainder="passthrough").set_output(
        transform="pandas"
    )
    pipeline = make_pipeline(front, model).fit(BOOK[FEATURES], BOOK.claims)
    assert_prices(load_part(pipeline), PLAIN, pipeline.predict(BOOK[FEATURES]))


def test_a_strict_encoder_prices_a_new_level_as_missing_and_is_itself_left_strict():
    front = make_column_transformer((pre.OneHotEncoder(), ["area"]), (numbers(), NUMERIC))
    pipeline = make_pipeline(front, RandomForestClassifier(5)).fit(PLAIN, BOOK.capped)
    as_missing = pipeline.predict_proba(PLAIN.assign(area=pd.Series(np.nan, PLAIN.index, object))) @ [0, 1, 2]
    assert_prices(load_part(pipeline), PLAIN.assign(area="mars"), as_missing)
    with pytest.raises(ValueError, match="unknown categories"):
        pipeline.predict(PLAIN.assign(area="mars"))


@pytest.mark.parametrize("imputer", ["passthrough", SimpleImputer(strategy="constant", fill_value="?")])
@pytest.mark.parametrize("null", [None, np.nan])
def test_a_null_is_spelt_as_it_was_in_training(null, imputer):
    frame = pd.DataFrame({"area": np.where(BOOK.area.isna(), null, BOOK.area.astype(object))})
    if null is None and imputer != "passthrough":
        imputer = SimpleImputer(missing_values=None, strategy="constant", fill_value="?")
    pipeline = make_pipeline(
        imputer, pre.OneHotEncoder(handle_unknown="ignore"), PoissonRegressor(alpha=0.01)
    )
    pipeline.fit(frame, BOOK.claims + BOOK.area.isna())
    assert_prices(load_part(pipeline), BOOK, pipeline.predict(frame))


def test_float32_columns_are_scaled_in_float32_as_they_were_in_training():
    narrow = BOOK[NUMERIC].astype("float32")
    pipeline = make_pipeline(pre.StandardScaler(), MODELS["xgboost"]()).fit(narrow, BOOK.claims)
    assert np.abs(pipeline.predict(narrow.astype(float)) - pipeline.predict(narrow)).max() > 1e-3
    np.testing.assert_allclose(rebuilt(load_part(pipeline), narrow), pipeline.predict(narrow), rtol=1e-5)


def test_only_the_columns_without_an_imputer_refuse_nulls():
    front = make_column_transformer((SimpleImputer(), ["age"]), (pre.StandardScaler(), ["power"]))
    part = load_part(make_pipeline(front, PoissonRegressor()).fit(BOOK[["age", "power"]], BOOK.claims))
    assert np.isfinite(part.shap_values(BOOK)).all()
    with pytest.raises(InputError, match="'power' holds a null"):
        part.shap_values(BOOK.assign(power=np.nan))


def test_a_refusal_by_the_last_step_is_passed_on():
    pipeline = make_pipeline(numbers(), xgboost.XGBRegressor(booster="gblinear", n_estimators=3))
    with pytest.raises(InputError, match="gblinear"):
        load_part(pipeline.fit(BOOK[NUMERIC], BOOK.cost))


def test_columns_that_the_first_step_drops_are_not_needed():
    frame = PLAIN.assign(id="P1", since=pd.Timestamp("2026-01-01"))[["id", "area", "since", "power", "age"]]
    front = make_column_transformer((pre.OneHotEncoder(), [1]), ("passthrough", [3]))
    pipeline = make_pipeline(front, PoissonRegressor(alpha=0.01)).fit(frame, BOOK.claims)
    assert load_part(pipeline).features == ["area", "power"]
    assert_prices(load_part(pipeline), PLAIN, pipeline.predict(frame))


@pytest.mark.parametrize("dtype", ["int16", "bool"])
def test_steps_see_the_frames_own_types(dtype):
    frame = pd.DataFrame({"value": BOOK.value.astype("float32"), "doors": (BOOK.capped + 1).astype(dtype)})
    pipeline = make_pipeline(pre.StandardScaler(), MODELS["xgboost"]()).fit(frame, BOOK.claims)
    assert_prices(load_part(pipeline), frame, pipeline.predict(frame))


def test_nested_pipelines_and_a_lone_model_are_read_through():
    nested = make_pipeline(FRONTS["sparse"](), make_pipeline(MODELS["xgboost"]())).fit(PLAIN, BOOK.claims)
    lone = make_pipeline("passthrough", MODELS["catboost"]()).fit(PLAIN[NUMERIC], BOOK.claims)
    assert_prices(load_part(nested), PLAIN, nested.predict(PLAIN))
    assert_prices(load_part(lone), PLAIN, lone.predict(PLAIN[NUMERIC]))


def test_raw_logits_at_the_end_of_a_pipeline_become_probabilities():
    model = xgboost.XGBClassifier(objective="binary:logitraw", n_estimators=5)
    pipeline = make_pipeline(FRONTS["dense"](), model).fit(PLAIN, BOOK.any_claim)
    assert_prices(load_part(pipeline), PLAIN, 1 / (1 + np.exp(-pipeline.predict(PLAIN, output_margin=True))))


def test_policies_take_levels_that_their_batch_lacks_through_catboosts_statistics():
    model, rows, own, _ = catboost_in_a_pipeline()
    areas = sorted(set(rows.area))
    part, batch = load_part(model).settled({"area": areas}), rows[rows.area == areas[1]][:5]
    prices = np.array([own(batch.assign(area=area)) for area in areas])
    shares = np.arange(1, len(areas) + 1) / sum(range(len(areas) + 1))
    fair = Averager({"frequency": part}, pd.DataFrame({"area": areas}), shares, "debiased").prices(batch)
    np.testing.assert_allclose(fair["fair_frequency"], np.exp(shares @ np.log(prices)), rtol=1e-6)
    means = partial_dependence(part, batch, pd.DataFrame({"area": areas}))
    np.testing.assert_allclose(means, prices.mean(axis=1), rtol=1e-6)
    chains = Chains.of([part], pd.concat([batch, batch.assign(area="west")]))
    ends = chains.prices(np.arange(5), np.arange(5, 10), np.tile(np.arange(rows.shape[1]), (5, 1)))[:, -1]
    np.testing.assert_allclose(ends, prices[areas.index("west")], rtol=1e-6)


def test_rows_with_other_level_codes_are_never_mixed():
    model, rows, _, _ = catboost_with_statistics()
    west, rest = (load_part(model).rows(rows[(rows.area == "west") == side]) for side in (True, False))
    with pytest.raises(RuntimeError, match="different codes for 'area'"):
        west.followed_by(rest)
