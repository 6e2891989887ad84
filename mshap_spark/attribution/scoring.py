"""The pandas UDF that runs each part's explainer on the workers."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from mshap_spark.arrays import Matrix
from mshap_spark.attribution.score import Score, Scores, score
from mshap_spark.attribution.shapley.estimator import Estimator
from mshap_spark.models.part import Part
from mshap_spark.parts import PREMIUM, SEVERITY, SHAPLEY, premium_of, role_of, shap_column
from mshap_spark.portfolio.features import feature_key, feature_keys, features_as_arrays, named_features
from mshap_spark.portfolio.flags import is_yes
from mshap_spark.portfolio.portfolio import Portfolio
from mshap_spark.spark.engine import SPARK
from mshap_spark.spark.errors import map_in_pandas
from mshap_spark.stats.outcomes import outcome_of

_SLICE_ROWS = 8_192  # Serverless does not let us set Arrow's batch size, so memory is bounded here.


Estimators = Mapping[str | None, Estimator]  # By coverage. None stands for a book that names none.
_NONE: Estimators = {}  # Under mSHAP.


@dataclass(frozen=True)
class Scorer:
    """The models as they are sent to a worker, which then needs neither MLflow nor the registry."""

    parts: dict[str, Part]  # By role.
    features: list[str]
    flags: dict[str, int]  # By role: the position of its coverage's `covered` feature, if it has one.
    estimators: Estimators

    @classmethod
    def of(cls, book: Portfolio, estimators: Estimators = _NONE) -> "Scorer":
        flags = {
            role: place.flag
            for name, place in book.places.items()
            for role in book.coverages[name].roles.values()
            if place.flag is not None
        }
        parts = {role: part.for_workers() for role, part in book.parts.items()}
        return cls(parts, book.features, flags, dict(estimators))

    def score(self, batch: pd.DataFrame, role: str) -> Score:
        """Return a part's predictions, and its link-scale SHAP values with a column for each run feature.

        A policy that did not buy the part's coverage is not shown to the model. It gets NaN, and zeros.
        """
        frame = named_features(batch, self.features)
        if role not in self.flags:
            return score(self.parts[role], frame)
        bought = is_yes(batch[feature_key(self.flags[role])])
        predicted, phi = np.full(len(batch), np.nan), np.zeros((len(batch), len(self.features)))
        predicted[bought], phi[bought] = score(self.parts[role], frame[bought])
        return Score(predicted, phi)

    def shapley(self, batch: pd.DataFrame, scores: Scores, coverage: str | None) -> Matrix:
        """Return a coverage's Shapley values, given the scores by role. Who did not buy it gets zeros."""
        estimator = self.estimators[coverage]
        own = {part: scores[role_of(coverage, part)] for part in estimator.parts}
        rows = np.flatnonzero(~np.isnan(next(iter(own.values())).prices))
        columns = [self.features.index(name) for name in estimator.features]
        values, cells = np.zeros((len(batch), len(self.features))), np.ix_(rows, np.array(columns))
        if len(rows):
            narrowed = {part: Score(prices[rows], phi[cells]) for part, (prices, phi) in own.items()}
            values[cells] = estimator.values(
                named_features(batch, self.features).iloc[rows, columns], narrowed
            )
        return values

    def __call__(self, batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        for batch in batches:
            for start in range(0, len(batch), _SLICE_ROWS):
                yield self._with_values(batch.iloc[start : start + _SLICE_ROWS].reset_index(drop=True))

    def _with_values(self, batch: pd.DataFrame) -> pd.DataFrame:
        pieces, scores = [batch], {role: self.score(batch, role) for role in self.parts}
        for k, (predicted, phi) in enumerate(scores.values()):
            pieces += [
                pd.Series(predicted, name=f"m{k}"),
                pd.DataFrame(phi, columns=_columns(f"m{k}", self.features)),
            ]
        for k, coverage in enumerate(self.estimators):
            values = self.shapley(batch, scores, coverage)
            pieces.append(pd.DataFrame(values, columns=_columns(f"s{k}", self.features)))
        return pd.concat(pieces, axis=1)


def explain_parts(book: Portfolio, policies: DataFrame, estimators: Estimators = _NONE) -> DataFrame:
    """Return part_shap's columns. Spark builds the arrays, since flat columns cross from Python faster.

    `policies` is `book.policies`, with any more columns to carry along.
    """
    models = range(len(book.parts))
    estimated = {name: _columns(f"s{k}", book.features) for k, name in enumerate(estimators)}
    added = [name for k in models for name in (f"m{k}", *_columns(f"m{k}", book.features))]
    added += [name for names in estimated.values() for name in names]
    schema = ", ".join(
        [*(f"{name} {kind}" for name, kind in policies.dtypes), *(f"{name} double" for name in added)]
    )
    prices = [F.col(f"m{k}") for k in models]
    shap = [F.array(*_columns(f"m{k}", book.features)) for k in models]
    if book.coverages:
        columns = _of_coverages(book, prices) | {
            "model_prices": F.array(*prices),
            "model_shap": F.array(*shap),
        }
    else:
        columns = dict(zip(book.parts, prices, strict=True)) | {PREMIUM: premium_of(prices)}
        columns |= dict(zip(map(shap_column, book.parts), shap, strict=True))
    columns |= _of_shapley(book, estimated)
    carried = [name for name in policies.columns if name not in (*feature_keys(book.features), *columns)]
    return map_in_pandas(policies, Scorer.of(book, estimators), schema).select(
        *carried, *(column.alias(name) for name, column in columns.items()), *features_as_arrays(book.traits)
    )


def _of_shapley(book: Portfolio, estimated: Mapping[str | None, list[str]]) -> dict[str, Column]:
    if not estimated:
        return {}
    if not book.coverages:
        return {shap_column(SHAPLEY): F.array(*estimated[None])}
    zeros = F.array_repeat(F.lit(0.0), len(book.features))
    arrays = (F.array(*estimated[name]) if name in estimated else zeros for name in book.coverages)
    return {"coverage_shapley": F.array(*arrays)}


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


def _columns(prefix: str, features: list[str]) -> list[str]:
    return [f"{prefix}_{j}" for j in range(len(features))]
