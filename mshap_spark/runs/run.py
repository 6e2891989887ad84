"""What every stage is handed: the config, the tables, and the run so far."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from functools import cached_property
from typing import Any

from pyspark.sql import DataFrame

from mshap_spark.checks import Check, enforce
from mshap_spark.config import Config, PartConfig
from mshap_spark.errors import InputError, raise_all
from mshap_spark.models.loading import load_role
from mshap_spark.models.part import Part
from mshap_spark.models.sources import Source
from mshap_spark.portfolio import source as portfolio
from mshap_spark.portfolio.columns import Columns
from mshap_spark.portfolio.portfolio import Portfolio, match, require_small_enough
from mshap_spark.portfolio.spelling import respell_levels
from mshap_spark.runs.records import Record, Status, previous_record, require_record
from mshap_spark.runs.results import Results
from mshap_spark.runs.stage import Stage
from mshap_spark.runs.states import Progress, StageState
from mshap_spark.runs.writer import RunWriter
from mshap_spark.spark.scan import SharedScans
from mshap_spark.storage.tables import PART_SHAP, VALIDATION_LOG


class Run:
    """One invocation's view of a run. The record and the checks are saved by `end`, not at each stage."""

    def __init__(
        self, config: Config, writer: RunWriter, stages: Mapping[str, Stage], note: Callable[[str], None]
    ) -> None:
        self.stages = stages  # All that there are, in order.
        self.planned: Sequence[str] = ()  # Those that this process will run.
        self.planned_from = Progress()  # How far the run had come before them.
        self.scans = SharedScans()
        self.config, self.writer, self.note = config, writer, note
        self.lake, self.run_id, self.earlier = writer.lake, writer.run_id, writer.earlier
        self.read, self.write, self.write_rows = writer.read, writer.write, writer.write_rows
        self.stage, self.progress = "", self.earlier.progress if self.earlier else Progress()
        self._checks: dict[str, list[Check]] = {}
        self._is_log_saved = True

    @property
    def record(self) -> Record:
        return self.writer.record

    @property
    def has_record(self) -> bool:
        return hasattr(self.writer, "record")

    @property
    def settings(self) -> dict[str, Any]:
        """The sections of the config that part_shap depends on."""
        sections = self.config.model_dump(
            mode="json", include={"portfolio", *self.config.parts}, exclude_none=True
        )
        sections["portfolio"].pop("partitions", None)
        return sections | self.config.attribution.model_dump(include={"background", "seed"})

    def require_same_settings(self) -> None:
        """A later stage works on what `start` pinned, and must not pass that off as this config's result."""
        if self.config.as_of != self.record.as_of:
            raise InputError(
                f"The run {self.run_id!r} stands for {self.record.as_of}, not {self.config.as_of}. "
                "Leave out --as-of, or run from the start."
            )
        if self.settings != self.record.state.settings:
            raise InputError(
                f"The run {self.run_id!r} started with other portfolio, model or background settings. "
                "Put them back, or run from the start."
            )

    @cached_property
    def models(self) -> dict[str, tuple[Part, Source]]:
        """Both models: at the versions that this run id has pinned, if it has."""
        problems, loaded = [], {}
        for role, section in self.config.parts.items():
            try:
                part, source = self._load(role, section)
                loaded[role] = part.interventional(self.config.attribution.background), source
            except InputError as error:
                problems.append(str(error))
        raise_all(problems)
        require_small_enough(part for part, _ in loaded.values())
        return loaded

    @property
    def parts(self) -> dict[str, Part]:
        return {role: part for role, (part, _) in self.models.items()}

    @cached_property
    def book(self) -> Portfolio:
        """The pinned portfolio with its models, for a stage that runs apart from `start`."""
        self.require_unchanged_input()
        state = self.record.state
        with portfolio.reading(self.config.portfolio):
            columns = portfolio.read(self.lake.spark, self.config.portfolio, state.input)
            background = self.background(state.background_run)
            return self.open_book(columns).prepared(background, self.config.attribution.seed)

    def open_book(self, columns: Columns) -> Portfolio:
        return respell_levels(match(columns, self.parts, self.config.portfolio.roles))

    def background(self, run_id: str | None) -> DataFrame | None:
        if run_id is None:
            return None
        return require_record(self.lake, None, run_id, complete=True).read(self.lake, PART_SHAP)

    def require_unchanged_input(self) -> None:
        with portfolio.reading(self.config.portfolio):
            portfolio.require_unchanged(self.lake.spark, self.config.portfolio, self.record.state.input)

    @cached_property
    def reference(self) -> Record | None:
        """The run whose mean this one starts from."""
        wanted = self.config.attribution.reference_run
        if wanted is None or wanted == self.run_id:  # The reference itself may be run from the same config.
            return None
        try:
            reference = require_record(self.lake, self.config.name, wanted, complete=True)
        except InputError as error:
            raise InputError(f"attribution.reference_run: {error}") from None
        for key in "background", "seed":  # Its shifts and means hold for its own SHAP values alone.
            if (theirs := reference.state.settings[key]) != self.settings[key]:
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

    @property
    def configured_stages(self) -> list[Stage]:
        return [stage for name, stage in self.stages.items() if self.config.asks_for(name)]

    @property
    def later_stages(self) -> list[Stage]:
        """The stages that this process will run after the current one."""
        return [self.stages[name] for name in self.planned if name not in self._checks]

    @property
    def has_logged(self) -> bool:
        return any(self._checks.values())

    def begin(self, stage: str, progress: Progress) -> None:
        """Enter a stage. Its earlier checks go, and so do those of the stages that it makes stale."""
        self._is_log_saved &= progress.stages == self.progress.stages and stage not in progress.stages
        self.stage, self._checks[stage] = stage, []
        self.move_to(progress)
        if self.has_record:
            self.record.status, self.record.finished_at, self.record.error = "running", None, None

    def move_to(self, progress: Progress) -> None:
        self.progress = progress
        if self.has_record:
            self.record.move_to(progress)

    def log(self, checks: Iterable[Check]) -> None:
        self._checks.setdefault(self.stage, []).extend(checks)
        self._is_log_saved = False

    def gate(self, checks: Iterable[Check]) -> None:
        """Log the checks, and fail the run if a blocking one did not pass."""
        checks = list(checks)
        self.log(checks)
        enforce(checks)

    @property
    def checks(self) -> list[Check]:
        """Every check of the run, whichever process made it."""
        return [check for _, check in self._log]

    def end(self, status: Status, error: str | None = None) -> None:
        """Save the checks and then the record, which is what readers go by."""
        if not self._is_log_saved:
            rows = [asdict(check) | {"stage": stage, "passed": check.passed} for stage, check in self._log]
            self.write_rows({VALIDATION_LOG: rows})
            self._is_log_saved = True
        self.record.status, self.record.error = status, error
        self.record.finished_at = None if status == "running" else datetime.now(UTC)
        self.writer.save()

    @property
    def _log(self) -> list[tuple[str, Check]]:
        """A failed gate stays in the log for as long as it holds the run back."""
        done, failed = (
            set(self.progress.having(state)) - set(self._checks)
            for state in (StageState.DONE, StageState.FAILED)
        )
        earlier = [
            (stage, check)
            for stage, check in (self._earlier_log if done or failed else [])
            if stage in done or (stage in failed and check.blocking and not check.passed)
        ]
        return earlier + [(stage, check) for stage, checks in self._checks.items() for check in checks]

    @cached_property
    def _earlier_log(self) -> list[tuple[str, Check]]:
        fields = [name for name in Check.__dataclass_fields__ if name != "outcome"]
        rows = self.read(VALIDATION_LOG).collect() if self.earlier else []
        return [
            (row.stage, Check(**{name: row[name] for name in fields}, outcome=row.passed)) for row in rows
        ]

    def _load(self, role: str, section: PartConfig) -> tuple[Part, Source]:
        earlier, exposure = self.earlier, self.config.portfolio.exposure
        # An attempt that failed at its start priced nothing, and the model may be what was wrong.
        if earlier is None or (earlier.status == "failed" and not earlier.state.stages):
            return load_role(role, section.model, section, exposure)
        pinned = earlier.state.model_uris[role]
        is_same = section.model in (pinned, earlier.state.settings[role]["model"])
        part, source = load_role(role, pinned if is_same else section.model, section, exposure)
        if (source.name, source.version) != earlier.model(role):
            raise InputError(
                f"The run {self.run_id!r} has the {role} model {earlier.of(role, 'model')}, version "
                f"{earlier.of(role, 'version')}, not {source.name}, version {source.version}. "
                "Use a new run id."
            )
        return part, source
