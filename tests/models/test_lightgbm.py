import lightgbm
import numpy as np
import pandas as pd
import pytest

from mshap_spark import InputError, load_part
from tests.books import (
    AREAS,
    FEATURES,
    NUMERIC,
    assert_contributions,
    assert_prices,
    awkward_rows,
    small_book,
)

BOOK = small_book()
OBJECTIVES = [
    ("poisson", "claims", "log"),
    ("gamma", "cost", "log"),
    ("tweedie", "claims", "log"),
    ("regression", "cost", "identity"),
    ("quantile", "cost", "identity"),
    ("binary", "any_claim", "logit"),
    ("cross_entropy", "any_claim", "logit"),
]
QUIET = {"verbose": -1, "num_threads": 1, "min_data_per_group": 5, "min_data_in_leaf": 5}


def train(frame=BOOK[FEATURES], target=BOOK.claims, data=None, **settings):
    dataset = lightgbm.Dataset(frame, target, **data or {})
    return lightgbm.train({"objective": "poisson", **QUIET, **settings}, dataset, 12)


def thresholds(booster):
    splits = booster.trees_to_dataframe()
    return {
        name: [*splits.threshold[splits.split_feature == name], 1e-35, -1e-35, -1e-36] for name in NUMERIC
    }


@pytest.mark.parametrize("seed", range(21))
def test_random_models_agree_with_lightgbm_on_and_beside_every_threshold(seed):
    rng = np.random.default_rng(seed)
    objective, target, link = OBJECTIVES[seed % len(OBJECTIVES)]
    settings = {
        "boosting": ["gbdt", "dart"][seed % 2],
        "num_leaves": rng.integers(2, 40),
        "max_cat_to_onehot": rng.choice([1, 10]),
        "zero_as_missing": seed % 3 == 0,
        "use_missing": seed % 5 > 0,
    }
    booster = train(target=BOOK[target], objective=objective, seed=seed, **settings)
    rows = awkward_rows(BOOK, thresholds(booster), seed)[FEATURES]
    rows["area"] = rows.area.cat.add_categories("mars").mask(rng.random(len(rows)) < 0.1, "mars")
    part = load_part(booster)
    assert (part.link, part.features) == (link, FEATURES)
    assert_prices(part, rows, booster.predict(rows), rtol=1e-10)
    assert_contributions(part, rows, booster.predict(rows, pred_contrib=True))


def test_a_null_counts_as_zero_where_training_had_none():
    booster = train()
    assert_prices(
        load_part(booster), BOOK.assign(value=np.nan), booster.predict(BOOK[FEATURES].assign(value=0.0))
    )


def test_zero_as_missing():
    booster = train(target=BOOK.claims + 3 * (BOOK.power == 0), zero_as_missing=True)
    assert_prices(
        load_part(booster), BOOK.assign(power=0.0), booster.predict(BOOK[FEATURES].assign(power=np.nan))
    )


@pytest.mark.parametrize("objective", ["poisson", "regression"])
def test_a_random_forest_is_the_mean_of_its_trees(objective):
    booster = train(objective=objective, boosting="rf", bagging_freq=1, bagging_fraction=0.7)
    part = load_part(booster)
    assert_prices(part, BOOK, booster.predict(BOOK[FEATURES]))
    assert_contributions(part, BOOK, booster.predict(BOOK[FEATURES], pred_contrib=True) / 12)


def test_reg_sqrt_squares_the_output_and_keeps_its_sign():
    booster = train(target=BOOK.cost - 1000, objective="regression", reg_sqrt=True)
    part, expected = load_part(booster), booster.predict(BOOK[FEATURES])
    assert (part.link, expected.min() < 0) == ("sqrt", True)
    assert_prices(part, BOOK, expected)


def test_an_init_score_is_left_out_which_prices_a_year():
    booster = lightgbm.train(
        {"objective": "poisson", **QUIET},
        lightgbm.Dataset(BOOK[FEATURES], BOOK.claims, init_score=np.log(BOOK.exposure)),
        60,
    )
    part = load_part(booster, "offset")
    assert_prices(part, BOOK, booster.predict(BOOK[FEATURES]))
    assert part.predict(BOOK) @ BOOK.exposure == pytest.approx(BOOK.claims.sum(), rel=0.03)


