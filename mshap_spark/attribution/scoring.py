"""The pandas UDF that runs each part's explainer on the workers."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from mshap_spark.arrays import Matrix, Vector
from mshap_spark.links import LINKS
from mshap_spark.models.part import Part
from mshap_spark.parts import shap_column
from mshap_spark.portfolio.features import features_as_arrays, named_features
from mshap_spark.portfolio.portfolio import Portfolio
from mshap_spark.spark.errors import map_in_pandas
from mshap_spark.stats.alignment import widen

_SLICE_ROWS = 8_192  # Serverless does not let us set Arrow's batch size, so memory is bounded here.


@dataclass(frozen=True)
class Scorer:
    """The models as they are sent to a worker, which then needs neither MLflow nor the registry."""

    parts: dict[str, Part]
    features: list[str]

    @classmethod
    def of(cls, book: Portfolio) -> "Scorer":
        return cls({role: part.for_workers() for role, part in book.parts.items()}, book.features)

    def score(self, batch: pd.DataFrame, role: str) -> tuple[Vector, Matrix]:
        """Return a part's predictions, and its link-scale SHAP values with a column for each run feature."""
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
        for role in self.parts:
            predicted, phi = self.score(batch, role)
            pieces += [
                pd.Series(predicted, name=role),
                pd.DataFrame(phi, columns=_shap_columns(role, self.features)),
            ]
        return pd.concat(pieces, axis=1)


def explain_parts(book: Portfolio, policies: DataFrame) -> DataFrame:
    """Return part_shap's columns. Spark builds the arrays, since flat columns cross from Python faster."""
    added = [name for role in book.parts for name in (role, *_shap_columns(role, book.features))]
    schema = ", ".join(
        [*(f"{name} {kind}" for name, kind in policies.dtypes), *(f"{name} double" for name in added)]
    )
    scorer = Scorer.of(book)
    return map_in_pandas(policies, scorer, schema).select(
        "policy_id",
        "exposure",
        "claim_count",
        "claim_amount",
        *book.parts,
        *(F.array(*_shap_columns(role, book.features)).alias(shap_column(role)) for role in book.parts),
        *features_as_arrays(book.traits),
    )


def _shap_columns(role: str, features: list[str]) -> list[str]:
    return [f"{role}_{j}" for j in range(len(features))]
