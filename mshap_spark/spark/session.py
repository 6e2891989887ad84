"""Get the SparkSession: the platform's if there is one, or else a quiet local one with Delta."""

import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from mshap_spark.errors import MshapError, first_line
from mshap_spark.spark.archive import finish_list
from mshap_spark.spark.java import cache_folder, jar_folder
from mshap_spark.spark.lazy import SparkSession, sql
from mshap_spark.spark.settings import catalog_settings, local_settings, socket_settings

# Set by Databricks, for a Spark Connect client, and by spark-submit.
_PLATFORM_VARIABLES = "DATABRICKS_RUNTIME_VERSION", "SPARK_REMOTE", "PYSPARK_GATEWAY_PORT"
_KEEP_LOGS_SECONDS = 7 * 24 * 3600

_starting: list[threading.Thread] = []
_own: SparkSession | None = None  # The local session that this process has started.


def on_platform() -> bool:
    """Whether Databricks, Spark Connect or spark-submit provides Spark. If so, paths may not be local."""
    return any(name in os.environ for name in _PLATFORM_VARIABLES)


def is_misread_on_databricks(path: str) -> bool:
    """Whether Spark would look for this path in DBFS, though it names a folder that Python sees.

    A path that is relative to a config in the workspace is one.
    """
    return "DATABRICKS_RUNTIME_VERSION" in os.environ and path.startswith(("/Workspace/", "/dbfs/"))


@cache
def _has_databricks_connect() -> bool:
    """Its pyspark cannot start a Spark of its own, and its sessions come from its own builder."""
    return bool(find_spec("databricks") and find_spec("databricks.connect"))


def is_ours(spark: SparkSession | None) -> bool:
    """Say whether Spark is a local one that we start. `spark` is the session that the caller gave, if any."""
    if on_platform() or _has_databricks_connect():
        return False
    return bool(_starting) or (spark or _active()) in (None, _own)


def _active() -> SparkSession | None:
    return sql.SparkSession.getActiveSession() if sys.modules.get("pyspark") else None


def get_spark(catalog_folder: Path | None = None) -> SparkSession:
    """Return the active session, or start one. A local one keeps named tables in `catalog_folder`."""
    if _starting:
        _starting.pop().join()
        if _own:
            return _own
    if active := _active():
        return active
    if on_platform():
        return sql.SparkSession.builder.getOrCreate()
    if _has_databricks_connect():
        try:
            return import_module("databricks.connect").DatabricksSession.builder.getOrCreate()
        except Exception as error:
            raise MshapError(
                f"Databricks Connect did not start: {first_line(error).rstrip('.')}. "
                "Set DATABRICKS_CONFIG_PROFILE to a profile that names a cluster or serverless compute."
            ) from error
    return _start(local_settings() | catalog_settings(catalog_folder))


@contextmanager
def starting_early(
    catalog_folder: Path | None, is_whole_run: bool, book: str | None = None
) -> Iterator[None]:
    """Start a local Spark in the background, while the caller imports and loads the models.

    It takes over Ctrl-C and standard error, so use it only in our own process. If Spark fails to start,
    `get_spark` tries again and reports the error.
    """
    with suppress(MshapError):
        is_local = not (on_platform() or _has_databricks_connect())
        if is_local and jar_folder().is_dir():  # A typo's error must not wait for a download.
            settings = local_settings(may_list=is_whole_run, book=book)
            _start_in_thread(settings | catalog_settings(catalog_folder))
    has_ended = False
    try:
        yield
        has_ended = True
    finally:
        finish_list(has_ended)


def _start_in_thread(settings: dict[str, str]) -> None:
    def start() -> None:
        with suppress(MshapError):
            _start(settings)

    signal.signal(signal.SIGINT, _exit_on_interrupt)
    sys.setswitchinterval(0.0002)  # Else each call to the JVM waits 5 ms for a thread that is importing.
    # Descriptor 2 is about to be the JVM's log for some seconds.
    sys.stderr = os.fdopen(os.dup(2), "w", 1, sys.stderr.encoding, "backslashreplace")
    _starting.append(starter := threading.Thread(target=start, daemon=True))
    starter.start()
    import_module("pandas")  # Warming up needs it too, and two threads must not both begin its import.
    threading.Thread(target=_warm_up, args=[starter], daemon=True).start()


def _warm_up(starter: threading.Thread) -> None:
    """Start the Python workers and Spark's code generator, on a core that would otherwise wait."""
    starter.join()
    with suppress(Exception):
        if _own:
            _own.range(0, 1, 1, 1).mapInArrow(lambda batches: batches, "id bigint").collect()


def _exit_on_interrupt(*_: object) -> None:
    """Exit at once on Ctrl-C, since unwinding would wait for other threads' Spark jobs.

    A kill harms no table, and the JVM ends with this process.
    """
    finish_list(is_whole=False)
    show_cursor = b"\x1b[?25h\n" if sys.stderr.isatty() else b""
    os.write(sys.stderr.fileno(), show_cursor + b"Interrupted.\n")
    os._exit(128 + signal.SIGINT)


def _start(settings: dict[str, str]) -> SparkSession:
    global _own
    builder = sql.SparkSession.builder
    for key, value in (settings | socket_settings()).items():
        builder = builder.config(key, value)
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    try:
        with _stderr_to(log_file()):
            _own = builder.getOrCreate()
        return _own
    except Exception as error:
        raise MshapError(f"Spark did not start. Its log is {log_file()}") from error


@cache
def log_file() -> Path:
    """Where this process's local Spark writes its log."""
    return cache_folder() / "logs" / f"spark-{time.strftime('%Y%m%d-%H%M%S')}-{os.getpid()}.log"


@contextmanager
def _stderr_to(path: Path) -> Iterator[None]:
    """Redirect standard error to a log file. A JVM started meanwhile, and its workers, keep writing there."""
    path.parent.mkdir(parents=True, exist_ok=True)
    for old in path.parent.glob("spark-*.log"):
        with suppress(OSError):
            if old.stat().st_mtime < time.time() - _KEEP_LOGS_SECONDS:
                old.unlink()
    sys.stderr.flush()
    terminal = os.dup(2)
    try:
        with path.open("ab") as log:
            os.dup2(log.fileno(), 2)
        yield
    finally:
        os.dup2(terminal, 2)
        os.close(terminal)
