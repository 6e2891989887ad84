"""`Run`, the one argument of every stage: the config, the models, the tables and the record so far."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import cached_property
from typing import Any

from pyspark.sql import DataFrame

from mshap_spark.checks import Check, enforce
from mshap_spark.config import Config
from mshap_spark.errors import InputError
from mshap_spark.models.part import Part
from mshap_spark.models.sources import Source
from mshap_spark.parts import SHAPLEY, in_coverage
from mshap_spark.portfolio import source
from mshap_spark.portfolio.columns import Columns
from mshap_spark.portfolio.portfolio import Makeup, Portfolio, match
from mshap_spark.portfolio.spelling import respell_levels
from mshap_spark.runs.check_log import CheckLog
from mshap_spark.runs.coverage_record import policies_of
from mshap_spark.runs.history import previous_record, require_record
from mshap_spark.runs.models import load_models
from mshap_spark.runs.records import Record, Status
from mshap_spark.runs.results import Results
from mshap_spark.runs.stage import Stage
from mshap_spark.runs.states import Progress
from mshap_spark.runs.writer import RunWriter
from mshap_spark.spark.scan import SharedScans
from mshap_spark.storage.rows import as_arrow
from mshap_spark.storage.table import Table
from mshap_spark.storage.tables import VALIDATION_LOG

_OF_THE_FIT = "method", "mean", "reference_run", "target_error", "max_trees"


class Run:
    """A run, as one process sees it. Its record and checks are saved by `end`, not after each stage."""

    coverage: str | None = None

    def __init__(
        self, config: Config, writer: RunWriter, stages: Mapping[str, Stage], note: Callable[[str], None]
    ) -> None:
        self.config = config
        self.note = note
        self.writer = writer
        self.lake = writer.lake
        self.run_id = writer.run_id
        self.earlier = writer.earlier  # The saved record that this process goes on from, if any.
        self.read: Callable[[Table], DataFrame] = writer.read  # This run's rows of a table.
        self.write: Callable[[Table, DataFrame], None] = writer.write  # Replaces them with a Spark frame.
        self.write_rows = writer.write_rows  # Replaces them with rows that are on the driver.
        self.scans = SharedScans()
        self.stages = stages  # Every stage, configured or not, in running order.
        self.planned: Sequence[str] = ()  # The stages that this process runs.
        self.stage = ""  # The one under way.
        self.progress = self.earlier.progress if self.earlier else Progress()
        self.page: Future[str] | None = None  # The report, once it is being drawn.
        self._log = CheckLog(writer)
        if self.earlier:
            writer.record.named_by(config.features)

    @property
    def record(self) -> Record:
        return self.writer.record

    @property
    def whole(self) -> "Run":
        """The run itself, unless this is one coverage of it. See `coverage_run`."""
        return self

    @property
    def has_record(self) -> bool:
        return hasattr(self.writer, "record")

    @property
    def settings(self) -> dict[str, Any]:
        """The sections of the config that part_shap depends on."""
        options: dict[str, Any] = {"mode": "json", "exclude_none": True}
        sections: dict[str, Any] = {
            role: each.model_dump(**options) for role, each in self.config.models.items()
        }
        sections["portfolio"] = self.config.portfolio.model_dump(**options, exclude={"partitions"})
        makeup = {
            "coverages": [[each.name, each.covered, each.claims] for each in self.makeup.coverages],
            "loadings": [each.model_dump(**options) for each in self.makeup.loadings],
        }
        sections |= {key: each for key, each in makeup.items() if each}
        keys = {"background", "seed", *(_OF_THE_FIT if self.config.attribution.method == SHAPLEY else ())}
        return sections | self.config.attribution.model_dump(include=keys)

    @property
    def makeup(self) -> Makeup:
        return Makeup(self.config.named_coverages, self.config.loadings, self.config.portfolio.keep or ())

    def require_same_settings(self) -> None:
        """Refuse a config that differs from what `start` pinned, since later stages use what was pinned."""
        if self.config.as_of != self.record.as_of:
            raise InputError(
                f"The run {self.run_id!r} stands for {self.record.as_of}, not {self.config.as_of}. "
                "Leave out --as-of, or run from the start."
            )
        if self.settings != self.record.state.settings:
            raise InputError(
                f"The run {self.run_id!r} started with other portfolio, model, loading or attribution "
                "settings. Put them back, or run from the start."
            )

    @cached_property
    def models(self) -> dict[str, tuple[Part, Source]]:
        return load_models(self.config, self.earlier)

    @property
    def model_uris(self) -> dict[str, str]:
        return {role: source.uri for role, (_, source) in self.models.items()}

    @property
    def parts(self) -> dict[str, Part]:
        return {role: part for role, (part, _) in self.models.items()}

    @cached_property
    def book(self) -> Portfolio:
        """The pinned portfolio, matched to the models. `start` sets it, and a later process rereads it."""
        self.require_unchanged_input()
        state = self.record.state
        with source.reading(self.config.portfolio):
            columns = source.read(self.lake.spark, self.config.portfolio, state.input)
            background = self.background(state.background_run)
            return self.open_book(columns).prepared(background, self.config.attribution.seed)

    def open_book(self, columns: Columns) -> Portfolio:
        return respell_levels(match(columns, self.parts, self.config.portfolio.roles, makeup=self.makeup))

    def background(self, run_id: str | None) -> DataFrame | None:
        """Return the part_shap of the run whose policies are the background, or None to use this book's."""
        return policies_of(self.lake, run_id, self.coverage)

    def require_unchanged_input(self) -> None:
        with source.reading(self.config.portfolio):
            source.require_unchanged(self.lake.spark, self.config.portfolio, self.record.state.input)

    @cached_property
    def reference(self) -> Record | None:
        """The run whose mean premium this one's contributions start from, if the config names one."""
        wanted = self.config.attribution.reference_run
        if wanted is None or wanted == self.run_id:  # The reference itself may be run from the same config.
            return None
        try:
            reference = require_record(self.lake, self.config.name, wanted, complete=True)
        except InputError as error:
            raise InputError(f"attribution.reference_run: {error}") from None
        had = {each.coverage[:3] for each in reference.state.coverages.values()}
        if set(reference.roles) != set(self.config.models) or had != {
            each[:3] for each in self.makeup.coverages
        }:
            raise InputError(
                f"attribution.reference_run: the run {wanted!r} has other coverages or parts, so its "
                "means do not apply. Make a new reference run."
            )
        settings = {"method": reference.method} | reference.state.settings
        for key in "method", "background", "seed":  # Its means are valid only for the same kind of values.
            if (theirs := settings[key]) != getattr(self.config.attribution, key):
                raise InputError(
                    f"attribution.reference_run: the run {wanted!r} has {key}: "
                    f"{'null' if theirs is None else theirs}. Set attribution.{key} to the same, "
                    "or make a new reference run."
                )
        return reference

    @cached_property
    def previous(self) -> Record | None:
        """The book's last complete run before this one."""
        return previous_record(self.lake, self.record)

    @cached_property
    def results(self) -> Results:
        return Results(self.lake, self.record, self.config.report.currency, self.writer.written)

    def results_to_save(self) -> Results:
        """Return a copy of the results as `end` would leave them, with the checks not yet saved."""
        tables = self.writer.written | {
            VALIDATION_LOG: as_arrow(VALIDATION_LOG, self._log.rows(self.progress))
        }
        return Results(self.lake, self.record.model_copy(deep=True), self.config.report.currency, tables)

    @property
    def configured_stages(self) -> list[Stage]:
        return [stage for name, stage in self.stages.items() if self.config.asks_for(name)]

    @property
    def later_stages(self) -> list[Stage]:
        """The stages that this process will run after the current one."""
        following = self.planned[self.planned.index(self.stage) + 1 :] if self.stage else self.planned
        return [self.stages[name] for name in following]

    @property
    def has_logged(self) -> bool:
        return self._log.has_new_checks

    def begin(self, stage: str, progress: Progress) -> None:
        """Enter a stage. `progress` already marks it as begun."""
        self._log.begin(stage, self.progress, progress)
        self.stage = stage
        self.move_to(progress)
        if self.has_record:
            self.record.status, self.record.finished_at, self.record.error = "running", None, None

    def move_to(self, progress: Progress) -> None:
        self.progress = progress
        if self.has_record:
            self.record.move_to(progress)

    @contextmanager
    def naming_errors(self) -> Iterator[None]:
        """Put the coverage's name before any InputError, if this is one coverage of a run."""
        try:
            yield
        except InputError as error:
            if type(error) is not InputError or self.coverage is None:
                raise
            raise InputError(in_coverage(self.coverage, str(error))) from error.__cause__

    def log(self, checks: Iterable[Check]) -> None:
        self._log.add(self.stage, checks)

    def gate(self, checks: Iterable[Check]) -> None:
        """Log the checks, and fail the run if a blocking one did not pass."""
        checks = list(checks)
        self.log(checks)
        enforce(checks)

    @property
    def checks(self) -> list[Check]:
        """Every check of the run, whichever process made it."""
        return [check for _, check in self._log.entries(self.progress)]

    def end(self, status: Status, error: str | None = None) -> None:
        """Save the checks, then the record. The record comes last, since readers trust what it says."""
        self._log.save(self.progress)
        self.record.status, self.record.error = status, error
        self.record.finished_at = (
            None if status == "running" else self.record.finished_at or datetime.now(UTC)
        )
        self.writer.save()
