"""The two passes that price the book: one for the totals and the changes, and one that writes."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from mshap_spark.analyses.fairness.averaging import Averager, TotalAverager
from mshap_spark.analyses.fairness.groups import Groups
from mshap_spark.analyses.fairness.statistics import calibration
from mshap_spark.arrays import Vector
from mshap_spark.parts import PARTS, PREMIUM, premium_of
from mshap_spark.portfolio.features import named_features
from mshap_spark.spark.batches import with_columns
from mshap_spark.spark.measures import totals_by
from mshap_spark.spark.scan import scan

_CARRIED = "kept_values", "claim_count", "feature_values", "feature_levels"
_KEYS = ["protected", "level", "bin"]
# The calibration factor c is known only after the pass, so the ratios of fair price to price are binned.
_STEP, _RANGE = 1e-4, 10
_NO_RATIO = np.iinfo(np.int32).max


@dataclass(frozen=True)
class Pricing:
    """The two passes. Each reads a frame like that of `Portfolio.policies`."""

    averager: Averager | TotalAverager
    features: list[str]
    groups: Groups

    def sums(self, rows: DataFrame, n_tasks: int) -> pd.DataFrame:
        """Add up the uncalibrated prices by protected column, group and bin of their ratio."""
        measure = totals_by(self._measure, _KEYS, lowest=["min_ratio"], highest=["max_ratio"])
        return scan(rows, measure, n_tasks=n_tasks)[0].sort_values(_KEYS)

    def calibrated(self, rows: DataFrame, factors: Mapping[str, float]) -> DataFrame:
        """Return the rows of fair_prices."""
        kept = [(name, kind) for name, kind in rows.dtypes if name in _CARRIED]

        def price(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for batch in filter(len, batches):
                carried = {name: batch[name] for name in (*dict(kept), "policy_id", "exposure")}
                yield pa.record_batch(carried | self._prices(batch))

        doubles = ", ".join(f"{name} double" for name in ("exposure", *self.averager.columns))
        scaled = {
            f"fair_{part}": F.col(f"fair_{part}") * factors[_factor_of(part)] for part in self.averager.parts
        }
        priced = rows.mapInArrow(price, ", ".join([*map(" ".join, kept), "policy_id string", doubles]))
        return with_columns(with_columns(priced, scaled), self._premiums(F.col))

    def _prices(self, batch: pa.RecordBatch) -> dict[str, Vector]:
        return self.averager.prices(named_features(batch, self.features))

    def _measure(self, batch: pa.RecordBatch) -> pa.Table:
        prices, weights = self._prices(batch), self.groups.weights(batch)
        prices |= self._premiums(prices.__getitem__)
        with np.errstate(all="ignore"):
            ratios = prices["fair_premium"] / prices["premium"]
        bins = np.rint(np.arcsinh(ratios - 1).clip(-_RANGE, _RANGE) / _STEP)
        columns = {
            "bin": np.where(np.isfinite(ratios), bins, _NO_RATIO).astype(np.int64),
            "policies": np.ones(len(batch)),
            "exposure": batch["exposure"],
            "weight": weights,
            **{name: weights * prices[name] for name in prices},
            "ratio": weights * ratios,
            "min_ratio": ratios,
            "max_ratio": ratios,
        }
        return pa.concat_tables(
            pa.table({"protected": np.full(len(batch), k), "level": codes} | columns)
            for k, codes in enumerate(self.groups.codes(batch))
        )

    def _premiums(self, price: Callable[[str], Any]) -> dict[str, Any]:
        """Multiply the parts' prices, and their fair prices. `price` looks up a column or an array."""
        return {
            PREMIUM: premium_of(price(part) for part in self.averager.parts),
            "fair_premium": premium_of(price(f"fair_{part}") for part in self.averager.parts),
        }


def calibrate(sums: pd.DataFrame) -> dict[str, float]:
    """Return the factors under their columns' names: c for the premium, then each part's."""
    book = sums[sums["protected"] == 0]  # Each column's groups hold every policy.
    names = [name for name in (PREMIUM, *PARTS) if name in sums]
    own, fair = (
        book[[prefix + name for name in names]].to_numpy(np.float64).sum(axis=0) for prefix in ("", "fair_")
    )
    return dict(zip(map(_factor_of, names), calibration(own, fair).tolist(), strict=True))


def _factor_of(part: str) -> str:
    return "c" if part == PREMIUM else f"c_{part}"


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
