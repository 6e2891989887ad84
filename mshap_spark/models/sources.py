"""Load a model from a file or from MLflow, and identify its version."""

import hashlib
import logging.config
import os
import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from mshap_spark.config import SQLITE, MlflowConfig, is_uri
from mshap_spark.errors import InputError, MshapError
from mshap_spark.models import feature_store, libraries
from mshap_spark.models.part import Signature
from mshap_spark.models.server import ServerDown, ask, complaint, giving_up_once, redacted
from mshap_spark.models.spark_ml_files import SparkModel, is_saved_model

if TYPE_CHECKING:
    from mlflow import MlflowClient

_REGISTERED = re.compile(r"models:/(?P<name>[^/@]+)(?:@(?P<alias>[^/]+)|/(?P<version>[^/]+))/?")
_PROGRESS_BAR = "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR"
_VARIABLES = "MLFLOW_TRACKING_URI", "MLFLOW_REGISTRY_URI", _PROGRESS_BAR


@dataclass(frozen=True)
class Source:
    """A loaded model, with the name and version that identify it permanently."""

    model: Any
    uri: str  # With any alias resolved. A part of several models has a line for each.
    name: str
    version: str  # The registry's version number, or else a digest of the model's files.
    signature: Signature = field(default_factory=dict)
    lookups: Mapping[str, str] = field(default_factory=dict)  # See `feature_store.py`.

    @property
    def label(self) -> str:
        return f"{self.name}, version {self.version}" if registered_version(self.uri) else self.name


def registered_version(uri: str) -> tuple[str, str] | None:
    """Return the name and version in a pinned registry URI, or None for any other URI."""
    match = _REGISTERED.fullmatch(uri)
    return (match["name"], match["version"]) if match else None


def fetch(location: str, part: str | None = None) -> Source:
    """Load a model's file or folder, or an MLflow URI. `part` is the one to take from a rating table."""
    try:
        with libraries.needing_extras():
            if is_uri(location):
                return _from_mlflow(location, part)
            return _from_disk(Path(location).expanduser(), part)
    except ServerDown as error:
        raise InputError(f"cannot be loaded. {str(error).rstrip('.')}") from None
    except MshapError:
        raise
    except Exception as error:  # Each store and library has its own errors, and its own words are best.
        raise InputError(f"cannot be loaded. {complaint(error, 1000)}{_catalog_hint(location)}") from error


def _catalog_hint(location: str) -> str:
    """A name in three parts is probably Unity Catalog's, which MLflow does not ask by default."""
    if not ((match := _REGISTERED.fullmatch(location)) and match["name"].count(".") == 2):
        return ""
    import mlflow

    if mlflow.get_registry_uri().startswith("databricks-uc"):
        return ""
    return (
        ". If it is in Unity Catalog, set mlflow.registry_uri to databricks-uc, "
        "and install the [databricks] extra"
    )


@contextmanager
def mlflow_at(config: MlflowConfig) -> Iterator[None]:
    """Point MLflow at the config's stores within this block. Its loaders use global state, not a client."""
    import mlflow

    before = {name: os.environ.get(name) for name in _VARIABLES}
    settings = (mlflow.set_tracking_uri, config.tracking_uri), (mlflow.set_registry_uri, config.registry_uri)
    changed: list[tuple[Any, str]] = [(setter, uri) for setter, uri in settings if uri]
    for setter, uri in changed:
        setter(uri)
    os.environ.setdefault(_PROGRESS_BAR, "false")
    try:
        with _logging_left_alone(), giving_up_once():
            yield
    finally:
        for setter, _ in changed:
            setter(None)
        for name, value in before.items():  # The setters also write these, so they hold the old state.
            os.environ.pop(name, None)
            os.environ.update({name: value} if value else {})


@contextmanager
def _logging_left_alone() -> Iterator[None]:
    """Stop MLflow from resetting the whole process's logging, which also turns on Spark's traces.

    MLflow 3.0 to 3.6 call `fileConfig` as they set up a database. Restoring the loggers afterwards would
    not be enough, because `fileConfig` closes every handler. So the function is switched off meanwhile.
    """
    original = logging.config.fileConfig
    logging.config.fileConfig = lambda *args, **keywords: None
    try:
        yield
    finally:
        logging.config.fileConfig = original


def open_client(purpose: str, of_registry: bool = False) -> "MlflowClient":
    """Return a client for the tracking server or the registry. `ask` puts a time limit on each request."""
    import mlflow

    client = ask(mlflow.get_tracking_uri(), purpose, _new_client)
    uri = mlflow.get_registry_uri() if of_registry else mlflow.get_tracking_uri()
    return cast("MlflowClient", _TimeLimitedClient(client, uri, purpose))


