import numpy as np
import pandas as pd
import pytest
import xgboost

from mshap_spark import InputError, load_part
from mshap_spark.trees.treeshap import TABLE_BYTES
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

BOOK = small_book()
OBJECTIVES = [
    ("count:poisson", "claims", "log"),
    ("reg:tweedie", "claims", "log"),
    ("reg:gamma", "cost", "log"),
    ("reg:squarederror", "cost", "identity"),
    ("reg:absoluteerror", "cost", "identity"),
    ("binary:logistic", "any_claim", "logit"),
    ("reg:logistic", "any_claim", "logit"),
]
stores_levels = pytest.mark.skipif(not xgb.STORES_LEVELS, reason="XGBoost 3.0 stores no level names")


def load(model, *arguments, **options):
    return load_part(model, *arguments, **{"levels": xgb.levels_for()} | options)


@pytest.mark.parametrize("seed", range(21))
def test_random_models_agree_with_xgboost_on_and_beside_every_threshold(seed):
    rng = np.random.default_rng(seed)
    objective, target, link = OBJECTIVES[seed % len(OBJECTIVES)]
    booster = xgb.train(
        BOOK,
        target=target,
        objective=objective,
        max_depth=rng.integers(1, 9),
        max_cat_to_onehot=rng.choice([1, 10]),
        num_parallel_tree=rng.integers(1, 2 if "absolute" in objective else 3),
        grow_policy=rng.choice(["depthwise", "lossguide"]),
        subsample=0.8,
        seed=seed,
    )
    part, rows = load(booster), awkward_rows(BOOK, xgb.thresholds(booster, NUMERIC), seed)
    assert (part.link, part.features) == (link, FEATURES)
    assert_prices(part, rows, booster.predict(xgb.matrix(rows)))
    assert_contributions(part, rows, booster.predict(xgb.matrix(rows), pred_contribs=True))


def test_offset_model_ignores_base_score():
    booster = xgb.train(BOOK, offset=True, base_score=0.2)
    a_year = xgb.matrix(BOOK, base_margin=np.zeros(len(BOOK)))
    part = load(booster, exposure_as="offset")
    assert_prices(part, BOOK, booster.predict(a_year))
    assert_contributions(part, BOOK, booster.predict(a_year, pred_contribs=True))
    np.testing.assert_allclose(load(booster).predict(BOOK), 0.2 * part.predict(BOOK), rtol=1e-5)


@pytest.mark.parametrize("exposure_as", ["offset", "weight", "feature"])
def test_every_use_of_exposure_prices_a_whole_year(exposure_as):
    rng = np.random.default_rng(0)
    book = pd.DataFrame({"age": rng.integers(0, 2, 40_000), "exposure": rng.choice([0.25, 1], 40_000)})
    book["claims"] = rng.poisson((0.4 + book.age) * book.exposure)
    booster = xgb.train(
        book.assign(rate=book.claims / book.exposure),
        ["age", "exposure"] if exposure_as == "feature" else ["age"],
        "rate" if exposure_as == "weight" else "claims",
        rounds=80,
        offset=exposure_as == "offset",
        weight=book.exposure if exposure_as == "weight" else None,
    )
    policies = pd.DataFrame({"age": [0, 1], "exposure": 0.25})
    part = load_part(booster, exposure_as)
    np.testing.assert_allclose([rebuilt(part, policies), part.predict(policies)], [[0.4, 1.4]] * 2, rtol=0.04)


def test_exposure_as_a_feature_is_explained_at_one_year():
    features = [*FEATURES, "exposure"]
    booster = xgb.train(BOOK, features)
    expected = booster.predict(xgb.matrix(BOOK.assign(exposure=1.0), features), pred_contribs=True)
    assert_contributions(load(booster, "feature"), BOOK.drop(columns="exposure"), expected)


@pytest.mark.parametrize("text", ["2E0", "[2E0]"] if xgb.STORES_LEVELS else ["2E0"])
def test_base_score_is_on_the_response_scale_in_both_spellings(text):
    saved = xgb.as_json(xgb.train(BOOK, eta=0))
    saved["learner"]["learner_model_param"]["base_score"] = text
    assert load(xgb.from_json(saved)).base_value == pytest.approx(np.log(2))


def test_the_base_is_not_the_books_mean():
    part = load(xgb.train(BOOK, rounds=40))
    assert part.base_value - np.log(part.predict(BOOK)).mean() > 0.05  # Poisson cover leans to high risks.


def test_a_wrapper_stops_early_and_its_booster_does_not(tmp_path):
    model = xgboost.XGBRegressor(
        objective="count:poisson", early_stopping_rounds=8, enable_categorical=True, n_jobs=1
    )
    held_out = small_book(1)
    model.fit(BOOK[FEATURES], BOOK.claims, eval_set=[(held_out[FEATURES], held_out.claims)], verbose=False)
    stopped, whole = model.predict(BOOK[FEATURES]), model.get_booster().predict(xgb.matrix(BOOK))
    assert np.abs(stopped - whole).max() > 0.05
    model.save_model(tmp_path / "wrapper.json")
    model.get_booster().save_model(tmp_path / "booster.ubj")
    for source in model, tmp_path / "wrapper.json":
        assert_prices(load(source), BOOK, stopped)
    for source in model.get_booster(), str(tmp_path / "booster.ubj"):
        assert_prices(load(source), BOOK, whole)


