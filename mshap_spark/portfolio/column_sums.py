"""Faults that show only in a whole column of numbers: a row of totals, mixed currencies, and percentages."""

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mshap_spark.checks import Check
from mshap_spark.errors import listing
from mshap_spark.portfolio.columns import Columns
from mshap_spark.portfolio.files.totals import MOST_YEARS, TOLERANCE
from mshap_spark.portfolio.numbers import unit
from mshap_spark.spark.batches import vector
from mshap_spark.spark.lazy import Column, F
from mshap_spark.spark.scan import Measure

_FEWEST_TERMS = 5  # Fewer values than this may add up to another policy's by chance.
_SIGNS = {"eur": "€", "gbp": "£", "usd": "$", "us$": "$", "jpy": "¥", "inr": "₹", "fr": "chf", "sfr": "chf"}


class ColumnSums(NamedTuple):
    total: float = 0
    largest: float = -np.inf
    n_positive: int = 0
    n_percent: int = 0  # Values written with a percent sign.
    largest_plain: float = 0  # The largest absolute value with no currency or percent sign.
    currencies: frozenset[str] = frozenset()

    def merged(self, other: "ColumnSums") -> "ColumnSums":
        return ColumnSums(
            self.total + other.total,
            max(self.largest, other.largest),
            self.n_positive + other.n_positive,
            self.n_percent + other.n_percent,
            max(self.largest_plain, other.largest_plain),
            self.currencies | other.currencies,
        )

    @property
    def has_own_total(self) -> bool:
        """Whether the largest value is the sum of all the others."""
        return (
            self.n_positive > _FEWEST_TERMS and abs(2 * self.largest - self.total) < TOLERANCE * self.largest
        )


def column_sums(columns: Columns, name: str, key: str, number: Column) -> Measure[ColumnSums]:
    """Measure one column. `number` is its value, and `key` its name in other measures."""
    needed = {key: number}
    if columns.mark and columns.is_text(name):
        needed["sign"] = F.when(number != 0, unit(columns.raw(name)))

    def of_batch(batch: pa.RecordBatch) -> ColumnSums:
        values = vector(batch, key)
        signs = batch["sign"] if "sign" in batch.column_names else pa.nulls(len(batch), pa.string())
        counts = {row["values"]: row["counts"] for row in signs.drop_null().value_counts().to_pylist()}
        plain = np.abs(values[signs.is_null().to_numpy(zero_copy_only=False)])
        with np.errstate(all="ignore"):  # An infinite value is reported as a fault of its own.
            total = float(np.nansum(values))
        return ColumnSums(
            total,
            float(np.nanmax(values, initial=-np.inf)),
            int((values > 0).sum()),
            counts.pop("%", 0),
            float(np.nanmax(plain, initial=0)),
            frozenset(map(currency_of, counts)),
        )

    return Measure(needed, of_batch, ColumnSums.merged, lambda found: found or ColumnSums())


def currency_of(sign: str) -> str:
    return _SIGNS.get(sign.rstrip("."), sign.rstrip(".")).upper()


def column_problems(title: str, found: Mapping[str, ColumnSums], exposure: str | None) -> Iterator[str]:
    summed = [name for name, sums in found.items() if sums.has_own_total]
    if len(summed) > 1 or (exposure in summed and found[str(exposure)].largest > MOST_YEARS):
        name = exposure if exposure and exposure in summed else summed[0]
        yield (
            f"{title} seems to have a row of totals, which is no policy: its {name!r} is "
            f"{found[name].largest:,.10g}, the sum of all the other rows. Drop it. "
            "If it is a policy, split it into two rows."
        )
    for name, sums in found.items():
        column = f"The column {name!r} of {title}"
        if len(sums.currencies) > 1:
            yield f"{column} mixes the currencies {listing(sorted(sums.currencies))}. Convert them to one."
        if sums.n_percent and sums.largest_plain > 1:
            yield (
                f"{column} has percentages, and also {sums.largest_plain:g} with "
                "no sign, which may be one too. Write them all alike."
            )


def percentages(found: Mapping[str, ColumnSums], features: Collection[str]) -> Iterator[Check]:
    for name in (name for name in features if name in found and found[name].n_percent):
        message = (
            f"In {name!r}, a percentage such as 50% was read as 0.5, as a spreadsheet holds it. "
            "If the model was trained on 50, drop the percent signs."
        )
        yield Check("percentages", found[name].n_percent, 0, message, blocking=False, feature=name)
