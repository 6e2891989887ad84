"""Models built the way users build them are priced correctly, or refused with a question. No Spark."""

import json
import pickle
import shutil
import struct
import warnings

import lightgbm
import mlflow
import numpy as np
import pandas as pd
import pytest
import xgboost
from sklearn.pipeline import make_pipeline

from mshap_spark import InputError, load_part
from tests import cases
from tests.books import assert_prices
from tests.cases import AREAS, BOOK, CASES, CATEGORIES, COST, NUMBERS

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*estimated by permutation", "ignore:.*as None and in another"
)


@pytest.mark.parametrize("case", CASES)
def test_each_policy_has_the_models_own_price(case):
    model, rows, prices, options = case()
    part = load_part(model, background=rows[100:105], **options)
    assert_prices(part, rows[:4], prices[:4])
    np.testing.assert_allclose(part.predict(rows), prices, rtol=1e-5)
    np.testing.assert_allclose(load_part(model, **options).predict(rows), prices, rtol=1e-5)


@pytest.mark.parametrize("case", [cases.ordinal_encoder_before_categorical_xgboost, cases.sampler])
def test_an_ordinary_pipeline_is_explained_exactly(case):
    model, rows, prices, _ = case()
    assert_prices(load_part(model), rows, prices)  # A black box would ask for a background.


def test_a_model_with_its_own_predict_says_why_it_is_slow():
    model, rows, *_ = cases.subclass_with_a_rule_for_a_few()
    with pytest.warns(
        UserWarning, match="has a predict of its own, so its values are estimated by permutation"
    ):
        assert load_part(model, background=rows[:5]).link == "log"


def test_a_predict_that_only_passes_the_answer_on_keeps_the_trees_and_is_checked_on_every_row():
    class Checked(lightgbm.LGBMRegressor):
        def predict(self, rows):
            return super().predict(rows) * np.where(rows.age == 47.125, 2, 1)

    model, rows, prices, _ = cases.fitted(Checked(n_estimators=8, verbose=-1, n_jobs=1), CATEGORIES)
    part = load_part(model)
    assert_prices(part, rows, prices)
    for method in part.predict, part.for_workers().shap_values:
        with pytest.raises(InputError, match="prices some policies otherwise than its trees"):
            method(rows.assign(age=47.125))


def test_a_subclass_that_makes_its_own_features_takes_the_listed_columns():
    class Ratio(lightgbm.LGBMRegressor):
        def predict(self, rows):
            return super().predict((rows.age / rows.power).to_frame("ratio"))

    model = Ratio(n_estimators=8, verbose=-1, n_jobs=1).fit(
        (NUMBERS.age / NUMBERS.power).to_frame("ratio"), COST
    )
    part = load_part(model, features=list(NUMBERS), background=NUMBERS[:5])
    assert_prices(part, NUMBERS[:4], model.predict(NUMBERS[:4]))


def test_the_backgrounds_columns_stand_in_where_a_black_box_names_none():
    model, rows, prices, _ = cases.own_step_that_makes_categories()
    assert_prices(load_part(model, background=rows[:5]), rows[:4], prices[:4])


@pytest.mark.parametrize("library", ["lightgbm", "xgboost"])
@pytest.mark.parametrize("categorical", [True, False])
def test_a_list_that_does_not_cover_the_codes_is_refused_and_a_map_mends_it(library, categorical):
    model, rows, prices, options = cases.from_one(library, categorical)
    with pytest.raises(InputError, match=r"'area'.*only the codes 0, 1, 2, 3. Give each level its code"):
        load_part(model, levels={"area": AREAS})
    assert_prices(load_part(model, **options), rows, prices)


@pytest.mark.parametrize("method", ["hist", "exact"])
def test_a_split_that_only_parts_the_nulls_is_no_code(method):
    codes = CATEGORIES.area.cat.codes.where(BOOK.power != 6).to_frame("area")
    model = xgboost.XGBRegressor(n_estimators=8, tree_method=method).fit(codes, COST)
    rows = BOOK[["area"]].where(BOOK.power != 6)
    assert_prices(load_part(model, levels={"area": AREAS}), rows, model.predict(codes))


def test_codes_that_may_start_at_one_get_a_warning():
    with pytest.warns(UserWarning, match="never saw the code 0 in 'area'"):
        load_part(cases.from_one("lightgbm").model, levels={"area": [*AREAS, "centre"]})


