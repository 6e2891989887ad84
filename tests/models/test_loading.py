"""What `load_part` does for every library: options, columns, sources and errors."""

import logging.config
import pickle
import subprocess
import sys

import mlflow
import numpy as np
import pandas as pd
import pytest
import xgboost

from mshap_spark import InputError, load_part
from mshap_spark.config import MlflowConfig
from mshap_spark.models.levels import UNSEEN, Levels
from mshap_spark.models.sources import fetch, mlflow_at
from tests import xgb
from tests.books import NUMERIC, assert_prices, small_book

BOOK = small_book()
BOOSTER = xgb.train(BOOK, NUMERIC)
PRICES = BOOSTER.predict(xgb.matrix(BOOK, NUMERIC))
UNNAMED = xgboost.XGBRegressor(n_estimators=5).fit(BOOK[NUMERIC].to_numpy(), BOOK.cost)


def test_features_map_the_models_names_to_columns():
    part = load_part(BOOSTER, features={"age": "Driver age"})
    assert part.features == ["Driver age", "power", "value"]
    assert_prices(part, BOOK.rename(columns={"age": "Driver age"}), PRICES)


def test_a_model_without_names_takes_a_list_or_an_array():
    expected = UNNAMED.predict(BOOK[NUMERIC].to_numpy())
    assert_prices(load_part(UNNAMED, features=NUMERIC), BOOK, expected)
    assert_prices(load_part(UNNAMED), BOOK[NUMERIC].to_numpy(), expected)
    with pytest.raises(InputError, match=r"no feature names\. List its 3 columns"):
        load_part(UNNAMED).predict(BOOK)


def test_levels_turn_text_into_the_codes_that_a_model_was_trained_on():
    coded = BOOK.dropna().assign(area=lambda book: book.area.cat.codes)
    booster = xgb.train(coded, ["area", "age"])
    part = load_part(booster, levels={"area": list(BOOK.area.cat.categories)})
    assert_prices(part, BOOK.dropna(), booster.predict(xgb.matrix(coded, ["area", "age"])))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exposure_as": "ofset"}, "'offset', 'weight', 'feature' or 'none'"),
        ({"exposure_as": "feature"}, "no one feature that is plainly exposure"),
        ({"link": "identity"}, "whose link is log"),
        ({"features": ["age"]}, "has 3 features"),
        ({"features": ["power", "age", "value"]}, "in the order 'age', 'power', 'value'"),
        ({"features": {"Age": "x"}}, "The closest is 'age'"),
        ({"features": {"age": "power"}}, "one column as two features"),
        ({"levels": {"areas": ["a"]}}, "no feature 'areas'"),
        ({"levels": {"age": [1, "1"]}}, "repeated level"),
    ],
)
def test_options_that_contradict_the_model_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        load_part(BOOSTER, **options)


def test_an_offset_needs_a_link_that_log_exposure_could_shift():
    with pytest.raises(InputError, match="has no log link"):
        load_part(UNNAMED, "offset")


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (BOOK.rename(columns={"power": "Power"}), "needs the column 'power'.*The closest is 'Power'"),
        (BOOK.assign(age="n/a"), "takes 'age' as a number, but it holds 'n/a'"),
        (BOOK.assign(age=np.inf), "infinite"),
        (BOOK.assign(age=pd.Timestamp("2026-01-01")), "as a number"),
        (BOOK[[*NUMERIC, "age"]], "two columns named 'age'"),
        ([1, 2, 3], "Pass a pandas DataFrame"),
    ],
)
def test_a_frame_that_cannot_be_read_is_refused(frame, message):
    with pytest.raises(InputError, match=message):
        load_part(BOOSTER).shap_values(frame)


def test_no_rows_give_no_values_and_a_frame_is_left_as_it_was():
    part, frame = load_part(BOOSTER, missing=0.1), BOOK.copy()
    assert (part.shap_values(BOOK[:0]).shape, part.predict(BOOK[:0]).shape) == ((0, 3), (0,))
    part.shap_values(frame)
    pd.testing.assert_frame_equal(frame, BOOK)


