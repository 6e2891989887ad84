"""Errors that come back from Spark: the JVM's own, and refusals from our code on the workers."""

import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd
import pyarrow as pa
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import to_arrow_schema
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
            yield pd.DataFrame([dict.fromkeys(names) | {"refusal": _refusal(error)}])

    return _raising_refusals(frame.mapInPandas(guarded, _with_refusal(schema)))


def apply_in_arrow(groups: Any, work: Callable[[pa.Table], pa.Table], schema: str) -> DataFrame:
    """As `groups.applyInArrow`, with errors as in `map_in_pandas`."""
    columns = to_arrow_schema(_with_refusal(schema))

    def guarded(group: pa.Table) -> pa.Table:
        try:
            rows = work(group)
            return rows.append_column("refusal", pa.nulls(len(rows), pa.string()))
        except InputError as error:
            return pa.Table.from_pylist([{"refusal": _refusal(error)}], columns)

    return _raising_refusals(groups.applyInArrow(guarded, _with_refusal(schema)))


@contextmanager
def worker_errors() -> Iterator[None]:
    """Raise a worker's refusal as the InputError that it was.

    A model's own steps may reject a value only when a worker reaches it. That is still bad input.
    """
    try:
        yield
    except PySparkException as error:
        if error.getCondition() == "USER_RAISED_EXCEPTION":
            refusal = json.loads((error.getMessageParameters() or {})["errorMessage"])
            kinds = {kind.__name__: kind for kind in InputError.__subclasses__()}
            raise kinds.get(refusal["kind"], InputError)(refusal["message"]) from error
        raise


def root_cause(error: BaseException) -> str:
    """Return the sentence of a JVM error that says what went wrong."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    causes = [line.removeprefix("Caused by: ") for line in lines if line.startswith("Caused by: ")]
    wrapped = [line.removeprefix(": ") for line in lines[1:2] if line.startswith(": ")]  # By Py4J.
    return (causes[-1:] or wrapped or [first_line(error)])[0][:400]


def _refusal(error: InputError) -> str:
    return json.dumps({"kind": type(error).__name__, "message": str(error)}, ensure_ascii=False)


def _with_refusal(schema: str) -> Any:
    return StructType.fromDDL(f"{schema}, refusal string")


def _raising_refusals(frame: DataFrame) -> DataFrame:
    """Spark's `assert_true` stops the job, and hands the message to the driver as a field of its error."""
    return frame.where(F.assert_true(F.isnull("refusal"), F.col("refusal")).isNull()).drop("refusal")
