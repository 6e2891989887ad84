"""The way from a file to a worker, for models as users build them, and the gate that watches it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

from mshap_spark import load_part
from mshap_spark.config import PortfolioConfig
from mshap_spark.models import source_types
from mshap_spark.portfolio import gate_sample, source
from mshap_spark.portfolio.files.csv_files import WantedColumns
from mshap_spark.portfolio.portfolio import match
from mshap_spark.portfolio.price_gate import try_on_sample
from mshap_spark.portfolio.profile import profile
from mshap_spark.portfolio.spelling import respell_levels
from tests import cases, fitted

pytestmark = pytest.mark.filterwarnings("ignore:.*estimated by permutation")

IN_PARQUET = [case for case in cases.CASES if "subclass" not in case.__name__ or "log" in case.__name__]
IN_A_CSV = [
    cases.none_for_a_null,
    cases.true_false_and_none,
    cases.codes_with_a_leading_zero,
    cases.codes_that_look_like_numbers,
    cases.formula_that_compares_text,
    cases.xgboost_on_logs,
    cases.pyfunc_round_a_booster,
    cases.dates,
]


def opened(spark, path, model, rows, options):
    rows.to_csv(path, index=False) if path.suffix == ".csv" else rows.to_parquet(path)
    section, part = PortfolioConfig(path=str(path)), load_part(model, **options)
    columns = source.read(spark, section, source.pin(spark, section, WantedColumns(part.features)))
    part = part.interventional(5 if part.explainer.background_rows else None)
    book = respell_levels(match(columns, {"frequency": part, "severity": part}, {}))
    profile(book)
    return book.prepared()


def verdicts(book, n_policies=cases.N):
    checks = try_on_sample(book, n_policies, lambda _: None)
    return {check.check: check.passed for check in checks if check.check != "exact_method"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "suffix"), [*((case, "parquet") for case in IN_PARQUET), *((case, "csv") for case in IN_A_CSV)]
)
def test_each_policy_reaches_a_worker_with_the_models_own_price(spark, tmp_path, case, suffix):
    model, rows, prices, options = case()
    book = opened(spark, tmp_path / f"book.{suffix}", model, rows, options)
    travelling = book.feature_frame().toArrow().to_pandas().set_axis(book.features, axis=1)
    np.testing.assert_allclose(book.parts["severity"].predict(travelling), prices, rtol=1e-5)
    is_respelt = case is cases.nan_for_a_null  # Parquet gives None, and its encoder records NaN.
    assert verdicts(book) == {"own_prediction": True} | ({"training_types": False} if is_respelt else {})


@pytest.mark.parametrize("case", fitted.ALL)
def test_every_librarys_own_predict_is_reached(spark, tmp_path, case):
    model, rows, _, options = case()
    assert verdicts(opened(spark, tmp_path / "book.parquet", model, rows, options)) == {
        "own_prediction": True
    }


def test_the_gate_sees_a_null_that_we_respelt(spark, tmp_path, monkeypatch):
    model, rows, *_ = cases.by_hand(lambda frame: 500 * (frame.area.astype(str) == "None"), cases.blank(None))
    assert verdicts(opened(spark, tmp_path / "a.parquet", model, rows, {})) == {
        "own_prediction": True,
        "training_known": False,
    }

    def with_nan(feature, source, typed=source_types.typed):
        return replace(typed(feature, source), null=np.nan)

    monkeypatch.setattr("mshap_spark.models.part.typed", with_nan)
    assert verdicts(opened(spark, tmp_path / "b.parquet", model, rows, {}))["own_prediction"] is False


def test_the_gate_sees_levels_that_we_swapped_and_numbers_that_we_rounded(spark, tmp_path, monkeypatch):
    model, rows, *_ = cases.fitted(cases.light(), cases.CATEGORIES)
    book = opened(spark, tmp_path / "a.parquet", model, rows, {})
    part = book.parts["severity"]
    swapped = [
        replace(f, levels=replace(f.levels, names=f.levels.names[::-1])) if f.levels else f
        for f in part.inputs
    ]
    assert verdicts(replace(book, parts=dict.fromkeys(book.parts, part.with_inputs(swapped)))) == {
        "own_prediction": False
    }

    model, rows, *_ = cases.fitted(Ridge(), cases.NUMBERS / 7)
    monkeypatch.setattr("mshap_spark.models.rows._read_numbers", lambda series, _: series.to_numpy().round(1))
    assert verdicts(opened(spark, tmp_path / "b.parquet", model, rows, {})) == {"own_prediction": False}


def test_the_sample_has_a_rare_level_and_a_rare_null(spark, tmp_path):
    model = cases.light().fit(cases.CATEGORIES, cases.COST)
    areas = ["west"] * 19_998 + ["east", None]
    large = pd.DataFrame({"age": np.arange(20_000), "power": 4, "area": areas})
    book = opened(spark, tmp_path / "large.parquet", model, large, {})
    sample = gate_sample.draw(book, len(large)).source
    assert set(sample.area) == {"west", "east", None}
    assert len(sample) < 400
