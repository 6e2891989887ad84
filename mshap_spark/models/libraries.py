"""Pick the reader for a model object, file or MLflow flavour. Libraries are imported only when needed."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from mshap_spark.config import PartOptions
from mshap_spark.errors import InputError, first_line
from mshap_spark.models import blackbox
from mshap_spark.models.part import ParsedModel, Signature
from mshap_spark.models.rating_table import files as rating_table_files
from mshap_spark.models.rating_table.table import RatingTable
from mshap_spark.models.shipping import zipped
from mshap_spark.models.spark_ml_files import SparkModel, is_saved_model
from mshap_spark.models.user_predict import is_customised, is_from

# Each has a reader of the same name in this package. scikit-learn is last: the others' wrappers extend it.
_READERS = ("xgboost", "lightgbm", "catboost", "glum", "statsmodels", "interpret", "sklearn")
_FLAVOURS = ("xgboost", "lightgbm", "catboost", "sklearn", "statsmodels", "spark")
_EXTRAS = {name: name for name in ("lightgbm", "catboost", "statsmodels", "interpret", "skops")}
_EXTRAS |= {"shap": "pyfunc", "patsy": "statsmodels", "boto3": "databricks"}
_FORMULA_MODULES = {"pd": "pandas", "pandas": "pandas", "numpy": "numpy"}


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
    if isinstance(model, SparkModel | RatingTable):
        return model.reader
    return next((name for name in _READERS if is_from(model, name)), None)


def unwrapped(model: Any, signature: Signature) -> tuple[Any, Signature]:
    """Return the model inside a loaded pyfunc or a hyperparameter search, and its signature."""
    if hasattr(model, "metadata") and hasattr(model, "get_raw_model"):
        signature = signature_of(model.metadata)
        model = model.get_raw_model() if set(model.metadata.flavors) & set(_FLAVOURS) else model
    if is_from(model, "pyspark"):
        return SparkModel.of(model), signature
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


def load_file(path: Path, part: str | None = None) -> Any:
    """Load a model file, detecting its format from its content. A rating table may hold several parts."""
    if rating_table_files.is_table(path):
        return rating_table_files.load(path, part)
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
        return _unpickled(lambda: import_module("joblib").load(path))  # joblib reads plain pickles too.
    raise InputError(
        "is not a model file of XGBoost, LightGBM, CatBoost, joblib, pickle or skops, "
        "or a rating table in .csv, .xlsx or .json"
    )


def load_flavour(folder: Path, flavours: Mapping[str, Any]) -> Any:
    """Load an MLflow model as the object that was logged. MLflow's own safety checks apply."""
    if "xgboost" in flavours:
        return _xgboost_files().load_logged(folder, flavours["xgboost"].get("data", "model.xgb"))
    if "spark" in flavours:
        if is_saved_model(folder / (inside := flavours["spark"]["model_data"])):
            return SparkModel.from_folder(folder, inside)
        flavours = {name: each for name, each in flavours.items() if name != "spark"}
    for name in _FLAVOURS:
        if name in flavours:
            return _unpickled(partial(import_module(f"mlflow.{name}").load_model, str(folder)))
    if "python_function" not in flavours:
        raise InputError(f"has only the flavours {', '.join(flavours)}. Log it with a pyfunc flavour")
    return blackbox.Pyfunc.of(zipped(folder))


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


def _unpickled(load: Callable[[], Any]) -> Any:
    try:
        return load()
    except Exception as error:
        if type(error).__name__ == "XGBoostError":
            raise InputError(
                "holds a model that was pickled by another version of XGBoost, which this one cannot read. "
                "Load it where that version is installed, and save it with save_model('model.json')"
            ) from error
        if not (type(error).__module__.startswith(("patsy", "formulaic")) and "is not defined" in str(error)):
            raise
    # statsmodels saves a formula as text, and works it out again in this module, which knows `np` alone.
    scope = vars(import_module("statsmodels.base.data"))
    if _FORMULA_MODULES.keys() <= scope.keys():
        raise InputError(
            "has a function or a variable of your own in its formula, which statsmodels does not save. "
            "Write it out in the formula, or make it a column, and fit the model again"
        )
    scope.update({name: import_module(module) for name, module in _FORMULA_MODULES.items()})
    return _unpickled(load)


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
    if not (hasattr(model, "predict") or isinstance(model, SparkModel)):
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
