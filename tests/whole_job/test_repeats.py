"""A repeat of a complete run, interrupted at each step of its publication, or failed by a gate."""

import io

import pandas as pd
import pytest

from mshap_spark.storage.lake import Lake
from tests.motor import command, read_table, succeed

pytestmark = pytest.mark.slow

SEEN = """
SELECT max(alpha_rule) AS rule, max(a.size) AS a, max(f.size) AS f, max(a.n) AS n FROM latest_runs,
  (SELECT round(sum(abs(contribution)) / 3000, 6) AS size, count(*) AS n FROM attributions_long) a,
  (SELECT round(sum(mean_abs), 6) AS size FROM latest_feature_importance WHERE part = 'premium') f
"""


def test_the_views_show_the_old_run_or_the_new_one_and_never_a_mixture(motor, monkeypatch):
    def config(rule):
        return motor.config("repeated", name="repeated", attribution={"alpha": rule})

    def seen():
        out = succeed("sql", config("absolute"), SEEN, "--run-id", "again", "--csv").out
        return pd.read_csv(io.StringIO(out)).iloc[0].to_dict()

    def interrupt(rule, when):
        """Stop dead, as a kill would, straight after the first commit that `when` picks."""
        with monkeypatch.context() as patch:

            def replace(lake, table, frame, run_id, commit=Lake.replace):
                commit(lake, table, frame, run_id)
                if when(table.name, run_id):
                    raise KeyboardInterrupt

            patch.setattr(Lake, "replace", replace)
            assert command("run", config(rule), "--run-id", "again", "--stages", "combine").status == 130

    def is_published(*_):
        return motor.table("runs", "again").alpha_rule[0] == "centred"

    succeed("run", config("absolute"), "--run-id", "again", "--stages", "start,parts,combine,publish")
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


def test_a_failed_gate_cannot_be_skipped_and_later_stages_go_on_with_the_failed_repeat(motor, monkeypatch):
    def attempt(stages, **changes):
        config = motor.config("gate", name="gate", **changes)
        return command("run", config, "--run-id", "gate 2", "--stages", stages)

    strict, small = {"fail_on_alert": True, "max_psi": 0.01}, {"policies": 5, "background": 5}
    motor.portfolio[motor.portfolio.age < 50].to_parquet(motor.folder / "half.parquet")
    first = motor.config("half", name="gate", portfolio={"path": "half.parquet"})
    succeed("run", first, "--run-id", "gate 1", "--stages", "start,parts,combine,publish")
    assert "skipped_stages" in set(motor.table("validation_log", "gate 1").check)
    added = succeed("run", first, "--run-id", "gate 1", "--stages", "relativities,drift")
    assert "published without" not in added.out
    assert "skipped_stages" not in set(motor.table("validation_log", "gate 1").check)

    assert attempt("start,parts,combine,relativities,drift,publish", drift=strict).status == 3
    logged = motor.registry.client.get_run(motor.table("runs", "gate 2").mlflow_run_id[0])
    assert (logged.info.status, logged.data.metrics["drift_alerts"] > 0) == ("FAILED", True)
    with monkeypatch.context() as patch:  # A second gate fails, and then passes.
        patch.setattr("mshap_spark.analyses.fidelity.stage.REBUILD_TOLERANCE", -1)
        assert attempt("fidelity", drift=strict, fidelity=small).status == 3
    assert list(motor.table("runs", "gate 2").failed_gates[0]) == ["drift", "fidelity"]
    assert attempt("fidelity", drift=strict, fidelity=small).status == 0
    assert "needs drift first" in attempt("publish", drift=strict, fidelity=small).err
    holding = motor.table("validation_log", "gate 2").query("blocking and not passed")
    assert list(holding.check) == ["drift_alerts"]
    assert attempt("drift,publish").status == 0

    assert attempt("combine", attribution={"alpha": "uniform"}, drift=strict).status == 3
    assert motor.table("runs", "gate 2").alpha_rule[0] == "absolute"
    assert "Going on with the repeat" in attempt("drift", attribution={"alpha": "uniform"}).err
    assert list(motor.table("runs", "gate 2").loc[0, ["status", "alpha_rule"]]) == ["complete", "uniform"]
