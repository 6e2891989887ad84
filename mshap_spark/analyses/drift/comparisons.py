"""Comparing a run with earlier ones: the passes that it takes, and the changes that they find."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mshap_spark.analyses.common.recorded import settings_used
from mshap_spark.analyses.common.structure import Rated, structure
from mshap_spark.analyses.drift import bridge, changes, checks
from mshap_spark.analyses.drift.changes import Change
from mshap_spark.analyses.drift.config import DriftConfig
from mshap_spark.analyses.drift.rescoring import rescorings, same_book, same_models, same_versions
from mshap_spark.analyses.drift.snapshot import Snapshot, distributions, snapshot
from mshap_spark.analyses.relativities.config import RelativitiesConfig
from mshap_spark.attribution.policies import Policies
from mshap_spark.checks import Check
from mshap_spark.errors import InputError
from mshap_spark.runs.records import Record
from mshap_spark.runs.run import Run
from mshap_spark.spark.errors import worker_errors
from mshap_spark.storage.damage import DamagedError
from mshap_spark.storage.tables import FEATURE_IMPORTANCE, PART_SHAP


class Comparisons:
    """Measures each earlier run once, even if it is both the previous and the approved run."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.checks: list[Check] = []
        self.damage: set[str] = set()  # The runs that could not be read.
        self._seen: dict[str, tuple[Snapshot | None, list[Change]]] = {}

    @cached_property
    def settings(self) -> RelativitiesConfig:
        """The settings that this run's relativities were made with."""
        return settings_used(self.run.record)

    @cached_property
    def policies(self) -> Policies:
        return Policies.of(self.run)

    @cached_property
    def factors(self) -> dict[str, Rated]:
        """Every factor, including the excluded ones, since those still move the price."""
        watched: dict[str, Any] = {"exclude": [], "overrides": []}
        for key in "base_levels", "bands":  # For excluded features, these were never validated.
            given = getattr(self.settings, key)
            watched[key] = {name: given[name] for name in given if name not in self.settings.exclude}
        return structure(self.policies, self.settings.model_copy(update=watched))

    @cached_property
    def now(self) -> Snapshot:
        mean_by = str(self.run.record.mean_by)
        levels = {name: rated.sums for name, rated in self.factors.items()}
        [sums] = self.policies.scan(distributions(self.policies, mean_by))
        return Snapshot(self.policies, levels, sums, mean_by)

    @property
    def bases(self) -> dict[str, int | None]:
        return {name: rated.base for name, rated in self.factors.items()}

    def changes_since(self, earlier: Record, limit: float) -> Iterator[Change]:
        if earlier.run_id not in self._seen:
            self._seen[earlier.run_id] = self._measure(earlier)
        before, shared = self._seen[earlier.run_id]
        if before:
            rated = {name: base for name, base in self.bases.items() if name not in self.settings.exclude}
            cause = self._cause(earlier)
            for each in changes.relativity_changes(
                before, self.now, rated, limit, self.settings.sparse_below
            ):
                yield replace(each, message=each.message + cause) if each.alert else each
        yield from shared

    def skip_damaged(self, error: DamagedError) -> None:
        if error.run_id not in self.damage:
            self.damage.add(error.run_id)
            self.checks.append(checks.damaged_run(error))

    def _cause(self, earlier: Record) -> str:
        if earlier.background != self.run.record.background:
            return " The runs differ in attribution.background, which moves relativities by itself."
        if same_versions(earlier, self.run.record):
            return " The models are the same, so the mix within it moved."
        return ""

    def _measure(self, earlier: Record) -> tuple[Snapshot | None, list[Change]]:
        limits = self.run.config.section(DriftConfig)
        importance = [row.asDict() for row in earlier.read(self.run.lake, FEATURE_IMPORTANCE).collect()]
        found = list(changes.rankings(importance, self.run.results.rows(FEATURE_IMPORTANCE), limits.min_ndcg))
        self.checks += checks.of_baseline(self.run.record, earlier)
        if earlier.pruned_at:
            return None, found
        before = self._snapshot(Policies(earlier, earlier.read(self.run.lake, PART_SHAP)))
        found += changes.levels_and_features(before, self.now, self.settings.sparse_below)
        found += changes.stability(before, self.now, limits.max_psi)
        found += changes.actual_against_expected(before, self.now, limits)
        if np.isfinite(before.mean_premium):  # A book with no exposure has no mean by it.
            change = bridge.premium_change(before, self.now)
            steps = self._bridge(before)
            self.checks.append(checks.of_bridge(earlier, change, steps, self.now.mean_premium))
            found += [change, *steps]
        return before, found

    def _bridge(self, before: Snapshot) -> list[Change]:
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
                    return has_earlier_models, self._snapshot(rescore())
            except InputError as error:
                reasons.append(str(error).splitlines()[0])
        self.checks.append(checks.unsplit_bridge(earlier, reasons[0]))
        return None

    def _snapshot(self, policies: Policies) -> Snapshot:
        return snapshot(
            policies, [rated.factor for rated in self.factors.values()], str(self.run.record.mean_by)
        )
