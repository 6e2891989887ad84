"""Comparing one coverage, or a whole book, with an earlier run's."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

from mshap_spark.analyses.common.bin_sums import level_sums
from mshap_spark.analyses.common.recorded import settings_used
from mshap_spark.analyses.common.structure import Rated, structure
from mshap_spark.analyses.drift import bridge, changes, checks
from mshap_spark.analyses.drift.bridge import Step
from mshap_spark.analyses.drift.changes import Change
from mshap_spark.analyses.drift.config import DriftConfig
from mshap_spark.analyses.drift.rescoring import rescorings, same_book, same_models, same_versions
from mshap_spark.analyses.drift.snapshot import Snapshot, distributions
from mshap_spark.analyses.relativities.config import RelativitiesConfig
from mshap_spark.attribution.policies import Policies
from mshap_spark.checks import Check
from mshap_spark.errors import InputError
from mshap_spark.parts import PREMIUM
from mshap_spark.runs.coverage_record import coverage_record
from mshap_spark.runs.records import Record
from mshap_spark.runs.run import Run
from mshap_spark.spark.errors import worker_errors
from mshap_spark.spark.scan import Measure
from mshap_spark.storage.tables import FEATURE_IMPORTANCE, PART_SHAP


class Earlier(NamedTuple):
    record: Record
    policies: Policies | None  # None if the run is pruned.

    @classmethod
    def of(cls, run: Run, record: Record) -> "Earlier":
        return cls(record, None if record.pruned_at else Policies(record, record.read(run.lake, PART_SHAP)))

    @property
    def products(self) -> dict[str | None, "Earlier"]:
        """Each coverage that has buyers. A book that names none is its own only one."""
        coverages = self.record.state.coverages
        records = [coverage_record(self.record, name) for name, own in coverages.items() if own.has_buyers]
        found = [Earlier(each, self.policies and self.policies.of_coverage(each)) for each in records]
        return {each.record.coverage: each for each in (found if coverages else [self])}


class Comparisons:
    def __init__(self, run: Run) -> None:
        self.run = run
        self.checks: list[Check] = []

    @cached_property
    def settings(self) -> RelativitiesConfig:
        """The settings that this run's relativities were made with."""
        return settings_used(self.run.record)

    @cached_property
    def policies(self) -> Policies:
        return Policies.of(self.run)

    @cached_property
    def watched(self) -> RelativitiesConfig:
        """The settings for every factor, including the excluded ones, since those still move the price."""
        watched: dict[str, Any] = {"exclude": [], "overrides": []}
        for key in "base_levels", "bands":  # For excluded features, these were never validated.
            given = getattr(self.settings, key)
            watched[key] = {name: given[name] for name in given if name not in self.settings.exclude}
        return self.settings.model_copy(update=watched)

    @cached_property
    def factors(self) -> dict[str, Rated]:
        return structure(self.policies, self.watched)

    @cached_property
    def now(self) -> Snapshot:
        mean_by = str(self.run.record.mean_by)
        levels = {name: rated.sums for name, rated in self.factors.items()}
        [sums] = self.policies.scan(distributions(self.policies, mean_by))
        return Snapshot(self.policies, levels, sums, mean_by)

    @property
    def bases(self) -> dict[str, int | None]:
        return {name: rated.base for name, rated in self.factors.items()}

    def measures(self, policies: Policies) -> list[Measure[Any]]:
        """Return what `snapshot` needs of another run's policies."""
        factors = [rated.factor for rated in self.factors.values()]
        return [level_sums(policies, factors), distributions(policies, str(self.run.record.mean_by))]

    def snapshot(self, policies: Policies) -> Snapshot:
        """Measure another run on this run's factors, in one pass."""
        levels, sums = policies.scan(*self.measures(policies))
        return Snapshot(policies, levels, sums, str(self.run.record.mean_by))

    def changes_since(self, earlier: Earlier, limit: float) -> Iterator[Change]:
        """Yield every change but the bridge. `limit` is how far a relativity may move."""
        limits, sparse_below = self.run.config.section(DriftConfig), self.settings.sparse_below
        before = earlier.policies and self.snapshot(earlier.policies)
        if before:
            rated = {name: base for name, base in self.bases.items() if name not in self.settings.exclude}
            for each in changes.relativity_changes(before, self.now, rated, limit, sparse_below):
                yield _with_cause(each, self._cause(earlier.record, str(each.part)))
        importance = earlier.record.fetch(self.run.lake, FEATURE_IMPORTANCE).to_pylist()
        for each in changes.rankings(importance, self.run.results.rows(FEATURE_IMPORTANCE), limits.min_ndcg):
            yield _with_cause(each, self._other_method(earlier.record) if each.part == PREMIUM else "")
        if before:
            yield from changes.levels_and_features(before, self.now, sparse_below)
            yield from changes.stability(before, self.now, limits.max_psi)
            yield from changes.actual_against_expected(before, self.now, limits)

    def _other_method(self, earlier: Record) -> str:
        differs = earlier.method != self.run.record.method
        return " The runs differ in attribution.method, which moves this by itself." if differs else ""

    def _cause(self, earlier: Record, part: str) -> str:
        if (
            part == PREMIUM
            and not self.policies.effects.is_log(part)
            and (cause := self._other_method(earlier))
        ):
            return cause
        if earlier.background != self.run.record.background:
            return " The runs differ in attribution.background, which moves relativities by itself."
        if earlier.state.coverages.keys() != self.run.record.state.coverages.keys():
            return " The runs have different coverages."
        if same_versions(earlier, self.run.record):
            return " The models are the same, so the mix within it moved."
        return ""

    def steps_since(self, before: Snapshot) -> list[Step]:
        """Return the bridge of one product of parts."""
        now, earlier, record = self.now, before.policies.record, self.run.record
        if same_models(earlier, record):
            return list(bridge.of_mix(before, now))
        midpoint = (True, before) if same_book(earlier, record) else self._midpoint(earlier)
        if midpoint is None:
            return list(bridge.unsplit(before, now))
        has_earlier_models, between = midpoint
        first, second = (before, between), (between, now)
        mix, model = (first, second) if has_earlier_models else (second, first)
        by_model = [] if same_versions(earlier, record) else bridge.of_model(*model, self.bases)
        return [*bridge.of_mix(*mix), *by_model]

    def _midpoint(self, earlier: Record) -> tuple[bool, Snapshot] | None:
        """Measure one run's policies under the other's models. The flag is True for the earlier models."""
        if not self.run.config.section(DriftConfig).split_bridge:
            return None
        reasons = []
        for has_earlier_models, rescore in rescorings(self.run, earlier):
            try:
                with worker_errors():
                    return has_earlier_models, self.snapshot(rescore())
            except InputError as error:
                reasons.append(str(error).splitlines()[0])
        self.checks.append(checks.unsplit_bridge(earlier, reasons[0]))
        return None


def _with_cause(change: Change, cause: str) -> Change:
    return replace(change, message=change.message + cause) if change.alert else change
