"""A run's row in `runs`, which is all that one stage tells the next."""

import re
import secrets
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, date, datetime
from itertools import repeat
from typing import Any, Literal, Self

import pyarrow as pa
from pydantic import BaseModel, ConfigDict, Field, model_validator

from mshap_spark.config import Loading, PartConfig
from mshap_spark.config.features import Naming, of_features
from mshap_spark.errors import InputError
from mshap_spark.parts import PARTS, SHAPLEY, rated_parts
from mshap_spark.portfolio.features import FeatureTraits
from mshap_spark.portfolio.pin import InputPin
from mshap_spark.runs.coverage_state import CoverageState, ModelState
from mshap_spark.runs.states import Progress, StageState
from mshap_spark.spark.lazy import DataFrame, F
from mshap_spark.stats.factors import whole_band
from mshap_spark.storage.lake import Lake
from mshap_spark.storage.rows import EVERYTHING, Wanted
from mshap_spark.storage.table import Table
from mshap_spark.storage.tables import DRAFT, FORMAT_VERSION

Status = Literal["running", "complete", "failed"]
_DRAFT_DAYS = 7

# Escaped, a run id is a folder's name, and a file system allows that 255 bytes.
_LONGEST_ID = 200


class State(BaseModel):
    """The private column of `runs`. An analysis adds keys of its own through `notes`."""

    model_config = ConfigDict(
        extra="allow", protected_namespaces=()
    )  # Before 2.10, pydantic warns of `model_uris`.

    input: InputPin
    settings: dict[str, Any]  # The sections of the config that part_shap depends on.
    model_uris: dict[str, str]  # By role, with aliases resolved.
    exposure_feature: dict[str, str]  # By role, for those that have one.
    background_run: str | None = None  # Whose policies give the background, if not this run's own.
    features: dict[str, FeatureTraits]  # In the order of `feature_names`.
    whole_features: list[str] = []  # Those whose values are all whole numbers.
    namings: dict[str, Naming] = {}  # The config's `features`.
    stages: list[str] = []  # Those done.
    stale: list[str] = []  # Those made stale by a rerun of themselves or of a stage that they need.
    tables: list[str] = []  # Those that have rows of this run.
    raw_means: dict[str, float] = {}  # Of s', by feature.
    shapley_start: float | None = None  # What part_shap.shapley_values start from.
    years: float | None = None  # Of exposure, if that is configured.
    means: dict[str, float] = {}  # With exposure: the mean premium by rows and by exposure.
    against_expected: dict[str, float] = {}  # Actual claims over expected, by part.
    models: dict[str, ModelState] = {}  # By role, unless the premium is one frequency times one severity.
    coverages: dict[str, CoverageState] = {}
    coverage_notes: dict[str, Any] | None = Field(default=None, exclude=True)  # See `coverage_record`.
    failed_gate: str | None = Field(default=None, exclude=True)  # Format 1 kept only the last.
    # A repeat of a complete run. See `runs.writer`.
    draft: "Record | None" = None
    held: list[str] = []  # The tables whose rows are under the draft's id. The views read this.
    began_at: str | None = None  # The stage at which the draft began.
    saved_at: datetime | None = None

    @property
    def notes(self) -> dict[str, Any]:
        """What the analyses record for later stages and runs. The values must suit JSON."""
        assert self.model_extra is not None
        return self.model_extra if self.coverage_notes is None else self.coverage_notes


