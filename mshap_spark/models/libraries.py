"""Pick the reader for a model object, file or MLflow flavour. Libraries are imported only when needed."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from mshap_spark.config import PartOptions
from mshap_spark.errors import InputError, first_line
from mshap_spark.models import blackbox
from mshap_spark.models.part import ParsedModel, Signature
from mshap_spark.models.user_predict import is_customised

# Each has a reader of the same name in this package. scikit-learn is last: the others' wrappers extend it.
_READERS = ("xgboost", "lightgbm", "catboost", "glum", "sklearn")
_FLAVOURS = ("xgboost", "lightgbm", "catboost", "sklearn")
_EXTRAS = {
    "lightgbm": "lightgbm",
    "catboost": "catboost",
    "shap": "pyfunc",
    "skops": "skops",
}


@contextmanager
def needing_extras() -> Iterator[None]:
    """Turn a missing library into an error that says how to install it."""
    try:
        yield
    except ModuleNotFoundError as error:
        package = str(error.name).partition(".")[0]
        way_out = (
            f"Install mshap-spark with its [{_EXTRAS[package]}] extra" if package in _EXTRAS else "Install it"
        )
        raise InputError(f"needs the package {package}, which is not installed. {way_out}") from None


def library_of(model: Any) -> str | None:
    packages = {kind.__module__.partition(".")[0] for kind in type(model).__mro__}
    return next((name for name in _READERS if name in packages), None)


def unwrapped(model: Any, signature: Signature) -> tuple[Any, Signature]:
    """Return the model inside a loaded pyfunc or a hyperparameter search, and its signature."""
    if hasattr(model, "metadata") and hasattr(model, "get_raw_model"):
        signature = signature_of(model.metadata)
        model = model.get_raw_model() if set(model.metadata.flavors) & set(_FLAVOURS) else model
    return model if is_customised(model) else getattr(model, "best_estimator_", model), signature


def read(model: Any, options: PartOptions, signature: Signature, columns: Sequence[str] = ()) -> ParsedModel:
    """Parse a fitted model: exactly if a reader knows its kind, else as a black box.

    `columns` are used as the features of a black box that has no names for them.
    """
    model, signature = unwrapped(model, signature)
    _require_fitted(model)
    with needing_extras():
        try:
            return read_exactly(getattr(model, "best_estimator_", model), options)
        except blackbox.NoExactMethod as fallback:
            from mshap_spark.models import inner_models  # Imported late: it imports this module.

            fallback.features = fallback.features or inner_models.features_named_inside(model)
            return blackbox.read(model, options, signature, fallback, columns)


def read_exactly(model: Any, options: PartOptions) -> ParsedModel:
    """Parse a model with its library's reader. Raises NoExactMethod if only permutation can explain it."""
    library = library_of(model)
    if library is None:
        raise blackbox.NoExactMethod(f"is a {type(model).__name__}, whose insides are not known")
    return import_module(f"mshap_spark.models.{library}").read(model, options)


def load_file(path: Path) -> Any:
    """Load a model file, detecting its format from its content."""
    with path.open("rb") as stream:
        start = stream.read(256)
    head = start[:64].lstrip()
    if re.search(rb"\0{7}(gbtree|dart|gblinear)", start) and _xgboost_files().is_old_binary(start):
        return _xgboost_files().load_file(path)
    if head.startswith(b"tree"):
        return import_module("lightgbm").Booster(model_str=path.read_text("utf-8"))
    if head.startswith(b"CBM1"):
        return import_module("catboost").CatBoost().load_model(str(path))
    if head.startswith(b"{"):
        if b'"features_info"' in head or b'"ctr_data"' in head:
            return import_module("catboost").CatBoost().load_model(str(path), format="json")
        return _xgboost_files().load_file(path)
    if head.startswith(b"PK"):
        return _load_skops(path)
    if head.startswith(b"\x80") or path.suffix in (".joblib", ".pkl", ".pickle", ".gz", ".z"):
        with _old_xgboost_pickles():
            return import_module("joblib").load(path)  # joblib reads plain pickles too.
    raise InputError("is not a model file of XGBoost, LightGBM, CatBoost, joblib, pickle or skops")


def load_flavour(folder: Path, flavours: Mapping[str, Any]) -> Any:
    """Load an MLflow model as the object that was logged. MLflow's own safety checks apply."""
    if "xgboost" in flavours:
        return _xgboost_files().load_logged(folder, flavours["xgboost"].get("data", "model.xgb"))
    for name in _FLAVOURS:
        if name in flavours:
            with _old_xgboost_pickles():
                return import_module(f"mlflow.{name}").load_model(str(folder))
    if "python_function" not in flavours:
        raise InputError(f"has only the flavours {', '.join(flavours)}. Log it with a pyfunc flavour")
    return blackbox.Pyfunc.from_folder(folder)


def signature_of(card: Any) -> Signature:
    """Read the input columns from an MLflow model's MLmodel file."""
    schema = card.get_input_schema()
    if schema is None or not schema.has_input_names() or schema.is_tensor_spec():
        return {}
    dtypes = [str(getattr(kind, "name", kind)) for kind in schema.input_types()]
    known = {"float": "float32", "double": "float64", "integer": "int32", "long": "int64", "boolean": "bool"}
    known["datetime"] = "datetime64[ns]"
    return {
        str(name): known.get(kind, "object") for name, kind in zip(schema.input_names(), dtypes, strict=True)
    }


def _xgboost_files() -> Any:
    return import_module("mshap_spark.models.xgboost_files")


@contextmanager
def _old_xgboost_pickles() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if type(error).__name__ != "XGBoostError":
            raise
        raise InputError(
            "holds a model that was pickled by another version of XGBoost, which this one cannot read. "
            "Load it where that version is installed, and save it with save_model('model.json')"
        ) from error


def _load_skops(path: Path) -> Any:
    """Load a skops file, trusting only the model libraries' types and a few plain ones."""
    skops = import_module("skops.io")
    types = skops.get_untrusted_types(file=path)
    ours = (
        *(f"{package}." for package in _READERS),
        "numpy.dtype",
        "collections.OrderedDict",
        "collections.defaultdict",
    )
    if foreign := [name for name in types if not name.startswith(ours)]:
        raise InputError(
            f"holds types that skops does not trust: {', '.join(foreign)}. "
            "Log it to MLflow with skops_trusted_types"
        )
    return skops.load(path, trusted=types)


def _require_fitted(model: Any) -> None:
    if not hasattr(model, "predict"):
        raise InputError(
            f"is a {type(model).__name__}, which cannot predict. Give a fitted model, a file or an MLflow URI"
        )
    if library_of(model) == "catboost" and not model.is_fitted():
        raise InputError("is not fitted")
    if any(kind.__module__ == "sklearn.base" for kind in type(model).__mro__):
        from sklearn.exceptions import NotFittedError
        from sklearn.utils.validation import check_is_fitted

        try:
            check_is_fitted(model)
        except NotFittedError as error:
            raise InputError(f"is not fitted. {first_line(error).rstrip('.')}") from None
