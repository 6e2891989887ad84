import warnings

import numpy as np
import pyarrow as pa
import pytest
from pyspark.sql import functions as F
from sklearn.linear_model import LinearRegression

from mshap_spark import GateError, InputError, attribute, load_part
from mshap_spark.api import pricing
from mshap_spark.models.part import Part
from tests import xgb
from tests.motor import AWKWARD, FREQUENCY, NAMES, SEVERITY
from tests.oracles import from_log_scale, paper_mshap


@pytest.fixture
def parts(motor):
    frequency = load_part(motor.frequency, "offset", levels=xgb.levels_for(FREQUENCY))
    return frequency, load_part(motor.severity, features={"value": AWKWARD}, levels=xgb.levels_for(SEVERITY))


@pytest.fixture
def frame(spark, motor):
    big = pa.array([None, *range(2**62, 2**62 + 2999)])  # Would lose digits on a trip through pandas.
    table = pa.Table.from_pandas(motor.portfolio.drop(columns="since")).append_column("big.one", big)
    return spark.createDataFrame(table.rename_columns([f"c{j}" for j in range(table.num_columns)])).toDF(
        *table.column_names
    )


def test_attribute_adds_the_papers_contributions_and_leaves_other_columns_alone(motor, frame, parts):
    result = attribute(frame, *parts, alpha="squared", mean="exposure", exposure="exposure")
    assert result.columns == [*frame.columns, "premium", "expected_value", "contributions", "feature_names"]
    rows, (values, mean) = result.orderBy("id").collect(), motor.expected("squared", motor.book.exposure)
    np.testing.assert_allclose([row.contributions for row in rows], values, rtol=1e-4, atol=1e-5 * mean)
    np.testing.assert_allclose([row.premium for row in rows], motor.table("attributions").premium)
    assert (rows[0].expected_value, rows[0].feature_names) == (pytest.approx(mean, rel=1e-5), NAMES)
    assert [row["big.one"] for row in rows] == [None, *range(2**62, 2**62 + 2999)]


def test_attribute_has_the_jobs_guards(motor, frame, parts):
    with pytest.raises(InputError, match="exposure_as"):
        attribute(frame, motor.frequency, parts[1])
    with pytest.raises(InputError, match="The frequency model needs the column 'power'"):
        attribute(frame.drop("power"), *parts)
    with pytest.raises(InputError, match="already has 'Premium'"):
        attribute(frame.withColumnRenamed("cost", "Premium"), *parts)
    with pytest.raises(GateError, match="never saw '=mars'"):
        attribute(frame, *parts, max_unseen_share=0)
    priced_by_exposure = load_part(LinearRegression().fit(motor.book[["exposure"]], motor.book.cost))
    with pytest.raises(InputError, match="Give exposure='exposure' to load_part too"):
        attribute(frame, parts[0], priced_by_exposure, exposure="exposure")


def test_attribute_warns_of_a_feature_that_is_all_null(frame, parts, capsys):
    attribute(frame.withColumn("power", F.lit(None).cast("double")), *parts)
    assert "Null for every policy: 'power'" in capsys.readouterr().err


def counted(part, log):
    """Return a part that notes, from any process, how many rows it is asked to explain."""

    class Counted(Part):
        def shap_values(self, frame):
            with log.open("a") as stream:
                stream.write(f"{len(frame)}\n")
            return super().shap_values(frame)

    return Counted(**vars(part))


def rows_explained(log):
    return sum(map(int, log.read_text().split()))


@pytest.mark.parametrize("has_models", [False, True])
def test_a_quote_is_explained_as_a_policy_of_the_reference_run(motor, frame, parts, has_models, tmp_path):
    quote, policy = (
        frame.where(F.col("id") == 1e7 + 17).drop("exposure"),
        motor.table("attributions").iloc[17],
    )
    models = [counted(part, tmp_path / str(j)) for j, part in enumerate(parts)] if has_models else []
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The frame has only")
        result = attribute(quote, *models, reference=motor.path, run_id="base")
    checked = [rows_explained(log) for log in sorted(tmp_path.iterdir())]
    (row,) = result.collect()
    assert (row.expected_value, row.feature_names) == (motor.table("runs").expected_value.item(), NAMES)
    np.testing.assert_allclose([row.premium, *row.contributions], [policy.premium, *policy.contributions])
    assert [rows_explained(log) - 1 for log in sorted(tmp_path.iterdir())] == checked


def test_a_quote_with_no_reference_warns_that_it_is_its_own_mean(frame, parts):
    with pytest.warns(UserWarning, match="only 1 row, and the contributions start from its own mean"):
        attribute(frame.where(F.col("id") == 1e7 + 17), *parts)


def test_a_reference_of_other_models_or_settings_is_refused(motor, frame, parts):
    quote, run = frame.where(F.col("id") == 1e7 + 17), {"reference": motor.path, "run_id": "base"}
    refit = xgb.train(motor.book, FREQUENCY, offset=True, rounds=29)
    for arguments, said in (
        ({"frequency": refit, "severity": motor.severity, **run}, "frequency model.*other SHAP values"),
        ({"frequency": parts[1], "severity": parts[0], **run}, "only one of them reads"),
        ({"mean": "exposure", **run}, "has mean='rows'"),
        ({"reference": "base"}, "A run's id is run_id"),
        ({"run_id": "base"}, "Give its config as `reference`"),
        ({}, "needs the frequency model"),
    ):
        with pytest.raises(InputError, match=said):
            attribute(quote, **arguments)


@pytest.mark.parametrize(
    ("is_large", "rule", "passes"), [(False, "centred", [1, 1]), (True, "absolute", [2, 1])]
)
def test_treeshap_runs_once_but_for_a_large_frames_exposure(
    motor, frame, parts, tmp_path, monkeypatch, is_large, rule, passes
):
    monkeypatch.setattr(pricing, "MOST_KEPT", 0 if is_large else pricing.MOST_KEPT)
    model, logs = xgb.train(motor.book, ["age", "exposure"]), [tmp_path / "frequency", tmp_path / "severity"]
    models = map(counted, [load_part(model, "feature"), parts[1]], logs)
    rows = attribute(frame, *models, exposure="exposure", mean="exposure", alpha=rule).collect()
    assert [rows_explained(log) // len(rows) for log in logs] == passes  # The rest is the price gate's rows.

    a_year, years = motor.book.assign(exposure=1.0), motor.book.exposure
    frequency = model.predict(xgb.matrix(a_year, ["age", "exposure"]), pred_contribs=True).astype(float)
    frequency += np.average(frequency[:, 1], weights=years) * np.array([0, -1, 1])  # Into the base.
    severity = motor.severity.predict(xgb.matrix(motor.book, SEVERITY), pred_contribs=True)
    laid_out = np.insert(frequency, [2, 2], 0, axis=1), np.insert(severity[:, [1, 0, 2, 3]], 1, 0, axis=1)
    (a, mu_f), (b, mu_g) = map(from_log_scale, laid_out)
    values, mean = paper_mshap(a, b, mu_f, mu_g, rule, years)
    found = [row.contributions for row in sorted(rows, key=lambda row: row.id)]
    np.testing.assert_allclose(found, values, rtol=1e-4, atol=1e-5 * mean)
    assert rows[0].expected_value == pytest.approx(mean, rel=1e-5)
