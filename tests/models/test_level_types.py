"""Levels that are not text, across libraries: as training had them, and as the job's text."""

import catboost
import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from mshap_spark import load_part
from tests.books import assert_prices

CODES = np.arange(400) % 2
LEVELS = {
    "bool": (np.array([False, True]), ["false", "true"]),
    "int32": (np.array([4, 9], "int32"), ["4", "9"]),
    "uint8": (np.array([1, 200], "uint8"), ["1", "200"]),
    "date": (np.array(["2025-01-01", "2026-01-01"], "datetime64[ns]"), ["2025-01-01", "2026-01-01"]),
}
MODELS = {
    "encoder": lambda: make_pipeline(OneHotEncoder(handle_unknown="ignore"), Ridge()),
    "histogram": lambda: HistGradientBoostingRegressor(max_iter=5),
    "lightgbm": lambda: lightgbm.LGBMRegressor(n_estimators=5, verbose=-1, n_jobs=1),
    "catboost": lambda: catboost.CatBoostRegressor(
        iterations=5, cat_features=["x"], silent=True, allow_writing_files=False
    ),
    "xgboost": lambda: xgboost.XGBRegressor(n_estimators=5, enable_categorical=True),
}
UNTRAINABLE = {("xgboost", "bool"), ("xgboost", "date"), ("catboost", "date"), ("lightgbm", "date")}


@pytest.mark.parametrize(
    ("name", "kind"), [(n, k) for n in MODELS for k in LEVELS if (n, k) not in UNTRAINABLE]
)
def test_each_type_of_level_keeps_its_own_price(name, kind):
    values, texts = LEVELS[kind]
    frame = pd.DataFrame({"x": values[CODES]}).astype(values.dtype if name == "catboost" else "category")
    model = MODELS[name]().fit(frame, 1.0 + CODES)
    part, expected = (
        load_part(model, levels={"x": list(values)} if name == "xgboost" else None),
        model.predict(frame[:2]),
    )
    assert expected[1] > expected[0] + 0.05
    for rows in frame[:2], pd.DataFrame({"x": values}), pd.DataFrame({"x": texts}):
        assert_prices(part, rows, expected)
