"""The Databricks bundle: its files, and its job's tasks through Spark Connect on a local catalog."""

import os
import subprocess
import sys
import tomllib

import lightgbm
import numpy as np
import pyarrow as pa
import pytest
import yaml
from packaging.requirements import Requirement

from mshap_spark import run
from mshap_spark.analyses.registry import all_tables, load_config
from mshap_spark.pipeline.plan import configured_stages
from mshap_spark.storage import views
from tests import bundle, xgb
from tests.books import NUMERIC, small_book
from tests.bundle import BUNDLE, ROOT
from tests.motor import DEFAULT_STAGES, read_table, succeed
from tests.tables import assert_same_tables

SERVERLESS, CLUSTER = "jobs/weekly.serverless.yml", "jobs/weekly.cluster.yml"
LOCAL = {"catalog": "spark_catalog", "schema": "bundle", "output_schema": "bundle"}
TASKS = [*DEFAULT_STAGES[:-1], "finish"]
# What a wheel task does. Even SystemExit(0) would fail it, and serverless has no JVM to fall back on.
WHEEL_TASK = """
import sys, pyspark
from importlib.metadata import distribution
entry = distribution(sys.argv.pop(1)).entry_points[sys.argv.pop(1)].load()
assert entry() is None and pyspark.SparkContext._gateway is None
print("returned")
"""


def weekly(file=SERVERLESS, target="dev", **variables):
    return bundle.resources(file, target, **variables)["jobs"]["weekly"]


@pytest.mark.parametrize("target", ["dev", "prod"])
@pytest.mark.parametrize("file", [SERVERLESS, CLUSTER])
def test_the_job_has_a_task_for_each_stage_with_retries_and_a_failure_notice(file, target):
    job = bundle.checked(
        weekly(file, target, **{"notify": "pricing@example.com"} if target == "prod" else {})
    )
    tasks = bundle.in_order(job)
    assert [[each.task_key for each in task.depends_on] for task in tasks] == [
        [],
        *([s] for s in DEFAULT_STAGES[:-1]),
    ]
    assert job.email_notifications.on_failure == ["pricing@example.com"]
    assert (job.tags["product"], job.schedule.pause_status.name) == (
        "mshap-spark",
        "UN" * (target == "prod") + "PAUSED",
    )
    for stage, task in zip(TASKS, tasks, strict=True):
        _, config, *options = bundle.arguments(job, task, "1042", as_of="2026-03-02")
        assert options[:4] == ["--run-id=1042", f"--stages={stage}", "--as-of=2026-03-02", "--skip-complete"]
        assert task.max_retries
    given = dict(option.removeprefix("--var=").split("=") for option in options[4:])
    settings = load_config(config, given)
    assert configured_stages(settings) == DEFAULT_STAGES
    assert settings.mlflow.experiment is None  # So it is private.
    dashboard = bundle.resources("jobs/dashboard.yml", target, warehouse_id="1")["dashboards"]["pricing"]
    place = f"{dashboard['dataset_catalog']}.{dashboard['dataset_schema']}"
    assert (
        place == settings.output.schema_name == {"dev": "dev.pricing_pricing", "prod": "prod.pricing"}[target]
    )
    assert settings.portfolio.table == f"{target}.pricing.policies"
    assert (ROOT / "jobs" / dashboard["file_path"]).is_file()


def test_production_names_who_manages_it_and_the_cli_that_can_read_it():
    assert BUNDLE["targets"]["prod"]["permissions"] == [
        {"group_name": "${var.owners}", "level": "CAN_MANAGE"}
    ]
    assert BUNDLE["bundle"]["databricks_cli_version"] == ">= 0.297.0"