def test_a_part_pickles_and_a_workers_copy_needs_no_model_library(tmp_path):
    part = load_part(BOOSTER)
    assert_prices(pickle.loads(pickle.dumps(part)), BOOK, PRICES)
    (tmp_path / "work").write_bytes(pickle.dumps((part.for_workers(), BOOK)))
    script = (
        "import pickle, sys; part, book = pickle.load(open(sys.argv[1], 'rb')); "
        "print(part.shap_values(book).sum());"
        "assert not {'xgboost', 'mlflow', 'sklearn', 'pyspark'} & set(sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path / "work"])
    assert float(printed) == pytest.approx(part.shap_values(BOOK).sum())


def test_levels_match_across_types_but_never_across_spellings():
    assert list(Levels((3, 7)).codes([7, 7.0, "7", "7.0", np.float32(3), "x"])) == [1, 1, 1, 1, 0, UNSEEN]
    assert list(Levels(("007", "7", "3.0")).codes(["007", 7, "07", 3])) == [0, 1, UNSEEN, 2]
    assert list(Levels(("a", "priv\u00e9")).codes(["prive\u0301"])) == [1]
    assert list(Levels((False, True)).codes(["true", np.False_, "TRUE"])) == [1, 0, 1]
    assert list(Levels((2**53, 2**53 + 1)).codes([str(2**53 + 1)])) == [1]


def test_a_file_that_is_no_model_is_named(tmp_path):
    (tmp_path / "notes.txt").write_text("not a model")
    (tmp_path / "cut.json").write_bytes(BOOSTER.save_raw("json")[:500])
    for name, message in (
        ("notes.txt", "notes.txt"),
        ("cut.json", "cut.json cannot be loaded"),
        ("none", "does not exist"),
    ):
        with pytest.raises(InputError, match=message):
            load_part(tmp_path / name)


def test_every_kind_of_mlflow_uri_loads_and_pins_a_version(registry):
    first, second = registry.add("uris", UNNAMED), registry.add("uris", BOOSTER)
    registry.client.set_registered_model_alias("uris", "champion", first)
    with mlflow_at(registry.config):
        for uri, version in ("uris@champion", first), (f"uris/{second}", second), ("uris/latest", second):
            assert fetch(f"models:/{uri}").uri == f"models:/uris/{version}"
        assert_prices(load_part("models:/uris/latest"), BOOK, PRICES)
        with mlflow.start_run(experiment_id=registry.experiment) as run:
            logged = mlflow.xgboost.log_model(
                BOOSTER, name="model", pip_requirements=[], registered_model_name="logged"
            )
        for uri in logged.model_uri, f"runs:/{run.info.run_id}/model", "models:/logged/1":
            assert_prices(load_part(uri), BOOK, PRICES)
        for uri in "models:/uris@nobody", "models:/uris/99", "models:/absent/1", "models:/uris/Production":
            with pytest.raises(InputError, match=uri):
                load_part(uri)


def test_a_signature_names_the_features_of_an_unnamed_model(tmp_path):
    signature = mlflow.models.infer_signature(BOOK[NUMERIC])
    mlflow.xgboost.save_model(UNNAMED, tmp_path / "model", signature=signature, pip_requirements=[])
    assert load_part(tmp_path / "model").features == NUMERIC


def test_a_mistyped_database_is_not_created_and_the_users_store_is_put_back(tmp_path):
    before = mlflow.get_tracking_uri(), mlflow.get_registry_uri()
    typo = MlflowConfig(tracking_uri=f"sqlite:///{tmp_path}/typo.db")
    with pytest.raises(InputError, match="no MLflow database"), mlflow_at(typo):
        load_part("models:/any/1")
    assert not list(tmp_path.iterdir())
    assert (mlflow.get_tracking_uri(), mlflow.get_registry_uri()) == before


def test_mlflow_cannot_reset_the_callers_logging(tmp_path, request):
    settings = tmp_path / "alembic.ini"
    settings.write_text(
        "[loggers]\nkeys=root\n[handlers]\nkeys=\n[formatters]\nkeys=\n[logger_root]\nlevel=DEBUG\nhandlers=\n"
    )
    root, handler = logging.getLogger(), logging.FileHandler(tmp_path / "log", "w")
    root.addHandler(handler)
    request.addfinalizer(handler.close)
    request.addfinalizer(lambda: root.removeHandler(handler))
    before = root.level, list(root.handlers), logging.config.fileConfig
    with mlflow_at(MlflowConfig()):
        logging.config.fileConfig(settings, disable_existing_loggers=False)  # As MLflow 3.0 does.
        root.error("still logging")
    assert (root.level, root.handlers, logging.config.fileConfig) == before
    assert (tmp_path / "log").read_text() == "still logging\n"
