"""An old run that has lost a file stops no other, is named, and can be repaired as the runbook says."""

import numpy as np
import pytest

from mshap_spark.analyses.drift.tables import DRIFT
from mshap_spark.analyses.registry import all_tables
from mshap_spark.storage.damage import DamagedError, naming_damage
from tests.frozen import DAYS, Frozen, lake_at
from tests.motor import command, succeed

pytestmark = pytest.mark.slow


def lose(frozen, table, run_id, cut_short=False):
    for file in (frozen.output / table / f"run_id={run_id}").glob("*.parquet"):
        file.with_name(f".{file.name}.crc").unlink(missing_ok=True)
        file.write_bytes(file.read_bytes()[:100]) if cut_short else file.unlink()


def names(outcome, run_id, table):
    assert "Traceback" not in outcome.err
    return f"The run {run_id!r} has a lost or damaged file in the table {table}" in outcome.err + outcome.out


@pytest.mark.parametrize("cut_short", [False, True])
def test_a_run_that_lost_its_record_is_passed_over_and_named(spark, tmp_path, cut_short):
    frozen = Frozen(tmp_path)
    lose(frozen, "runs", "week1", cut_short)
    latest = succeed("explain", frozen.config, "17")
    assert "week2" in latest.out
    assert names(latest, "week1", "runs")
    assert "week2" in succeed("sql", frozen.config, "SELECT DISTINCT run_id FROM latest_drift").out
    for name, argument in ("explain", "17"), ("sql", "SELECT * FROM drift"), ("run", "--skip-complete"):
        asked_for = command(name, frozen.config, argument, "--run-id", "week1")
        assert (asked_for.status, asked_for.err.count("Error: The run 'week1' has a lost")) == (2, 1)


def test_lost_policies_are_named_by_each_command_that_needs_them(spark, tmp_path):
    frozen = Frozen(tmp_path)
    lose(frozen, "attributions", "week2")
    lose(frozen, "relativities", "week2", cut_short=True)
    for table, name, argument in (
        ("attributions", "explain", "17"),
        ("attributions", "sql", "SELECT * FROM latest_attributions"),
        ("relativities", "export", tmp_path / "factors.csv"),
        ("relativities", "report", tmp_path / "report.html"),
    ):
        outcome = command(name, frozen.config, argument)
        assert (outcome.status, names(outcome, "week2", table)) == (2, True)


def test_any_run_id_is_read_back_from_its_folders_name(spark, tmp_path):
    frozen, run_id = Frozen(tmp_path / "an output"), "scheduled__2026-10-05T06:00+00:00 é/50%"
    lake = lake_at(spark, path=str(frozen.output))
    lake.replace(DRIFT, lake.read(DRIFT, "week2"), run_id)
    next(frozen.output.glob("drift/run_id=scheduled*/*.parquet")).unlink()
    with pytest.raises(DamagedError) as caught, naming_damage(all_tables()):
        lake.read(DRIFT).collect()
    assert (caught.value.table, caught.value.run_id) == ("drift", run_id)


def test_new_runs_and_prune_go_on_and_the_runbooks_repairs_work(spark, tmp_path):
    frozen = Frozen(tmp_path).without_optional_stages().without_their_tables(but="xper")
    prices = frozen.table("attributions", "week2").premium
    table = f"delta.`{frozen.output}/part_shap`"
    spark.sql(f"INSERT INTO {table} SELECT * FROM {table} WHERE run_id = 'week2' LIMIT 1")
    lose(frozen, "part_shap", "week2")  # Of two files, so that prune would merge them.
    lose(frozen, "runs", "week3")

    new = succeed("run", frozen.config, "--run-id", "new", "--as-of", DAYS["week3"])
    log = frozen.table("validation_log", "new").query("check == 'damaged_run'")
    assert sorted(log.stage) == ["drift", "start"]
    assert names(new, "week2", "part_shap")
    assert names(new, "week3", "runs")
    assert set(frozen.table("drift", "new").against_run_id) == {"week1"}
    assert names(succeed("prune", frozen.config), "week2", "part_shap")

    spark.sql(f"DELETE FROM delta.`{frozen.output}/runs` WHERE run_id = 'week3'")
    assert "damaged" not in succeed("explain", frozen.config, "17").err
    lose(frozen, "runs", "week2")
    stages = "start,parts,combine,publish"
    succeed("run", frozen.config, "--run-id", "week2", "--as-of", DAYS["week2"], "--stages", stages)
    np.testing.assert_allclose(frozen.table("attributions", "week2").premium, prices)
    assert (len(frozen.table("part_shap", "week2")), len(frozen.table("xper", "week2"))) == (600, 0)
    assert "damaged" not in succeed("explain", frozen.config, "17", "--run-id", "week2").err
