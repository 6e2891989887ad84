"""A frame's premiums and contributions, with as few passes of TreeSHAP as its size allows.

Serverless can cache nothing, so values that are needed twice are kept on the driver or computed again.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.attribution.combine import portfolio_means
from mshap_spark.attribution.parts import Scorer, explain_parts
from mshap_spark.attribution.premium import Allocation, Product, product_of
from mshap_spark.errors import InputError
from mshap_spark.links import LINKS
from mshap_spark.portfolio.portfolio import Portfolio
from mshap_spark.runs.records import PARTS
from mshap_spark.spark.batches import as_batch, matrix, totals, vector

MOST_KEPT = 4_000_000  # Rows × features: 32 MB, which go to the workers with the models.


class Kept(NamedTuple):
    """Rows that are explained already, by a hash of their features."""

    keys: Array  # Sorted.
    values: Matrix  # The premium, then the contributions.


@dataclass(frozen=True)
class Pricing:
    """What a worker is sent."""

    scorer: Scorer
    allocation: Allocation
    kept: Kept | None = None

    def column(self, book: Portfolio) -> Column:
        """A scalar UDF, so that the user's other columns never pass through pandas and come back changed."""

        def price(batch: pd.DataFrame) -> pd.DataFrame:
            values = self._values(batch)
            return pd.DataFrame({"premium": values[:, 0], "contributions": list(values[:, 1:])})

        udf: Any = F.pandas_udf
        arguments = F.struct(_key(book).alias("key"), *book.feature_columns())
        return udf(price, "premium double, contributions array<double>")(arguments)

    def _values(self, batch: pd.DataFrame) -> Matrix:
        if self.kept is None:
            return self._explained(batch)
        keys = batch["key"].to_numpy(np.int64)
        places = np.searchsorted(self.kept.keys, keys).clip(max=len(self.kept.keys) - 1)
        values, is_new = self.kept.values[places], self.kept.keys[places] != keys
        if is_new.any():  # The frame's source has changed since.
            values[is_new] = self._explained(batch[is_new])
        return values

    def _explained(self, batch: pd.DataFrame) -> Matrix:
        (frequency, a), (severity, b) = (self.scorer.score(batch, role) for role in PARTS)
        return np.column_stack([frequency * severity, self.allocation.contributions(a, b)])


def from_own_mean(book: Portfolio, n_policies: int, n_tasks: int, rule: str, mean: str) -> Pricing:
    """Measure the contributions from the mean of these same rows."""
    policies = book.policies(_key(book)).repartition(n_tasks)
    if n_policies * len(book.features) <= MOST_KEPT:
        return _keeping(book, policies, rule, mean)
    premium, shifts = _mean_and_shifts(book, policies, mean)
    product, means = _product(book, shifts), np.zeros(len(book.features))
    if rule == "centred":  # No other rule needs each feature's mean.
        means = portfolio_means(explain_parts(book, policies), product, mean).raw
    return Pricing(Scorer.of(book), Allocation(product, rule, premium, means))


def _keeping(book: Portfolio, policies: DataFrame, rule: str, mean: str) -> Pricing:
    needed = "policy_id", "exposure", *PARTS, *(f"{role}_shap" for role in PARTS)
    batch = as_batch(explain_parts(book, policies).select(*needed).toArrow())
    weights, phi = _weights(batch, mean), {role: matrix(batch, f"{role}_shap") for role in PARTS}
    shares = weights / _nonzero(weights.sum())
    shifts = {role: float(shares @ phi[role][:, j]) for role, j in _exposure_places(book).items()}
    product, premium = _product(book, shifts), vector(batch, "frequency") * vector(batch, "severity")
    allocation = Allocation(product, rule, float(shares @ premium), shares @ product.raw(*phi.values()))
    keys, firsts = np.unique(batch["policy_id"].to_numpy(), return_index=True)
    values = np.column_stack([premium, allocation.contributions(*phi.values())])
    return Pricing(Scorer.of(book), allocation, Kept(keys, values[firsts]))


def _mean_and_shifts(book: Portfolio, policies: DataFrame, mean: str) -> tuple[float, dict[str, float]]:
    """The mean premium needs only predictions. A part with exposure as a feature needs that one's SHAP."""
    scorer, places = Scorer.of(book), _exposure_places(book)
    columns = [f"x{j}" for j in range(len(book.features))]

    def measure(batch: pa.RecordBatch) -> dict[str, Any]:
        weights, frame = _weights(batch, mean), batch.select(columns).to_pandas()
        sums, premium = {"weight": weights.sum()}, np.ones(len(batch))
        for role, part in scorer.parts.items():
            if role in places:
                price, phi = scorer.score(frame, role)
                sums[role] = weights @ phi[:, places[role]]
            else:
                rows = part.rows(frame.set_axis(scorer.features, axis=1))
                price = LINKS[part.link].to_response(part.explainer.predict_margins(rows))
            premium *= price
        return sums | {"premium": weights @ premium}

    sums = totals(policies.select("exposure", *columns), measure)
    means = {name: float(total[0] / _nonzero(sums["weight"][0])) for name, total in sums.items()}
    return means["premium"], {role: means[role] for role in places}


def _key(book: Portfolio) -> Column:
    """The hash skips a null, so it would not tell which of two features is missing."""
    features = book.feature_columns()
    return F.xxhash64(*features, *(column.isNull() for column in features))


def _weights(batch: pa.RecordBatch, mean: str) -> Vector:
    return vector(batch, "exposure") if mean == "exposure" else np.ones(len(batch))


def _nonzero(weight: float) -> float:
    if not weight:
        raise InputError("Every exposure is zero, so there is no mean by exposure. Set mean to 'rows'.")
    return weight


def _exposure_places(book: Portfolio) -> dict[str, int]:
    return {role: book.features.index(name) for role, name in book.exposure_features.items()}


def _product(book: Portfolio, shifts: dict[str, float]) -> Product:
    bases = {role: (part.link, part.base_value) for role, part in book.parts.items()}
    return product_of(bases, book.features, book.exposure_features, shifts)
