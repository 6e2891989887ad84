"""The start stage: pin the models and the input, check them, and record the run."""

from datetime import UTC, datetime
from typing import Any

import pandas as pd

from mshap_spark.errors import InputError
from mshap_spark.lake import lineage, portfolio, views
from mshap_spark.lake.records import InputPin, Record, State
from mshap_spark.stages.book import Book
from mshap_spark.stages.checks import Check, rebuilds_prediction
from mshap_spark.stages.context import Run
from mshap_spark.stages.profile import profile, unseen_levels

TRIAL_ROWS = 200


def start(run: Run) -> str:
    """Nothing is written until the config, the models and the input have all been found usable."""
    section = run.config.portfolio
    portfolio.require_local_path(section)
    _ = run.models  # Before Spark starts, so that a wrong name is reported in seconds.
    with portfolio.reading(section):
        pin = portfolio.pin(run.lake.spark, section)
        book = run.open_book(pin)
        found = profile(book)
        run.book = book = book.settled()
        sample = book.sample(TRIAL_ROWS)
    if run.config.attribution.mean == "exposure" and not found.exposure:
        raise InputError(
            "Every exposure is zero, so there is no mean by exposure. Set attribution.mean to rows."
        )
    _ = run.reference, lineage.experiment_id(run.config.mlflow)  # Faults in these must not wait for hours.
    unseen = unseen_levels(book, found.n_policies, run.config.gates.max_unseen_share)
    misses = [check for check in trial(book, sample) if not check.passed]

    run.lake.create_tables()
    if run.lake.schema:
        views.create_permanent_views(run.lake)
    run.record = _record(run, pin, found.n_policies)
    run.gate([*found.checks, *unseen, *misses])
    run.save_record()
    return f"{found.n_policies:,} policies, {len(book.features)} features"


def trial(book: Book, sample: pd.DataFrame) -> list[Check]:
    """Try the gate on a few rows before the whole book. This also compiles the kernel for the workers."""
    return [
        rebuilds_prediction(
            role, part, part.base_value + part.shap_values(sample).sum(axis=1), part.predict(sample)
        )
        for role, part in book.parts.items()
    ]


def _record(run: Run, pin: InputPin, n_policies: int) -> Record:
    models: dict[str, Any] = {}
    for role, (_, source) in run.models.items():
        part = run.book.parts[role]
        fields = {"model": source.name, "version": source.version, "link": part.link, "base": part.base_value}
        models |= {f"{role}_{name}": value for name, value in fields.items()}
    state = State(
        input=pin,
        settings=run.settings,
        model_uris={role: source.uri for role, (_, source) in run.models.items()},
        exposure_feature=run.book.exposure_features,
    )
    return Record(
        run_id=run.run_id,
        name=run.config.name,
        # Repairing an old run must not make it the book's latest.
        started_at=run.earlier.started_at if run.earlier else datetime.now(UTC),
        feature_names=run.book.features,
        input=str(run.config.portfolio.path or run.config.portfolio.table),
        input_version=pin.files_digest if pin.delta_version is None else str(pin.delta_version),
        n_policies=n_policies,
        state=state,
        **models,
    )
