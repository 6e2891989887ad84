"""Open a Spark ML model from its saved files, which are JSON and Parquet. That needs no Spark."""

import json
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from mshap_spark.arrays import Vector
from mshap_spark.errors import InputError
from mshap_spark.models.shipping import Shipped, unzipped, zipped

# The models that only hold another, and the folder that it is in.
_HOLDERS = {
    "CrossValidatorModel": "bestModel",
    "TrainValidationSplitModel": "bestModel",
    "RFormulaModel": "pipelineModel",
}


@dataclass(frozen=True)
class Stage:
    kind: str  # Its class, such as StringIndexerModel.
    params: dict[str, Any]
    metadata: dict[str, Any]
    tables: dict[str, pa.Table]  # By folder.
    booster: bytes  # XGBoost's JSON, if it has one.

    @property
    def data(self) -> dict[str, Any]:
        """What it learnt, for a stage that saves that as one row."""
        return self.tables["data"].to_pylist()[0]

    def columns(self, side: str) -> list[str]:
        """List its "input" or its "output" columns."""
        one = self.params.get(f"{side}Col")
        return self.params.get(f"{side}Cols") or ([one] if one else [])


@dataclass(frozen=True)
class SparkModel:
    """A pipeline's stages in order, and its files, for when Spark itself is asked for a price."""

    reader: ClassVar[str] = "spark_ml"

    stages: list[Stage]
    archive: bytes
    is_logged: bool  # Its files are an MLflow model's.

    @classmethod
    def from_folder(cls, folder: Path, inside: str = "") -> "SparkModel":
        return cls(list(_stages(folder / inside)), zipped(folder), bool(inside))

    @classmethod
    def of(cls, model: Any) -> "SparkModel":
        """Read a fitted object by saving it. MLflow knows how to gather a cluster's files on the driver."""
        if not hasattr(model, "transform"):
            raise InputError("is not fitted. Give what its fit() returns")
        with tempfile.TemporaryDirectory() as scratch:
            import_module("mlflow.spark").save_model(model, f"{scratch}/model", pip_requirements=[])
            return cls.from_folder(Path(scratch, "model"), "sparkml")

    def in_spark(self) -> tuple[Any, Any]:
        """Return the running SparkSession, and the model as it loads it. Never starts a Spark."""
        session = None
        with suppress(Exception):
            session = sys.modules["pyspark.sql"].SparkSession.active()
        if session is None:
            raise InputError("No Spark is running.")
        return session, Shipped(self.archive, _load).get()


def is_saved_model(folder: Path) -> bool:
    return bool(_parts(folder / "metadata"))


def as_array(vector: dict[str, Any]) -> Vector:
    """Read a saved Spark vector, whether it is dense or sparse."""
    if vector["indices"] is None:
        return np.array(vector["values"], np.float64)
    dense = np.zeros(vector["size"])
    dense[vector["indices"]] = vector["values"]
    return dense


def _parts(folder: Path) -> list[Path]:
    return sorted(folder.glob("part-*"))


def _text(folder: Path) -> bytes:
    return b"".join(line for path in _parts(folder) for line in path.read_bytes().splitlines())


def _stages(folder: Path) -> Iterator[Stage]:
    metadata = json.loads(_text(folder / "metadata"))
    kind, params = metadata["class"].rpartition(".")[2], metadata["paramMap"]
    if kind == "PipelineModel":
        for saved in sorted((folder / "stages").glob("[0-9]*_*")):  # Their numbers are padded with zeros.
            yield from _stages(saved)
    elif kind in _HOLDERS:
        yield from _stages(folder / _HOLDERS[kind])
    else:
        files = {name: _parts(folder / name) for name in ("data", "treesMetadata")}
        tables = {name: pa.concat_tables(map(pq.read_table, own)) for name, own in files.items() if own}
        params = metadata.get("defaultParamMap", {}) | params
        yield Stage(kind, params, metadata, tables, _text(folder / "model"))


def _load(archive: bytes) -> Any:
    folder = unzipped(archive)
    if (folder / "MLmodel").is_file():
        return import_module("mlflow.spark").load_model(str(folder))
    return import_module("pyspark.ml.util").DefaultParamsReader.loadParamsInstance(
        folder.as_uri(), sys.modules["pyspark.sql"].SparkSession.active()
    )
