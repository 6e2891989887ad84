"""The two passes that price the book: one for the totals and the changes, and one that writes."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from mshap_spark.analyses.fairness.averaging import Averager, Prices
from mshap_spark.analyses.fairness.groups import Groups
from mshap_spark.analyses.fairness.statistics import Calibration, calibration
from mshap_spark.portfolio.features import feature_keys
from mshap_spark.spark.measures import totals_by
from mshap_spark.spark.scan import scan

_TOTALS = "premium", "frequency", "severity"
_PRICES = [*_TOTALS, *(f"fair_{name}" for name in _TOTALS)]
_KEYS = {"protected": "bigint", "level": "bigint", "bin": "bigint"}
_SUMS = ["policies", "exposure", "weight", *_PRICES, "ratio", "min_ratio", "max_ratio"]
# c is known only after the pass, so the ratios of fair price to price are kept as a histogram.
_STEP, _RANGE = 1e-4, 10
_NO_RATIO = np.iinfo(np.int32).max


@dataclass(frozen=True)
class Pricing:
    """Each pass reads policies that have their features as x0, x1…"""

    averager: Averager
    features: list[str]
    groups: Groups

    def sums(self, policies: DataFrame, n_tasks: int) -> pd.DataFrame:
        """Add up the uncalibrated prices by protected column, group and bin of their ratio."""
        measure = totals_by(self._measure, list(_KEYS), lowest=["min_ratio"], highest=["max_ratio"])
        return scan(policies, measure, n_tasks=n_tasks)[0].sort_values(list(_KEYS))

    def calibrated(self, policies: DataFrame, factors: Calibration) -> DataFrame:
        """Give the columns of fair_prices."""

        def price(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for batch in filter(len, batches):
                carried = {name: batch[name] for name in ("policy_id", "exposure")}
                yield pa.record_batch(carried | self._prices(batch)._asdict())

        schema = ", ".join(
            ["policy_id string", *(f"{name} double" for name in ("exposure", *Prices._fields))]
        )
        scaled = {
            "fair_frequency": F.col("fair_frequency") * factors.c_frequency,
            "fair_severity": F.col("fair_severity") * factors.c_severity,
        }
        products = {f"{k}premium": F.col(f"{k}frequency") * F.col(f"{k}severity") for k in ("", "fair_")}
        return policies.mapInArrow(price, schema).withColumns(scaled).withColumns(products)

    def _prices(self, batch: pa.RecordBatch) -> Prices:
        features = batch.select(feature_keys(self.features)).to_pandas()
        return self.averager.prices(features.set_axis(self.features, axis=1))

    def _measure(self, batch: pa.RecordBatch) -> pa.Table:
        prices, weights = self._prices(batch)._asdict(), self.groups.weights(batch)
        prices |= {f"{k}premium": prices[f"{k}frequency"] * prices[f"{k}severity"] for k in ("", "fair_")}
        with np.errstate(all="ignore"):
            ratios = prices["fair_premium"] / prices["premium"]
        bins = np.rint(np.arcsinh(ratios - 1).clip(-_RANGE, _RANGE) / _STEP)
        columns = {
            "bin": np.where(np.isfinite(ratios), bins, _NO_RATIO).astype(np.int64),
            "policies": np.ones(len(batch)),
            "exposure": batch["exposure"],
            "weight": weights,
            **{name: weights * prices[name] for name in _PRICES},
            "ratio": weights * ratios,
            "min_ratio": ratios,
            "max_ratio": ratios,
        }
        return pa.concat_tables(
            pa.table({"protected": np.full(len(batch), k), "level": codes} | columns)
            for k, codes in enumerate(self.groups.codes(batch))
        )


def calibrate(sums: pd.DataFrame) -> Calibration:
    book = sums[sums["protected"] == 0]  # Each column's groups hold every policy.
    return calibration(*book[_PRICES].to_numpy(np.float64).sum(axis=0).reshape(2, -1))


def impact_rows(sums: pd.DataFrame, groups: Groups, c: float) -> Iterator[dict[str, Any]]:
    for (protected, level), bins in sums.groupby(["protected", "level"]):
        factor, total = groups.factors[protected], bins.sum()
        before, after = total["premium"] / total["weight"], c * total["fair_premium"] / total["weight"]
        yield {
            "protected": factor.name,
            "level": factor.labels[level],
            "level_order": level + 1,
            "n_policies": int(total["policies"]),
            "exposure": total["exposure"],
            "mean_premium": before,
            "mean_fair_premium": after,
            "change": after / before - 1 if before else np.nan,
            **_spread(bins[bins["bin"] != _NO_RATIO], c),
        }


def _spread(bins: pd.DataFrame, c: float) -> dict[str, float]:
    ratios = np.full(5, np.nan)
    if len(bins):
        means, weights = (bins["ratio"] / bins["weight"]).to_numpy(), bins["weight"].to_numpy()
        inner = np.quantile(means, [0.05, 0.5, 0.95], weights=weights, method="inverted_cdf")
        ratios = np.array([bins["min_ratio"].min(), *inner, bins["max_ratio"].max()])
    names = "min", "p05", "median", "p95", "max"
    return {f"change_{name}": c * ratio - 1 for name, ratio in zip(names, ratios, strict=True)}
