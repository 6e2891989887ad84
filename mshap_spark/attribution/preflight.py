"""Find all that is wrong with the settings, the models and the input before any SHAP. Nothing here writes."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

from pyspark.sql import SparkSession

from mshap_spark.attribution.provenance import day_checks, file_checks
from mshap_spark.checks import Check
from mshap_spark.config.features import of_features
from mshap_spark.display.progress import doing
from mshap_spark.errors import InputError, closest, raise_all
from mshap_spark.models.part import Part
from mshap_spark.portfolio import source
from mshap_spark.portfolio.columns import Columns
from mshap_spark.portfolio.expectations import validate
from mshap_spark.portfolio.files.csv_files import WantedColumns
from mshap_spark.portfolio.kept import kept_types
from mshap_spark.portfolio.pin import InputPin
from mshap_spark.portfolio.portfolio import Portfolio
from mshap_spark.portfolio.price_gate import try_on_sample
from mshap_spark.portfolio.profile import Profile, profile
from mshap_spark.portfolio.unseen_levels import unseen_levels
from mshap_spark.portfolio.validator import import_validator
from mshap_spark.runs.run import Run
from mshap_spark.spark.scan import Measure
from mshap_spark.spark.sending import require_sendable
from mshap_spark.storage.access import misplacement
from mshap_spark.storage.tables import RUNS

Refused = Callable[[Columns, InputPin, InputError], None]


class Preflight(NamedTuple):
    book: Portfolio
    pin: InputPin
    n_policies: int
    background_run: str | None
    checks: list[Check]
    kept_types: list[str]
    whole_features: list[str]


def require_usable_settings(run: Run) -> None:
    """Check every stage's settings now, so that a fault does not show only after hours of work."""
    source.require_local_path(run.config.portfolio)
    with doing("loading the models"):
        _ = run.models  # Loaded before Spark starts, so that a wrong name shows in seconds.
    for stage in run.configured_stages:
        stage.check_settings(run)
    run.lake.exists(RUNS)  # Raises if the output cannot be used.
    misplacement(run.lake)


def preflight(run: Run, refused: Refused | None = None, with_expectations: bool = True) -> Preflight:
    """Pin the input and try the models on it. `refused` is called if the policies cannot be priced."""
    config = run.config
    with source.reading(config.portfolio):
        # Spark reads the book while the driver imports the validator.
        with doing("checking the portfolio"), ThreadPoolExecutor(1) as thread:
            reading = thread.submit(_read, run, run.lake.spark)
            if with_expectations:
                import_validator()
        pin, columns, found = reading.result()
        if isinstance(found, InputError):
            if refused:
                refused(columns, pin, found)
            raise found
        book = found.book
        _require_named_features(run, book)
        types = kept_types(book.columns, book.makeup.kept)
        with doing("running the expectations"):
            checks = expectations(run, book) if with_expectations else []
        background_run = _background_run(run, book)
        run.book = book = book.prepared(run.background(background_run), config.attribution.seed)
    for stage in run.configured_stages:
        stage.check_portfolio(run)
    checks += [*found.checks, *file_checks(run, pin, book), *day_checks(run, pin), *_background_warnings(run)]
    checks += [
        Check("output_in_dbfs", 1, 0, each, blocking=False) for each in [misplacement(run.lake)] if each
    ]
    require_sendable(run.lake.spark, [part.for_workers() for part in book.parts.values()], "The models")
    checks += unseen_levels(book, found.n_policies, config.gates.max_unseen_share)
    with doing("trying the models"):
        checks += try_on_sample(book, found.n_policies, run.note)
    return Preflight(book, pin, found.n_policies, background_run, checks, types, found.whole_features)


def expectations(run: Run, book: Portfolio) -> list[Check]:
    wanted = _wanted(run, book.parts.values())
    return validate(book.columns, wanted, run.config.portfolio.exposure, run.config.gates.expectations)


def _wanted(run: Run, parts: Iterable[Part]) -> WantedColumns:
    numbers = [name for key, name in run.config.portfolio.roles.items() if key != "id"]
    numbers += run.makeup.numbers.values()
    named = [*run.config.portfolio.roles.values(), *run.makeup.flags.values(), *run.makeup.numbers.values()]
    watched = [name for expectation in run.config.gates.expectations for name in expectation.columns]
    watched += run.makeup.kept
    watched += [name for section in run.config.analyses for name in section.extra_columns()]
    return WantedColumns(named, numbers, watched).with_features(
        each for part in parts for each in part.inputs
    )


def _read(run: Run, spark: SparkSession) -> tuple[InputPin, Columns, Profile | InputError]:
    """Pin the input and make the first pass. In place of a profile, return why it cannot be priced."""
    config = run.config
    wanted = _wanted(run, run.parts.values())
    for stage in run.configured_stages:
        wanted |= stage.columns_read(run)
    pin = source.pin(spark, config.portfolio, wanted, config.as_of)
    columns = source.read(spark, config.portfolio, pin)
    try:
        book = run.open_book(columns)
        columns = book.columns
        found = profile(book, run.scans, lambda: _measures_ahead(run, book))
        if config.attribution.mean == "exposure" and not found.exposure:
            raise InputError(
                "Every exposure is zero, so there is no mean by exposure. Set attribution.mean to rows."
            )
    except InputError as error:
        return pin, columns, error
    return pin, columns, found


def _require_named_features(run: Run, book: Portfolio) -> None:
    """Refuse a label for a column that does not exist. One for a column that no model reads is harmless."""
    namings = run.config.features
    raise_all(
        [
            f"features: there is no feature {name!r}.{closest(name, book.features)} Correct it, or remove it."
            for name in namings
            if name not in (*book.features, *book.columns.names)
        ]
    )
    of_features(namings, book.features)


def _measures_ahead(run: Run, book: Portfolio) -> list[Measure[Any]]:
    return [measure for stage in run.later_stages for measure in stage.measures_of_input(run, book)]


def _background_warnings(run: Run) -> Iterator[Check]:
    asked = run.config.attribution.background or 0
    for role, part in run.parts.items():
        if (taken := part.explainer.background_rows) < asked:
            message = (
                f"{part.title} has so many columns that it takes {taken:,} of {asked:,} background rows."
            )
            yield Check("whole_background", asked - taken, 0, message, blocking=False, part=role)


def _background_run(run: Run, book: Portfolio) -> str | None:
    """Return the run whose policies are the background, or None to draw it from this book.

    With the reference run's models, its background is used too, so that a policy's contributions do not
    change with the book.
    """
    reference = run.reference
    if reference is None or not book.needs_background or reference.feature_names != book.features:
        return None
    is_same = reference.roles == tuple(run.models) and all(
        reference.model(role) == (model.name, model.version) for role, (_, model) in run.models.items()
    )
    return (reference.state.background_run or reference.run_id) if is_same else None
