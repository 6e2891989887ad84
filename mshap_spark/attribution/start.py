"""The start stage: pin the models and the input, check them, and record the run."""

import math
from datetime import UTC, datetime
from functools import partial

from mshap_spark.attribution.preflight import expectations, preflight, require_usable_settings
from mshap_spark.checks import Check
from mshap_spark.display.progress import doing
from mshap_spark.errors import InputError
from mshap_spark.models.part import Part
from mshap_spark.parts import PARTS
from mshap_spark.portfolio.columns import Columns
from mshap_spark.portfolio.pin import InputPin
from mshap_spark.portfolio.portfolio import Portfolio, paired
from mshap_spark.runs import lineage
from mshap_spark.runs.coverage_state import CoverageState, ModelState
from mshap_spark.runs.experiment import open_experiment, privacy_checks
from mshap_spark.runs.records import Record, State
from mshap_spark.runs.run import Run
from mshap_spark.runs.stage import Stage
from mshap_spark.runs.writer import forget
from mshap_spark.storage.migration import migrate


def start(run: Run) -> str:
    """Check the config, the models and the input before any time is spent on SHAP, then open the record."""
    require_usable_settings(run)
    privacy = list(privacy_checks(open_experiment(run.config.mlflow), run.config))
    lineage.require_taggable(run.model_uris)
    found = preflight(run, refused=partial(_record_refusal, run))
    _open(run, found.book, found.pin, found.n_policies, found.background_run, found.kept_types)
    run.record.state.whole_features = found.whole_features
    damage = [Check("damaged_run", 1, 0, str(error), blocking=False) for error in run.lake.damaged.values()]
    run.gate([*found.checks, *privacy, *damage])
    return f"{found.n_policies:,} policies, {len(found.book.features)} features"


STAGE = Stage(start)


def _record_refusal(run: Run, columns: Columns, pin: InputPin, error: InputError) -> None:
    """Record a run whose input cannot be priced, unless that would replace an earlier attempt's work."""
    if (run.earlier and run.earlier.state.stages) or run.run_id in run.lake.damaged:
        return
    book = paired(columns, run.parts, run.config.portfolio.roles, makeup=run.makeup)
    checks = expectations(run, book)
    _open(run, book, pin, columns.frame.count(), None, [])
    run.log([*checks, Check("usable_input", 1, 0, str(error))])


def _open(
    run: Run,
    book: Portfolio,
    pin: InputPin,
    n_policies: int,
    background_run: str | None,
    kept_types: list[str],
) -> None:
    keeping = {"kept_names": list(book.makeup.kept), "kept_types": kept_types} if kept_types else {}
    with doing("preparing the tables"):
        migrate(run.lake, keeping)
    if run.run_id in run.lake.damaged:
        forget(run.lake, run.run_id)
    record = _record(run, book, pin, n_policies, background_run)
    run.writer.record = record.model_copy(update=keeping).named_by(run.config.features)
    run.move_to(run.progress)


def _record(run: Run, book: Portfolio, pin: InputPin, n_policies: int, background_run: str | None) -> Record:
    models = {role: _model(run, role, book.parts[role]) for role in run.models}
    has_own_columns = tuple(models) == PARTS
    sizes = {name: each.n_policies for name, each in book.buyers.items()}
    state = State(
        input=pin,
        settings=run.settings,
        model_uris=run.model_uris,
        exposure_feature=book.exposure_features,
        background_run=background_run,
        features=book.traits,
        models={} if has_own_columns else models,
        coverages={
            name: CoverageState(
                coverage=each, place=book.places[name], n_policies=sizes.get(name, n_policies)
            )
            for name, each in book.coverages.items()
        },
    )
    columns = {f"{role}_{key}": value for role, each in models.items() for key, value in each}
    record = Record(
        run_id=run.run_id,
        name=run.config.name,
        as_of=run.config.as_of,
        # Repairing an old run must not make it the book's latest.
        started_at=run.earlier.started_at if run.earlier else datetime.now(UTC),
        feature_names=book.features,
        input=str(run.config.portfolio.path or run.config.portfolio.table),
        input_version=pin.files_digest if pin.delta_version is None else str(pin.delta_version),
        n_policies=n_policies,
        method=run.config.attribution.method,
        background=run.config.attribution.background,
        state=state,
        coverage_names=list(book.coverages) or None,
        loading_names=[each.name for each in run.config.loadings] or None,
        **(columns if has_own_columns else {}),
    )
    record.model_names = None if has_own_columns else record.models_title
    return record


def _model(run: Run, role: str, part: Part) -> ModelState:
    source = run.models[role][1]
    return ModelState(
        model=source.name,
        version=source.version,
        link=part.link,
        exposure_as=run.config.models[role].exposure_as,
        # A refused book gives no background, and a part that still needs one has no base value.
        base=math.nan if part.explainer.background_rows else part.base_value,
    )
