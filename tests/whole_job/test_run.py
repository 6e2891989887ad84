"""One finished run, held to XGBoost and the paper, and read with delta-rs."""

import numpy as np
import pandas as pd
import pytest
from deltalake import DeltaTable

from mshap_spark.analyses.registry import all_tables
from tests import xgb
from tests.motor import AWKWARD, FREQUENCY, NAMES, SEVERITY

FILLED = [table for table in all_tables() if not table.on_demand]


def test_part_shap_is_xgboosts_own_contributions(motor):
    parts, run = motor.table("part_shap"), motor.table("runs").iloc[0]
    for role, contribs in zip(["frequency", "severity"], motor.contribs(), strict=True):
        np.testing.assert_allclose(np.stack(parts[f"{role}_shap"]), contribs[:, :-1], atol=1e-5)
        assert run[f"{role}_base"] == pytest.approx(contribs[0, -1], abs=1e-5)
    np.testing.assert_array_equal(parts[["exposure", "claim_count"]], motor.book[["exposure", "claims"]])


def test_contributions_are_the_papers_and_add_up_to_a_years_premium(motor):
    attributions, run = motor.table("attributions"), motor.table("runs").iloc[0]
    values, mean = motor.expected()
    a_year = xgb.matrix(motor.book, FREQUENCY, base_margin=np.zeros(len(motor.book)))
    premium = motor.frequency.predict(a_year) * motor.severity.predict(xgb.matrix(motor.book, SEVERITY))
    contributions = np.stack(attributions.contributions)
    np.testing.assert_allclose(attributions.premium, premium, rtol=1e-5)
    np.testing.assert_allclose(contributions, values, rtol=1e-4, atol=1e-5 * mean)
    np.testing.assert_allclose(run.expected_value + contributions.sum(1), attributions.premium, rtol=1e-12)
    assert run.expected_value == pytest.approx(mean, rel=1e-5)
    assert run.alpha == pytest.approx(np.exp(run.frequency_base + run.severity_base) - run.expected_value)


def test_the_run_names_its_models_and_features(motor):
    run = motor.table("runs").iloc[0]
    assert (run["name"], run.status, run.n_policies, run.alpha_rule, run.format_version) == (
        "motor",
        "complete",
        3000,
        "absolute",
        2,
    )
    assert [run.frequency_model, run.frequency_version, run.severity_model, run.severity_version] == [
        "motor_frequency",
        "1",
        "motor_severity",
        "1",
    ]
    assert list(run.feature_names) == NAMES
    assert pd.Timedelta(0) < run.finished_at - run.started_at < pd.Timedelta(hours=1)


@pytest.mark.parametrize("name", ["part_shap", "attributions"])
def test_ids_and_feature_values_are_carried_as_they_were(motor, name):
    rows = motor.table(name)
    assert list(rows.policy_id) == [str(10_000_000 + i) for i in range(3000)]
    values, levels = np.stack(rows.feature_values), np.stack(rows.feature_levels)
    np.testing.assert_array_equal(values[:, [0, 2, 4]], motor.portfolio[["age", "power", AWKWARD]])
    assert list(pd.Series(levels[:, 1]).fillna("?")) == list(motor.portfolio.area.fillna("?"))
    assert list(levels[:, 3]) == list(motor.portfolio.zone.astype(str))


def test_importance_is_the_mean_of_the_policies_values(motor):
    importance, parts = (
        motor.table("feature_importance").set_index(["part", "feature"]),
        motor.table("part_shap"),
    )
    by_part = {
        "frequency": parts.frequency_shap,
        "severity": parts.severity_shap,
        "premium": motor.table("attributions").contributions,
    }
    for part, arrays in by_part.items():
        values = np.stack(arrays)
        expected = np.transpose([abs(values).mean(0), values.clip(min=0).mean(0), values.clip(max=0).mean(0)])
        np.testing.assert_allclose(
            importance.loc[part].loc[NAMES, ["mean_abs", "mean_positive", "mean_negative"]], expected
        )


def test_the_gates_pass_and_a_few_unseen_levels_only_warn(motor):
    log = motor.table("validation_log")
    assert sorted(log[log.blocking & log.threshold.notna()].check) == [
        "adds_up_to_premium",
        "own_prediction",
        "own_prediction",
        "rebuilds_prediction",
        "rebuilds_prediction",
        "row_count",
        "unseen_share",
        "unseen_share",
    ]
    assert log[log.check == "rebuilds_prediction"].value.between(1e-9, 1e-5).all()  # float32's rounding.
    warnings = log[~log.passed & (log.stage == "start")]
    if not xgb.STORES_LEVELS:  # The config then lists zone's levels, and quotes them as text.
        assert list(warnings.part[warnings.check == "training_types"]) == ["frequency"]
        warnings = warnings[warnings.check != "training_types"]
    assert set(zip(warnings.check, warnings.feature, warnings.blocking, warnings.value, strict=True)) == {
        ("unseen_levels", "area", False, 6 / 3000)
    }
    assert sorted(warnings.part) == ["frequency", "severity"]


def test_progress_and_the_summary_go_to_different_streams(motor):
    out, err = motor.outcome.out, motor.outcome.err
    assert [line.split()[1] for line in err.splitlines() if "✓" in line] == [
        "start",
        "parts",
        "combine",
        "relativities",
        "drift",
        "publish",
    ]
    for expected in (
        "3,000",
        f"{motor.expected()[1]:,.2f}"[:-1],
        AWKWARD,
        f"{(~motor.table('validation_log').passed).sum()} warnings",
        "'=mars'",
        "this is the first run of motor",
        str(motor.output),
    ):
        assert expected in out
    assert "✓" not in out


def test_mlflow_leads_from_a_run_to_each_tables_delta_version(motor):
    run = motor.table("runs").iloc[0]
    logged = motor.registry.client.get_run(run.mlflow_run_id)
    assert logged.info.status == "FINISHED"
    assert {
        "run_id": "base",
        "frequency_version": "1",
        "alpha_rule": "absolute",
    }.items() <= logged.data.params.items()
    assert logged.data.metrics["expected_value"] == run.expected_value
    for table in (table for table in FILLED if table.name != "drift"):  # A first run has no rows there.
        tag = f"mshap_table_{table.name}"
        then = DeltaTable(logged.data.tags[tag], version=int(logged.data.tags[f"{tag}_version"]))
        assert len(then.to_pandas(engine="datafusion")) == len(motor.table(table.name))
        assert table.name != "runs" or list(then.to_pandas(engine="datafusion").status) == ["complete"]


def test_both_model_versions_lead_to_a_run_with_tags_that_unity_catalog_allows(motor):
    for tags in motor.model_tags:
        assert set(tags) == {"mshap_run_id", "mshap_mlflow_run_id", "mshap_output"}
        assert all(len(value) < 256 for value in tags.values())
        assert (
            motor.registry.client.get_run(tags["mshap_mlflow_run_id"]).data.params["run_id"]
            == tags["mshap_run_id"]
            == "base"
        )


def test_tables_keep_to_the_simplest_delta_protocol_and_comment_their_columns(motor):
    for table in FILLED:
        written = DeltaTable(motor.output / table.name)
        assert (written.protocol().min_reader_version, written.protocol().min_writer_version) == (1, 2)
        assert [(f.name, f.metadata["comment"]) for f in written.schema().fields] == [
            (f.name, f.comment) for f in table.fields
        ]