class Record(BaseModel):
    """See `storage.tables.RUNS` for each field's meaning."""

    run_id: str
    name: str
    status: Status = "running"
    as_of: date
    started_at: datetime
    finished_at: datetime | None = None
    frequency_model: str | None = None
    frequency_version: str | None = None
    frequency_link: str | None = None
    frequency_exposure_as: str | None = None
    frequency_base: float | None = None
    frequency_shift: float | None = None
    severity_model: str | None = None
    severity_version: str | None = None
    severity_link: str | None = None
    severity_exposure_as: str | None = None
    severity_base: float | None = None
    severity_shift: float | None = None
    feature_names: list[str]
    input: str
    input_version: str | None
    n_policies: int
    background: int | None = None
    mean_premium: float | None = None
    expected_value: float | None = None
    mean_by: str | None = None
    reference_run: str | None = None
    alpha: float | None = None
    alpha_rule: str | None = None
    mlflow_run_id: str | None = None
    error: str | None = None
    pruned_at: datetime | None = None
    state: State
    format_version: int = FORMAT_VERSION
    failed_gates: list[str] = []
    coverage_names: list[str] | None = None
    loading_names: list[str] | None = None
    model_names: str | None = None
    method: str = "mshap"
    feature_labels: list[str | None] | None = None
    feature_groups: list[str | None] | None = None
    kept_names: list[str] | None = None
    kept_types: list[str] | None = None

    @model_validator(mode="after")
    def _from_format_1(self) -> Self:
        """Format 1 remembered a failed gate even after its stage passed, and listed no stale stages."""
        state, gate = self.state, self.state.failed_gate
        if gate and gate not in state.stages and self.status != "complete":
            self.failed_gates = [gate]
        state.failed_gate = None
        if (draft := state.draft) and draft.format_version == 1 and draft.state.began_at != "start":
            draft.state.stale = [name for name in state.stages if name not in draft.state.stages]
        return self

    @property
    def coverage(self) -> str | None:
        """The coverage that this record is narrowed to, if it is. See `coverage_record`."""
        return None

    @property
    def whole(self) -> "Record":
        """The whole run's record, if this one is narrowed to a coverage."""
        return self

    @property
    def title(self) -> str:
        """The book's name, and the coverage's if this is one."""
        return f"{self.name}, {self.coverage}" if self.coverage else self.name

    def named_by(self, namings: Mapping[str, Naming]) -> Self:
        """Take the labels and groups of a config. They change no number."""
        own = of_features(namings, self.feature_names).values()
        self.state.namings = dict(namings)
        self.feature_labels = [each.label for each in own] if namings else None
        self.feature_groups = [each.group for each in own] if namings else None
        return self

    def label(self, feature: str) -> str:
        """Return what a person calls a feature."""
        naming = self.state.namings.get(feature)
        return naming.label if naming and naming.label else feature

    def level_label(self, feature: str | None, level: str) -> str:
        """Return a level as a person reads it. Only a band of whole numbers changes."""
        traits = self.state.features.get(feature or "")
        if traits is None:
            is_whole = (feature or "", "bigint") in zip(
                self.kept_names or (), self.kept_types or (), strict=True
            )
        else:  # Format 1 has only the column's type to go by.
            is_whole = feature in self.state.whole_features or traits.dtype.startswith("int")
        return whole_band(level) if is_whole and not (traits and traits.is_categorical) else level

    def labels(self, features: Iterable[str]) -> list[str]:
        return list(map(self.label, features))

    @property
    def reasons(self) -> dict[str, list[int]]:
        """The positions of each reason's features. A reason is a group, or a feature that is in none."""
        members: dict[str, list[int]] = {}
        for j, name in enumerate(self.feature_names):
            naming = self.state.namings.get(name)
            members.setdefault(naming.group if naming and naming.group else self.label(name), []).append(j)
        return members

    def by_reason(self, amounts: Sequence[float]) -> dict[str, float]:
        """Add up the features' amounts by reason."""
        return {reason: sum(amounts[j] for j in members) for reason, members in self.reasons.items()}

    def is_group(self, members: Sequence[int]) -> bool:
        """Say whether one of `reasons` is a group."""
        return self.state.namings.get(self.feature_names[members[0]], Naming()).group is not None

    @property
    def loadings(self) -> list[Loading]:
        return list(map(Loading.model_validate, self.state.settings.get("loadings", ())))

    @property
    def roles(self) -> tuple[str, ...]:
        return tuple(self.state.models) or PARTS

    @property
    def parts(self) -> tuple[str, ...]:
        """The parts whose product is the premium. A sum of coverages has none."""
        return () if self.state.coverages else self.roles

    @property
    def rated_parts(self) -> tuple[str, ...]:
        return rated_parts(self.parts)

    @property
    def progress(self) -> Progress:
        lists = {StageState.STALE: self.state.stale, StageState.DONE: self.state.stages}
        stages = {name: state for state, names in lists.items() for name in names}
        return Progress(stages, self.state.began_at).failed(self.failed_gates)

    def move_to(self, progress: Progress) -> None:
        self.state.stages = progress.having(StageState.DONE)
        self.state.stale, self.state.began_at = progress.having(StageState.STALE), progress.began_at
        self.failed_gates = progress.having(StageState.FAILED)

    @property
    def place_in_time(self) -> tuple[date, datetime]:
        return self.as_of, self.started_at

    def of(self, role: str, field: str) -> Any:
        """Return a fact about a model: `of("frequency", "link")` is `frequency_link`."""
        return (
            getattr(self.state.models[role], field) if self.state.models else getattr(self, f"{role}_{field}")
        )

    def set_shift(self, role: str, shift: float) -> None:
        if self.state.models:
            self.state.models[role].shift = shift
        else:
            setattr(self, f"{role}_shift", shift)

    def model(self, role: str) -> tuple[str, str] | None:
        """Return the name and version of a model, or None if the run has none in that role."""
        return (self.of(role, "model"), self.of(role, "version")) if role in self.roles else None

    @property
    def versions(self) -> dict[str, object]:
        """Each model's name and version, and the options that it was read with."""
        sections = {role: PartConfig.model_validate(self.state.settings[role]) for role in self.roles}
        return {role: (self.model(role), each.at(repeat(""))) for role, each in sections.items()}

    def has_models_of(self, other: "Record") -> bool:
        return (self.versions, self.feature_names) == (other.versions, other.feature_names)

    @property
    def method_title(self) -> str:
        return "Shapley values" if self.method == SHAPLEY else "mSHAP"

    def model_title(self, role: str) -> str:
        return model_title(self.of(role, "model"), self.of(role, "version"))

    @property
    def models_title(self) -> str:
        products = [tuple(each.coverage.roles.values()) for each in self.state.coverages.values()] or [
            self.roles
        ]
        return " + ".join(" × ".join(map(self.model_title, roles)) for roles in products)

    def has_rows(self, table: Table) -> bool:
        return table.name in self.state.tables

    def read(self, lake: Lake, table: Table) -> DataFrame:
        """Return this run's rows. In a run with coverages, those are the total's."""
        rows = self.read_all(lake, table)
        return (
            rows.where(F.col("coverage").isNull()) if self.state.coverages and table.is_by_coverage else rows
        )

    def read_all(self, lake: Lake, table: Table) -> DataFrame:
        """Return every coverage's rows too. While a repeat is published, they are under the draft's id."""
        self.require_rows(table)
        return lake.read(table, self.rows_id(table))

    def fetch(self, lake: Lake, table: Table, wanted: Wanted = EVERYTHING) -> pa.Table:
        """As `read`, for a few rows that the driver needs."""
        is_total = self.state.coverages and table.is_by_coverage
        return self.fetch_all(lake, table, wanted.having(coverage=None) if is_total else wanted)

    def fetch_all(self, lake: Lake, table: Table, wanted: Wanted = EVERYTHING) -> pa.Table:
        self.require_rows(table)
        return lake.fetch(table, wanted.having(run_id=self.rows_id(table)))

    def require_rows(self, table: Table) -> None:
        if self.pruned_at and table.is_per_policy:
            raise InputError(
                f"The run {self.run_id!r} was pruned on {self.pruned_at:%Y-%m-%d}, so it has no policies. "
                "Name another, or run it again from the start."
            )

    @property
    def live_draft(self) -> "Record | None":
        """An unfinished repeat, unless it is old enough to have been abandoned."""
        draft = self.state.draft
        saved_at = draft.state.saved_at if draft else None
        return draft if saved_at and (datetime.now(UTC) - saved_at).days < _DRAFT_DAYS else None

    @property
    def may_be_live(self) -> bool:
        """Whether the run may still be under way. Its start decides, since a backfill has an old `as_of`."""
        is_new = (datetime.now(UTC) - self.started_at).days < _DRAFT_DAYS
        return (self.status == "running" and is_new) or self.live_draft is not None

    def rows_id(self, table: Table) -> str:
        return draft_id(self.run_id) if table.name in self.state.held else self.run_id


def model_title(name: str, version: str) -> str:
    return f"{name} v{version}" if version.isdigit() else f"{name} {version}"


def new_run_id() -> str:
    """Make an id that sorts by time, and that no other process will choose."""
    return f"{datetime.now(UTC):%Y%m%d-%H%M%S}-{secrets.token_hex(2)}"


def draft_id(run_id: str) -> str:
    return run_id + DRAFT


def check_run_id(run_id: str) -> None:
    """Refuse ids that Delta would lose, or that a scheduler failed to fill in."""
    if "{{" in run_id:
        raise InputError(
            f"The run id {run_id!r} is a template that was not filled in. Check the job's parameters."
        )
    if not run_id.strip() or not run_id.isprintable() or run_id == "__HIVE_DEFAULT_PARTITION__":
        raise InputError(f"{run_id!r} cannot be a run id. Use printable text, such as 2026-w40.")
    if run_id.endswith(DRAFT):
        raise InputError(f"A run id cannot end in {DRAFT!r}, which marks a repeat's rows. Use another.")
    if len(re.sub(rb"[^\w.-]", b"%xx", run_id.encode())) > _LONGEST_ID:
        raise InputError(f"The run id is too long. Keep it to {_LONGEST_ID} letters and digits.")
