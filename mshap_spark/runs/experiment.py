"""The MLflow experiment that runs are logged to. Reports show real policies, so it should be private."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import mlflow
from mlflow import MlflowClient
from mlflow.entities import Experiment
from mlflow.exceptions import MlflowException

from mshap_spark.checks import Check
from mshap_spark.config import SQLITE, Config, MlflowConfig
from mshap_spark.errors import InputError
from mshap_spark.models.server import ServerDown, ask, complaint
from mshap_spark.models.sources import open_client

_NAME = "mshap-spark"
_SHARED = "/Shared/", "/Workspace/Shared/"
_FORMER_DEFAULT = f"/Shared/{_NAME}"
_CHECK_THEM = "Check mlflow.tracking_uri and mlflow.experiment."


@contextmanager
def client_to(
    purpose: str, way_out: str = "Check that this job may write there.", of_registry: bool = False
) -> Iterator[MlflowClient]:
    """Open a client. Any error inside the block becomes an InputError that says what could not be done."""
    try:
        yield open_client(purpose, of_registry)
    except ServerDown as error:
        raise InputError(f"Cannot {purpose}. {error}") from None
    except Exception as error:  # Each kind of store has its own errors.
        raise InputError(f"Cannot {purpose}: {complaint(error)}. {way_out}") from error


def open_experiment(config: MlflowConfig) -> Experiment:
    """Find or create the experiment."""
    with client_to("use the MLflow experiment", _CHECK_THEM) as client:
        if config.experiment is None and (given := os.environ.get("MLFLOW_EXPERIMENT_ID")):
            return client.get_experiment(given)
        return _named(
            client, config.experiment or os.environ.get("MLFLOW_EXPERIMENT_NAME") or _default(client)
        )


def privacy_checks(experiment: Experiment, config: Config) -> Iterator[Check]:
    if config.report.log and _is_databricks() and experiment.name.startswith(_SHARED):
        message = (
            f"The report is logged to {experiment.name}, which everyone in the workspace can read, and it "
            "shows real policies. Set mlflow.experiment to a private folder, or report.log to false."
        )
        yield Check("shared_experiment", 1, 0, message, blocking=False)


def require_loggable(config: Config) -> list[Check]:
    """Log a run with a file, and delete it. Return any warning about the experiment."""
    uri = mlflow.get_tracking_uri()
    if uri.startswith(SQLITE) and not (path := Path(uri.removeprefix(SQLITE).partition("?")[0])).exists():
        folder = next(each for each in path.absolute().parents if each.exists())
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise InputError(f"Cannot create the MLflow database {path}. {_CHECK_THEM}")
        return []  # The first run creates it.
    experiment = open_experiment(config.mlflow)
    way_out = "Ask for the right to edit it, or set mlflow.experiment."
    with client_to(f"log to the MLflow experiment {experiment.name}", way_out) as client:
        probe = client.create_run(experiment.experiment_id, run_name="mshap-spark check").info.run_id
        try:
            if config.report.log:  # Files go to another store, with rights of its own.
                client.log_text(probe, "", "check.txt")
        finally:
            client.delete_run(probe)
    return list(privacy_checks(experiment, config))


def _is_databricks() -> bool:
    return str(mlflow.get_tracking_uri()).startswith("databricks")


def _default(client: MlflowClient) -> str:
    """On Databricks, use the caller's home folder. One that already logs to /Shared goes on there."""
    if not _is_databricks():
        return _NAME
    uri = mlflow.get_tracking_uri()
    own = f"/Users/{ask(uri, 'find who is running', partial(_user_name, uri))}/{_NAME}"
    found = (client.get_experiment_by_name(name) for name in (own, _FORMER_DEFAULT))
    return next((each.name for each in found if each and each.lifecycle_stage == "active"), own)


def _user_name(uri: str) -> str:
    """A service principal's is its application id, which also names its home folder."""
    from mlflow.utils.databricks_utils import get_databricks_host_creds
    from mlflow.utils.rest_utils import http_request_safe

    reply = http_request_safe(get_databricks_host_creds(uri), "/api/2.0/preview/scim/v2/Me", "GET")
    return str(reply.json()["userName"])


def _named(client: MlflowClient, name: str) -> Experiment:
    uri = mlflow.get_tracking_uri()
    if client.get_experiment_by_name(name) is None:
        artifacts = None
        if uri.startswith(SQLITE):  # MLflow would put them under the current folder, wherever that is.
            artifacts = (Path(uri.removeprefix(SQLITE)).resolve().parent / "mlruns").as_uri()
        try:
            client.create_experiment(name, artifacts)
        except MlflowException:
            if client.get_experiment_by_name(name) is None:  # Else another run has just made it.
                raise
    experiment = client.get_experiment_by_name(name)
    if experiment is None or experiment.lifecycle_stage != "active":
        raise MlflowException(f"{name!r} has been deleted")
    return experiment
