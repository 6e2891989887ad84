"""The parts stage: both models' SHAP values for every policy, in one pandas UDF pass."""

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from mshap_spark.arrays import Matrix, Vector
from mshap_spark.attribution.mshap import widen
from mshap_spark.checks import Check, rebuilds_prediction
from mshap_spark.errors import InputError
from mshap_spark.links import LINKS
from mshap_spark.models.part import Part
from mshap_spark.portfolio.portfolio import Portfolio
from mshap_spark.runs.run import Run
from mshap_spark.spark.batches import matrix
from mshap_spark.storage.tables import PART_SHAP

_SLICE_ROWS = 8_192  # Serverless does not let us set Arrow's batch size, so memory is bounded here.
_FEWEST_TASK_ROWS = 1_000


def parts(run: Run) -> str:
    """Write part_shap, then check a sample of what was written against the libraries themselves."""
    book, n_policies = run.book, run.record.n_policies
    policies = book.policies(book.policy_id())
    n_tasks = tasks_for(run, by_policies=True)
    with worker_errors():
        run.write(PART_SHAP, explain_parts(book, policies.repartition(n_tasks)))
    run.require_unchanged_input()  # Files that were rewritten as they were read may have given anything.
    run.gate([_has_every_policy(run.read(PART_SHAP).count(), n_policies)])
    run.gate(_rebuild_sample(book, run.sample))
    return f"SHAP values for both models, in {n_tasks} task{'s' * (n_tasks > 1)}"


@contextmanager
def worker_errors() -> Iterator[None]:
    """A model's own steps may refuse a value only when a worker reaches it. That is still bad input."""
    try:
        yield
    except Exception as error:
        if found := re.search(rf"{InputError.__module__}\.{InputError.__name__}: (.+)", str(error)):
            raise InputError(found[1]) from error
        raise


@dataclass(frozen=True)
class Scorer:
    """What a worker is sent. It needs neither MLflow nor the registry."""

    parts: dict[str, Part]
    features: list[str]

    @classmethod
    def of(cls, book: Portfolio) -> "Scorer":
        return cls({role: part.for_workers() for role, part in book.parts.items()}, book.features)

    def score(self, batch: pd.DataFrame, role: str) -> tuple[Vector, Matrix]:
        """Give a part's predictions, and its link-scale values under the whole run's features."""
        part = self.parts[role]
        phi = part.shap_values(
            batch[[f"x{j}" for j in range(len(self.features))]].set_axis(self.features, axis=1)
        )
        return LINKS[part.link].to_response(part.base_value + phi.sum(axis=1)), widen(
            phi, part.features, self.features
        )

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
    """Give part_shap's columns. Flat columns cross to Python faster, so Spark builds the arrays."""
    added = [name for role in book.parts for name in (role, *_shap_columns(role, book.features))]
    schema = ", ".join(
        [*(f"{name} {kind}" for name, kind in policies.dtypes), *(f"{name} double" for name in added)]
    )
    scorer = Scorer.of(book)
    return policies.mapInPandas(lambda batches: scorer(batches), schema).select(
        "policy_id",
        "exposure",
        "claim_count",
        "claim_amount",
        *book.parts,
        *(F.array(*_shap_columns(role, book.features)).alias(f"{role}_shap") for role in book.parts),
        *book.feature_arrays(),
    )


def tasks_for(run: Run, by_policies: bool = False) -> int:
    """Give the configured number, or else the cluster's width: less, `by_policies`, for a small book."""
    if run.config.portfolio.partitions:
        return run.config.portfolio.partitions
    return task_count(run.book, run.record.n_policies) if by_policies else _cluster_width(run.lake.spark)


def task_count(book: Portfolio, n_rows: int) -> int:
    """Keep every core busy, whether the input is one file or thousands."""
    width = _cluster_width(book.columns.frame.sparkSession)
    return min(width, math.ceil(n_rows / (20 if book.is_slow else _FEWEST_TASK_ROWS)))


def _cluster_width(spark: SparkSession) -> int:
    setting = str(spark.conf.get("spark.sql.shuffle.partitions"))
    return int(setting) if setting.isdigit() else 200  # Databricks may say "auto".


def _shap_columns(role: str, features: list[str]) -> list[str]:
    return [f"{role}_{j}" for j in range(len(features))]


def _has_every_policy(n_written: int, n_policies: int) -> Check:
    message = f"part_shap has {n_written:,} rows for the {n_policies:,} policies counted at the start."
    return Check("row_count", abs(n_written - n_policies), 0, message)


def _rebuild_sample(book: Portfolio, batch: pa.RecordBatch) -> Iterator[Check]:
    numbers, levels = matrix(batch, "feature_values"), matrix(batch, "feature_levels")
    frame = pd.DataFrame(
        {
            name: (levels if name in book.categorical else numbers)[:, j]
            for j, name in enumerate(book.features)
        }
    )
    for role, part in book.parts.items():
        margins = part.base_value + matrix(batch, f"{role}_shap").sum(axis=1)
        yield rebuilds_prediction(role, part, margins, part.predict(frame))
