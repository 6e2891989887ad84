"""Unwrap a model that Databricks' feature store logged. The wrapper only looks features up."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from mshap_spark.errors import InputError, listing
from mshap_spark.models.part import Signature

_LOADER = "databricks.feature_store.mlflow_model"
_DTYPES = {"float": "float32", "double": "float64", "int": "int32", "bigint": "int64", "boolean": "bool"}
_DTYPES |= {"string": "object"}


class Unwrapped(NamedTuple):
    folder: Path  # The real model's.
    signature: Signature  # The columns that it is given. The wrapper's own signature has the lookup keys.
    lookups: dict[str, str]  # For each feature that is looked up, how to get it into the portfolio.


def unwrap(folder: Path, flavours: Mapping[str, Any]) -> Unwrapped | None:
    """Return the model inside, or None if this is no feature store's wrapper."""
    pyfunc = flavours.get("python_function", {})
    if pyfunc.get("loader_module") != _LOADER:
        return None
    data = folder / pyfunc.get("data", "data/feature_store")
    if not (data / "raw_model" / "MLmodel").is_file():
        raise InputError("was logged by the feature store, but has no raw_model inside. Log it again")
    spec = yaml.safe_load((data / "feature_spec.yaml").read_bytes())
    columns = {name: about for each in spec.get("input_columns") or () for name, about in each.items()}
    # A declarative spec lists only its features' full names.
    columns |= {name.rpartition(".")[2]: {"declared_as": name} for name in spec.get("features") or ()}
    given = {name: about for name, about in columns.items() if about.get("include", True)}
    signature = {name: _DTYPES.get(about.get("data_type"), "") for name, about in given.items()}
    lookups = {name: way_out for name, about in given.items() if (way_out := _way_out(name, about))}
    return Unwrapped(data / "raw_model", signature, lookups)


def _way_out(name: str, about: Mapping[str, Any]) -> str | None:
    if "table_name" in about:
        own = about.get("feature_name", name)
        called = "" if own == name else f" as {own!r}"
        return (
            f"The feature store looks it up in {about['table_name']}{called}, "
            f"by {listing(about.get('lookup_key', ()))}. Join it to the portfolio"
        )
    if origin := about.get("udf_name") or about.get("declared_as"):
        return f"The feature store works it out with {origin}. Add it to the portfolio"
    return None
