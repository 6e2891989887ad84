"""The pandas UDF that runs each part's explainer on the workers."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from mshap_spark.arrays import Matrix, Vector
from mshap_spark.links import LINKS
from mshap_spark.models.part import Part
from mshap_spark.parts import PREMIUM, SEVERITY, premium_of, shap_column
from mshap_spark.portfolio.features import feature_key, feature_keys, features_as_arrays, named_features
from mshap_spark.portfolio.flags import is_yes
from mshap_spark.portfolio.portfolio import Portfolio
from mshap_spark.spark.engine import SPARK
from mshap_spark.spark.errors import map_in_pandas
from mshap_spark.stats.alignment import widen
from mshap_spark.stats.outcomes import outcome_of

_SLICE_ROWS = 8_192  # Serverless does not let us set Arrow's batch size, so memory is bounded here.


@dataclass(frozen=True)
class Scorer:
    """The models as they are sent to a worker, which then needs neither MLflow nor the registry."""

    parts: dict[str, Part]  # By role.
    features: list[str]
    flags: dict[str, int]  # By role: the position of its coverage's `covered` feature, if it has one.

    @classmethod
    def of(cls, book: Portfolio) -> "Scorer":
        flags = {
            role: place.flag
            for name, place in book.places.items()
            for role in book.coverages[name].roles.values()
            if place.flag is not None
        }
        return cls({role: part.for_workers() for role, part in book.parts.items()}, book.features, flags)

    def score(self, batch: pd.DataFrame, role: str) -> tuple[Vector, Matrix]:
        """Return a part's predictions, and its link-scale SHAP values with a column for each run feature.

        A policy that did not buy the part's coverage is not shown to the model. It gets NaN, and zeros.
        """
        if role not in self.flags:
            return self._score(batch, role)
        bought = is_yes(batch[feature_key(self.flags[role])])
        predicted, phi = np.full(len(batch), np.nan), np.zeros((len(batch), len(self.features)))
        predicted[bought], phi[bought] = self._score(batch[bought], role)
        return predicted, phi

    def _score(self, batch: pd.DataFrame, role: str) -> tuple[Vector, Matrix]:
        part = self.parts[role]
        phi = part.shap_values(named_features(batch, self.features))
        predicted = LINKS[part.link].to_response(part.base_value + phi.sum(axis=1))
        return predicted, widen(phi, part.features, self.features)

    def __call__(self, batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        for batch in batches:
            for start in range(0, len(batch), _SLICE_ROWS):
                yield self._with_values(batch.iloc[start : start + _SLICE_ROWS].reset_index(drop=True))

    def _with_values(self, batch: pd.DataFrame) -> pd.DataFrame:
        pieces = [batch]
        for k, role in enumerate(self.parts):
            predicted, phi = self.score(batch, role)
            pieces += [
                pd.Series(predicted, name=f"m{k}"),
                pd.DataFrame(phi, columns=_shap_columns(k, self.features)),
            ]
        return pd.concat(pieces, axis=1)


def explain_parts(book: Portfolio, policies: DataFrame) -> DataFrame:
    """Return part_shap's columns. Spark builds the arrays, since flat columns cross from Python faster.

    `policies` is `book.policies`, with any more columns to carry along.
    """
    models = range(len(book.parts))
    added = [name for k in models for name in (f"m{k}", *_shap_columns(k, book.features))]
    schema = ", ".join(
        [*(f"{name} {kind}" for name, kind in policies.dtypes), *(f"{name} double" for name in added)]
    )
    prices = [F.col(f"m{k}") for k in models]
    shap = [F.array(*_shap_columns(k, book.features)) for k in models]
    if book.coverages:
        columns = _of_coverages(book, prices) | {
            "model_prices": F.array(*prices),
            "model_shap": F.array(*shap),
        }
    else:
        columns = dict(zip(book.parts, prices, strict=True)) | {PREMIUM: premium_of(prices)}
        columns |= dict(zip(map(shap_column, book.parts), shap, strict=True))
    carried = [name for name in policies.columns if name not in (*feature_keys(book.features), *columns)]
    return map_in_pandas(policies, Scorer.of(book), schema).select(
        *carried, *(column.alias(name) for name, column in columns.items()), *features_as_arrays(book.traits)
    )


def _of_coverages(book: Portfolio, prices: list[Column]) -> dict[str, Column]:
    """Return the total premium and, unless the portfolio has a column of it, the total cost of the claims."""
    premiums, costs = [], []
    columns: dict[str, Column] = {}
    for place in book.places.values():
        own = {part: prices[k] for part, k in place.models.items()}
        count, amount = F.col("claim_counts")[place.index], F.col("claim_amounts")[place.index]
        severity = own.get(SEVERITY, F.lit(None).cast("double"))
        cost = outcome_of(PREMIUM, F.col("exposure"), count, amount, severity, SPARK).total
        is_bought = F.lit(True) if place.flag is None else next(iter(own.values())).isNotNull()
        premiums.append(F.when(is_bought, premium_of(own.values())).otherwise(0.0))
        costs.append(F.when(is_bought, cost).otherwise(0.0))
        if len(book.places) == 1:
            columns |= own
    columns[PREMIUM] = reduce(add, premiums)
    if "claim_amount" not in book.roles and all(each.claim_amount for each in book.makeup.coverages):
        columns["claim_amount"] = reduce(add, costs)
    return columns


def _shap_columns(model: int, features: list[str]) -> list[str]:
    return [f"m{model}_{j}" for j in range(len(features))]
