"""Compute a frame's premiums and contributions, with as few passes of TreeSHAP as its size allows.

Serverless cannot cache a frame, so values that are needed twice are kept on the driver or computed again.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from mshap_spark.arrays import Array, Matrix
from mshap_spark.attribution.effects import premium_in, shap_in, weights_in
from mshap_spark.attribution.means import book_means
from mshap_spark.attribution.premium import Allocation, Product, product_of
from mshap_spark.attribution.scoring import Scorer, explain_parts
from mshap_spark.errors import InputError
from mshap_spark.links import LINKS
from mshap_spark.parts import SHAPLEY, premium_of, shap_column
from mshap_spark.portfolio.features import feature_keys, named_features
from mshap_spark.portfolio.portfolio import Portfolio
from mshap_spark.spark.batches import as_batch
from mshap_spark.spark.measures import totals
from mshap_spark.spark.sampling import row_key
from mshap_spark.spark.scan import by_name, scan

MOST_KEPT = 4_000_000  # Rows × features: 32 MB, which go to the workers with the models.


class Kept(NamedTuple):
    """Rows that are already explained, looked up by a hash of their features."""

    keys: Array  # Sorted.
    values: Matrix  # The premium, then the contributions.


@dataclass(frozen=True)
class Pricing:
    """All that a worker needs to price and explain rows."""

    scorer: Scorer
    allocation: Allocation
    kept: Kept | None = None

    def column(self, book: Portfolio, bought: Column) -> Column:
        """Return each row's premium and contributions, as a struct. They are zero unless it `bought` them.

        It is a scalar UDF, so the user's other columns never pass through pandas, which could change them.
        """

        def price(batch: pd.DataFrame) -> pd.DataFrame:
            rows, values = (
                batch["bought"].to_numpy(bool),
                np.zeros((len(batch), 1 + len(self.scorer.features))),
            )
            if rows.any():
                values[rows] = self._values(batch[rows])
            return pd.DataFrame({"premium": values[:, 0], "contributions": list(values[:, 1:])})

        udf: Any = F.pandas_udf
        arguments = F.struct(
            row_key(book.feature_columns()).alias("key"), bought.alias("bought"), *book.feature_columns()
        )
        return udf(price, "premium double, contributions array<double>")(arguments)

    def _values(self, batch: pd.DataFrame) -> Matrix:
        if self.kept is None:
            return self._explained(batch)
        keys = batch["key"].to_numpy(np.int64)
        positions = np.searchsorted(self.kept.keys, keys).clip(max=len(self.kept.keys) - 1)
        values = self.kept.values[positions]
        is_new = self.kept.keys[positions] != keys
        if is_new.any():  # The frame's source has changed since the rows were kept.
            values[is_new] = self._explained(batch[is_new])
        return values

    def _explained(self, batch: pd.DataFrame) -> Matrix:
        scores = {role: self.scorer.score(batch, role) for role in self.scorer.parts}
        premium = premium_of(price for price, _ in scores.values())
        shap = {role: phi for role, (_, phi) in scores.items()}
        if self.scorer.estimators:
            shap[SHAPLEY] = self.scorer.shapley(batch, scores, None)
        return np.column_stack([premium, self.allocation.contributions(shap)])


def from_own_mean(
    book: Portfolio, n_policies: int, n_tasks: int, rule: str, mean: str, n_coverages: int = 1
) -> Pricing:
    """Return a pricing whose contributions start from the mean premium of these same rows."""
    policies = book.policies(row_key(book.feature_columns())).repartition(n_tasks)
    if n_policies * len(book.features) * n_coverages <= MOST_KEPT:
        return _explain_and_keep(book, policies, rule, mean)
    premium, shifts = _mean_and_shifts(book, policies, mean)
    product, means = _product(book, shifts), np.zeros(len(book.features))
    if rule == "centred":  # No other rule needs each feature's mean.
        means = scan(explain_parts(book, policies), book_means(product, mean))[0].raw
    return Pricing(Scorer.of(book), Allocation(product, rule, premium, means))


def _explain_and_keep(book: Portfolio, policies: DataFrame, rule: str, mean: str) -> Pricing:
    """Explain a small frame once, and keep the results, so that reading it needs no second TreeSHAP."""
    needed = "policy_id", "exposure", *book.parts, *map(shap_column, book.parts)
    batch = as_batch(explain_parts(book, policies).select(*needed).toArrow())
    weights, phi = weights_in(batch, mean), shap_in(batch, book.parts)
    shares = weights / _nonzero(weights.sum())
    shifts = {role: float(shares @ phi[role][:, j]) for role, j in _exposure_positions(book).items()}
    product, premium = _product(book, shifts), premium_in(batch, book.parts)
    allocation = Allocation(product, rule, float(shares @ premium), shares @ product.raw(phi))
    keys, firsts = np.unique(batch["policy_id"].to_numpy(), return_index=True)
    values = np.column_stack([premium, allocation.contributions(phi)])
    return Pricing(Scorer.of(book), allocation, Kept(keys, values[firsts]))


def _mean_and_shifts(book: Portfolio, policies: DataFrame, mean: str) -> tuple[float, dict[str, float]]:
    """Return the mean premium and the exposure shifts, computing SHAP only for a part that reads exposure."""
    scorer, positions = Scorer.of(book), _exposure_positions(book)
    columns = feature_keys(book.features)

    def measure(batch: pa.RecordBatch) -> dict[str, Any]:
        weights, frame = weights_in(batch, mean), batch.select(columns).to_pandas()
        sums, premium = {"weight": weights.sum()}, np.ones(len(batch))
        for role, part in scorer.parts.items():
            if role in positions:
                price, phi = scorer.score(frame, role)
                sums[role] = weights @ phi[:, positions[role]]
            else:
                rows = part.rows(named_features(frame, scorer.features))
                price = LINKS[part.link].to_response(part.explainer.predict_margins(rows))
            premium *= price
        return sums | {"premium": weights @ premium}

    [sums] = scan(policies, totals(measure, by_name("exposure", *columns)))
    means = {name: float(total[0] / _nonzero(sums["weight"][0])) for name, total in sums.items()}
    return means["premium"], {role: means[role] for role in positions}


def _nonzero(weight: float) -> float:
    if not weight:
        raise InputError("Every exposure is zero, so there is no mean by exposure. Set mean to 'rows'.")
    return weight


def _exposure_positions(book: Portfolio) -> dict[str, int]:
    return {role: book.features.index(name) for role, name in book.exposure_features.items()}


def _product(book: Portfolio, shifts: dict[str, float]) -> Product:
    bases = {role: (part.link, part.base_value) for role, part in book.parts.items()}
    return product_of(bases, book.features, book.exposure_features, shifts)
