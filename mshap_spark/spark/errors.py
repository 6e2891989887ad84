"""Errors that come back from Spark: the JVM's own, and refusals from our code on the workers.

A model's own steps may reject a value only when a worker reaches it. That is still bad input. A scan returns
the refusal as a value. A write cannot, and Spark passes on only an error's text, wrapped differently by each
platform. So the worker puts the refusal into that text as a JSON message, which the driver decodes.
"""

import json
import logging
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from mshap_spark.errors import InputError, first_line
from mshap_spark.spark.lazy import DataFrame, errors

_TAG = "mshap-spark refusal: "


@contextmanager
def sending_refusals() -> Iterator[None]:
    """On a worker, encode an InputError for `worker_errors`."""
    try:
        yield
    except InputError as error:
        raise RuntimeError(
            _TAG + json.dumps([type(error).__name__, str(error)], ensure_ascii=False)
        ) from None


@contextmanager
def worker_errors() -> Iterator[None]:
    """On the driver, raise a worker's refusal as the InputError that it was."""
    try:
        yield
    except Exception as error:
        _, is_refusal, encoded = str(error).partition(_TAG)
        if not is_refusal:
            raise
        (kind, message), _ = json.JSONDecoder().raw_decode(encoded)
        kinds = {each.__name__: each for each in InputError.__subclasses__()}
        raise kinds.get(kind, InputError)(message) from error


def map_in_pandas(frame: DataFrame, work: Callable[[Iterable[pd.DataFrame]], Any], schema: str) -> DataFrame:
    """As `frame.mapInPandas`, inside `sending_refusals`."""

    def guarded(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        with sending_refusals():
            yield from work(batches)

    return frame.mapInPandas(guarded, schema)


@contextmanager
def users_sql(message: Callable[[str], str]) -> Iterator[None]:
    """Turn Spark's error about a user's SQL into an InputError. `message` is given the cause."""
    from py4j.protocol import Py4JJavaError

    for name in "SQLQueryContextLogger", "DataFrameQueryContextLogger":  # They repeat the error, as JSON.
        logging.getLogger(name).disabled = True
    try:
        yield
    except (errors.PySparkException, Py4JJavaError) as error:
        raise InputError(message(root_cause(error))) from None


def root_cause(error: BaseException) -> str:
    """Return the sentence of a JVM error that says what went wrong."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    causes = [line.removeprefix("Caused by: ") for line in lines if line.startswith("Caused by: ")]
    wrapped = [line.removeprefix(": ") for line in lines[1:2] if line.startswith(": ")]  # By Py4J.
    return (causes[-1:] or wrapped or [first_line(error)])[0][:400]


def storage_trouble(error: BaseException) -> str | None:
    """Say why Spark cannot reach an object store, and what to do. Return None for any other error."""
    return next((advice for pattern, advice in _STORAGE.items() if re.search(pattern, str(error))), None)


_STORAGE = {
    r"No FileSystem for scheme|Class \S+FileSystem not found": (
        "this Spark has no connector for that storage. Use a local folder, or run on a cluster that has one. "
        "Outside Databricks, S3 needs the package hadoop-aws, and a path that starts s3a://."
    ),
    "UnknownStoreException|NoSuchBucket|ContainerNotFound": "there is no such bucket. Correct the path.",
    "NoAuthWithAWSException|NoAwsCredentialsException|Invalid configuration value detected for fs.azure": (
        "this Spark has no credentials for that storage. Set them in its own configuration."
    ),
}
