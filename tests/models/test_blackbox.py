import mlflow
import numpy as np
import pytest
import xgboost
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.linear_model import Ridge
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, Normalizer, OneHotEncoder

from mshap_spark import InputError, load_part
from tests.books import NUMERIC, assert_prices, small_book
from tests.oracles import interventional_shap
from tests.tariff import COLUMNS, save_tariff, tariff

BOOK = small_book(nulls=False).astype({"area": object, "zone": "int64"})
BACKGROUND, ROWS = BOOK[100:130], BOOK[:4]
pytestmark = pytest.mark.filterwarnings("ignore:.*estimated by permutation")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return save_tariff(tmp_path_factory.mktemp("pyfunc") / "model", BOOK)


def test_a_pyfunc_warns_of_its_time_and_is_exact_up_to_pairs(folder):
    with pytest.warns(
        UserWarning, match=r"by permutation. Expect about [\d,]+ \w+ on one core for 1,000 policies"
    ):
        part = load_part(folder, background=BACKGROUND)
    assert (part.features, part.link) == (COLUMNS, "identity")
    assert_prices(part, ROWS, tariff(ROWS), rtol=1e-12)
    np.testing.assert_allclose(
        part.shap_values(ROWS), interventional_shap(tariff, ROWS[COLUMNS], BACKGROUND[COLUMNS]), atol=1e-9
    )


def test_a_link_chooses_the_scale_and_leaves_the_price_alone(folder):
    part = load_part(mlflow.pyfunc.load_model(str(folder)), link="log", background=BACKGROUND)
    assert_prices(part, ROWS, tariff(ROWS), rtol=1e-12)
    exact = interventional_shap(lambda frame: np.log(tariff(frame)), ROWS[COLUMNS], BACKGROUND[COLUMNS])
    assert np.abs(part.shap_values(ROWS) - exact).sum() < 0.05 * np.abs(exact).sum()


def test_a_policys_estimate_depends_on_neither_its_batch_nor_the_global_seed(folder):
    part = load_part(folder, link="log", background=BACKGROUND)
    np.random.seed(1)
    together, next_draw = part.shap_values(ROWS), np.random.random()
    assert next_draw == np.random.RandomState(1).random()
    np.testing.assert_allclose(part.shap_values(ROWS[2:3].astype({"zone": float})), together[2:3], atol=1e-12)


def test_it_predicts_without_a_background_but_explains_only_with_one(folder):
    part = load_part(folder)
    np.testing.assert_allclose(part.predict(ROWS), tariff(ROWS))
    with pytest.raises(InputError, match="Give load_part a `background`"):
        part.shap_values(ROWS)
    with pytest.raises(InputError, match="cannot price these policies"):
        part.predict(ROWS.assign(zone=2.5))


def test_with_no_signature_features_and_levels_say_what_it_takes(tmp_path):
    folder = save_tariff(tmp_path / "model")
    with pytest.raises(InputError, match="no signature"):
        load_part(folder)
    part = load_part(
        folder, features=COLUMNS, levels={"area": list(BOOK.area.unique())}, background=BACKGROUND
    )
    assert_prices(part, ROWS, tariff(ROWS))


@pytest.mark.parametrize("mixer", [PCA(2), Normalizer()])
def test_a_pipeline_that_mixes_columns_is_explained_whole(mixer):
    front = make_column_transformer((mixer, NUMERIC), (OneHotEncoder(), ["area"]))
    pipeline = make_pipeline(front, Ridge()).fit(BOOK[[*NUMERIC, "area"]], BOOK.cost)
    with pytest.warns(UserWarning, match=f"{type(mixer).__name__} step, which may mix columns"):
        part = load_part(pipeline, background=BACKGROUND)
    assert_prices(part, ROWS, pipeline.predict(ROWS))


def test_any_other_classifier_gives_its_expected_count():
    model = GaussianNB().fit(BOOK[NUMERIC], BOOK.capped)
    assert_prices(
        load_part(model, background=BACKGROUND), ROWS, model.predict_proba(ROWS[NUMERIC]) @ [0, 1, 2]
    )


def test_a_function_step_gets_text_and_integers_as_the_frame_has_them():
    frame, as_text = BOOK[["area", "zone"]], FunctionTransformer(lambda frame: frame.astype(str))
    pipeline = make_pipeline(as_text, OneHotEncoder(handle_unknown="ignore"), Ridge()).fit(frame, BOOK.cost)
    assert_prices(load_part(pipeline, background=BACKGROUND), ROWS, pipeline.predict(frame[:4]))


def test_a_model_of_the_log_is_still_one_behind_a_mixing_step():
    pipeline = make_pipeline(PCA(2), Ridge()).fit(BOOK[NUMERIC], np.log(BOOK.cost))
    assert_prices(
        load_part(pipeline, link="log", background=BACKGROUND), ROWS, np.exp(pipeline.predict(ROWS[NUMERIC]))
    )


class Cap(TransformerMixin, BaseEstimator):
    def fit(self, frame, target=None):
        return self

    def transform(self, frame):
        return frame.clip(upper=60)


def test_an_offset_reaches_xgboost_behind_a_step_of_the_users_own():
    pipeline = make_pipeline(Cap(), xgboost.XGBRegressor(objective="count:poisson", n_estimators=5))
    pipeline.fit(BOOK[NUMERIC], BOOK.claims, xgbregressor__base_margin=np.log(BOOK.exposure))
    part = load_part(pipeline, "offset", features=NUMERIC, background=BACKGROUND)
    assert part.link == "log"
    assert_prices(part, ROWS, pipeline.predict(ROWS[NUMERIC], base_margin=np.zeros(4)))