@dataclass(frozen=True)
class _TimeLimitedClient:
    client: "MlflowClient"
    uri: str
    purpose: str

    def __getattr__(self, name: str) -> Any:
        method = getattr(self.client, name)
        return lambda *args, **keywords: ask(self.uri, self.purpose, partial(method, *args, **keywords))


def _new_client() -> "MlflowClient":
    """Create a client under a file lock. Two processes that set up one SQLite database at once break it."""
    import mlflow

    with ExitStack() as stack:
        if (uri := mlflow.get_tracking_uri()).startswith(SQLITE):
            with suppress(ImportError, OSError):  # Windows, or a file system with no locks.
                import fcntl

                folder = os.open(Path(uri.removeprefix(SQLITE)).parent, os.O_RDONLY)
                stack.callback(os.close, folder)
                fcntl.flock(folder, fcntl.LOCK_EX)
        return mlflow.MlflowClient()


def _from_disk(path: Path, part: str | None) -> Source:
    if not path.exists():
        raise InputError("does not exist. Name a model file, or an MLflow URI such as models:/name@alias")
    if path.is_file():
        return Source(libraries.load_file(path, part), str(path), path.name, _digest([path]))
    return _from_folder(path, str(path), path.name)


def _from_mlflow(uri: str, part: str | None) -> Source:
    import mlflow

    match = _REGISTERED.fullmatch(uri)
    store = uri if uri.startswith("http") else ""  # A cloud's own client has its own limits.
    if uri.startswith(("models:", "runs:", "mlflow-artifacts:")):
        _require_database(
            store := mlflow.get_registry_uri() if match else mlflow.get_tracking_uri(), _catalog_hint(uri)
        )
    version = _resolve(match) if match else None
    pinned = f"models:/{match['name']}/{version}" if match else uri
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        download = partial(mlflow.artifacts.download_artifacts, pinned, dst_path=scratch)
        path = Path(
            ask(store, f"download {redacted(pinned)}", download, partial(_file_stamps, Path(scratch)))
        )
        if path.is_file():
            return Source(libraries.load_file(path, part), uri, uri, _digest([path]))
        return _from_folder(path, pinned, match["name"] if match else uri, version)


def _file_stamps(folder: Path) -> object:
    """Return the files' times and sizes. A download may take minutes, and times out only if these stall."""
    with suppress(OSError):  # A file was renamed meanwhile.
        return sorted((path.stat().st_mtime_ns, path.stat().st_size) for path in folder.rglob("*"))
    return None


def _require_database(uri: str, hint: str) -> None:
    """Refuse a SQLite path that does not exist. MLflow would create an empty database there."""
    if uri.startswith(SQLITE) and not Path(uri.removeprefix(SQLITE).partition("?")[0]).exists():
        raise InputError(
            f"cannot be looked up: there is no MLflow database at {uri}. Set mlflow.tracking_uri{hint}"
        )


def _resolve(match: re.Match[str]) -> str:
    client = open_client(f"look up {match[0]}", of_registry=True)
    name, version = match["name"], match["version"]
    if match["alias"]:
        return str(client.get_model_version_by_alias(name, match["alias"]).version)
    if version.isdigit():
        return str(client.get_model_version(name, version).version)
    # Unity Catalog has no get_latest_versions, so `latest` and stages are found by a search.
    quote = '"' if "'" in name else "'"
    found = client.search_model_versions(f"name = {quote}{name}{quote}")
    numbers = [int(v.version) for v in found if version.lower() in ("latest", str(v.current_stage).lower())]
    if not numbers:
        raise InputError(f"has no version {version!r}. Name a version number, or an alias as @alias")
    return str(max(numbers))


def _from_folder(folder: Path, uri: str, name: str, version: str | None = None) -> Source:
    if not ((is_logged := (folder / "MLmodel").is_file()) or is_saved_model(folder)):
        raise InputError(
            "is a folder with no MLmodel file. Name a model file, or an MLflow or Spark ML model's folder"
        )
    version = version or _digest(sorted(p for p in folder.rglob("*") if p.is_file() and p.suffix != ".pyc"))
    if not is_logged:
        return Source(SparkModel.from_folder(folder), uri, name, version)
    from mlflow.models import Model

    card = Model.load(str(folder))
    if inside := feature_store.unwrap(folder, card.flavors):
        source = _from_folder(inside.folder, uri, name, version)
        return replace(source, signature=inside.signature, lookups=inside.lookups)
    return Source(
        libraries.load_flavour(folder, card.flavors), uri, name, version, libraries.signature_of(card)
    )


def _digest(files: list[Path]) -> str:
    total = hashlib.sha256()
    for path in files:
        with path.open("rb") as stream:
            while chunk := stream.read(1 << 20):
                total.update(chunk)
    return f"sha256:{total.hexdigest()[:16]}"
