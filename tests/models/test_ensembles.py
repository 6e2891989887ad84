"""Parts made of several models, and a model inside the feature store's wrapper."""

import lightgbm
import mlflow
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from pydantic import ValidationError
from sklearn.linear_model import GammaRegressor, Ridge
from sklearn.neighbors import KNeighborsRegressor

from mshap_spark import InputError, load_part
from mshap_spark.config import PartConfig
from tests import readers, xgb
from tests.books import FEATURES, NUMERIC, assert_prices
from tests.oracles import interventional_shap
from tests.readers import BOOK, TYPED

GLM = smf.glm("cost ~ area + C(zone) + age", BOOK, family=sm.families.Gamma(sm.families.links.Log())).fit()
RIDGE, GAMMA = (kind().fit(BOOK[["power", "value"]], BOOK.cost) for kind in (Ridge, GammaRegressor))


def light(objective="gamma", rows=BOOK[["zone", "power", "value"]], **fit):
    model = lightgbm.LGBMRegressor(objective=objective, n_estimators=8, num_leaves=5, verbose=-1, n_jobs=1)
    return model.fit(rows, BOOK.cost, **fit)


def own(model):
    return model.predict(BOOK[list(model.feature_names_in_)])


def test_the_mean_of_predictions_is_above_the_mean_of_margins():
    each = np.array([GLM.predict(BOOK), own(GAMMA)])
    assert_prices(load_part([GLM, GAMMA]), BOOK, each.mean(axis=0), rtol=1e-12)
    assert_prices(load_part([GLM, GAMMA], mean_of="margins"), BOOK, np.sqrt(each.prod(axis=0)), rtol=1e-12)


def test_models_with_different_links_have_a_mean_in_money_and_none_of_margins():
    part = load_part([GLM, RIDGE], background=BOOK)
    assert part.link == "identity"
    assert_prices(part, BOOK, (GLM.predict(BOOK).to_numpy() + own(RIDGE)) / 2)
    with pytest.raises(InputError, match="its margins have no mean"):
        load_part([GLM, RIDGE], mean_of="margins")


def test_a_mean_of_models_with_no_link_has_exact_shapley_values():
    trees, columns = light("l2"), ["zone", "power", "value"]
    part = load_part([trees, RIDGE], background=BOOK[:15])

    def price(frame):
        return (trees.predict(frame) + RIDGE.predict(frame[["power", "value"]])) / 2

    expected = interventional_shap(price, BOOK[columns][20:23], BOOK[columns][:15])
    np.testing.assert_allclose(part.shap_values(BOOK[20:23]), expected, atol=1e-9)


def test_a_booster_on_a_glms_money_adds_to_it():
    offset = GLM.predict(BOOK).to_numpy()
    data = xgb.matrix(TYPED, NUMERIC, label=BOOK.cost, base_margin=offset)
    booster = xgb.xgboost.train({"max_depth": 3}, data, 5)
    assert_prices(load_part(booster, offset_model=GLM, background=BOOK), BOOK, booster.predict(data))


def test_each_fold_may_have_its_own_glm_or_share_one():
    glms = [GLM.predict(BOOK).to_numpy(), own(GAMMA)]
    boosters = [light(init_score=np.log(each)) for each in glms]
    factors = np.array(list(map(own, boosters)))
    assert_prices(load_part(boosters, offset_model=[GLM, GAMMA]), BOOK, (factors * glms).mean(axis=0))
    assert_prices(load_part(boosters, offset_model=GLM), BOOK, factors.mean(axis=0) * glms[0])
    with pytest.raises(InputError, match="Give one for all, or one each"):
        load_part(boosters, offset_model=[GLM] * 3)


def test_with_no_background_the_trees_keep_their_cover_and_their_own_contributions():
    trees = light(init_score=np.log(own(GAMMA)))
    part = load_part(trees, offset_model=GAMMA)
    expected = trees.predict(BOOK[["zone", "power", "value"]], pred_contrib=True)[:, [1, 2, 0]]
    expected[:, :2] += BOOK[["power", "value"]] * GAMMA.coef_
    assert part.features == ["power", "value", "zone"]
    np.testing.assert_allclose(part.shap_values(BOOK), expected, atol=1e-12)


