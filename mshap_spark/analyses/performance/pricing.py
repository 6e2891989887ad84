"""Run the champion's and the challenger's models on a worker's batch of the portfolio."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.errors import InputError
from mshap_spark.links import LINKS
from mshap_spark.models.part import Part
from mshap_spark.portfolio.flags import is_yes
from mshap_spark.spark.errors import sending_refusals

_SLICE_ROWS = 10_000  # Serverless does not let us set Arrow's batch size.


class Model(NamedTuple):
    part: Part
    keys: Mapping[str, str]  # Each feature's column in a batch.
    flag: str | None  # That of its coverage's `covered`.

    def bought(self, batch: pa.RecordBatch) -> Array:
        return is_yes(batch[self.flag].to_pandas()) if self.flag else np.ones(len(batch), bool)

    def prices(self, batch: pa.RecordBatch) -> Vector:
        """Return NaN for a policy that did not buy the coverage."""
        bought, prices = self.bought(batch), np.full(len(batch), np.nan)
        if bought.any():
            margins = self.part.explainer.predict_margins(self.part.rows(self._frame(batch, bought)))
            prices[bought] = LINKS[self.part.link].to_response(np.asarray(margins, np.float64))
        if not np.isfinite(prices[bought]).all():
            raise InputError(f"{self.part.title} gives some policies no price. Check its missing values.")
        return prices

    def shap(self, batch: pa.RecordBatch) -> Matrix:
        """Return the buyers' link-scale values, over the model's own features."""
        return self.part.shap_values(self._frame(batch, self.bought(batch)))

    def _frame(self, batch: pa.RecordBatch, bought: Array) -> pd.DataFrame:
        own = pa.table({name: batch[key] for name, key in self.keys.items()})
        return (own if bought.all() else own.filter(bought)).to_pandas()


def with_prices(rows: DataFrame, models: Mapping[str, Model]) -> DataFrame:
    """Add a column of each model's prices, under its key."""

    def priced(batch: pa.RecordBatch) -> pa.RecordBatch:
        for name, model in models.items():
            batch = batch.append_column(name, pa.array(model.prices(batch)))
        return batch

    columns = [*rows.dtypes, *((name, "double") for name in models)]
    return mapped(rows, priced, ", ".join(f"`{name}` {kind}" for name, kind in columns))


def mapped(rows: DataFrame, of_batch: Callable[[pa.RecordBatch], pa.RecordBatch], schema: str) -> DataFrame:
    def work(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        with sending_refusals():
            for batch in batches:
                yield from (of_batch(batch.slice(k, _SLICE_ROWS)) for k in range(0, len(batch), _SLICE_ROWS))

    return rows.mapInArrow(work, schema)
