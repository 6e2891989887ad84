"""Where each coverage lies in the arrays of the whole book, and taking it out of them.

A book with coverages has one row of part_shap for each policy, with every model's values. One coverage's rows
are those of its buyers, laid out as if it were a book of its own: with its own parts, features and claims.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.parts import PREMIUM, SHAPLEY, premium_of, shap_column
from mshap_spark.portfolio.features import feature_key
from mshap_spark.spark.batches import array_column, matrix
from mshap_spark.spark.lazy import Column, DataFrame, F

_BY_COVERAGE = {"claim_count": "claim_counts", "claim_amount": "claim_amounts"}
_FEATURE_ARRAYS = "feature_values", "feature_levels"


@dataclass(frozen=True)
class Place:
    index: int  # Among the coverages.
    models: dict[str, int]  # Each part's position among the models.
    features: list[int]  # Its features' positions among the book's.
    flag: int | None  # That of its `covered` column.

    def bought(self) -> Column:
        return F.col("model_prices")[min(self.models.values())].isNotNull()

    def buyers_first(self, rank: Column) -> Column:
        """Give every other policy the last rank, so that a sample no larger than the buyers has only them."""
        return F.when(self.bought(), rank).otherwise(2**63 - 1)

    def narrowed(self, array: Column) -> Column:
        """Keep the coverage's features of an array that has all the book's."""
        return F.when(array.isNotNull(), F.array(*(array[j] for j in self.features)))

    def rows(self, part_shap: DataFrame, *more: Column) -> DataFrame:
        """Return the coverage's rows of the book's part_shap."""
        prices = {part: F.col("model_prices")[k] for part, k in self.models.items()}
        columns = prices | {PREMIUM: premium_of(prices.values())}
        columns |= {
            shap_column(part): self.narrowed(F.col("model_shap")[k]) for part, k in self.models.items()
        }
        columns[shap_column(SHAPLEY)] = self.narrowed(F.col("coverage_shapley")[self.index])
        columns |= {name: F.col(wide)[self.index] for name, wide in _BY_COVERAGE.items()}
        columns |= {name: self.narrowed(F.col(name)) for name in _FEATURE_ARRAYS}
        own = (column.alias(name) for name, column in columns.items())
        kept = [name for name in part_shap.columns if name == "kept_values"]
        return part_shap.where(self.bought()).select("policy_id", "exposure", *own, *kept, *more)

    def buyers(self, batch: pa.RecordBatch) -> Array:
        return ~np.isnan(matrix(batch, "model_prices")[:, min(self.models.values())])

    def prices(self, batch: pa.RecordBatch, rows: Array) -> dict[str, Vector]:
        """Return each part's prices for some rows of a batch of the book."""
        return {part: matrix(batch, "model_prices")[rows, k] for part, k in self.models.items()}

    def shap(self, batch: pa.RecordBatch, rows: Array, part: str) -> Matrix:
        """Return a part's values, or those of SHAPLEY, for the same rows."""
        name, k = ("coverage_shapley", self.index) if part == SHAPLEY else ("model_shap", self.models[part])
        every = batch[name].flatten().flatten().to_numpy()
        return every.reshape(len(batch), len(batch[name][0]), -1)[:, k][rows[:, None], self.features]

    def source(self, name: str) -> str:
        """Return the book's column from which `batch` takes one of the coverage's."""
        keys = {feature_key(own): feature_key(j) for own, j in enumerate(self.features)}
        wide = dict.fromkeys([*self.models, PREMIUM], "model_prices") | _BY_COVERAGE | keys
        wide[shap_column(SHAPLEY)] = "coverage_shapley"
        return "model_shap" if name in map(shap_column, self.models) else wide.get(name, name)

    def batch(self, book: pa.RecordBatch, names: Iterable[str]) -> pa.RecordBatch:
        """Do as `rows` does, in Python. `book` needs model_prices, and the `source` of each name."""
        rows = np.flatnonzero(self.buyers(book))
        prices = self.prices(book, rows)
        prices[PREMIUM] = premium_of(prices.values())

        def column(name: str) -> pa.Array:
            source = self.source(name)
            if source == "model_shap":
                return array_column(self.shap(book, rows, name.removesuffix("_shap")))
            if source == "coverage_shapley":
                return array_column(self.shap(book, rows, SHAPLEY))
            if source == "model_prices":
                return pa.array(prices[name])
            if name in _BY_COVERAGE:
                return pa.array(matrix(book, source)[rows, self.index], from_pandas=True)
            if name in _FEATURE_ARRAYS:
                places = rows[:, None] * len(book[name][0]) + self.features
                offsets = np.arange(len(rows) + 1, dtype=np.int32) * len(self.features)
                return pa.ListArray.from_arrays(offsets, book[name].flatten().take(places.ravel()))
            return book[source] if len(rows) == len(book) else book[source].take(rows)

        return pa.record_batch({name: column(name) for name in names})