def test_each_model_may_have_its_own_names_and_missing_marker():
    marked = BOOK.assign(power=BOOK.power.mask(BOOK.index % 5 == 0, -1))
    rows = marked[["power", "value"]].set_axis(["kw", "value"], axis=1).mask(lambda frame: frame == -1)
    trees = light(rows=rows)
    part = load_part([{"model": trees, "features": {"kw": "power"}, "missing": -1}, GAMMA])
    assert part.features == ["power", "value"]
    assert_prices(part, marked, (trees.predict(rows) + GAMMA.predict(marked[part.features])) / 2)


def test_lightgbms_spelling_of_a_name_is_the_same_column_as_the_glms():
    book = BOOK.rename(columns={"value": "car value"})
    glm, trees = GammaRegressor().fit(book[["car value"]], book.cost), light(rows=book[["car value"]])
    part = load_part(trees, offset_model=glm)
    assert part.features == ["car value"]
    assert_prices(part, book, glm.predict(book[["car value"]]) * trees.predict(book[["car value"]]))


def test_exposure_is_a_year_in_whichever_model_reads_it():
    trees = light(rows=BOOK[["power", "exposure"]])
    a_year = trees.predict(BOOK[["power"]].assign(exposure=1.0))
    assert_prices(load_part(trees, "feature", offset_model=GAMMA), BOOK, a_year * own(GAMMA))
    with pytest.raises(InputError, match="though `exposure_as` is 'feature'"):
        load_part([GAMMA, RIDGE], "feature")


def test_one_black_box_among_them_is_sampled_and_said_to_be():
    box = KNeighborsRegressor(20).fit(BOOK[["zone", "value"]], BOOK.cost)
    with pytest.warns(UserWarning, match="holds a model that is a KNeighborsRegressor.*Expect about"):
        part = load_part([GLM, box], background=BOOK[:8])
    assert_prices(part, BOOK[:3], (GLM.predict(BOOK).to_numpy() + own(box))[:3] / 2)


def test_the_saved_settings_keep_what_each_model_left_to_the_part():
    section = PartConfig(model=["a", {"model": "b", "missing": 1}], offset_model="c", exposure_as="offset")
    saved = section.model_dump(mode="json", exclude_none=True)
    assert saved["model"] == [{"model": "a"}, {"model": "b", "missing": 1}]
    assert PartConfig.model_validate(saved).at("xyz").locations == ["x", "y", "z"]
    with pytest.raises(ValidationError, match="at least 1 item"):
        PartConfig(model=[])


class Doubled(mlflow.pyfunc.PythonModel):
    def predict(self, context, model_input):
        assert list(model_input) == FEATURES
        return 2 * model_input.age + (model_input.area == "west")


def test_a_feature_that_the_store_looks_up_is_named_with_its_table_and_key(tmp_path):
    case = readers.feature_store(tmp_path)
    with pytest.raises(InputError) as refusal:
        load_part(case.model, **case.options).predict(BOOK.drop(columns="power"))
    assert (
        "needs the column 'power', which the frame lacks. The feature store looks it up in "
        "main.features.cars as 'kw', by 'car_id'. Join it to the portfolio"
    ) in str(refusal.value)


def test_a_pyfunc_in_the_feature_store_gets_the_specs_columns_and_not_the_lookup_key(tmp_path):
    def save(folder):
        mlflow.pyfunc.save_model(str(folder), python_model=Doubled(), pip_requirements=[])

    with pytest.warns(UserWarning, match="by permutation"):
        part = load_part(readers.in_feature_store(save, tmp_path / "model")["model"], background=BOOK[:5])
    assert_prices(part, BOOK[:2], (2 * BOOK.age + (BOOK.area == "west"))[:2].to_numpy())


def test_a_booster_reads_as_a_number_what_its_rating_table_takes_as_a_level(tmp_path):
    (tmp_path / "table.csv").write_text("Base rate,900\nzone,Relativity\n3,0.9\nOther,1.1\n")
    table = 900 * np.where(BOOK.zone == 3, 0.9, 1.1)
    trees = light(init_score=np.log(table))
    assert_prices(
        load_part(trees, offset_model=tmp_path / "table.csv", background=BOOK), BOOK, table * own(trees)
    )
