"""A user's condition on policies, in Spark SQL. It names features, kept columns and amounts."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from mshap_spark.analyses.registry import all_tables
from mshap_spark.errors import listing
from mshap_spark.models.dates import DAYS_A_YEAR, FIRST_YEAR, SECONDS_A_DAY
from mshap_spark.portfolio.features import FeatureTraits
from mshap_spark.runs.records import Record
from mshap_spark.spark.errors import users_sql
from mshap_spark.storage.views import kept_in

MATCHES = "matches"
_ROW = "mshap row"


def marked(record: Record, rows: DataFrame, condition: str, amounts: Sequence[str]) -> DataFrame:
    """Add the column MATCHES to a per-policy table: 1 where the condition holds, and 0 elsewhere."""
    named = (column.alias(name) for name, column in _columns(record, amounts).values())
    matches = F.when(F.expr(condition), 1.0).otherwise(0.0)
    return rows.select(F.struct("*").alias(_ROW), *named).select(f"`{_ROW}`.*", matches.alias(MATCHES))


def explaining_errors(record: Record, condition: str, amounts: Sequence[str]) -> AbstractContextManager[None]:
    names = listing((name for name, _ in _columns(record, amounts).values()), 60)
    advice = f"Put a level in single quotes, and a name with spaces in backticks. It can name {names}."
    return users_sql(lambda cause: f"The condition {condition} failed: {cause}\n{advice}")


def _columns(record: Record, amounts: Sequence[str]) -> dict[str, tuple[str, Column]]:
    """Spark ignores a name's capitals. Of two that differ only in those, the first is kept."""
    found: dict[str, tuple[str, Column]] = {}
    for name, column in _candidates(record, amounts):
        found.setdefault(name.lower(), (name, column))
    return found


def _candidates(record: Record, amounts: Sequence[str]) -> Iterator[tuple[str, Column]]:
    features = {name: _value(each, j) for j, (name, each) in enumerate(record.state.features.items())}
    yield from features.items()
    yield from ((name, F.col(name)) for name in ("policy_id", "exposure", *amounts))
    for j, each in enumerate(kept_in([dict(record)], all_tables())):  # A view may have renamed it.
        yield from ((name, F.col("kept_values")[j].cast(each.type)) for name in (each.name, each.title))
    yield from ((record.label(name), column) for name, column in features.items())


def _value(traits: FeatureTraits, position: int) -> Column:
    """Return a feature in the portfolio's own type. A marker for a missing value is null."""
    held = traits.unmarked_column(traits.held_at(position))
    if traits.is_categorical:
        return held
    if traits.is_exposure:
        return F.col("exposure")
    if traits.is_date:
        milliseconds = F.round((held - FIRST_YEAR) * DAYS_A_YEAR * SECONDS_A_DAY * 1000)
        return F.lit(f"{FIRST_YEAR}-01-01").cast("timestamp_ntz") + F.make_dt_interval(
            F.floor(milliseconds / 1000 / SECONDS_A_DAY).cast("int"),
            secs=F.pmod(milliseconds / 1000, SECONDS_A_DAY),
        )
    if traits.dtype == "bool":
        return held == 1
    return held.cast("float").cast("string").cast("double") if traits.is_float32 else held  # 0.7 is 0.7.
