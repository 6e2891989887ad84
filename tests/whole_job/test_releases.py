"""Tables written by a release open, whole, in this one, and its config gives the same numbers."""

import json
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mshap_spark
from mshap_spark.analyses.drift.tables import DRIFT
from mshap_spark.analyses.relativities.tables import RELATIVITY_SPREAD
from mshap_spark.runs.history import all_records
from mshap_spark.storage import migration
from mshap_spark.storage.lake import Lake
from mshap_spark.storage.table import Field
from mshap_spark.storage.tables import FORMAT_VERSION, RUNS
from tests.frozen import DAYS, Frozen, lake_at
from tests.motor import command, succeed
from tests.tables import assert_same_tables

RANKED = ["spearman", "correlation"]  # Format 1 let rounding part equal prices.


@pytest.fixture(scope="module")
def untouched(spark, tmp_path_factory):
    """For tests that only read. None of them may write."""
    frozen = Frozen(tmp_path_factory.mktemp("untouched"))
    before = frozen.files()
    yield frozen
    assert frozen.files() == before


@pytest.mark.slow
def test_every_table_opens_whole_and_a_newer_column_is_null(untouched, spark):
    lake, tables = lake_at(spark, path=str(untouched.output)), untouched.tables
    assert len(tables) == 31  # Format 1 makes relativity_spread only for `compare_runs`.
    for table, rows in zip(tables, lake.each(lambda table: lake.read(table).toArrow(), tables), strict=True):
        written = untouched.table(table.name)
        assert (rows.column_names, len(rows)) == (table.columns, len(written))
        assert all(rows[name].null_count == len(rows) for name in set(table.columns) - set(written))
    records = [(each.run_id, each.status, each.failed_gates) for each in all_records(lake)]
    assert records == [("week3", "failed", ["drift"]), ("week2", "complete", []), ("week1", "complete", [])]


@pytest.mark.slow
def test_every_reading_command_works_on_it(untouched, tmp_path):
    config, premium = untouched.config, untouched.table("attributions", "week2").premium
    assert re.search(rf"Premium +{premium[16]:,.2f}\n", succeed("explain", config, "17").out)
    assert "week1" in succeed("explain", config, "17", "--surrogate", "--run-id", "week1").out
    total = succeed("sql", config, "SELECT sum(premium) FROM latest_attributions", "--csv").out
    assert float(total.split()[1]) == pytest.approx(premium.sum())
    newest = mshap_spark.query(config, "SELECT run_id, failed_gates FROM latest_runs").collect()
    assert list(map(tuple, newest)) == [("week2", None)]
    succeed("export", config, tmp_path / "factors.csv")
    factor = untouched.table("relativities", "week2").query("part == 'premium' and level == 'C'")
    assert f"area,C,{factor.relativity.item():.4f}" in (tmp_path / "factors.csv").read_text()
    succeed("export", config, tmp_path / "factors.xlsx")
    succeed("export", config, tmp_path / "factors.json")
    factors = json.loads((tmp_path / "factors.json").read_text())["parts"]["premium"]["factors"]
    found = {(f["feature"], each["level"]): each["relativity"] for f in factors for each in f["levels"]}
    assert found["area", "C"] == factor.relativity.item()
    succeed("export", config, tmp_path / "glm.xlsx", "--surrogate")
    succeed("report", config, tmp_path / "report.html")
    assert f"{premium.mean():,.2f}" in (tmp_path / "report.html").read_text()
    assert "would be dropped" in succeed("prune", config, "--keep", "1", "--dry-run").out


def test_a_new_table_reads_as_empty_until_a_writer_makes_it(untouched, spark, tmp_path):
    new = replace(DRIFT, name="newer", since=FORMAT_VERSION)
    assert lake_at(spark, path=str(untouched.output)).read(new).count() == 0
    lake = lake_at(spark, path=str(Frozen(tmp_path).output))
    lake.create_tables([new])
    lake.replace(new, lake.read(DRIFT, "week2"), "week2")
    assert lake.read(new).count() == len(untouched.table("drift", "week2"))


def test_two_writers_add_the_same_column_at_once(spark, tmp_path):
    frozen = Frozen(tmp_path)
    wider = replace(DRIFT, fields=(*DRIFT.fields, Field("extra", "double", "New", FORMAT_VERSION)))
    lakes, before = [lake_at(spark, path=str(frozen.output)) for _ in range(2)], frozen.table("drift")
    rows = [lake.read(wider, "week2").fillna({"extra": 7.0}) for lake in lakes]
    assert all(lake.exists(wider) for lake in lakes)  # Each has now seen that the column is lacking.
    with ThreadPoolExecutor(2) as threads:
        list(threads.map(Lake.replace, lakes, [wider] * 2, rows, ["a", "b"]))
    found = frozen.table("drift").groupby("run_id").extra.agg(["size", "max"])
    sizes = before.run_id.value_counts()
    assert found["size"].to_dict() == {**sizes, "a": sizes["week2"], "b": sizes["week2"]}
    assert found["max"].dropna().to_dict() == {"a": 7, "b": 7}


