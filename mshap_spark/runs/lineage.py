"""Record a run in MLflow: an MLflow run that describes it, and tags on each model that lead to it."""

import hashlib
import json
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress

import mlflow
from mlflow import MlflowClient
from mlflow.data.dataset_source import DatasetSource
from mlflow.data.delta_dataset_source import DeltaDatasetSource
from mlflow.data.spark_dataset_source import SparkDatasetSource
from mlflow.entities import Dataset, DatasetInput, InputTag, Metric, Param, RunTag
from mlflow.exceptions import MlflowException
from mlflow.utils.time import get_current_time_millis

from mshap_spark.config import SQLITE, Config, MlflowConfig
from mshap_spark.models.sources import registered_version
from mshap_spark.parts import split_role
from mshap_spark.runs.experiment import client_to
from mshap_spark.runs.records import Record
from mshap_spark.spark.session import on_platform

# Unity Catalog's limit on a tag's value. The local registry does not enforce it.
_LONGEST_TAG = 255
_LONGEST_RUN_TAG = 5_000
_PROBE = "mshap_check"


def stores(config: Config) -> MlflowConfig:
    """Return the MLflow stores to use. If none is named anywhere, that is mlflow.db beside the config."""
    if config.mlflow.tracking_uri or mlflow.is_tracking_uri_set() or on_platform():
        return config.mlflow
    return config.mlflow.model_copy(update={"tracking_uri": f"{SQLITE}{config.folder / 'mlflow.db'}"})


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
    with client_to("log the run in MLflow") as client:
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
    with client_to("link the tables in MLflow") as client:
        client.log_batch(mlflow_id, tags=tags)


def log_report(mlflow_id: str, html: str) -> None:
    with client_to("log the report in MLflow") as client:
        client.log_text(mlflow_id, html, "report.html")


def finish_run(mlflow_id: str, status: str = "FINISHED") -> None:
    with client_to("close the MLflow run") as client:
        client.set_terminated(mlflow_id, status)


def tag_models(record: Record, output: str) -> None:
    """Tag each registered model version with its last published run, replacing the earlier run's tags."""
    tags = {
        "mshap_run_id": record.run_id,
        "mshap_mlflow_run_id": record.mlflow_run_id,
        "mshap_output": output,
    }
    for role in record.roles:
        for registered in _registered(record.state.model_uris[role]):
            with client_to(f"tag the {role} model in MLflow", of_registry=True) as client:
                for key, value in tags.items():
                    client.set_model_version_tag(*registered, key, str(value)[-_LONGEST_TAG:])


def require_taggable(uris: Mapping[str, str]) -> None:
    """Set a tag on each role's registered versions and take it off, since `publish` would find out last."""
    way_out = "Ask for the right to tag it. In Unity Catalog that is APPLY TAG."
    for role, own in uris.items():
        for name, version in _registered(own):
            with client_to(f"tag the {role} model {name}", way_out, of_registry=True) as client:
                client.set_model_version_tag(name, version, _PROBE, "true")
                with suppress(MlflowException):  # Another run may have just taken it off.
                    client.delete_model_version_tag(name, version, _PROBE)


def _registered(uris: str) -> list[tuple[str, str]]:
    return list(filter(None, map(registered_version, uris.split("\n"))))


def log_input(mlflow_id: str, record: Record) -> None:
    """Log the portfolio as `mlflow.log_input` does, but without making this the process's active run."""
    pin, is_table = record.state.input, "table" in record.state.settings["portfolio"]
    source: DatasetSource = SparkDatasetSource(**{"table_name" if is_table else "path": record.input})
    if pin.delta_version is not None:
        place = {"delta_table_name": record.input} if is_table else {"path": pin.delta_table or record.input}
        source = DeltaDatasetSource(**place, delta_table_version=pin.delta_version)
    with client_to("log the portfolio in MLflow") as client:
        # MLflow leaves out version 0.
        version = {} if pin.delta_version is None else {"delta_table_version": pin.delta_version}
        described = source._get_source_type(), json.dumps(source.to_dict() | version)
        dataset = Dataset(record.input[-_LONGEST_TAG:], record.input_version or "none", *described)
        client.log_inputs(
            mlflow_id, [DatasetInput(dataset, [InputTag("mlflow.data.context", "attribution")])]
        )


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
