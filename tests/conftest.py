"""Fixtures. The tests that need a JVM share one SparkSession, one registry and one finished run."""

import os
import tempfile
from contextlib import ExitStack
from pathlib import Path

# Before any library starts its threads: on tiny models they spin, and starve the other test processes.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pyspark  # noqa: F401  Once it is imported, a command run in this process starts no Spark of its own.
import pytest

from tests.connect import serve, server_process

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
os.environ["GX_ANALYTICS_ENABLED"] = "false"
# The tests run thousands of tiny plans, on which the optimising compiler takes half the processor.
os.environ.setdefault(
    "JAVA_TOOL_OPTIONS",
    "-XX:+IgnoreUnrecognizedVMOptions -XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=400m "
    "-XX:MetaspaceSize=512m -XX:+UseTransparentHugePages",
)
for variable in "MLFLOW_TRACKING_URI", "MLFLOW_REGISTRY_URI", "MLFLOW_EXPERIMENT_NAME", "SPARK_REMOTE":
    os.environ.pop(variable, None)


def pytest_addoption(parser):
    parser.addoption("--connect", action="store_true", help="Reach Spark only through Spark Connect")


@pytest.hookimpl(tryfirst=True)  # Before xdist reads the groups.
def pytest_collection_modifyitems(items):
    for item in items:
        if "spark" in item.fixturenames:
            item.add_marker(pytest.mark.spark)
        if "demo" in item.fixturenames:  # So that `make test` need not run the demo too.
            item.add_marker(pytest.mark.slow)
            item.add_marker(pytest.mark.xdist_group("demo"))
        elif "covers" in item.fixturenames:
            item.add_marker(pytest.mark.xdist_group("covers"))
        elif not item.get_closest_marker("xdist_group"):  # A file's tests share its fixtures, on one worker.
            item.add_marker(pytest.mark.xdist_group(item.module.__name__))
    # Files with slow tests go first, so that the workers finish together.
    slow = {item.module for item in items if item.get_closest_marker("slow")}
    items.sort(key=lambda item: item.module not in slow)


class Registry:
    """A real MLflow registry in SQLite."""

    def __init__(self, folder):
        import mlflow

        from mshap_spark.config import MlflowConfig

        self.folder, self.uri = folder, f"sqlite:///{folder}/mlflow.db"
        self.config = MlflowConfig(tracking_uri=self.uri, registry_uri=self.uri)
        self.client = mlflow.MlflowClient(self.uri, self.uri)
        self.experiment = self.client.create_experiment("training", (folder / "artifacts").as_uri())

    def add(self, name, model, flavour="xgboost", **options):
        """Register a model, make it the champion and return its version."""
        import mlflow

        path = Path(tempfile.mkdtemp(dir=self.folder)) / "model"
        getattr(mlflow, flavour).save_model(model, str(path), pip_requirements=[], **options)
        if not self.client.search_registered_models(f"name = '{name}'"):
            self.client.create_registered_model(name)
        version = str(self.client.create_model_version(name, path.as_uri()).version)
        self.client.set_registered_model_alias(name, "champion", version)
        return version


@pytest.fixture(scope="session")
def registry(tmp_path_factory):
    return Registry(tmp_path_factory.mktemp("registry"))


@pytest.fixture(scope="session")
def spark(request, tmp_path_factory):
    """The product's own local session, with a catalog."""
    from mshap_spark.spark.session import get_spark

    catalog = tmp_path_factory.mktemp("catalog")
    with ExitStack() as stack:
        if request.config.getoption("--connect"):
            os.environ["SPARK_REMOTE"] = stack.enter_context(server_process(catalog))
        session = get_spark(catalog)
        if "SPARK_REMOTE" in os.environ:  # As a platform has them: we must not depend on our local ones.
            for key in (
                "spark.sql.variable.substitute",
                "spark.databricks.delta.replaceWhere.dataColumns.enabled",
            ):
                session.conf.set(key, "true")
        yield session
        session.stop()


@pytest.fixture(scope="session")
def connect_url(spark):
    return os.environ.get("SPARK_REMOTE") or serve(spark)


@pytest.fixture(scope="session")
def demo(spark, tmp_path_factory):
    from tests.motor import succeed

    folder = tmp_path_factory.mktemp("demo") / "new"
    (folder.parent / "said.txt").write_text(succeed("demo", folder).out, "utf-8")
    return folder


@pytest.fixture(scope="session")
def motor(spark, registry, tmp_path_factory):
    from tests.motor import Motor

    return Motor(tmp_path_factory.mktemp("motor"), registry)


@pytest.fixture(scope="session")
def covers(spark, registry, tmp_path_factory):
    from tests.covers import Covers

    return Covers(tmp_path_factory.mktemp("covers"), registry)


@pytest.fixture(scope="session")
def renewed(covers):
    from tests.renewed import run_a_year_on

    return run_a_year_on(covers)


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("MSHAP_DATA_DIR")
    if not folder or not Path(folder).is_dir():
        pytest.skip("MSHAP_DATA_DIR does not name a folder with the real portfolios")
    return Path(folder)