def test_a_newer_format_is_refused_by_every_command(spark, tmp_path):
    frozen, newer = Frozen(tmp_path), FORMAT_VERSION + 1
    spark.sql(f"UPDATE delta.`{frozen.output}/runs` SET format_version = {newer} WHERE run_id = 'week1'")
    before, day = frozen.files(), ["--as-of", DAYS["week1"]]
    for name, *rest in (
        ["run", *day],
        ["check", *day],
        ["sql", "SELECT 1"],
        ["explain", "1"],
        ["prune"],
        ["export", tmp_path / "x.csv"],
        ["report", tmp_path / "x.html"],
    ):
        outcome = command(name, frozen.config, *rest)
        assert outcome.status == 2
        assert f"format version {newer}, and this mshap-spark knows up to {FORMAT_VERSION}" in outcome.err
    assert frozen.files() == before


@pytest.mark.slow
def test_a_schemas_migration_survives_a_kill_and_a_rival_and_keeps_every_view(spark, tmp_path, monkeypatch):
    frozen = Frozen(tmp_path)
    old_views, lake = json.loads((tmp_path / "views.json").read_text()), lake_at(spark, schema="released")
    spark.sql("CREATE SCHEMA released")
    create = "CREATE TABLE released.{0.name} USING delta LOCATION '{0}'"
    lake.each(lambda folder: spark.sql(create.format(folder)), list(frozen.output.iterdir()))

    lake.create_tables([RELATIVITY_SPREAD])

    def create_view(name):
        query = old_views[name].replace("SCHEMA.", "`released`.")
        spark.sql(f"CREATE VIEW released.{name} TBLPROPERTIES (owner_note = 'kept') AS {query}")

    def columns():
        return dict(lake.each(lambda name: (name, spark.table(f"released.{name}").dtypes), list(old_views)))

    def seen():
        return [spark.table(f"released.{name}").count() for name in ("complete_runs", "latest_attributions")]

    lake.each(create_view, list(old_views))
    released = columns()

    def killed(commit, statement, retrying=migration.retrying):
        if "latest_runs" in statement:
            raise KeyboardInterrupt
        retrying(commit, statement)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(migration, "retrying", killed)
        migration.migrate(lake_at(spark, schema="released"))
    assert "failed_gates" in spark.table("released.runs").columns
    assert "failed_gates" not in spark.table("released.latest_runs").columns
    assert seen() == [2, 600]

    with ThreadPoolExecutor(2) as threads:
        list(threads.map(migration.migrate, [lake_at(spark, schema="released") for _ in range(2)]))
    now = columns()
    assert {name: now[name][: len(old)] for name, old in released.items()} == released
    added = [(field.name, field.type) for field in RUNS.fields if field.since > 1]
    assert now["latest_runs"][-len(added) :] == now["complete_runs"][-len(added) :] == added
    assert seen() == [2, 600]
    # Altered in place, as grants need, and not dropped and made again.
    assert spark.sql("SHOW TBLPROPERTIES released.latest_runs (owner_note)").first().value == "kept"


@pytest.mark.slow
def test_the_same_config_gives_the_same_numbers_and_drift_works_on_it(untouched, spark, tmp_path):
    frozen = Frozen(tmp_path).settle_in(spark)
    held_back = command("run", frozen.config, "--run-id", "week3", "--stages", "publish")
    assert "needs drift first" in held_back.err

    succeed("run", frozen.config, "--run-id", "week2", "--as-of", DAYS["week2"])
    assert frozen.table("runs", "week2").format_version.item() == FORMAT_VERSION

    def rows_of(output):
        def rows(name):
            found = output.table(name, "week2")
            return found.drop(columns=["input", "input_version", "format_version", *RANKED], errors="ignore")

        return rows

    released = [table for table in untouched.tables if table.name != "validation_log"]
    assert_same_tables(rows_of(frozen), rows_of(untouched), released, rtol=1e-5)
    ours, theirs = (each.table("surrogate_measures", "week2")[RANKED] for each in (frozen, untouched))
    np.testing.assert_allclose(ours, theirs, rtol=5e-3)
    for name in "attributions", "relativities":
        migrated, then = frozen.table(name, "week1"), untouched.table(name, "week1")
        pd.testing.assert_frame_equal(migrated[then.columns], then)
        assert migrated.drop(columns=then.columns).isna().all(axis=None)

    frozen.without_optional_stages()
    succeed("run", frozen.config, "--run-id", "week3", "--stages", "drift,publish")
    again, then = (np.sort(each.table("drift", "week3").value) for each in (frozen, untouched))
    np.testing.assert_allclose(again, then, rtol=1e-7, atol=1e-9)


@pytest.mark.slow
def test_prune_migrates_it_and_drops_only_the_old_policies(untouched, spark, tmp_path):
    frozen = Frozen(tmp_path)
    succeed("prune", frozen.config, "--keep", "1")
    assert frozen.table("attributions").run_id.value_counts().to_dict() == {"week2": 600, "week3": 600}
    assert len(frozen.table("relativities")) == len(untouched.table("relativities"))
    runs = frozen.table("runs").set_index("run_id")
    assert (list(runs), runs.pruned_at.dropna().index.item()) == (RUNS.columns[1:], "week1")
