"""Parse dates that were saved as text, or as numbers such as 20260105."""

from pyspark.sql import Column
from pyspark.sql import functions as F

from mshap_spark.portfolio.columns import Columns
from mshap_spark.portfolio.numbers import trimmed

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_TIME = r"((?:[ t]\d.*)?)$"
_ORDERS = {  # Each order's pattern, and the replacement that turns a match into ISO 8601.
    "year first": (r"^(\d{4})(?:[-/.](\d\d?)[-/.](\d\d?)|(\d\d)(\d\d))" + _TIME, "$1-$2$4-$3$5$6"),
    "day first": (r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4})" + _TIME, "$3-$2-$1$4"),
    "month first": (r"^(\d\d?)[-/](\d\d?)[-/](\d{4})" + _TIME, "$3-$1-$2$4"),
}


def readings(columns: Columns, name: str) -> dict[str, Column]:
    """Parse a column as timestamps with no zone, in the order (day first…) that reads the most rows.

    Orders can tie, as for 01/02/2026: then there is a column for each, by name. A single reading has the key
    "". If no row is a date, there is none.
    """
    if columns.dtypes()[name].startswith("date"):
        times, zone = columns.raw(name), columns.time_zone(name)
        local = times.cast("timestamp_ntz")  # In the session's zone.
        return {"": F.convert_timezone(None, F.lit(zone), local) if zone else local}
    text = _normalise(F.lower(trimmed(columns.text(name))))
    found = {order: _parsed(text, *forms) for order, forms in _ORDERS.items()}
    counts = columns.frame.agg(*map(F.count, found.values())).collect()[0]
    best = [order for order, count in zip(found, counts, strict=True) if count == max(counts) > 0]
    return {order if len(best) > 1 else "": found[order] for order in best}


def _parsed(text: Column, pattern: str, iso: str) -> Column:
    # Spark would take a bare 2026 for a day.
    return F.when(
        text.rlike(pattern), F.upper(F.regexp_replace(text, pattern, iso)).try_cast("timestamp_ntz")
    )


def _normalise(text: Column) -> Column:
    """Rewrite 5 Jan 2026, 05JAN2026 and January 5, 2026 as 2026-1-5, and am/pm times in 24 hours."""
    hour = F.regexp_extract(text, r" (\d\d?):[\d:]+ ?[ap]m$", 1).try_cast("int") % 12
    hour += F.when(text.endswith("pm"), 12).otherwise(0)
    text = F.regexp_replace(text, r" \d\d?(:[\d:]+) ?[ap]m$", F.concat_ws("", F.lit(" "), hour, F.lit("$1")))
    text = F.regexp_replace(text, r"^([a-z]{3})[a-z]*\.? (\d\d?),? (\d{4})", "$3-$1-$2")
    text = F.regexp_replace(text, r"^(\d\d?)[- ]?([a-z]{3})[a-z]*[- ]?(\d{4})", "$3-$2-$1")
    for number, month in enumerate(_MONTHS.split(), 1):
        text = F.replace(text, F.lit(month), F.lit(str(number)))
    return text
