"""Scoring one run's policies with another run's models, so that the bridge can separate mix from model."""

from collections.abc import Callable, Iterator

from pyspark.sql import functions as F

from mshap_spark.attribution.policies import Policies
from mshap_spark.attribution.scoring import explain_parts
from mshap_spark.attribution.tasks import task_count
from mshap_spark.config import PartConfig
from mshap_spark.errors import InputError
from mshap_spark.models.loading import load_role
from mshap_spark.models.part import Part
from mshap_spark.portfolio import source
from mshap_spark.portfolio.column_types import source_type
from mshap_spark.portfolio.columns import Columns
from mshap_spark.portfolio.flags import as_flag
from mshap_spark.portfolio.portfolio import Portfolio, match
from mshap_spark.portfolio.profile import profile
from mshap_spark.portfolio.spelling import respell_levels
from mshap_spark.portfolio.unseen_levels import unseen_levels
from mshap_spark.runs.coverage_record import policies_of
from mshap_spark.runs.records import Record
from mshap_spark.runs.run import Run
from mshap_spark.storage.tables import PART_SHAP

_YEARS = "\0exposure"  # No feature has this name.


def same_models(one: Record, other: Record) -> bool:
    """Say whether the two runs would give the same SHAP values to the same policy.

    A different background sample shows as a different base value.
    """
    is_alike = (one.feature_names, one.background) == (other.feature_names, other.background)
    is_alike &= same_versions(one, other)
    return is_alike and all(one.of(role, "base") == other.of(role, "base") for role in one.roles)


def same_versions(one: Record, other: Record) -> bool:
    return _versions(one) == _versions(other)


def same_book(one: Record, other: Record) -> bool:
    is_pinned_alike = one.input_version is not None and one.state.input == other.state.input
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


def _versions(record: Record) -> dict[str, object]:
    """Return each model's name and version, and the options that it was read with."""
    return {role: (record.model(role), record.state.settings[role] | {"model": ""}) for role in record.roles}


def _from_part_shap(run: Run, record: Record) -> tuple[Columns, str | None]:
    features = (traits.held_at(j) for j, traits in enumerate(record.state.features.values()))
    rows = record.read(run.lake, PART_SHAP).select("exposure", *features)
    return Columns(rows.toDF(_YEARS, *record.feature_names), f"the run {record.run_id!r}"), _YEARS


def _from_portfolio(run: Run) -> tuple[Columns, str | None]:
    section, pin = run.config.portfolio, run.record.state.input
    with source.reading(section):
        source.require_unchanged(run.lake.spark, section, pin)
        columns = source.read(run.lake.spark, section, pin)
    covered = run.record.state.settings.get("covered")
    return columns.where(as_flag(columns.raw(covered))) if covered else columns, section.exposure


def _rescored(run: Run, models: Record, book: Record, columns: Columns, exposure: str | None) -> Policies:
    parts = {role: _part(models, role) for role in models.parts}
    held = book.state.features.items() if exposure == _YEARS else ()  # part_shap has only text and doubles.
    types = {name: source_type(each.dtype, each.is_guessed) for name, each in held if each.dtype}
    matched = respell_levels(match(columns, parts, {"exposure": exposure} if exposure else {}, types))
    if matched.features != models.feature_names:
        raise InputError(f"{columns.title} spells the features otherwise.")
    prepared = _with_background(run, profile(matched).book, models)
    for check in unseen_levels(prepared, book.n_policies, run.config.gates.max_unseen_share):
        if check.blocking and not check.passed:  # No run could have had these prices.
            raise InputError(check.message)
    rows = prepared.policies(F.lit("")).repartition(task_count(prepared, book.n_policies))
    record = models.model_copy(deep=True)
    for name, traits in record.state.features.items():
        traits.is_float32 = book.state.features.get(name, prepared.traits[name]).is_float32
    return Policies(record, explain_parts(prepared, rows))


def _part(record: Record, role: str) -> Part:
    settings, uri = record.state.settings, record.state.model_uris[role]
    options = PartConfig.model_validate(settings[role])
    part, origin = load_role(role, uri, options, settings["portfolio"].get("exposure"))
    if (origin.name, origin.version) != record.model(role):
        raise InputError(f"{uri} is no longer the model of the run {record.run_id!r}.")
    return part.interventional(record.background)


def _with_background(run: Run, book: Portfolio, models: Record) -> Portfolio:
    if not book.needs_background:
        return book.prepared()
    shared = policies_of(run.lake, models.state.background_run, models.coverage)
    policies = models.read(run.lake, PART_SHAP) if shared is None else shared
    return book.prepared(policies, models.state.settings["seed"])