def test_the_missing_marker_comes_from_the_wrapper_or_else_from_the_user(tmp_path):
    marked = BOOK[NUMERIC].fillna(-999)
    model = xgboost.XGBRegressor(objective="count:poisson", missing=-999, n_estimators=20).fit(
        marked, BOOK.claims
    )
    model.save_model(tmp_path / "model.json")
    marked.loc[:40, "age"] = -999.00001  # The same as float32.
    expected = model.predict(marked)
    assert_prices(load_part(model), marked, expected)
    assert_prices(load_part(tmp_path / "model.json", missing=-999), marked, expected)
    assert np.abs(rebuilt(load_part(tmp_path / "model.json"), marked) - expected).max() > 0.05


@pytest.mark.filterwarnings("ignore:.*dart")
@pytest.mark.parametrize("name", ["dart", "gbtree"])
def test_dart_weights_count_under_either_name(name):
    booster = xgb.train(BOOK, booster=name, rate_drop=0.5, verbosity=0)
    assert name != "dart" or "weight_drop" in str(xgb.as_json(booster))
    assert_prices(load(booster), BOOK, booster.predict(xgb.matrix(BOOK)))


def test_pruned_trees_keep_deleted_nodes_which_are_ignored():
    booster = xgb.train(BOOK, NUMERIC, tree_method="exact", gamma=3, max_depth=7)
    assert any(int(tree["tree_param"]["num_deleted"]) for tree in xgb.trees_of(xgb.as_json(booster))["trees"])
    assert_contributions(
        load_part(booster), BOOK, booster.predict(xgb.matrix(BOOK, NUMERIC), pred_contribs=True)
    )


@pytest.mark.parametrize("objective", ["multi:softprob", "multi:softmax"])
def test_parallel_trees_of_three_classes_give_the_expected_count(objective):
    settings = {"target": "capped", "num_class": 3, "num_parallel_tree": 2, "subsample": 0.7}
    part = load(xgb.train(BOOK, objective=objective, **settings))
    chances = xgb.train(BOOK, objective="multi:softprob", **settings).predict(xgb.matrix(BOOK))
    assert part.link == "identity"
    assert_prices(part, BOOK, chances @ [0, 1, 2])


