"""A repeat of a complete run, interrupted at each step of its publication, or failed by a gate."""

import io

import numpy as np
import pandas as pd
import pytest

from mshap_spark.storage.lake import Lake
from tests.motor import AWKWARD_RUN_ID, command, read_table, succeed

pytestmark = pytest.mark.slow

NO_GLM = {"glm": False}
SEEN = """
SELECT max(alpha_rule) AS rule, max(a.size) AS a, max(f.size) AS f, max(a.n) AS n FROM latest_runs,
  (SELECT round(sum(abs(contribution)) / 3000, 6) AS size, count(*) AS n FROM attributions_long) a,
  (SELECT round(sum(mean_abs), 6) AS size FROM latest_feature_importance WHERE part = 'premium') f
"""


@pytest.fixture(scope="module")
def motor(motor):
    """A repeat clears its draft from every table, so it is quicker without other files' optional tables."""
    return motor.with_own_output("repeats")


def test_the_views_show_the_old_run_or_the_new_one_and_skipped_stages_can_be_added(motor, monkeypatch):
    def config(rule):
        return motor.config("repeated", name="repeated", attribution={"alpha": rule}, relativities=NO_GLM)

    def seen():
        out = succeed("sql", config("absolute"), SEEN, "--run-id", "again", "--csv").out
        return pd.read_csv(io.StringIO(out)).iloc[0].to_dict()

    def interrupt(rule, when):
        """Stop dead, as a kill would, straight after the first commit that `when` picks."""

        def stopping(commit):
            def commit_and_stop(lake, table, frame, run_id):
                commit(lake, table, frame, run_id)
                if when(table.name, run_id):
                    raise KeyboardInterrupt

            return commit_and_stop

        with monkeypatch.context() as patch:
            patch.setattr(Lake, "add", stopping(Lake.add))
            patch.setattr(Lake, "replace", stopping(Lake.replace))
            assert command("run", config(rule), "--run-id", "again", "--stages", "combine").status == 130

    def is_published(*_):
        return motor.table("runs", "again").alpha_rule[0] == "centred"

    succeed("run", config("absolute"), "--run-id", "again", "--stages", "start,parts,combine,publish")
    assert "skipped_stages" in set(motor.table("validation_log", "again").check)
    old, rows = seen(), motor.table("attributions", "again")
    interrupt("uniform", lambda table, _: table == "feature_importance")
    assert seen() == old
    pd.testing.assert_frame_equal(motor.table("attributions", "again"), rows)

    interrupt("centred", is_published)  # The record is new, and the run's own rows are still old.
    new = seen()
    pd.testing.assert_frame_equal(motor.table("attributions", "again"), rows)
    assert (new["rule"], new["n"]) == ("centred", old["n"])
    assert new["a"] == new["f"] == pytest.approx(abs(motor.expected("centred")[0]).sum() / 3000, rel=1e-4)
    assert new["a"] != old["a"]

    interrupt("centred", lambda table, run_id: (table, run_id) == ("attributions", "again"))
    assert seen() == new
    succeed("run", config("centred"), "--run-id", "again", "--stages", "combine")
    assert seen() == new
    for name in "attributions", "feature_importance", "validation_log":
        assert "again~draft" not in set(read_table(motor.output, name).run_id)
    assert len(motor.table("attributions", "again")) == 3000

    assert "skipped_stages" in set(motor.table("validation_log", "again").check)
    added = succeed("run", config("centred"), "--run-id", "again", "--stages", "relativities,drift")
    assert "published without" not in added.out
    assert "skipped_stages" not in set(motor.table("validation_log", "again").check)


def test_a_failed_gate_cannot_be_skipped_and_a_repeat_goes_on_from_it_without_treeshap(motor, monkeypatch):
    def attempt(stages, **changes):
        config = motor.config("gate", portfolio={"path": "half.parquet"}, relativities=NO_GLM, **changes)
        return command("run", config, "--run-id", AWKWARD_RUN_ID, "--stages", stages)

    def record():
        return motor.table("runs", AWKWARD_RUN_ID).iloc[0]

    def shap_commits():
        return [path for path in motor.commits() if "part_shap" in path.parts]

    strict, small = {"fail_on_alert": True, "max_psi": 0.01}, {"policies": 5, "background": 5}
    half = (motor.portfolio.age < 50).to_numpy()  # It has drifted from `base`, the run before.
    motor.portfolio[half].to_parquet(motor.folder / "half.parquet")

    assert attempt("start,parts,combine,relativities,drift,publish", drift=strict).status == 3
    logged = motor.registry.client.get_run(record().mlflow_run_id)
    assert (logged.info.status, logged.data.metrics["drift_alerts"] > 0) == ("FAILED", True)
    with monkeypatch.context() as patch:  # A second gate fails, and then passes.
        patch.setattr("mshap_spark.analyses.fidelity.stage.REBUILD_TOLERANCE", -1)
        assert attempt("fidelity", drift=strict, fidelity=small).status == 3
    assert list(record().failed_gates) == ["drift", "fidelity"]
    assert attempt("fidelity", drift=strict, fidelity=small).status == 0
    assert "needs drift first" in attempt("publish", drift=strict, fidelity=small).err
    holding = motor.table("validation_log", AWKWARD_RUN_ID).query("blocking and not passed")
    assert list(holding.check) == ["drift_alerts"]
    assert attempt("drift,publish").status == 0

    base, commits, centred = (
        motor.table("attributions"),
        shap_commits(),
        {"alpha": "centred", "mean": "exposure"},
    )
    assert attempt("combine", attribution=centred, drift=strict).status == 3
    assert record().alpha_rule == "absolute"
    assert "Going on with the repeat" in attempt("drift", attribution=centred).err

    repeated, (values, mean) = record(), motor.expected("centred", motor.book.exposure[half], half)
    assert (repeated.status, repeated.alpha_rule) == ("complete", "centred")
    assert repeated.expected_value == pytest.approx(mean, rel=1e-5)
    found = np.stack(motor.table("attributions", AWKWARD_RUN_ID).contributions)
    np.testing.assert_allclose(found, values, rtol=1e-4, atol=1e-5 * mean)
    assert motor.registry.client.get_run(repeated.mlflow_run_id).data.params["alpha_rule"] == "centred"
    assert shap_commits() == commits
    pd.testing.assert_frame_equal(motor.table("attributions"), base)