@pytest.mark.parametrize("name", ["weekly", "prune"])
def test_the_two_variants_differ_only_in_compute_and_both_install_the_pins_and_the_wheel(name):
    serverless, cluster = (bundle.resources(file, "dev")["jobs"][name] for file in (SERVERLESS, CLUSTER))
    assert bundle.checked(serverless).email_notifications.on_failure
    pins, wheel = serverless.pop("environments")[0]["spec"]["dependencies"]
    assert (pins, wheel) == (f"-r {ROOT}/jobs/requirements.txt", "../dist/*.whl")
    del cluster["job_clusters"]
    for ours, theirs in zip(serverless["tasks"], cluster["tasks"], strict=True):
        del ours["environment_key"], theirs["job_cluster_key"]
        assert theirs.pop("libraries") == [{"requirements": pins[3:]}, {"whl": wheel}]
    assert serverless == cluster
    assert BUNDLE["include"] == [SERVERLESS, "jobs/dashboard.yml"]
    assert "--wheel-dir dist" in BUNDLE["artifacts"]["wheel"]["build"]


def test_no_requirement_or_pin_would_replace_a_library_of_the_runtime():
    """`make test-runtime` goes further, and installs them."""

    def pins(file):
        lines = (ROOT / file).read_text().splitlines()
        return dict(line.split("==") for line in lines if not line.startswith("#"))

    runtime, job = pins(".ci/runtime.txt"), pins("jobs/requirements.txt")
    assert all(runtime.get(name, version) == version for name, version in job.items())
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [
        each
        for name in ("lightgbm", "statsmodels", "pyfunc")
        for each in project["optional-dependencies"][name]
    ]
    for needed in map(Requirement, [*project["dependencies"], *extras]):
        assert (runtime | job)[needed.name] in needed.specifier, needed


@pytest.mark.parametrize(
    "damage",
    [
        lambda job: job.update(max_concurent_runs=1),
        lambda job: job["tasks"][1].update(depends_on=[{"task_key": "strat"}]),
        lambda job: job["tasks"][1].update(environment_key="other"),
        lambda job: job["schedule"].update(quartz_cron_expression="0 5 * * MON"),
        lambda job: job["tasks"][1]["python_wheel_task"].update(named_parameters={"stages": "parts"}),
        lambda job: job["parameters"][0].update(name="id"),
    ],
)
def test_a_damaged_job_is_caught(damage):
    job = weekly()
    damage(job)
    with pytest.raises((AssertionError, ValueError)):
        bundle.checked(job)


@pytest.fixture(scope="module")
def deployed(spark, connect_url, registry):
    """Make the table and the models that conf/dev.yml names, then run each task in its own process."""
    book = small_book(n=2_000)
    rows = book.astype({"area": object, "zone": "int64"}).reset_index(names="policy_id")
    spark.sql("CREATE SCHEMA bundle")
    rows = rows.rename(columns={"claims": "claim_count", "cost": "claim_amount"})
    table = spark.createDataFrame(pa.Table.from_pandas(rows))
    table.write.format("delta").saveAsTable("bundle.policies")
    settings = {"objective": "gamma", "num_leaves": 4, "verbose": -1}
    severity = lightgbm.train(settings, lightgbm.Dataset(book[["area", "value"]], book.cost), 10)
    registry.add("spark_catalog.bundle.motor_frequency", xgb.train(book, NUMERIC, offset=True))
    registry.add("spark_catalog.bundle.motor_severity", severity, "lightgbm")

    job = bundle.checked(weekly(**LOCAL))
    platform = os.environ | {"SPARK_REMOTE": connect_url, "MLFLOW_TRACKING_URI": registry.uri}
    for task in bundle.in_order(job):
        wheel = task.python_wheel_task
        command = [sys.executable, "-c", WHEEL_TASK, wheel.package_name, wheel.entry_point]
        reply = subprocess.run(
            [*command, *bundle.arguments(job, task, "1042")], env=platform, capture_output=True, text=True
        )
        assert reply.stdout.endswith("returned\n"), reply.stderr
        # The run and the stage, with no library's noise.
        lines = [line for line in reply.stderr.splitlines() if not line.startswith("  … ")]
        assert len(lines) == 2 + (task.task_key == "finish"), reply.stderr


