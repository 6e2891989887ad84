"""Load XGBoost's model files, with the scikit-learn wrapper's settings that version 1 saved in them."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import xgboost

from mshap_spark.arrays import Array, Vector
from mshap_spark.errors import InputError

_SETTINGS = "scikit_learn"
OLD_BINARY = (
    "is in XGBoost's old binary format, which XGBoost 3.1 and later cannot read. Convert it where "
    "XGBoost 3.0 or earlier is installed: load it, and call save_model('model.json')"
)


def is_old_binary(head: bytes) -> bool:
    """Detect the old binary format: 136 bytes of parameters, then the objective and booster with lengths."""
    return re.match(rb"(binf)?.{136}.\0{7}[\w:-]+.\0{7}(gbtree|dart|gblinear)", head, re.DOTALL) is not None


def load_file(path: Path) -> Any:
    """Load a file as the Booster or wrapper that was saved. Only a wrapper stops at its best iteration."""
    data = bytearray(path.read_bytes())  # From bytes, the content sets the format, not the file's name.
    booster = _booster(data)
    saved_as = booster.attr(_SETTINGS)
    if saved_as is None:
        return booster
    wrapper = xgboost.XGBClassifier() if "classifier" in saved_as.lower() else xgboost.XGBRegressor()
    wrapper.load_model(data)
    return _with_settings(wrapper, saved_as)


def load_logged(folder: Path, file: str) -> Any:
    """Load a model logged to MLflow, and restore the saved settings that a wrapper drops as it loads."""
    import mlflow.xgboost

    saved_as = _booster(bytearray((folder / file).read_bytes())).attr(_SETTINGS)
    model = mlflow.xgboost.load_model(str(folder))
    return _with_settings(model, saved_as) if saved_as and isinstance(model, xgboost.XGBModel) else model


def saved_missing(booster: xgboost.Booster) -> float:
    marker = _saved(booster.attr(_SETTINGS)).get("missing")
    return np.nan if marker is None else float(marker)


def saved_classes(booster: xgboost.Booster) -> list[Any] | None:
    """Return the class labels that version 1 saved. It took any labels, and trained on their positions."""
    settings = _saved(booster.attr(_SETTINGS))
    return settings.get("classes_") or settings.get("_le", {}).get("classes_")


def booster_output(booster: xgboost.Booster, data: Any, offset: Vector | None) -> Array:
    matrix = xgboost.DMatrix(
        data, missing=saved_missing(booster), base_margin=offset, enable_categorical=True
    )
    names_a_class = json.loads(booster.save_config())["learner"]["objective"]["name"] == "multi:softmax"
    return booster.predict(matrix, output_margin=True) if names_a_class else booster.predict(matrix)


def _booster(data: bytearray) -> xgboost.Booster:
    try:
        return xgboost.Booster(model_file=data)
    except ValueError:  # XGBoost's error, or a failure to decode its message.
        if is_old_binary(bytes(data[:256])):
            raise InputError(OLD_BINARY) from None
        raise


def _with_settings(wrapper: Any, saved_as: str) -> Any:
    wrapper.get_booster().set_attr(**{_SETTINGS: saved_as})
    wrapper.missing = saved_missing(wrapper.get_booster())
    return wrapper


def _saved(text: str | None) -> dict[str, Any]:
    return json.loads(text) if text else {}
