"""Status 2 changes nothing. Status 3 leaves a failed run that no view shows."""

import os
from unittest import mock

import numpy as np
import pytest

from mshap_spark import InputError, load_part
from mshap_spark.portfolio.price_gate import rebuilds_prediction
from mshap_spark.spark.errors import map_in_pandas, worker_errors
from tests import xgb
from tests.books import NUMERIC, small_book
from tests.motor import command, succeed

BAD_BOOKS = {
    "column": (
        lambda p: p.rename(columns={"power": "Power", "id": "ID"}),
        [
            "(motor_frequency, version 1) needs the column 'power'",
            "The closest is 'Power'",
            "The id column 'id'",
        ],
    ),
    "empty": (lambda p: p[:0], ["has no rows"]),
    "values": (
        lambda p: p.assign(
            exposure=[np.nan, -0.5, -1, *p.exposure[3:]],
            age=["1,5", *["30"] * 2999],
            power=np.inf,
            area="priv\ufffd",
            claims=-1,
        ),
        [
            "is null in 1 of 3,000 rows",
            "is negative, such as '-0.5', in 2 of",
            "no number, such as '1,5'",
            "is not UTF-8",
            "'claims' of values.parquet is negative",
            "'power' of values.parquet is infinite",
        ],
    ),
}


def assert_refused(motor, config, messages, *options):
    before = motor.commits()
    outcome = command("run", config, *options)
    assert (outcome.status, outcome.out, motor.commits()) == (2, "", before)
    assert "Traceback" not in outcome.err
    for message in messages:
        assert message in outcome.err


@pytest.mark.parametrize("name", BAD_BOOKS)
def test_a_bad_book_is_refused_even_under_a_complete_runs_id(motor, name):
    spoil, messages = BAD_BOOKS[name]
    spoil(motor.portfolio).to_parquet(motor.folder / f"{name}.parquet")
    assert_refused(
        motor, motor.config(name, portfolio={"path": f"{name}.parquet"}), messages, "--run-id", "base"
    )


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"portfolio": {"path": "polices.parquet"}}, [], "The closest is 'policies.parquet'"),
        ({"portfolio": {"path": "base.yml"}}, [], "Cannot read the portfolio"),
        ({"portfolio": {"path": None, "table": "no.such"}}, [], "cannot be found"),
        (
            {"severity": {"model": "models:/motor_severity@nobody"}},
            [],
            "The severity model models:/motor_severity@nobody",
        ),
        ({"severity": {"model": "absent.json"}}, [], "absent.json does not exist"),
        ({"output": {"path": "policies.parquet"}}, [], "policies.parquet: it is a file"),
        (
            {"attribution": {"reference_run": "last week"}},
            ["--run-id", "base", "--stages", "combine"],
            "reference_run: ",
        ),
        (
            {
                "severity": {
                    "model": "models:/motor_frequency/1",
                    "features": None,
                    "levels": xgb.levels_for(),
                }
            },
            ["--run-id", "base"],
            "Use a new run id",
        ),
        (
            {"frequency": {"exposure_as": "none"}},
            ["--run-id", "base", "--stages", "combine"],
            "other portfolio, model, loading or attribution settings",
        ),
        ({"mlflow": {"tracking_uri": "sqlite:///base.yml"}}, [], "not a database"),
        ({"relativities": {"base_levels": {"area": "nort"}}}, [], "The closest is 'north'"),
        ({"relativities": {"compare_runs": ["bse"]}}, [], "compare_runs: "),
        (
            {"relativities": {"bands": {"age": [30]}, "base_levels": {"age": "[30, 40)"}}},
            ["--run-id", "base", "--stages", "relativities"],
            "Its levels are '<30', '>=30', '(missing)'",
        ),
        ({"drift": {"approved_run": "bse"}}, [], "drift.approved_run: "),
        ({"gates": {"expectations": [{"type": "expect_column_values_to_be_betwen"}]}}, [], "closest is"),
        ({}, ["--run-id", "base~draft"], "cannot end in"),
        ({"name": "home"}, ["--run-id", "base"], "taken by the book 'motor'"),
        ({}, ["--run-id", "{{job.run_id}}"], "not filled in"),
        ({}, ["--run-id", ""], "cannot be a run id"),
        ({}, ["--run-id", "__HIVE_DEFAULT_PARTITION__"], "cannot be a run id"),
        ({}, ["--stages", "combin"], "The closest is 'combine'"),
    ],
)
def test_a_bad_config_or_flag_is_refused(motor, changes, options, message):
    if "SPARK_REMOTE" in os.environ and message == "The closest is 'policies.parquet'":
        message = "does not exist"  # The server's folders cannot be listed from here.
    assert_refused(motor, motor.config("bad", **changes), [message], *options)


