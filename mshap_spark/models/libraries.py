"""Which reader takes which object, file or MLflow flavour. A library is imported when a model needs it."""

from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

from mshap_spark.config import PartOptions
from mshap_spark.errors import InputError
from mshap_spark.models.part import Reading


def read(model: Any, options: PartOptions) -> Reading:
    """Read a fitted model of any supported library."""
    if any(kind.__module__.startswith("xgboost.") for kind in type(model).__mro__):
        return import_module("mshap_spark.models.xgboost").read(model, options)
    raise InputError(f"is a {type(model).__name__}, which is not supported")


def load_file(path: Path) -> Any:
    """Load a library's own model file."""
    return import_module("mshap_spark.models.xgboost").load_file(path)


def load_flavour(folder: Path, flavours: Mapping[str, Any]) -> Any:
    """Load an MLflow model as the object that was logged."""
    if "xgboost" not in flavours:
        raise InputError(f"has the flavours {', '.join(flavours)}, and none is supported")
    return import_module("mlflow.xgboost").load_model(str(folder))
