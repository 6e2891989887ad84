"""How well the GLM fits the claims and follows the model, by maidrr's measures; and every policy's price."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from mshap_spark.analyses.common.cells import actual_rate, outcome
from mshap_spark.analyses.surrogate.benchmarks import Benchmarks
from mshap_spark.analyses.surrogate.tariff import Tariff
from mshap_spark.arrays import Vector
from mshap_spark.attribution.policies import Policies
from mshap_spark.parts import KINDS, PREMIUM, is_per_claim, premium_of
from mshap_spark.portfolio.features import feature_keys
from mshap_spark.spark.batches import vector
from mshap_spark.spark.measures import totals
from mshap_spark.spark.scan import by_name
from mshap_spark.stats.deviance import NO_DEVIANCE, unit_deviance


@dataclass(frozen=True)
class Comparison:
    """Compares one part's GLM with the model and the benchmarks. It is sent to the workers."""

    part: str
    tariff: Tariff
    benchmarks: Benchmarks

    def rows(self, policies: Policies, sample: pa.RecordBatch) -> list[dict[str, Any]]:
        """Return the rows of surrogate_measures. Only Spearman's correlation is from the sample."""
        columns = by_name("exposure", self.part, *feature_keys(policies.traits))
        actual = actual_rate(self.part)
        columns |= {"actual": F.when(actual >= 0, actual), "weight": outcome(self.part).weight}
        [sums] = policies.scan(totals(self._sums, columns))
        # As float32, so that equal prices tie whatever the order in which their SHAP values were added.
        ranks = pd.DataFrame(self._expected(self._prices(sample), sample)).astype(np.float32).rank()
        deviances = {model: sums[f"{model} deviance"][0] / sums["known"][0] for model in ranks}
        rows = []
        for model, deviance in deviances.items():
            with np.errstate(all="ignore"):
                loss = deviance / deviances["black_box"] - 1
                spearman = ranks[model].corr(ranks["black_box"])
            has_loss = np.isfinite(loss) and deviances["black_box"] > NO_DEVIANCE  # Else it is rounding.
            r2, pearson = _agreement(sums[f"{model} expected"])
            r2_per_year, _ = _agreement(sums[f"{model} price"])
            rows.append(
                {
                    "model": model,
                    "n_known": int(sums["known"][0]),
                    "deviance": deviance,
                    "deviance_loss": loss if has_loss else np.nan,
                    "r2": r2,
                    "r2_per_year": np.nan if is_per_claim(self.part) else r2_per_year,
                    "pearson": pearson,
                    "spearman": spearman,
                    "correlation": (pearson + spearman) / 2,
                }
            )
        return rows

    def _prices(self, batch: pa.RecordBatch) -> dict[str, Vector]:
        return {
            "black_box": vector(batch, self.part),
            "surrogate": self.tariff.prices(batch),
        } | self.benchmarks.prices(batch)

    def _expected(self, prices: Mapping[str, Vector], batch: pa.RecordBatch) -> dict[str, Vector]:
        years = 1 if is_per_claim(self.part) else vector(batch, "exposure")
        return {model: each * years for model, each in prices.items()}

    def _sums(self, batch: pa.RecordBatch) -> dict[str, Any]:
        prices, known = self._prices(batch), ~np.isnan(vector(batch, "actual"))
        actual, weights = (vector(batch, name)[known] for name in ("actual", "weight"))
        sums = {"known": known.sum()}
        for how, found in ("price", prices), ("expected", self._expected(prices, batch)):
            sums |= {f"{model} {how}": _moments(each, found["black_box"]) for model, each in found.items()}
        power = KINDS[self.part].power
        return sums | {
            f"{m} deviance": weights @ unit_deviance(actual, each[known], power) for m, each in prices.items()
        }


def priced(policies: Policies, tariffs: Mapping[str, Tariff]) -> DataFrame:
    """Return the rows of surrogate_prices."""
    parts = policies.record.parts
    model_prices = (F.col(part).alias(f"model_{part}") for part in parts)
    own = policies.frame.select(
        "policy_id", "exposure", "kept_values", *model_prices, *feature_keys(policies.traits)
    )
    carried = own.dtypes[: 3 + len(parts)]

    def price(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in filter(len, batches):
            none = pa.nulls(len(batch), pa.float64())
            prices = {part: tariffs[part].prices(batch) if part in tariffs else none for part in parts}
            yield pa.record_batch({name: batch[name] for name, _ in carried} | prices)

    schema = ", ".join(f"{name} {kind}" for name, kind in [*carried, *((part, "double") for part in parts)])
    return own.mapInArrow(price, schema).withColumn(PREMIUM, premium_of(map(F.col, parts)))


def _moments(ours: Vector, theirs: Vector) -> Vector:
    return np.array([len(ours), ours.sum(), theirs.sum(), ours @ ours, theirs @ theirs, ours @ theirs])


def _agreement(moments: Vector) -> tuple[float, float]:
    """Return R² and Pearson's r. They are NaN against prices that are all the same."""
    n, ours, theirs, our_squares, their_squares, cross = moments
    spreads = [
        squares - total**2 / n if squares - total**2 / n > 1e-12 * squares else np.nan
        for total, squares in ((ours, our_squares), (theirs, their_squares))
    ]
    r2 = 1 - (our_squares - 2 * cross + their_squares) / spreads[1]
    return r2, (cross - ours * theirs / n) / np.sqrt(spreads[0] * spreads[1])
