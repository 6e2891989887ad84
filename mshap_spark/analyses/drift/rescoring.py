"""Scoring one run's policies with another run's models, so that the bridge can separate mix from model."""

from collections.abc import Callable, Iterator

from pyspark.sql import functions as F

from mshap_spark.attribution.policies import Policies
from mshap_spark.attribution.reopened import YEARS, held_columns, reopened
from mshap_spark.attribution.scoring import explain_parts
from mshap_spark.attribution.shapley.stored import stored_estimator
from mshap_spark.attribution.tasks import task_count
from mshap_spark.errors import InputError
from mshap_spark.portfolio import source
from mshap_spark.portfolio.columns import Columns
from mshap_spark.portfolio.flags import as_flag
from mshap_spark.portfolio.unseen_levels import unseen_levels
from mshap_spark.runs.records import Record
from mshap_spark.runs.run import Run
from mshap_spark.storage.tables import PART_SHAP


def same_models(one: Record, other: Record) -> bool:
    """Say whether the two runs would give the same SHAP values to the same policy.

    A different background sample shows as a different base value.
    """
    is_alike = (one.feature_names, one.background) == (other.feature_names, other.background)
    is_alike &= same_versions(one, other) and one.state.shapley_start == other.state.shapley_start
    return is_alike and all(one.of(role, "base") == other.of(role, "base") for role in one.roles)


def same_versions(one: Record, other: Record) -> bool:
    return one.versions == other.versions


def same_book(one: Record, other: Record) -> bool:
    is_pinned_alike = one.state.input.has_rows_of(other.state.input)
    return is_pinned_alike and all(
        one.state.settings.get(key) == other.state.settings.get(key) for key in ("portfolio", "covered")
    )


def rescorings(run: Run, earlier: Record) -> Iterator[tuple[bool, Callable[[], Policies]]]:
    """Yield the ways to rescore, best first, each with whether it uses the earlier run's models.

    Calling one raises InputError if its models are gone, or if its policies lack what the models need.
    """
    yield True, lambda: _rescored(run, earlier, run.record, *_from_part_shap(run, run.record))
    if not set(earlier.feature_names) <= set(run.record.feature_names):
        yield True, lambda: _rescored(run, earlier, run.record, *_from_portfolio(run))
    yield False, lambda: _rescored(run, run.record, earlier, *_from_part_shap(run, earlier))


def _from_part_shap(run: Run, record: Record) -> tuple[Columns, str | None]:
    return held_columns(record.read(run.lake, PART_SHAP), record), YEARS


def _from_portfolio(run: Run) -> tuple[Columns, str | None]:
    section, pin = run.config.portfolio, run.record.state.input
    with source.reading(section):
        source.require_unchanged(run.lake.spark, section, pin)
        columns = source.read(run.lake.spark, section, pin)
    covered = run.record.state.settings.get("covered")
    return columns.where(as_flag(columns.raw(covered))) if covered else columns, section.exposure


def _rescored(run: Run, models: Record, book: Record, columns: Columns, exposure: str | None) -> Policies:
    prepared = reopened(run.lake, models, book, columns, exposure)
    for check in unseen_levels(prepared, book.n_policies, run.config.gates.max_unseen_share):
        if check.blocking and not check.passed:  # No run could have had these prices.
            raise InputError(check.message)
    rows = prepared.policies(F.lit("")).repartition(task_count(prepared, book.n_policies))
    record = models.model_copy(deep=True)
    for name, traits in record.state.features.items():
        traits.is_float32 = book.state.features.get(name, prepared.traits[name]).is_float32
    estimator = stored_estimator(run.lake, models, prepared)
    return Policies(record, explain_parts(prepared, rows, {None: estimator} if estimator else {}))
