"""Log an explainer as an MLflow model that can be served with nothing else installed."""

import sys
from collections.abc import Mapping, Sequence
from importlib.metadata import packages_distributions, version
from pathlib import Path
from typing import Any

import mlflow.pyfunc
from mlflow.models import ModelSignature
from mlflow.types.schema import AnyType, ColSpec, Schema

import mshap_spark

_NEEDED = "cloudpickle", "numba", "numpy", "pandas", "pyarrow", "pydantic", "pyyaml", "rich", "scipy"
_LIBRARIES = (
    "xgboost",
    "lightgbm",
    "catboost",
    "glum",
    "sklearn",
    "imblearn",
    "shap",
    "statsmodels",
    "patsy",
    "formulaic",
)


def log_explainer(
    explainer: Any, inputs: Sequence[str], outputs: Sequence[str], name: str, options: Mapping[str, Any]
) -> Any:
    # The inputs take any type. MLflow would refuse 30 for a double, and our own checks say more.
    signature = ModelSignature(
        Schema([ColSpec(AnyType(), each) for each in inputs]),
        Schema(
            [
                *(ColSpec("double", each) for each in outputs),
                *(ColSpec("string", each) for each in ("run_id", "warnings")),
            ]
        ),
    )
    defaults = {
        "signature": signature,
        "pip_requirements": _requirements(),
        # The explainer is a pickle, so it must keep the code that made it.
        "code_paths": [str(Path(mshap_spark.__file__).parent)],
        "metadata": {"mshap_run_id": explainer.run_id},
    }
    return mlflow.pyfunc.log_model(name=name, python_model=explainer, **{**defaults, **options})


def _requirements() -> list[str]:
    """Pin what a quote needs, and the model libraries that are in use. MLflow adds itself."""
    providers = packages_distributions()
    used = [providers[name][0] for name in _LIBRARIES if name in sys.modules and name in providers]
    return [f"{name}=={version(name)}" for name in (*_NEEDED, *used)]
