"""The paper's measures over the whole book, and every policy's price."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from mshap_spark.analyses.surrogate.rivals import Rivals
from mshap_spark.analyses.surrogate.tariff import Tariff
from mshap_spark.analyses.surrogate.values import raw
from mshap_spark.arrays import Vector
from mshap_spark.attribution.cells import outcome
from mshap_spark.attribution.policies import Policies
from mshap_spark.parts import PARTS
from mshap_spark.spark.batches import vector
from mshap_spark.spark.measures import totals
from mshap_spark.spark.scan import scan
from mshap_spark.stats.deviance import NO_DEVIANCE, unit_deviance


@dataclass(frozen=True)
class Contest:
    """One part's models. This is what a worker is sent."""

    part: str
    tariff: Tariff
    rivals: Rivals

    def rows(self, policies: Policies, sample: pa.RecordBatch) -> list[dict[str, Any]]:
        own = outcome(self.part)
        actual = F.when(own.has_rate, own.total / own.weight).alias("actual"), own.weight.alias("weight")
        frame = policies.part_shap.select("exposure", self.part, *actual, *_features(policies))
        [sums] = scan(frame, totals(self._sums))
        ranks = pd.DataFrame(self._expected(self._prices(sample), sample)).rank()
        deviances = {model: sums[f"{model} deviance"][0] / sums["known"][0] for model in ranks}
        rows = []
        for model, deviance in deviances.items():
            with np.errstate(all="ignore"):
                loss, spearman = deviance / deviances["black_box"] - 1, ranks[model].corr(ranks["black_box"])
            loss = loss if deviances["black_box"] > NO_DEVIANCE else np.nan  # A ratio of rounding errors.
            (r2, pearson), (per_year, _) = (
                _agreement(sums[f"{model} {how}"]) for how in ("expected", "price")
            )
            rows.append(
                {"model": model, "n_known": int(sums["known"][0])}
                | {"deviance": deviance, "deviance_loss": loss if np.isfinite(loss) else np.nan}
                | {"r2": r2, "r2_per_year": per_year if self.part == "frequency" else np.nan}
                | {"pearson": pearson, "spearman": spearman, "correlation": (pearson + spearman) / 2}
            )
        return rows

    def _prices(self, batch: pa.RecordBatch) -> dict[str, Vector]:
        return {
            "black_box": vector(batch, self.part),
            "surrogate": self.tariff.prices(batch),
        } | self.rivals.prices(batch)

    def _expected(self, prices: Mapping[str, Vector], batch: pa.RecordBatch) -> dict[str, Vector]:
        years = vector(batch, "exposure") if self.part == "frequency" else 1
        return {model: each * years for model, each in prices.items()}

    def _sums(self, batch: pa.RecordBatch) -> dict[str, Any]:
        prices, known = self._prices(batch), ~np.isnan(vector(batch, "actual"))
        actual, weights = (vector(batch, name)[known] for name in ("actual", "weight"))
        sums = {"known": known.sum()}
        for how, found in ("price", prices), ("expected", self._expected(prices, batch)):
            sums |= {f"{model} {how}": _moments(each, found["black_box"]) for model, each in found.items()}
        power = 1 if self.part == "frequency" else 2
        return sums | {
            f"{m} deviance": weights @ unit_deviance(actual, each[known], power) for m, each in prices.items()
        }


def priced(policies: Policies, tariffs: Mapping[str, Tariff]) -> DataFrame:
    """Give the rows of surrogate_prices."""
    own = policies.part_shap.select(
        "policy_id", "exposure", *(F.col(part).alias(f"model_{part}") for part in PARTS), *_features(policies)
    )
    carried = own.dtypes[: 2 + len(PARTS)]

    def price(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in filter(len, batches):
            none = pa.nulls(len(batch), pa.float64())
            prices = {part: tariffs[part].prices(batch) if part in tariffs else none for part in PARTS}
            yield pa.record_batch({name: batch[name] for name, _ in carried} | prices)

    schema = ", ".join(f"{name} {kind}" for name, kind in [*carried, *((part, "double") for part in PARTS)])
    return own.mapInArrow(price, schema).withColumn("premium", F.col("frequency") * F.col("severity"))


def _features(policies: Policies) -> list[Any]:
    return [raw(policies, name) for name in policies.record.feature_names]


def _moments(ours: Vector, theirs: Vector) -> Vector:
    return np.array([len(ours), ours.sum(), theirs.sum(), ours @ ours, theirs @ theirs, ours @ theirs])


def _agreement(moments: Vector) -> tuple[float, float]:
    """Give R² and Pearson's r. Neither exists against prices that are all alike."""
    n, ours, theirs, our_squares, their_squares, cross = moments
    spreads = [
        squares - total**2 / n if squares - total**2 / n > 1e-12 * squares else np.nan
        for total, squares in ((ours, our_squares), (theirs, their_squares))
    ]
    r2 = 1 - (our_squares - 2 * cross + their_squares) / spreads[1]
    return r2, (cross - ours * theirs / n) / np.sqrt(spreads[0] * spreads[1])