def test_the_classes_share_one_models_memory_for_tables():
    margins = load(
        xgb.train(BOOK, target="capped", objective="multi:softprob", num_class=3)
    ).explainer.margins
    assert [margin.table_bytes for margin in margins] == [TABLE_BYTES // 3] * 3


def test_softmax_values_are_the_path_integral_of_xgboosts_class_contributions():
    booster = xgb.train(BOOK, target="capped", objective="multi:softprob", num_class=3)
    rows = BOOK[:20]
    contribs = booster.predict(xgb.matrix(rows), pred_contribs=True).astype(float)
    phi, bases = contribs[:, :, :-1], contribs[:, :, -1]

    def count(margins):
        return np.exp(margins) @ [0, 1, 2] / np.exp(margins).sum(1)

    line = [bases + t * phi.sum(2) for t in (np.arange(400) + 0.5) / 400]
    steps = [1e-5 * phi[:, :, j] for j in range(len(FEATURES))]
    expected = [np.mean([(count(m + step) - count(m - step)) / 2e-5 for m in line], axis=0) for step in steps]
    np.testing.assert_allclose(load(booster).shap_values(rows), np.transpose(expected), atol=1e-5)


def test_a_binary_classifier_predicts_its_probability_not_its_class():
    model = xgboost.XGBClassifier(n_estimators=10, enable_categorical=True).fit(
        BOOK[FEATURES], BOOK.any_claim
    )
    assert_prices(load(model), BOOK, model.predict_proba(BOOK[FEATURES])[:, 1])


def test_raw_logits_become_probabilities():
    booster = xgb.train(BOOK, target="any_claim", objective="binary:logitraw")
    assert_prices(load(booster), BOOK, 1 / (1 + np.exp(-booster.predict(xgb.matrix(BOOK)))))


def test_an_unknown_objective_is_refused_until_a_link_is_given():
    booster = xgb.train(BOOK, target="cost", objective="survival:cox")
    with pytest.raises(InputError, match="survival:cox, whose link is not known"):
        load(booster)
    assert_prices(load(booster, link="log"), BOOK, booster.predict(xgb.matrix(BOOK)))


def test_a_custom_objective_needs_a_link():
    def poisson(claims, margin):
        return np.exp(margin) - claims, np.exp(margin)

    model = xgboost.XGBRegressor(objective=poisson, n_estimators=5).fit(BOOK[NUMERIC], BOOK.claims)
    with pytest.raises(InputError, match="custom function"):
        load_part(model)
    assert_prices(load_part(model, link="log"), BOOK, np.exp(model.predict(BOOK[NUMERIC])))


def test_a_rows_result_does_not_depend_on_the_levels_or_types_of_its_batch():
    part = load(xgb.train(BOOK))
    whole, chosen = part.shap_values(BOOK), ((BOOK.area == "west") & (BOOK.zone == 7)).to_numpy()
    batch = BOOK[chosen].astype({"area": object, "zone": int})
    for types in (
        {},
        {"area": "category", "zone": "category"},
        {"area": "string", "zone": "Int64", "age": "Float64"},
        {"zone": float, "age": object},
        {"zone": str},
    ):
        np.testing.assert_array_equal(part.shap_values(batch.astype(types).iloc[:, ::-1]), whole[chosen])


def test_an_unseen_level_is_missing():
    booster = xgb.train(BOOK)
    blank = xgb.matrix(BOOK.assign(area=pd.Categorical([None] * len(BOOK), BOOK.area.cat.categories)))
    for level in "mars", "7":  # "007" is a level, and "7" is not it.
        assert_prices(load(booster), BOOK.assign(area=level), booster.predict(blank))


def test_a_feature_with_hundreds_of_levels():
    rng = np.random.default_rng(0)
    book = pd.DataFrame({"postcode": pd.Categorical(rng.integers(1000, 1300, 3000))})
    book["claims"] = rng.poisson(book.postcode.astype(int) % 3)
    booster = xgb.train(book, ["postcode"], max_cat_threshold=200)
    part = load_part(booster, levels={"postcode": list(book.postcode.cat.categories)})
    assert_prices(part, book, booster.predict(xgb.matrix(book, ["postcode"])))


def test_a_model_that_stores_no_levels_needs_them_listed():
    saved = xgb.as_json(booster := xgb.train(BOOK))
    xgb.trees_of(saved).pop("cats", None)
    with pytest.raises(InputError, match="stores no level names for 'area', 'zone'"):
        load_part(xgb.from_json(saved))
    assert_prices(load_part(xgb.from_json(saved), levels=xgb.LEVELS), BOOK, booster.predict(xgb.matrix(BOOK)))


def accented(names, garbled):
    """A model of one feature, its names stored as XGBoost 3.2 or as 3.4 does; and each level's price."""
    codes = np.arange(600) % len(names)
    book = pd.DataFrame({"use": pd.Categorical(codes), "claims": codes})
    booster = xgb.train(book, ["use"], max_cat_to_onehot=10)
    saved = xgb.as_json(booster)
    offsets = np.cumsum([0, *(len(name if garbled else name.encode()) for name in names)]).tolist()
    stored = np.frombuffer("".join(names).encode()[: offsets[-1]], np.int8).tolist()
    xgb.trees_of(saved)["cats"]["enc"] = [{"offsets": offsets, "values": stored}]
    return xgb.from_json(saved), booster.predict(xgb.matrix(book[: len(names)], ["use"]))


@stores_levels
@pytest.mark.parametrize("garbled", [True, False])
@pytest.mark.parametrize("names", [["privé", "work", "zone"], ["éa", "work", "zone"], ["a", "Île", "côté"]])
def test_accented_levels_are_never_read_as_unseen(names, garbled):
    booster, prices = accented(names, garbled)
    part = load_part(booster)
    assert_prices(part, pd.DataFrame({"use": names}), prices)
    for name, price in zip(names, prices, strict=True):
        assert_prices(part, pd.DataFrame({"use": [name]}), [price])


@stores_levels
def test_a_lost_tail_that_two_values_fit_is_taken_from_levels():
    booster, prices = accented(["privé", "work", "zone"], garbled=True)
    frame = pd.DataFrame({"use": ["zone", "zona", None]})
    with pytest.raises(InputError, match="'zona', 'zone' cannot be placed"):
        load_part(booster).shap_values(frame)
    zone, zona, blank = rebuilt(load_part(booster, levels={"use": ["privé", "work", "zone"]}), frame)
    assert (zone, zona) == (pytest.approx(prices[2]), blank)
    with pytest.raises(InputError, match="Keep training's order"):
        load_part(booster, levels={"use": ["work", "privé", "zone"]})


@stores_levels
def test_accented_levels_as_the_installed_xgboost_stores_them():
    book = BOOK.assign(area=BOOK.area.cat.rename_categories({"north": "Île-de-France", "south": "Rhône"}))
    booster = xgb.train(book)
    assert_prices(load_part(booster), book.astype({"area": object}), booster.predict(xgb.matrix(book)))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"booster": "gblinear"}, "linear booster"),
        ({"objective": "reg:quantileerror", "quantile_alpha": [0.2, 0.8]}, "several targets"),
        (
            {"objective": "multi:softprob", "num_class": 3, "multi_strategy": "multi_output_tree"},
            "vector leaves",
        ),
    ],
)
def test_what_cannot_be_explained_is_refused_by_name(settings, message):
    with pytest.raises(InputError, match=message):
        load_part(xgb.train(BOOK, NUMERIC, "capped", rounds=2, verbosity=0, **settings))
