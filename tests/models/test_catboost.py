import pickle

import catboost
import numpy as np
import pytest

from mshap_spark import InputError, load_part
from mshap_spark.models.explainers import TreeExplainer
from tests.books import FEATURES, NUMERIC, assert_contributions, assert_prices, awkward_rows, small_book

BOOK = small_book().astype({"area": str, "zone": int})  # A null level becomes "nan", as its users make it.
CATEGORICAL = ["area", "zone"]
QUIET = {"iterations": 15, "silent": True, "allow_writing_files": False, "thread_count": 1}
LOSSES = [
    ("Poisson", "claims", "log"),
    ("Tweedie:variance_power=1.5", "claims", "log"),
    ("RMSE", "cost", "identity"),
]
both_kinds = pytest.mark.parametrize("one_hot", [10, 1], ids=["one-hot", "target statistics"])


def pool(frame, **options):
    return catboost.Pool(frame[FEATURES], cat_features=CATEGORICAL, **options)


def train(book=BOOK, target="claims", kind=catboost.CatBoostRegressor, baseline=None, **settings):
    settings = {
        "loss_function": "Poisson",
        "one_hot_max_size": 10,
        "depth": 4,
        "learning_rate": 0.2,
        **settings,
    }
    return kind(**QUIET, **settings).fit(pool(book, label=book[target], baseline=baseline))


def own_values(model, frame, folder):
    """Through JSON: straight from training, ShapValues of trees that are not symmetric do not add up."""
    model.save_model(folder / "model.json", format="json")
    return (
        catboost.CatBoost()
        .load_model(folder / "model.json", format="json")
        .get_feature_importance(pool(frame), type="ShapValues")
    )


@pytest.mark.parametrize("seed", range(18))
def test_random_models_agree_with_catboost_on_and_beside_every_border(seed, tmp_path):
    rng = np.random.default_rng(seed)
    loss, target, link = LOSSES[seed % 3]
    model = train(
        target=target,
        loss_function=loss,
        depth=int(rng.integers(1, 9)),
        grow_policy=rng.choice(["SymmetricTree", "SymmetricTree", "Depthwise", "Lossguide"]).item(),
        nan_mode=["Min", "Max"][seed % 2],
        one_hot_max_size=10 if seed < 12 else 3,
        random_seed=seed,
    )
    rows = awkward_rows(BOOK, {name: model.get_borders()[FEATURES.index(name)] for name in NUMERIC}, seed)
    rows.loc[:20, "area"], rows.loc[10:30, "zone"] = "mars", 99
    part = load_part(model)
    assert (part.link, part.features) == (link, FEATURES)
    assert seed >= 12 or isinstance(part.explainer, TreeExplainer)
    assert_prices(part, rows, model.predict(pool(rows)), rtol=1e-7)
    assert_contributions(part, rows, own_values(model, rows, tmp_path))


def test_rows_that_land_in_empty_leaves_are_finite_and_add_up():
    model = train(BOOK[:60], depth=8)
    weights = model.get_leaf_weights()
    starts = np.cumsum([0, *model.get_tree_leaf_counts()[:-1]])
    assert (weights == 0).mean() > 0.5
    assert (weights[model.calc_leaf_indexes(pool(BOOK)) + starts] == 0).any()
    assert_prices(load_part(model), BOOK, model.predict(pool(BOOK)))


@both_kinds
def test_a_baseline_is_left_out_which_prices_a_year(one_hot):
    model = train(baseline=np.log(BOOK.exposure), one_hot_max_size=one_hot)
    with_baseline = model.predict(pool(BOOK, baseline=np.log(BOOK.exposure)))
    assert_prices(load_part(model, "offset"), BOOK, with_baseline / BOOK.exposure)


@both_kinds
@pytest.mark.parametrize("trained_as", [int, lambda zone: f"{zone}.0"])
def test_3_and_3_point_0_are_one_level_however_training_spelt_it(one_hot, trained_as):
    book = BOOK.assign(zone=BOOK.zone.map(trained_as))
    model = train(book, one_hot_max_size=one_hot)
    for zone in (
        BOOK.zone,
        BOOK.zone.astype(float),
        BOOK.zone.astype(str),
        BOOK.zone.astype(float).astype(str),
    ):
        assert_prices(load_part(model), BOOK.assign(zone=zone), model.predict(pool(book)))


@both_kinds
def test_a_null_level_is_the_nan_that_training_had(one_hot):
    book = BOOK.assign(claims=BOOK.claims + 2 * (BOOK.area == "nan"))
    model = train(book, one_hot_max_size=one_hot)
    assert_prices(
        load_part(model), book.assign(area=book.area.mask(book.area == "nan")), model.predict(pool(book))
    )


def unseen(model, column, values, **options):
    feature = (
        load_part(model, **options).settled({column: [v for v in values if v]}).inputs[FEATURES.index(column)]
    )
    return [value for value in values if feature.levels.never_saw(value)]


def test_unseen_levels_are_counted_as_far_as_the_hashes_allow():
    no_nulls = BOOK[BOOK.area != "nan"]
    statistics, one_hot = train(no_nulls, one_hot_max_size=1), train(no_nulls)
    values = ["north", "None", "south", "007", "west", "mars", None]
    assert unseen(statistics, "area", values) == ["mars", None]
    assert unseen(one_hot, "area", values) == [None]  # It keeps only the levels that it splits on.
    assert unseen(one_hot, "area", values, levels={"area": values[:5]}) == ["mars", None]
    assert unseen(one_hot, "area", ["NORTH", "WEST"]) == ["NORTH", "WEST"]


@both_kinds
@pytest.mark.parametrize(
    ("loss", "target", "counts"), [("Logloss", "any_claim", [0, 1]), ("MultiClass", "capped", [0, 1, 2])]
)
def test_classifiers_give_the_expected_count(one_hot, loss, target, counts):
    model = train(
        target=target, kind=catboost.CatBoostClassifier, loss_function=loss, one_hot_max_size=one_hot
    )
    assert_prices(load_part(model), BOOK, model.predict_proba(pool(BOOK)) @ counts, rtol=1e-7)


def test_scale_and_bias_count():
    model = train()
    model.set_scale_and_bias(0.5, -1.0)
    assert_prices(load_part(model), BOOK, model.predict(pool(BOOK)))


@both_kinds
@pytest.mark.parametrize("kind", ["cbm", "json"])
def test_its_own_files_load(tmp_path, one_hot, kind):
    model = train(one_hot_max_size=one_hot)
    model.save_model(tmp_path / "model", format=kind)
    assert_prices(load_part(tmp_path / "model"), BOOK, model.predict(pool(BOOK)))


def test_an_unnamed_model_takes_a_list_of_features():
    model = catboost.CatBoostRegressor(**QUIET).fit(BOOK[NUMERIC].to_numpy(), BOOK.cost)
    assert_prices(load_part(model, features=NUMERIC), BOOK, model.predict(BOOK[NUMERIC].to_numpy()))


def test_a_model_with_target_statistics_is_loaded_once_a_process():
    sent = pickle.dumps(load_part(train(one_hot_max_size=1)).for_workers())
    assert pickle.loads(sent).explainer.model.get() is pickle.loads(sent).explainer.model.get()


@pytest.mark.parametrize(
    ("loss", "message"), [("RMSEWithUncertainty", "several outputs"), ("LogLinQuantile", "link is not known")]
)
def test_what_cannot_be_explained_is_refused_by_name(loss, message):
    with pytest.raises(InputError, match=message):
        load_part(train(target="cost", loss_function=loss))
