"""What a column of numbers shows as a whole, in any source: a row that sums the rest, and its units."""

from collections.abc import Collection, Iterator, Mapping

from pyspark.sql import Column, Row
from pyspark.sql import functions as F

from mshap_spark.checks import Check
from mshap_spark.errors import listing
from mshap_spark.portfolio.columns import Columns
from mshap_spark.portfolio.files.totals import MOST_YEARS, TOLERANCE
from mshap_spark.portfolio.numbers import unit

_FEWEST_TERMS = 5  # Fewer may add up to another policy's value by chance.
_SIGNS = {"eur": "€", "gbp": "£", "usd": "$", "us$": "$", "jpy": "¥", "inr": "₹", "fr": "chf", "sfr": "chf"}


def of(columns: Columns, name: str) -> Column:
    """Give the aggregates that `problems` and `percentages` read."""
    number = columns.number(name)
    sign = _sign(columns, name) if columns.mark and columns.is_text(name) else F.lit(None).cast("string")
    currency = F.when(sign != "%", F.xxhash64(sign))  # The least of some texts would sort every row.
    return F.struct(
        F.sum(number).alias("total"),
        F.max(number).alias("largest"),
        F.count_if(number > 0).alias("n_terms"),
        F.count_if(sign == "%").alias("n_percent"),
        F.max(F.when(sign.isNull(), F.abs(number))).alias("largest_plain"),
        (F.min(currency) != F.max(currency)).alias("has_currencies"),
    )


def problems(columns: Columns, found: Mapping[str, Row], exposure: str | None) -> Iterator[str]:
    summed = [name for name, sums in found.items() if _has_own_total(sums)]
    if len(summed) > 1 or (exposure in summed and found[str(exposure)].largest > MOST_YEARS):
        name = exposure if exposure and exposure in summed else summed[0]
        yield (
            f"{columns.title} seems to have a row of totals, which is no policy: its {name!r} is "
            f"{found[name].largest:,.10g}, the sum of all the other rows. Drop it. "
            "If it is a policy, split it into two rows."
        )
    for name, sums in found.items():
        column = f"The column {name!r} of {columns.title}"
        if sums.has_currencies and len(signs := _currencies(columns, name)) > 1:
            yield f"{column} mixes the currencies {listing(signs)}. Convert them to one."
        if sums.n_percent and (sums.largest_plain or 0) > 1:
            yield (
                f"{column} has percentages, and also {sums.largest_plain:g} with "
                "no sign, which may be one too. Write them all alike."
            )


def percentages(found: Mapping[str, Row], features: Collection[str]) -> Iterator[Check]:
    for name in (name for name in features if name in found and found[name].n_percent):
        message = (
            f"In {name!r}, a percentage such as 50% was read as 0.5, as a spreadsheet holds it. "
            "If the model was trained on 50, drop the percent signs."
        )
        yield Check("percentages", found[name].n_percent, 0, message, blocking=False, feature=name)


def _has_own_total(sums: Row) -> bool:
    return sums.n_terms > _FEWEST_TERMS and abs(2 * sums.largest - sums.total) < TOLERANCE * sums.largest


def _sign(columns: Columns, name: str) -> Column:
    return F.when(columns.number(name) != 0, unit(columns.raw(name)))


def _currencies(columns: Columns, name: str) -> list[str]:
    rows = columns.frame.select(_sign(columns, name)).distinct()
    signs = {sign.rstrip(".") for (sign,) in rows.collect() if sign not in (None, "%")}
    return sorted({_SIGNS.get(sign, sign).upper() for sign in signs})
