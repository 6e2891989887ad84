"""Put a time limit on requests to an MLflow server, show that we are waiting, and explain failures.

By default MLflow silently tries each request eight times, for up to two minutes each.
"""

import logging
import os
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from concurrent.futures import thread as thread_pools
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import TypeVar

from mshap_spark.errors import InputError, first_line

QUIET_SECONDS, MOST_SECONDS = 3.0, 30.0

# Four tries in about 14 s, so that a refusal or a 503 is reported before MOST_SECONDS runs out.
_LIMITS = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": "3", "MLFLOW_HTTP_REQUEST_TIMEOUT": "30"}
_USER_SETTINGS = (
    *_LIMITS,
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR",
    "MLFLOW_DATABRICKS_ENDPOINT_HTTP_RETRY_TIMEOUT",
    "MLFLOW_ARTIFACT_UPLOAD_DOWNLOAD_TIMEOUT",
)
_RETRY_LOGGERS = "urllib3.connectionpool", "mlflow.store.db.utils"
# Outages are recognised by their text, because MLflow does not pass on the exception's type.
_OUTAGES = {
    r"too many (\d+) error responses|failed with error code (5\d\d)|\b(5\d\d) Server Error": "answers "
    "with HTTP {}",
    r"^(INTERNAL_ERROR|TEMPORARILY_UNAVAILABLE): ": "answers with {}",
    r"ProxyError": "cannot be reached through the proxy",
    r"Connection refused|actively refused": "refuses the connection",
    r"NameResolutionError|Name or service not known|could not translate host": "has an unknown host name",
    r"CERTIFICATE_VERIFY_FAILED": "has a certificate that this machine does not trust",
    r"SSLError": "does not make a secure connection",
    r"timeout exception|[Tt]imed out": "does not answer in time",
    r"Connection aborted|Connection broken|Connection reset": "drops the connection",
    r"Max retries exceeded|NewConnectionError": "cannot be reached",
}

Result = TypeVar("Result")

_down: ContextVar[dict[str, str] | None] = ContextVar("down", default=None)


class ServerDown(InputError):
    """An MLflow server gave no usable answer."""


@contextmanager
def giving_up_once() -> Iterator[None]:
    """Within this block, do not wait again for a server that has already failed."""
    token = _down.set({})
    try:
        yield
    finally:
        _down.reset(token)


def ask(
    uri: str, purpose: str, request: Callable[[], Result], progress: Callable[[], object] = int
) -> Result:
    """Run a request to the store at `uri`, with a time limit that restarts whenever `progress()` changes."""
    if not re.match(r"databricks|(?!sqlite|file)[\w+.-]{2,}://", uri):
        return request()
    server, known = f"MLflow server at {redacted(uri)}", _down.get()
    down = {} if known is None else known
    if uri not in down:
        most = None if any(name in os.environ for name in _USER_SETTINGS) else MOST_SECONDS
        with _retry_limits():
            answer = _run_in_thread(request, progress, f"Waiting for the {server}, to {purpose}.", most)
        fault = _outage(answer.exception()) if answer.done() else f"gave no answer in {most:g} s"
        if fault is None:
            return answer.result()
        # A registry may send a download on to the tracking server.
        asked = re.search(r"request to (\w+://[^/\s]+)", redacted(str(answer.done() and answer.exception())))
        down[uri] = f"The MLflow server at {asked[1] if asked else redacted(uri)} {fault}."
    raise ServerDown(
        f"{down[uri]} Check that it is up, and mlflow.tracking_uri or mlflow.registry_uri. "
        "To wait longer, set MLFLOW_HTTP_REQUEST_TIMEOUT and MLFLOW_HTTP_REQUEST_MAX_RETRIES."
    )


def redacted(text: str) -> str:
    """Remove the user, password and query from every URL in the text."""
    return re.sub(r"(://[^\s?]*)\?\S*", r"\1", re.sub(r"://\S*@", "://", text))


def complaint(error: BaseException, most: int = 400) -> str:
    """Return the first line of a store's error, without credentials or a full stop."""
    return redacted(first_line(error, sys.maxsize))[:most].rstrip(".")


def _outage(error: BaseException | None) -> str | None:
    for pattern, words in _OUTAGES.items():
        if error and (found := re.search(pattern, str(error))):
            return words.format(*filter(None, found.groups()))
    return None


def _run_in_thread(
    request: Callable[[], Result], progress: Callable[[], object], waiting: str, most: float | None
) -> Future[Result]:
    """Run a request in a thread, and stop waiting after `most` seconds without progress.

    Only a thread can limit every kind of wait: a Retry-After header, a database, or Databricks' retries.
    """
    answer: Future[Result] = Future()
    before = set(threading.enumerate())
    threading.Thread(target=copy_context().run, args=(_answer, request, answer), daemon=True).start()
    seen, since, has_spoken = progress(), time.monotonic(), False
    while not wait([answer], timeout=0.1).done:
        if (now := progress()) != seen:
            seen, since = now, time.monotonic()
        waited = time.monotonic() - since
        if waited >= QUIET_SECONDS and not has_spoken:
            print(waiting + (f" It has {most:g} s to answer." if most else ""), file=sys.stderr, flush=True)
            has_spoken = True
        if most and waited >= most:
            _abandon(set(threading.enumerate()) - before)
            break
    return answer


def _answer(request: Callable[[], Result], answer: Future[Result]) -> None:
    try:
        answer.set_result(request())
    except BaseException as error:
        answer.set_exception(error)


def _abandon(threads: set[threading.Thread]) -> None:
    """Detach MLflow's download threads from their pool. Otherwise Python would wait for them on exit."""
    for thread in threads:
        if thread.daemon:
            getattr(thread_pools, "_threads_queues", {}).pop(thread, None)


@contextmanager
def _retry_limits() -> Iterator[None]:
    """Set the retry limits that the user has not set, and keep the retries' warnings out of the log."""
    added = {name: value for name, value in _LIMITS.items() if name not in os.environ}
    loggers = list(map(logging.getLogger, _RETRY_LOGGERS))
    os.environ.update(added)
    for logger in loggers:
        logger.addFilter(_is_no_warning)
    try:
        yield
    finally:
        for name in added:
            os.environ.pop(name, None)
        for logger in loggers:
            logger.removeFilter(_is_no_warning)


def _is_no_warning(record: logging.LogRecord) -> bool:
    return record.levelno != logging.WARNING