def test_spaces_in_names_and_the_order_of_columns_make_no_difference():
    frame = BOOK[FEATURES].rename(columns={"age": "driver age", "area": "home area"})
    booster = train(frame)
    assert_prices(load_part(booster), frame.iloc[:, ::-1], booster.predict(frame))
    assert_prices(
        load_part(booster, features={"driver age": "age", "home_area": "area"}), BOOK, booster.predict(frame)
    )


def test_an_ordered_category_is_found_though_it_is_split_as_a_number():
    frame = BOOK[FEATURES].assign(zone=BOOK.zone.cat.as_ordered())
    booster = train(frame)
    assert_prices(load_part(booster), frame.astype({"area": object, "zone": int}), booster.predict(frame))


def test_levels_settle_which_of_two_like_columns_was_the_ordered_category():
    frame = pd.DataFrame({"doors": BOOK.capped, "zone": BOOK.zone.cat.as_ordered()})
    booster = train(frame)
    with pytest.raises(InputError, match="does not say which feature has the levels 3, 7, 11"):
        load_part(booster)
    assert_prices(load_part(booster, levels={"zone": [3, 7, 11]}), frame.astype(int), booster.predict(frame))


def test_integer_codes_as_categories_with_and_without_names():
    frame = BOOK[FEATURES].assign(area=BOOK.area.cat.codes, zone=BOOK.zone.astype(int) * 9)
    booster = train(frame, data={"categorical_feature": ["area", "zone"]})
    assert_prices(load_part(booster), frame, booster.predict(frame))
    assert_prices(
        load_part(booster, levels={"area": AREAS}), frame.assign(area=BOOK.area), booster.predict(frame)
    )


def test_a_wrapper_and_its_file_stop_at_the_best_iteration(tmp_path):
    held_out, stop = small_book(1), lightgbm.early_stopping(5, verbose=False)
    booster = lightgbm.train(
        {"objective": "poisson", **QUIET},
        data := lightgbm.Dataset(BOOK[FEATURES], BOOK.claims),
        valid_sets=[lightgbm.Dataset(held_out[FEATURES], held_out.claims, reference=data)],
        callbacks=[stop],
        keep_training_booster=True,
    )
    assert booster.best_iteration < booster.num_trees()
    booster.save_model(tmp_path / "model.txt")
    for source in booster, tmp_path / "model.txt":
        assert_prices(load_part(source), BOOK, booster.predict(BOOK[FEATURES]))


@pytest.mark.parametrize("settings", [{}, {"boosting_type": "rf", "subsample": 0.7, "subsample_freq": 1}])
def test_classes_are_claim_counts_not_positions(settings):
    model = lightgbm.LGBMClassifier(n_estimators=8, verbose=-1, n_jobs=1, **settings).fit(
        BOOK[FEATURES], BOOK.capped.replace(2, 4)
    )
    assert_prices(load_part(model), BOOK, model.predict_proba(BOOK[FEATURES]) @ [0, 1, 4], rtol=1e-9)


def test_a_steeper_sigmoid_is_still_a_logit():
    booster = train(target=BOOK.any_claim, objective="binary", sigmoid=2.5)
    assert_prices(load_part(booster), BOOK, booster.predict(BOOK[FEATURES]))


def test_a_model_with_no_split_has_only_a_base():
    booster = train(min_gain_to_split=1e9)
    assert_prices(load_part(booster), BOOK, booster.predict(BOOK[FEATURES]))


def test_a_custom_objective_needs_a_link():
    booster = train(objective=lambda margin, data: (np.exp(margin) - data.get_label(), np.exp(margin)))
    with pytest.raises(InputError, match="objective custom, whose link is not known"):
        load_part(booster)
    assert_prices(load_part(booster, link="log"), BOOK, np.exp(booster.predict(BOOK[FEATURES])))


def test_classes_that_are_not_a_softmax_are_refused_by_name():
    with pytest.raises(InputError, match="multiclassova"):
        load_part(train(target=BOOK.capped, objective="multiclassova", num_class=3))


def test_a_numeric_category_is_never_given_to_another_column_on_a_guess():
    frame = pd.DataFrame({"power": pd.Categorical(4 + BOOK.index % 6), "ncd": BOOK.capped})
    booster = train(frame, frame.power.cat.codes, data={"categorical_feature": ["ncd"]})
    with pytest.raises(InputError, match="does not say which feature"):
        load_part(booster)
    assert_prices(load_part(booster, levels={"power": range(4, 10)}), frame, booster.predict(frame))
