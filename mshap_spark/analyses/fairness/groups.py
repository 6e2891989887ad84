"""The groups of a protected column, which need not be a feature."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from mshap_spark.analyses.fairness.config import FairnessConfig
from mshap_spark.arrays import Array, Vector
from mshap_spark.errors import InputError
from mshap_spark.portfolio.columns import Columns
from mshap_spark.portfolio.features import FeatureTraits
from mshap_spark.portfolio.numbers import trimmed
from mshap_spark.spark.batches import vector
from mshap_spark.spark.sampling import draw_by_value
from mshap_spark.stats.bands import automatic_edges
from mshap_spark.stats.factors import Factor, banded, by_level, by_value
from mshap_spark.stats.level_means import exposure_weights
from mshap_spark.text.cells import fold

MOST_GROUPS = 250
MOST_VALUES = 30  # A numeric column with no more than this has a group for each: it may hold codes.

_SAMPLE_ROWS = 20_000


def group_key(position: int) -> str:
    """Return the name of a protected column in a frame, and in a batch."""
    return f"g{position}"


@dataclass(frozen=True)
class Groups:
    """Reads weights and groups from a batch that has `exposure`, and the columns named by `group_key`."""

    factors: list[Factor]
    weighted_by: str

    def weights(self, batch: pa.RecordBatch) -> Vector:
        is_weighted = self.weighted_by == "exposure"
        return exposure_weights(vector(batch, "exposure")) if is_weighted else np.ones(len(batch))

    def codes(self, batch: pa.RecordBatch) -> list[Array]:
        return [factor.of_column(batch[group_key(k)]) for k, factor in enumerate(self.factors)]


def grouped(
    columns: Columns, name: str, traits: FeatureTraits | None, settings: FairnessConfig
) -> tuple[Factor, Column]:
    """Return a protected column's groups, and its values. `traits` is None unless a model reads it."""
    is_untyped = columns.decimal is not None and traits is None  # A CSV has no types, and no model says.
    word = _first_word(columns, name) if is_untyped else None
    is_number = word is None if is_untyped else columns.checked_kind(name, as_number=False) == "number"
    if traits:
        is_number = not traits.is_categorical
    if is_number:
        values = _numbers(columns, name, traits)
        return _of_numbers(name, columns.frame.select(values.alias("value")), settings), values
    hint = ""
    if word:
        hint = f" If it holds numbers, and {word!r} means missing, list that under portfolio.null_values."
    if name in settings.bands:
        raise InputError(f"fairness.bands: {name!r} is categorical, so it has no bands. Leave it out.{hint}")
    values = trimmed(columns.text(name)) if is_untyped else columns.text(name)
    if is_untyped or (traits is None and columns.null_values and columns.is_text(name)):
        values = F.when(columns.is_filled(name), values)
    if len(counts := _value_counts(columns.frame.select(values.alias("value")))) > MOST_GROUPS:
        raise InputError(
            f"fairness.protected: {name!r} has over {MOST_GROUPS} levels. "
            f"Give a column that groups them, or a number, such as an age for a date of birth.{hint}"
        )
    return _of_levels(name, counts, is_untyped), values


def _first_word(columns: Columns, name: str) -> str | None:
    """Return one of the column's values that is not a number, if there is one."""
    is_word = columns.stray(name).isNotNull() | columns.number_text(name).isin("true", "false")
    found = columns.frame.where(is_word).select(columns.raw(name)).limit(1).collect()
    return found[0][0] if found else None


def _numbers(columns: Columns, name: str, traits: FeatureTraits | None) -> Column:
    values = columns.number(name)
    if columns.dtypes()[name] == "float32":  # It holds 0.7 as 0.69999999, which is below an edge at 0.7.
        values = values.cast("float").cast("string").cast("double")
    return traits.unmarked_column(values) if traits else values


def _of_numbers(name: str, values: DataFrame, settings: FairnessConfig) -> Factor:
    wanted = settings.bands.get(name)
    if isinstance(wanted, list):
        return banded(name, wanted)
    distinct = [value for value, _ in _value_counts(values)]
    if len(distinct) <= (MOST_GROUPS if wanted == "values" else MOST_VALUES):
        return by_value(name, distinct)
    if wanted == "values":
        raise InputError(f"fairness.bands: {name!r} has over {MOST_GROUPS} values. Give its edges.")
    finite = values.where(F.abs("value") < F.lit(float("inf")))
    sample = draw_by_value(finite, _SAMPLE_ROWS, 0).toArrow()["value"].to_numpy()
    return banded(name, automatic_edges(sample, np.ones(len(sample))))


def _of_levels(name: str, counts: list[tuple], is_untyped: bool) -> Factor:
    """Return a group for each level. In a CSV, levels that differ only in case share the commonest name."""
    levels = [level for level, _ in sorted(counts, key=lambda pair: (-pair[1], pair[0]))]
    alike: dict[str, list[str]] = defaultdict(list)
    if is_untyped:
        for level in levels:
            alike[fold(level)].append(level)
    return by_level(name, levels, {each[0]: each for each in alike.values() if len(each) > 1})


def _value_counts(values: DataFrame) -> list[tuple]:
    counts = values.where(F.col("value").isNotNull()).groupBy("value").count()
    return list(map(tuple, counts.limit(MOST_GROUPS + 1).collect()))
