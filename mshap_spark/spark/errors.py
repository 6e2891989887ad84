"""Errors that come back from Spark: the JVM's own, and refusals from our code on the workers."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from mshap_spark.errors import InputError, first_line

Work = Callable[[Iterable[Any]], Iterable[Any]]


def map_in_pandas(frame: DataFrame, work: Work, schema: str) -> DataFrame:
    """As `frame.mapInPandas`, but an InputError on a worker reaches `worker_errors` on the driver."""
    names = _with_refusal(schema).names

    def guarded(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        try:
            for batch in work(batches):
                batch["refusal"] = None
                yield batch
        except InputError as error:
            yield pd.DataFrame([dict.fromkeys(names) | {"refusal": str(error)}])

    return _raising_refusals(frame.mapInPandas(guarded, _with_refusal(schema)))


@contextmanager
def worker_errors() -> Iterator[None]:
    """Raise a worker's refusal as the InputError that it was.

    A model's own steps may reject a value only when a worker reaches it. That is still bad input.
    """
    try:
        yield
    except PySparkException as error:
        if error.getCondition() == "USER_RAISED_EXCEPTION":
            raise InputError((error.getMessageParameters() or {})["errorMessage"]) from error
        raise


def root_cause(error: BaseException) -> str:
    """Return the sentence of a JVM error that says what went wrong."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    causes = [line.removeprefix("Caused by: ") for line in lines if line.startswith("Caused by: ")]
    wrapped = [line.removeprefix(": ") for line in lines[1:2] if line.startswith(": ")]  # By Py4J.
    return (causes[-1:] or wrapped or [first_line(error)])[0][:400]


def _with_refusal(schema: str) -> Any:
    return StructType.fromDDL(f"{schema}, refusal string")


def _raising_refusals(frame: DataFrame) -> DataFrame:
    """Spark's `assert_true` stops the job, and hands the message to the driver as a field of its error."""
    return frame.where(F.assert_true(F.isnull("refusal"), F.col("refusal")).isNull()).drop("refusal")