def assert_failed(motor, outcome, run_id, checks):
    assert (outcome.status, outcome.out) == (3, "")
    record, log = motor.table("runs", run_id).iloc[0], motor.table("validation_log", run_id)
    assert record.status == "failed"
    assert set(log[log.blocking & ~log.passed].check) == checks
    assert all(check in record.error and check in outcome.err for check in checks)


def test_a_model_that_shap_cannot_rebuild_and_too_many_unseen_levels_fail_the_run(motor):
    saved = xgb.as_json(motor.severity)
    trees = xgb.trees_of(saved)["trees"]
    for tree, offset in (
        (trees[0], 1e5),
        (trees[-1], -1e5),
    ):  # XGBoost sums in float32, and loses the trees between.
        leaves = zip(tree["left_children"], tree["split_conditions"], strict=True)
        tree["split_conditions"] = [value + offset * (left < 0) for left, value in leaves]
    xgb.from_json(saved).save_model(motor.folder / "lossy.json")
    config = motor.config("lossy", severity={"model": "lossy.json"}, gates={"max_unseen_share": "0.001"})
    assert_failed(
        motor, command("run", config, "--run-id", "lossy"), "lossy", {"rebuilds_prediction", "unseen_share"}
    )


@pytest.mark.slow
def test_one_row_that_does_not_add_up_fails_the_run_and_a_retry_mends_it(motor, spark):
    config = motor.config("tampered", name="other")
    succeed("run", config, "--run-id", "tampered", "--stages", "start,parts,combine")
    with mock.patch("mshap_spark.attribution.combine.audit", side_effect=KeyboardInterrupt):  # Ctrl-C.
        assert command("run", config, "--stages", "combine").status == 130
    assert "needs combine first" in command("run", config, "--stages", "publish").err
    spark.sql(
        f"UPDATE delta.`{motor.output}/part_shap` SET severity = severity * 1.001 WHERE run_id = "
        "'tampered' AND policy_id = '10000017'"
    )
    outcome = command("run", config, "--stages", "combine,publish")
    assert_failed(motor, outcome, "tampered", {"adds_up_to_premium"})
    assert "2,999 of 3,000" in outcome.err
    assert "no complete run" in command("explain", config, "10000017").err
    assert "tampered" not in succeed("sql", config, "SELECT DISTINCT run_id FROM latest_attributions").out

    succeed("run", config, "--run-id", "tampered")
    assert list(motor.table("runs", "tampered").status) == ["complete"]
    np.testing.assert_allclose(
        motor.table("attributions", "tampered").premium, motor.table("attributions").premium
    )
    assert sorted(motor.table("validation_log", "tampered").check) == sorted(
        motor.table("validation_log").check
    )


@pytest.mark.parametrize(
    ("objective", "wrong"),
    [("count:poisson", 1.0002), ("reg:squarederror", 1.0002), ("reg:logistic", 0.9998)],
)
def test_the_gate_notices_two_parts_in_ten_thousand_and_a_nan(objective, wrong):
    book = small_book().assign(claims=lambda book: book.claims.clip(upper=1))
    part = load_part(xgb.train(book, NUMERIC, objective=objective))
    margins, predicted = part.base_value + part.shap_values(book).sum(1), part.predict(book)
    assert rebuilds_prediction("frequency", part, margins, predicted).passed
    for factor in wrong, np.nan:
        spoilt = np.where(predicted == predicted.max(), predicted * factor, predicted)
        assert not rebuilds_prediction("frequency", part, margins, spoilt).passed


def test_a_value_that_a_worker_refuses_is_bad_input_not_a_stack_trace(spark, tmp_path):
    part = load_part(xgb.train(small_book(), NUMERIC)).for_workers()

    def explain(batches):
        for batch in batches:
            part.shap_values(batch.assign(age="old", power=1, value=1))
            yield batch

    rows = map_in_pandas(spark.range(0, 1, 1, 1), explain, "id long")
    with (
        pytest.raises(InputError, match=r"^The model takes 'age' as a number.*`levels`\.$"),
        worker_errors(),
    ):
        rows.write.format("delta").save(str(tmp_path / "out"))
