"""What differs on a platform: rights, paths, upkeep of the input, and the size of a message."""

import json

import numpy as np
import pytest

from mshap_spark import InputError
from mshap_spark.config import PortfolioConfig
from mshap_spark.portfolio import source
from mshap_spark.portfolio.files.csv_files import WantedColumns
from mshap_spark.spark.sending import require_sendable
from tests.motor import command, succeed

pytestmark = pytest.mark.slow


def test_check_proves_its_rights_and_leaves_no_table_run_or_tag(motor, spark):
    client = motor.registry.client
    config = motor.config(
        "rights",
        output={"path": None, "schema": "not_yet"},
        mlflow={"experiment": "rights"},
        report={"log": True},
    )
    succeed("check", config)
    assert not spark.catalog.databaseExists("not_yet")
    [probe] = client.search_runs([client.get_experiment_by_name("rights").experiment_id], run_view_type=3)
    assert probe.info.lifecycle_stage == "deleted"
    assert "mshap_check" not in client.get_model_version("motor_severity", "1").tags


@pytest.mark.parametrize(
    ("sections", "said"),
    [
        ({"output": {"path": "policies.parquet/out"}}, "Cannot write to"),
        ({"output": {"path": None, "schema": "no_such_catalog.pricing"}}, "no_such_catalog"),
        ({"output": {"path": "s3a://bucket/out"}}, "this Spark has no connector for that storage"),
        ({"portfolio": {"path": "abfss://box@lake.invalid/book"}}, "this Spark has no connector"),
    ],
)
def test_check_refuses_a_place_that_cannot_be_used(motor, sections, said):
    outcome = command("check", motor.config("unusable", **sections))
    assert (outcome.status, said in outcome.err) == (2, True), outcome.err


def test_on_databricks_a_path_in_the_workspace_is_not_quietly_put_in_dbfs(motor, monkeypatch):
    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "17.3")
    for key, said in ("output", "Set output.schema"), ("portfolio", "Name a table, or a file under /Volumes"):
        outcome = command("run", motor.config("misread", **{key: {"path": "/Workspace/Users/pricing/files"}}))
        assert (outcome.status, said in outcome.err) == (2, True), outcome.err


def test_compacting_a_table_is_no_new_data_and_an_insert_is(spark, tmp_path):
    section, table = PortfolioConfig(path=str(tmp_path)), f"delta.`{tmp_path}`"
    spark.range(0, 10, 1, 2).write.format("delta").save(str(tmp_path))
    first = source.pin(spark, section, WantedColumns())
    spark.sql(f"OPTIMIZE {table}")
    compacted = source.pin(spark, section, WantedColumns())
    spark.sql(f"INSERT INTO {table} VALUES (10)")
    grown = source.pin(spark, section, WantedColumns())
    assert (compacted.delta_version, compacted.committed) == (1, first.committed)
    assert [first.has_rows_of(compacted), compacted.has_rows_of(first), grown.has_rows_of(compacted)] == [
        True,
        True,
        False,
    ]


def test_the_inputs_version_is_logged_and_a_workspaces_table_defaults_do_no_harm(motor, spark):
    folder, defaults = motor.folder / "a delta book", "spark.databricks.delta.properties.defaults"
    rows = motor.portfolio.drop(columns="since").set_axis(
        [name if name.isidentifier() else "value" for name in motor.portfolio.columns[:-1]], axis=1
    )
    spark.createDataFrame(rows.assign(area=rows.area.where(rows.area.notna(), None))).write.format(
        "delta"
    ).save(str(folder))
    settings = {f"{defaults}.columnMapping.mode": "name", f"{defaults}.enableDeletionVectors": "true"}
    config = motor.config(
        "defaults", portfolio={"path": folder.name}, severity={"features": None}, output={"path": "defaults"}
    )
    try:
        for key, value in settings.items():
            spark.conf.set(key, value)
        succeed("run", config, "--run-id=r", "--stages=start,parts,combine,publish")
    finally:
        for key in settings:
            spark.conf.unset(key)
    record = spark.read.format("delta").load(str(motor.folder / "defaults/runs")).first()
    [logged] = motor.registry.client.get_run(record.mlflow_run_id).inputs.dataset_inputs
    assert (logged.dataset.source_type, json.loads(logged.dataset.source)) == (
        "delta_table",
        {"path": str(folder), "delta_table_version": 0},
    )
    explained = json.loads(succeed("explain", config, "10000003", "--json").out)
    assert explained["policies"][0]["premium"] == pytest.approx(motor.table("attributions").premium[3])


def test_what_spark_connect_cannot_send_is_refused_with_the_way_out(connect_url):
    from pyspark.sql.connect.session import SparkSession

    remote, rng = SparkSession(connect_url), np.random.default_rng(0)
    require_sendable(remote, rng.bytes(101_000_000), "The models")
    with pytest.raises(InputError, match=r"take 150 MB.*Use a dedicated cluster"):
        require_sendable(remote, rng.bytes(150_000_000), "The models")
    remote.client.close()
