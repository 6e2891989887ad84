"""Record a run in MLflow: an MLflow run that describes it, and tags on each model that lead to it."""

import hashlib
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import mlflow
from mlflow import MlflowClient
from mlflow.entities import Metric, Param, RunTag
from mlflow.exceptions import MlflowException
from mlflow.utils.time import get_current_time_millis

from mshap_spark.config import SQLITE, Config, MlflowConfig
from mshap_spark.errors import InputError
from mshap_spark.models.server import ServerDown, complaint
from mshap_spark.models.sources import open_client, registered_version
from mshap_spark.parts import split_role
from mshap_spark.runs.records import Record
from mshap_spark.spark.session import on_platform

# Unity Catalog's limit on a tag's value. The local registry does not enforce it.
_LONGEST_TAG = 255
_LONGEST_RUN_TAG = 5_000


def stores(config: Config) -> MlflowConfig:
    """Return the MLflow stores to use. If none is named anywhere, that is mlflow.db beside the config."""
    if config.mlflow.tracking_uri or mlflow.is_tracking_uri_set() or on_platform():
        return config.mlflow
    return config.mlflow.model_copy(update={"tracking_uri": f"{SQLITE}{config.folder / 'mlflow.db'}"})


def experiment_id(config: MlflowConfig) -> str:
    """Find or create the experiment."""
    with _client("use the MLflow experiment", "Check mlflow.tracking_uri and mlflow.experiment.") as client:
        return _experiment_id(client, config.experiment)


@contextmanager
def _client(
    purpose: str, way_out: str = "Check that this job may write there.", of_registry: bool = False
) -> Iterator[MlflowClient]:
    """Open a client. Any error inside the block becomes an InputError that says what could not be done."""
    try:
        yield open_client(purpose, of_registry)
    except ServerDown as error:
        raise InputError(f"Cannot {purpose}. {error}") from None
    except Exception as error:  # Each kind of store has its own errors.
        raise InputError(f"Cannot {purpose}: {complaint(error)}. {way_out}") from error


def _experiment_id(client: MlflowClient, name: str | None) -> str:
    if name is None and (given := os.environ.get("MLFLOW_EXPERIMENT_ID")):
        return str(client.get_experiment(given).experiment_id)
    uri = mlflow.get_tracking_uri()
    default = "/Shared/mshap-spark" if uri.startswith("databricks") else "mshap-spark"
    name = name or os.environ.get("MLFLOW_EXPERIMENT_NAME") or default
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
    return str(experiment.experiment_id)


def log_run(
    experiment: str,
    record: Record,
    output: str,
    metrics: Mapping[str, float],
    tags: Mapping[str, str],
    more_params: Mapping[str, str],
) -> str:
    """Describe the run in MLflow, and return MLflow's id. An earlier attempt's MLflow run is reused."""
    tags = {"mshap_run_id": record.run_id, "mshap_output": output, **tags}
    with _client("log the run in MLflow") as client:
        params = _params(record) | {name: value[:_LONGEST_RUN_TAG] for name, value in more_params.items()}
        mlflow_id, now = (
            _find_or_create_run(client, experiment, record, output, params),
            get_current_time_millis(),
        )
        client.log_batch(
            mlflow_id,
            [Metric(name, value, now, 0) for name, value in metrics.items()],
            [Param(name, value) for name, value in params.items()],
            [RunTag(key, value[:_LONGEST_RUN_TAG]) for key, value in tags.items()],
        )
    return mlflow_id


def _find_or_create_run(
    client: MlflowClient, experiment: str, record: Record, output: str, params: Mapping[str, str]
) -> str:
    key = hashlib.sha256(f"{output}\n{record.run_id}".encode()).hexdigest()[:32]
    earlier = client.search_runs([experiment], f"tags.mshap_key = '{key}'")
    # Parameters cannot change, so another α rule, say, gets a new MLflow run.
    mlflow_id = next((run.info.run_id for run in earlier if run.data.params == params), None)
    if mlflow_id is None:
        made = client.create_run(
            experiment, tags={"mshap_key": key}, run_name=f"{record.name} {record.run_id}"
        )
        mlflow_id = made.info.run_id
    for run in earlier:
        client.set_tag(run.info.run_id, "mshap_superseded", str(run.info.run_id != mlflow_id).lower())
    return str(mlflow_id)


def log_table(mlflow_id: str, name: str, location: str, version: int) -> None:
    tags = [RunTag(f"mshap_table_{name}", location), RunTag(f"mshap_table_{name}_version", str(version))]
    with _client("link the tables in MLflow") as client:
        client.log_batch(mlflow_id, tags=tags)


def log_report(mlflow_id: str, html: str) -> None:
    with _client("log the report in MLflow") as client:
        client.log_text(mlflow_id, html, "report.html")


def finish_run(mlflow_id: str, status: str = "FINISHED") -> None:
    with _client("close the MLflow run") as client:
        client.set_terminated(mlflow_id, status)


def tag_models(record: Record, output: str) -> None:
    """Tag each registered model version with its last published run, replacing the earlier run's tags."""
    tags = {
        "mshap_run_id": record.run_id,
        "mshap_mlflow_run_id": record.mlflow_run_id,
        "mshap_output": output,
    }
    for role in record.roles:
        for registered in filter(None, map(registered_version, record.state.model_uris[role].split("\n"))):
            with _client(f"tag the {role} model in MLflow", of_registry=True) as client:
                for key, value in tags.items():
                    client.set_model_version_tag(*registered, key, str(value)[-_LONGEST_TAG:])


def _params(record: Record) -> dict[str, str]:
    names = {"run_id", "name", "as_of", "input", "input_version"}
    names |= {"method", "background", "alpha_rule", "mean_by", "reference_run"}
    found = record.model_dump(mode="json", include=names, exclude_none=True)
    prefixes = coverage_keys(record.state.coverages)
    for role in record.roles:
        coverage, part = split_role(role)
        for field in "model", "version", "link", "exposure_as":
            found[f"{prefixes[coverage]}{part}_{field}"] = record.of(role, field)
    return {key: str(value) for key, value in found.items()}


def coverage_keys(coverages: Iterable[str]) -> dict[str | None, str]:
    """Return what stands before each coverage's parameters and metrics. The total, None, has nothing."""
    keys: dict[str | None, str] = {None: ""}
    for name in coverages:
        key = metric_key(name)
        while f"{key}." in keys.values():  # Two names may differ only in what MLflow does not allow.
            key += "_"
        keys[name] = f"{key}."
    return keys


def metric_key(text: str) -> str:
    """Make text safe as the name of an MLflow metric."""
    return re.sub(r"\W", "_", text, flags=re.ASCII)[:200]
