"""All that can be found wrong before any SHAP. Nothing here writes."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from mshap_spark.analyses.common.level_settings import early_problems
from mshap_spark.analyses.decomposition.stage import decomposable
from mshap_spark.analyses.drift.stage import approved
from mshap_spark.analyses.fairness.stage import protected_groups
from mshap_spark.analyses.relativities.stage import compared, lender
from mshap_spark.analyses.surrogate.stage import require_surrogate
from mshap_spark.analyses.xper.stage import require_xper
from mshap_spark.attribution.provenance import day_checks, file_checks
from mshap_spark.checks import Check, rebuilds_prediction
from mshap_spark.errors import InputError, raise_all
from mshap_spark.models.loading import slow_warning
from mshap_spark.models.part import Part
from mshap_spark.portfolio import gate_sample
from mshap_spark.portfolio import price_gate as own_prices
from mshap_spark.portfolio import source as portfolio
from mshap_spark.portfolio.columns import Columns
from mshap_spark.portfolio.expectations import validate
from mshap_spark.portfolio.files.csv_files import Wanted
from mshap_spark.portfolio.pin import InputPin
from mshap_spark.portfolio.portfolio import Portfolio
from mshap_spark.portfolio.profile import Profile, profile, repeated_ids, unseen_levels
from mshap_spark.portfolio.validator import import_validator
from mshap_spark.runs.run import Run
from mshap_spark.spark.threads import meanwhile
from mshap_spark.storage.tables import RUNS

Refused = Callable[[Columns, InputPin, InputError], None]


class Examined(NamedTuple):
    book: Portfolio
    pin: InputPin
    n_policies: int
    background_run: str | None
    checks: list[Check]


def require_usable_settings(run: Run) -> None:
    """A fault in what a later stage needs must not wait for hours to show."""
    portfolio.require_local_path(run.config.portfolio)
    # Before Spark, so that a wrong name shows in seconds.
    parts = {role: part for role, (part, _) in run.models.items()}
    if run.config.decomposition:
        decomposable(parts, None)
    run.lake.exists(RUNS)
    compared(run)
    lender(run)
    approved(run)


def examine(run: Run, refused: Refused | None = None, with_expectations: bool = True) -> Examined:
    """Pin the input and try the models on it. `refused` hears of policies that cannot be priced."""
    config, parts = run.config, [part for part, _ in run.models.values()]
    with portfolio.reading(config.portfolio):
        pin = portfolio.pin(run.lake.spark, config.portfolio, _wanted(run, parts), config.as_of)
        book, found = _profiled(run, pin, refused, with_expectations)
        with meanwhile(lambda: _count(book)) as counted:  # Great Expectations is mostly the driver's work.
            checks = expectations(run, book) if with_expectations else []
        checks += counted.result()
        background_run = _background_run(run, book)
        run.book = book = book.prepared(run.background(background_run), config.attribution.seed)
    _require_usable_sections(run, book)
    checks += [*found.checks, *file_checks(run, pin, book), *day_checks(run, pin), *_cut_backgrounds(run)]
    checks += unseen_levels(book, found.n_policies, config.gates.max_unseen_share)
    checks += trial(book, found.n_policies, run.note)
    return Examined(book, pin, found.n_policies, background_run, checks)


def expectations(run: Run, book: Portfolio) -> list[Check]:
    wanted = _wanted(run, book.parts.values())
    return validate(book.columns, wanted, run.config.portfolio.exposure, run.config.gates.expectations)


def _wanted(run: Run, parts: Iterable[Part]) -> Wanted:
    inputs = [feature for part in parts for feature in part.inputs if not feature.is_exposure]
    numbers = [feature.column for feature in inputs if not (feature.levels or feature.is_time)]
    numbers += [name for key, name in run.roles.items() if key != "id"]
    watched = [name for expectation in run.config.gates.expectations for name in expectation.columns]
    watched += run.config.fairness.protected if run.config.fairness else []
    return Wanted([*(feature.column for feature in inputs), *run.roles.values()], numbers, watched)


def _profiled(
    run: Run, pin: InputPin, refused: Refused | None, will_validate: bool
) -> tuple[Portfolio, Profile]:
    columns = portfolio.read(run.lake.spark, run.config.portfolio, pin)
    try:
        book = run.open_book(columns)
        columns = book.columns
        with meanwhile(lambda: profile(book)) as profiled:
            if will_validate:
                import_validator()
        found = profiled.result()
        if run.config.attribution.mean == "exposure" and not found.exposure:
            raise InputError(
                "Every exposure is zero, so there is no mean by exposure. Set attribution.mean to rows."
            )
    except InputError as error:
        if refused:
            refused(columns, pin, error)
        raise
    return book, found


def _count(book: Portfolio) -> list[Check]:
    _ = book.level_counts
    return list(repeated_ids(book))


def _require_usable_sections(run: Run, book: Portfolio) -> None:
    raise_all(early_problems(run.config.relativities, book.traits, book.level_counts))
    if run.config.fairness:
        protected_groups(book, run.config.fairness)
    if run.config.surrogate:
        require_surrogate(run)
    if run.config.xper:
        require_xper(run)


def trial(book: Portfolio, n_policies: int, note: Callable[[str], None]) -> Iterator[Check]:
    """Try the gates on a sample before the whole book, and say what is slow or in doubt.

    This also compiles the kernel, once, for the workers on this machine.
    """
    sample = gate_sample.draw(book, n_policies)
    for role, part in book.parts.items():
        rows = sample.travelling[: 10 if part.explainer.slow_because else None]
        margins = part.base_value + part.shap_values(rows).sum(axis=1)
        check = rebuilds_prediction(role, part, margins, part.predict(rows))
        if part.explainer.slow_because:
            note(message := slow_warning(part, rows, n_policies))
            yield Check("exact_method", 1, 0, message, blocking=False, part=role)
            margins = part.explainer.predict_margins(part.rows(sample.travelling))
        yield from own_prices.own_prediction(book, role, sample, margins) if check.passed else [check]
        for doubt in part.doubts(sample.travelling):
            yield Check("training_known", 1, 0, doubt, blocking=False, part=role)


def _cut_backgrounds(run: Run) -> Iterator[Check]:
    asked = run.config.attribution.background or 0
    for role, (part, _) in run.models.items():
        if (taken := part.explainer.background_rows) < asked:
            message = (
                f"{part.title} has so many columns that it takes {taken:,} of {asked:,} background rows."
            )
            yield Check("whole_background", asked - taken, 0, message, blocking=False, part=role)


def _background_run(run: Run, book: Portfolio) -> str | None:
    """Under the same models, share the reference's background too, so that a policy's split stays put."""
    reference = run.reference
    if reference is None or not book.needs_background or reference.feature_names != book.features:
        return None
    is_same = all(
        reference.model(role) == (source.name, source.version) for role, (_, source) in run.models.items()
    )
    return (reference.state.background_run or reference.run_id) if is_same else None
