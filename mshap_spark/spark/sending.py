"""Whether something large can reach the workers through Spark Connect."""

from collections.abc import Iterator
from typing import Any

import cloudpickle

from mshap_spark.errors import InputError
from mshap_spark.spark.lazy import SparkSession

_SURELY_FITS = 100_000_000  # Bytes. By default, a message holds 128 MiB.


def require_sendable(spark: SparkSession, payload: Any, title: str) -> None:
    """Try a large payload, since a server may have a higher limit, and a newer client compresses it."""
    if "connect" not in type(spark).__module__ or (size := len(cloudpickle.dumps(payload))) <= _SURELY_FITS:
        return

    def holding(batches: Iterator[Any], _: Any = payload) -> Iterator[Any]:
        return batches

    try:
        spark.range(0, 1, 1, 1).mapInArrow(holding, "id bigint").collect()
    except Exception as error:
        raise InputError(
            f"{title} take {size / 1e6:,.0f} MB, which this Spark cannot send to its workers. Spark Connect "
            "and serverless take about 130 MB. Use a dedicated cluster, or train fewer or shallower trees."
        ) from error