@pytest.mark.slow
def test_the_tasks_through_spark_connect_give_the_tables_of_a_single_run(deployed, spark, registry, tmp_path):
    config = yaml.safe_load((ROOT / "conf/dev.yml").read_text())
    config |= {
        "output": {"path": tmp_path},
        "mlflow": {"tracking_uri": registry.uri},
        "report": {"log": False},
    }
    run(config, variables=LOCAL)
    assert [row.run_id for row in spark.table("bundle.latest_runs").collect()] == ["1042"]
    assert_same_tables(
        lambda name: spark.table(f"bundle.{name}").toArrow().to_pandas(),
        lambda name: read_table(tmp_path, name),
    )
    latest = spark.table("bundle.latest_attributions").toArrow().to_pandas()
    latest = latest.sort_values("policy_id", key=lambda ids: ids.astype(int))
    expected = np.stack(read_table(tmp_path, "attributions").contributions)
    np.testing.assert_allclose(np.stack(latest.contributions), expected, atol=1e-9)
    assert spark.table("bundle.attributions_long").count() == expected.size


@pytest.mark.slow
def test_a_repair_of_a_complete_run_changes_nothing_and_the_prune_job_keeps_it(deployed, spark):
    jobs = {
        name: bundle.checked(each)
        for name, each in bundle.resources(SERVERLESS, "dev", **LOCAL)["jobs"].items()
    }
    version = spark.sql("DESCRIBE HISTORY bundle.runs").first().version
    for task in jobs["weekly"].tasks[:2]:
        assert "already complete" in succeed(*bundle.arguments(jobs["weekly"], task, "1042")).out
    assert spark.sql("DESCRIBE HISTORY bundle.runs").first().version == version
    said = succeed(*bundle.arguments(jobs["prune"], jobs["prune"].tasks[0], "7"), "--dry-run").out
    assert ("1042" in said, "kept" in said) == (True, True)


@pytest.mark.slow
def test_the_catalog_has_comments_and_permanent_views(deployed, spark):
    for table in all_tables():
        assert [(f.name, f.metadata["comment"]) for f in spark.table(f"bundle.{table.name}").schema] == [
            (f.name, f.comment) for f in table.fields
        ]
    assert spark.sql("DESCRIBE DETAIL bundle.attributions").first().description == all_tables()[2].comment
    permanent = {row.viewName for row in spark.sql("SHOW VIEWS IN bundle").collect() if not row.isTemporary}
    assert permanent == set(views.definitions(all_tables(), lambda table: table.name))
    assert spark.table("bundle.complete_runs").first().models == (
        "spark_catalog.bundle.motor_frequency v1 × spark_catalog.bundle.motor_severity v1"
    )


@pytest.mark.parametrize(
    "line",
    [
        "spark.sparkContext.broadcast(x)",
        "frame.rdd",
        "frame.cache()",
        "frame.persist()",
        "frame.localCheckpoint()",
        "spark.conf.set('a', 1)",
        "from delta.tables import DeltaTable",
        "from pyspark import SparkContext",
        "spark.sql(f'SHOW VIEWS IN {schema}')",
        "import pyspark.ml.feature",
        "spark.sql(f'CACHE TABLE {name}')",
    ],
)
def test_lint_bans_what_serverless_forbids(line, tmp_path):
    (tmp_path / "stage.py").write_text(f"import functools\nfunctools.cache(spark.conf.get)\n{line}\n")
    reply = subprocess.run(
        [sys.executable, ROOT / ".ci/serverless.py", tmp_path], capture_output=True, text=True
    )
    assert (reply.returncode, reply.stderr.count("not on serverless")) == (1, 1)
    assert "stage.py:3:" in reply.stderr
