"""Loadings: the steps from the risk premium to the price, each applied to the result of the one before."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from mshap_spark.arrays import Matrix, Vector
from mshap_spark.attribution.effects import weights_in
from mshap_spark.checks import Check
from mshap_spark.config import Loading
from mshap_spark.errors import policies_have
from mshap_spark.parts import PREMIUM
from mshap_spark.spark.batches import array_column, matrix, vector
from mshap_spark.spark.lazy import DataFrame
from mshap_spark.spark.measures import Totals, totals
from mshap_spark.spark.scan import Measure, by_name
from mshap_spark.storage.coverage_tables import PRICES
from mshap_spark.storage.table import KEPT

_STEPS: dict[str, Callable[[Vector, Vector], Vector]] = {
    "factor": np.multiply,
    "amount": np.add,
    "share": lambda price, share: price / (1 - share),
    "minimum": np.maximum,
}
_TOLERANCE = 1e-9


def loaded(premium: Vector, kinds: Sequence[str], values: Matrix) -> tuple[Matrix, Vector]:
    """Return what each loading adds, and the price. `values` has a column for each."""
    amounts, price = np.empty(values.shape), premium
    for j, kind in enumerate(kinds):
        before, price = price, _STEPS[kind](price, values[:, j])
        amounts[:, j] = price - before
    return amounts, price


def loaded_rows(batch: pa.RecordBatch, kinds: Sequence[str]) -> tuple[Matrix, Vector]:
    """Do as `loaded` does, for rows of part_shap. With no loadings, their `loading_values` is null."""
    values = matrix(batch, "loading_values") if kinds else np.zeros((len(batch), 0))
    return loaded(vector(batch, PREMIUM), kinds, values)


def price_rows(part_shap: DataFrame, kinds: Sequence[str]) -> DataFrame:
    """Return the rows of `prices`."""
    carried = ["policy_id", "exposure", PREMIUM, KEPT.name]

    def price(batches: Any) -> Iterator[pa.RecordBatch]:
        for batch in filter(len, batches):
            amounts, prices = loaded_rows(batch, kinds)
            added = {"loadings": array_column(amounts), "price": prices}
            yield pa.record_batch({name: batch[name] for name in carried} | added)

    schema = PRICES.schema_of([*carried, "loadings", "price"])
    return part_shap.select(*carried, "loading_values").mapInArrow(price, schema)


def audit_prices(mean_by: str) -> Measure[Totals]:
    """Measure `prices` as it was written."""

    def of_batch(batch: pa.RecordBatch) -> dict[str, Any]:
        amounts, price, weights = (
            matrix(batch, "loadings"),
            vector(batch, "price"),
            weights_in(batch, mean_by),
        )
        gaps = np.abs(vector(batch, PREMIUM) + amounts.sum(axis=1) - price)
        return {
            "adding_up": (gaps <= _TOLERANCE * (np.abs(price) + np.abs(amounts).sum(axis=1))).sum(),
            "negative": (price < 0).sum(),
            "weight": weights.sum(),
            "amounts": weights @ amounts,
            "changed": (amounts != 0).sum(axis=0),
        }

    return totals(of_batch, by_name("exposure", PREMIUM, "loadings", "price"))


def price_checks(found: Totals, n_policies: int) -> Iterator[Check]:
    count, negative = int(found["adding_up"][0]), int(found["negative"][0])
    message = f"The premium and the loadings add up to the price for {count:,} of {n_policies:,} policies."
    yield Check("adds_up_to_price", abs(n_policies - count), 0, message)
    yield Check(
        "negative_prices", negative, 0, f"{policies_have(negative)} a price below zero.", blocking=False
    )


def loading_rows(loadings: Sequence[Loading], found: Totals) -> list[dict[str, Any]]:
    """Return the rows of run_loadings."""
    return [
        {
            "position": j,
            "loading": each.name,
            "kind": each.kind,
            "value": None if each.column else each.value,
            "value_column": each.column,
            "mean_amount": found["amounts"][j] / found["weight"][0],
            "n_policies": int(found["changed"][j]),
        }
        for j, each in enumerate(loadings)
    ]