def test_a_null_whose_spelling_matters_and_is_not_recorded_gets_a_warning():
    model, rows, *_ = cases.by_hand(lambda frame: 500 * (frame.area.astype(str) == "None"), cases.blank(None))
    with pytest.warns(UserWarning, match="does not record which training had. It is given None"):
        load_part(model, background=rows[:30])
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*does not record")
        load_part(cases.none_for_a_null().model, background=rows[:30])


def test_a_model_that_reads_a_categorys_codes_asks_for_their_order_if_the_rows_have_lost_it():
    model, rows, prices, _ = cases.codes_of_a_category()
    assert_prices(load_part(model, background=rows[:9]), rows[:4], prices[:4])
    with pytest.raises(InputError, match=r"does not record training's order\. List its levels"):
        load_part(model, background=BOOK[:9])
    assert_prices(load_part(model, background=BOOK[:9], levels={"area": AREAS}), BOOK[:4], prices[:4])


def test_a_wrapped_booster_prices_a_new_level_as_missing():
    model, rows, *_ = cases.lightgbm_on_logs()
    expected = model.predict(rows[:4].assign(area=pd.Categorical([None] * 4, AREAS)))
    assert_prices(load_part(model, background=BOOK[:5]), BOOK[:4].assign(area="moon"), expected)


def test_pandas_own_integers_and_intervals_reach_a_black_box_unchanged():
    rows = NUMBERS.assign(power=NUMBERS.power.astype("Int64").mask(BOOK.index == 1), band=pd.cut(BOOK.age, 3))
    fees = {"4": 100, "6": 200, "<NA>": 900}

    def price(frame):
        return frame.power.astype(str).map(fees).fillna(0) + [band.right for band in frame.band]

    model, rows, prices, _ = cases.by_hand(price, rows)
    assert_prices(load_part(model, background=rows[5:10]), rows[:4], prices[:4])


def test_a_date_is_refused_where_the_model_reads_a_number():
    part = load_part(cases.light().fit(NUMBERS, COST))
    for times in cases.DAYS, pd.Timestamp(0) + cases.DAYS:
        with pytest.raises(InputError, match="holds dates or lengths of time"):
            part.predict(NUMBERS.assign(age=times))


def test_xgboost_1s_marker_holds_for_a_booster_and_for_a_logged_model(tmp_path):
    path, rows, prices, _ = cases.saved_by_xgboost_1()
    assert_prices(load_part(xgboost.Booster(model_file=path)), rows, prices)
    logged = tmp_path / "model"
    mlflow.xgboost.save_model(cases.boost().fit(rows, COST), logged, model_format="json", pip_requirements=[])
    shutil.copy(path, logged / "model.json")
    assert_prices(load_part(logged), rows, prices)


def test_xgboost_1s_labels_must_be_claim_counts():
    booster = xgboost.XGBClassifier(n_estimators=2).fit(NUMBERS, cases.CLAIMED).get_booster()
    booster.set_attr(scikit_learn=json.dumps({"classes_": [1, 2]}))
    with pytest.raises(InputError, match="trained on the classes 1, 2"):
        load_part(booster)


@pytest.mark.parametrize("start", [b"", b"binf"])
@pytest.mark.parametrize("base_score", [b"\0\0\0?", b"{\0\0?", b"\x80\0\0?"])
def test_xgboosts_old_binary_format_is_named(tmp_path, start, base_score):
    names = b"".join(struct.pack("<Q", len(name)) + name for name in (b"count:poisson", b"gbtree"))
    (tmp_path / "model.bst").write_bytes(start + base_score.ljust(136, b"\0") + names)
    with pytest.raises(InputError, match=r"old binary format.*save_model\('model.json'\)"):
        load_part(tmp_path / "model.bst")


def test_a_pickle_of_another_xgboost_says_how_to_convert_it(tmp_path):
    saved = pickle.dumps(make_pipeline(cases.boost()).fit(NUMBERS, COST))
    (tmp_path / "model.pkl").write_bytes(saved.replace(b"{L\0\0\0\0\0\0\0\6Config", b"CONFIG-offset:\0\0"))
    with pytest.raises(InputError, match="pickled by another version of XGBoost"):
        load_part(tmp_path / "model.pkl")
