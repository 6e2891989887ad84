"""Where a run logs on Databricks, and what it finds out about its rights before any work."""

from types import SimpleNamespace

import pytest

from mshap_spark import InputError, load_part
from mshap_spark.config import MlflowConfig
from mshap_spark.models.sources import mlflow_at
from mshap_spark.runs import lineage
from mshap_spark.runs.experiment import open_experiment, privacy_checks, require_loggable
from tests.motor import command
from tests.workspace import workspace

ON_DATABRICKS = MlflowConfig(tracking_uri="databricks", registry_uri="databricks-uc")
DENIED = 403, {"error_code": "PERMISSION_DENIED", "message": "User does not have the privilege"}
HOME = "/Users/pricing@example.com/mshap-spark"


@pytest.fixture
def experiments(monkeypatch):
    """A workspace in which one may find and create experiments, and do nothing else."""
    names = []

    def answer(path, given):
        if path.endswith("/scim/v2/Me"):
            return 200, {"userName": "pricing@example.com"}
        if path.endswith("/experiments/create"):
            names.append(given["name"])
            return 200, {"experiment_id": "1"}
        if not path.endswith("/experiments/get-by-name"):
            return DENIED
        if given["experiment_name"] not in names:
            return 404, {"error_code": "RESOURCE_DOES_NOT_EXIST"}
        return 200, {
            "experiment": {
                "experiment_id": "1",
                "name": given["experiment_name"],
                "lifecycle_stage": "active",
            }
        }

    with workspace(answer) as (host, _):
        for key, value in {
            "DATABRICKS_HOST": host,
            "DATABRICKS_TOKEN": "token",
            "MLFLOW_ENABLE_DB_SDK": "false",
        }.items():
            monkeypatch.setenv(key, value)
        with mlflow_at(ON_DATABRICKS):
            yield names


def config_of(experiment=None, log=True):
    return SimpleNamespace(mlflow=MlflowConfig(experiment=experiment), report=SimpleNamespace(log=log))


def test_by_default_the_experiment_is_in_the_callers_own_folder(experiments):
    assert list(privacy_checks(open_experiment(MlflowConfig()), config_of())) == []
    assert experiments == [HOME]


@pytest.mark.parametrize("named", [None, "/Shared/mshap-spark-prod"])
def test_a_shared_experiment_keeps_working_and_is_warned_of(experiments, named):
    experiments.append(named or "/Shared/mshap-spark")
    found = open_experiment(MlflowConfig(experiment=named))
    [warning] = privacy_checks(found, config_of())
    assert (experiments, warning.passed, warning.blocking) == ([found.name], False, False)
    assert f"{found.name}, which everyone in the workspace can read" in warning.message
    assert list(privacy_checks(found, config_of(log=False))) == []


def test_no_right_to_log_or_to_tag_is_found_with_the_grant_to_ask_for(experiments):
    with pytest.raises(InputError, match=f"Cannot log to the MLflow experiment {HOME}.*right to edit it"):
        require_loggable(config_of())
    with pytest.raises(InputError, match=r"Cannot tag the severity model main\.motor\.cost.*APPLY TAG"):
        lineage.require_taggable({"frequency": "file.json", "severity": "models:/main.motor.cost/3"})


def test_a_name_in_three_parts_points_to_unity_catalog(registry):
    with mlflow_at(registry.config), pytest.raises(InputError, match="registry_uri to databricks-uc"):
        load_part("models:/main.motor.cost@champion")


@pytest.mark.parametrize(
    "arguments",
    [
        ("check", "s3://bucket/motor.yml"),
        ("init", "a.csv", "m.json", "--config", "abfss://box@lake/motor.yml"),
    ],
)
def test_a_uri_for_a_file_that_python_opens_is_refused(arguments):
    outcome = command(*arguments)
    assert (outcome.status, "Give a local path for motor.yml" in outcome.err) == (2, True), outcome.err
