"""A finished run's models and policies, made ready to price again."""

from pyspark.sql import DataFrame

from mshap_spark.errors import InputError
from mshap_spark.portfolio.column_types import source_type
from mshap_spark.portfolio.columns import Columns
from mshap_spark.portfolio.portfolio import Portfolio, match
from mshap_spark.portfolio.profile import profile
from mshap_spark.portfolio.spelling import respell_levels
from mshap_spark.runs.coverage_record import policies_of
from mshap_spark.runs.models import recorded_part
from mshap_spark.runs.records import Record
from mshap_spark.storage.lake import Lake
from mshap_spark.storage.tables import PART_SHAP

YEARS = "\0exposure"  # No feature has this name.


def held_columns(rows: DataFrame, record: Record) -> Columns:
    """Return rows of a run's part_shap as a portfolio's columns, with the exposure as YEARS."""
    features = (traits.held_at(j) for j, traits in enumerate(record.state.features.values()))
    named = rows.select("exposure", *features).toDF(YEARS, *record.feature_names)
    return Columns(named, f"the run {record.run_id!r}")


def reopened(lake: Lake, models: Record, book: Record, columns: Columns, exposure: str | None) -> Portfolio:
    """Match one run's models, with their background, to the columns of that run's book or another's."""
    parts = {role: recorded_part(models, role) for role in models.parts}
    held = book.state.features.items() if exposure == YEARS else ()  # part_shap has only text and doubles.
    types = {name: source_type(each.dtype, each.is_guessed) for name, each in held if each.dtype}
    matched = respell_levels(match(columns, parts, {"exposure": exposure} if exposure else {}, types))
    if matched.features != models.feature_names:
        raise InputError(f"{columns.title} spells the features otherwise.")
    return _with_background(lake, profile(matched).book, models)


def _with_background(lake: Lake, book: Portfolio, models: Record) -> Portfolio:
    if not book.needs_background:
        return book.prepared()
    shared = policies_of(lake, models.state.background_run, models.coverage)
    policies = models.read(lake, PART_SHAP) if shared is None else shared
    return book.prepared(policies, models.state.settings["seed"])
