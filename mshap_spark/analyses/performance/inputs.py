"""Load the challenger, and refuse a holdout or a column of prices that cannot be used."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from weakref import WeakKeyDictionary

from pyspark.sql import Column
from pyspark.sql import functions as F

from mshap_spark.analyses.performance.config import ChallengerConfig, PerformanceConfig
from mshap_spark.checks import Check
from mshap_spark.errors import InputError, closest, policies_have, raise_all
from mshap_spark.models.features import LARGEST
from mshap_spark.models.loading import load_role
from mshap_spark.models.part import Part
from mshap_spark.models.sources import Source
from mshap_spark.parts import Coverage, role_of
from mshap_spark.portfolio.columns import Columns
from mshap_spark.portfolio.files.csv_files import WantedColumns
from mshap_spark.portfolio.flags import as_flag
from mshap_spark.portfolio.portfolio import Makeup, Portfolio, match, require_small_enough
from mshap_spark.portfolio.price_gate import try_on_sample
from mshap_spark.portfolio.profile import profile
from mshap_spark.portfolio.spelling import respell_levels
from mshap_spark.portfolio.unseen_levels import unseen_levels
from mshap_spark.runs.run import Run

Models = dict[str, tuple[Part, Source]]

# `start` and the stage both need these. In one process they are found once, so an alias cannot move between.
_MODELS: WeakKeyDictionary[Run, Models] = WeakKeyDictionary()
_INPUTS: WeakKeyDictionary[Run, "Inputs"] = WeakKeyDictionary()


@dataclass(frozen=True)
class Inputs:
    columns: Columns  # The portfolio. It also has the champion's features: see `aside`.
    challenger: Portfolio | None = None  # With all its parts, including those that it leaves as they are.
    checks: list[Check] = field(default_factory=list)


def challenger_models(run: Run) -> Models:
    """Return the challenger's own models, by role."""
    challenger, config = run.config.section(PerformanceConfig).challenger, run.config
    if run not in _MODELS:
        with _of_the_challenger():
            loaded = {
                role: load_role(role, section, config.portfolio.exposure)
                for role, section in (challenger.models if challenger else {}).items()
            }
            size = config.attribution.background
            found = {role: (part.interventional(size), source) for role, (part, source) in loaded.items()}
            if found:
                require_small_enough([*run.parts.values(), *(part for part, _ in found.values())])
        _MODELS[run] = found
    return _MODELS[run]


def columns_read(run: Run) -> WantedColumns:
    challenger = run.config.section(PerformanceConfig).challenger
    prices = [challenger.column] if challenger and challenger.column else []
    inputs = [feature for part, _ in challenger_models(run).values() for feature in part.inputs]
    return WantedColumns(prices, prices).with_features(inputs)


def inputs_of(run: Run) -> Inputs:
    """Read the portfolio for the holdout and the challenger. Raise InputError if it does not suit them."""
    if run not in _INPUTS:
        settings, book = run.config.section(PerformanceConfig), run.book
        raise_all(list(_column_problems(book.columns, settings)))
        # The champion's features are set aside first, since the challenger may spell a level otherwise.
        found = Inputs(
            book.columns.carrying([each.alias(aside(j)) for j, each in enumerate(book.feature_columns())])
        )
        if settings.challenger and settings.challenger.models:
            with _of_the_challenger():
                found = _with_challenger(run, found.columns, settings.challenger)
        _INPUTS[run] = found
    return _INPUTS[run]


def aside(position: int) -> str:
    """Name one of the champion's features in `Inputs.columns`."""
    return f"aside{position}"


def is_held_out(columns: Columns, name: str) -> Column:
    """A blank counts as no, so that a doubtful policy is never taken for one that training did not see."""
    return as_flag(columns.raw(name)).eqNullSafe(True)


@contextmanager
def _of_the_challenger() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"performance.challenger: {error}") from error.__cause__


def _with_challenger(run: Run, columns: Columns, challenger: ChallengerConfig) -> Inputs:
    config, own = run.config, {role: part for role, (part, _) in challenger_models(run).items()}
    coverages = tuple(
        Coverage(each.name, challenger.parts_of(config, each.name), each.covered)
        for each in config.named_coverages
        if each.name in challenger.by_coverage
    )
    roles = [
        role_of(name, part) for name in challenger.by_coverage for part in challenger.parts_of(config, name)
    ]
    parts = {role: (run.parts | own)[role] for role in roles}
    exposure = {key: name for key, name in config.portfolio.roles.items() if key == "exposure"}
    found = profile(respell_levels(match(columns, parts, exposure, makeup=Makeup(coverages))))
    book = found.book.prepared(None, config.attribution.seed)
    tried = [
        *unseen_levels(book, found.n_policies, config.gates.max_unseen_share),
        *try_on_sample(book, found.n_policies, run.note),
    ]
    checks = [each for each in tried if role_of(each.coverage, str(each.part)) in own]
    raise_all([each.message for each in checks if each.blocking and not each.passed])
    named = [replace(c, check=f"challenger_{c.check}", message=f"Challenger: {c.message}") for c in checks]
    return Inputs(book.columns, book, named)


def _column_problems(columns: Columns, settings: PerformanceConfig) -> Iterator[str]:
    named = {
        "holdout": settings.holdout,
        "challenger.column": settings.challenger and settings.challenger.column,
    }
    for key, name in named.items():
        if name and name not in columns.names:
            hint = closest(name, columns.names)
            yield f"The column {name!r} is not in {columns.title}.{hint} Correct performance.{key}."
        elif name:
            yield from (_holdout_problems if key == "holdout" else _price_problems)(columns, name)


def _holdout_problems(columns: Columns, name: str) -> Iterator[str]:
    text = columns.text(name)
    stray = F.when(as_flag(columns.raw(name)).isNull() & columns.is_filled(name) & text.isNotNull(), text)
    [(n_held_out, example)] = columns.frame.agg(
        F.count_if(is_held_out(columns, name)), F.min(stray)
    ).collect()
    if example is not None:
        yield (
            f"performance.holdout: {name!r} has the value {example!r:.60}, which is neither yes nor no. "
            "Name a column that is true, yes or 1 for the policies that training never saw."
        )
    elif not n_held_out:
        yield (
            f"performance.holdout: the holdout is empty, since {name!r} is yes for no policy. "
            "Mark the policies that training never saw, or leave the key out."
        )


def _price_problems(columns: Columns, name: str) -> Iterator[str]:
    if not columns.can_be_number(name):
        yield f"performance.challenger.column: {columns.not_numbers(name)}"
        return
    is_bad = ~columns.number(name).between(0, LARGEST).eqNullSafe(True)
    [(count, example)] = columns.frame.agg(
        F.count_if(is_bad), F.min(F.when(is_bad, columns.text(name)))
    ).collect()
    if count:
        yield (
            f"performance.challenger.column: {policies_have(count)} no price of zero or more in {name!r}, "
            f"such as {example or '(blank)'!r:.60}. Give each its price for a year, or drop those rows."
        )
