"""A run against an earlier one: which passes that takes, and the measures that they give."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mshap_spark.analyses.common.recorded import settings_used
from mshap_spark.analyses.common.structure import Rated, structure
from mshap_spark.analyses.drift import bridge, changes
from mshap_spark.analyses.drift.changes import Change
from mshap_spark.analyses.drift.config import DriftConfig
from mshap_spark.analyses.drift.rescoring import crossings, same_book, same_models, same_versions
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

_BRIDGE_TOLERANCE = 1e-6


class Comparisons:
    """Each run is measured once, though it be both the previous and the approved."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.checks: list[Check] = []
        self.damage: set[str] = set()  # The runs that could not be read.
        self._seen: dict[str, tuple[Snapshot | None, list[Change]]] = {}

    @cached_property
    def settings(self) -> RelativitiesConfig:
        """Those that this run's relativities were made with."""
        return settings_used(self.run.record)

    @cached_property
    def policies(self) -> Policies:
        return Policies.of(self.run)

    @cached_property
    def factors(self) -> dict[str, Rated]:
        """A feature left out of the rating structure still moves the price, so it is watched too."""
        watched: dict[str, Any] = {"exclude": [], "overrides": []}
        for key in "base_levels", "bands":  # An excluded feature's were never checked against the book.
            given = getattr(self.settings, key)
            watched[key] = {name: given[name] for name in given if name not in self.settings.exclude}
        return structure(self.policies, self.settings.model_copy(update=watched))

    @cached_property
    def now(self) -> Snapshot:
        mean_by, levels = (
            str(self.run.record.mean_by),
            {name: rated.sums for name, rated in self.factors.items()},
        )
        return Snapshot(
            self.policies, levels, self.policies.scan(distributions(self.policies, mean_by))[0], mean_by
        )

    @property
    def bases(self) -> dict[str, int | None]:
        return {name: rated.base for name, rated in self.factors.items()}

    def measures(self, earlier: Record, limit: float) -> Iterator[Change]:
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

    def pass_over(self, error: DamagedError) -> None:
        if error.run_id not in self.damage:
            self.damage.add(error.run_id)
            self._warn("damaged_run", f"{error} Drift is not measured against it.")

    def _cause(self, earlier: Record) -> str:
        if earlier.background != self.run.record.background:
            return " The runs differ in attribution.background, which moves relativities by itself."
        return " The models are the same, so the mix within it moved." * same_versions(
            earlier, self.run.record
        )

    def _measure(self, earlier: Record) -> tuple[Snapshot | None, list[Change]]:
        limits = self.run.config.section(DriftConfig)
        importance = [row.asDict() for row in earlier.read(self.run.lake, FEATURE_IMPORTANCE).collect()]
        found = list(changes.rankings(importance, self.run.results.rows(FEATURE_IMPORTANCE), limits.min_ndcg))
        if earlier.background != self.run.record.background:
            self._warn(
                "drift_baseline",
                f"The run {earlier.run_id!r} has another attribution.background, "
                "so importances and relativities differ by method too.",
            )
        if earlier.pruned_at:
            self._warn(
                "drift_baseline",
                f"The run {earlier.run_id!r} is pruned, so only its importances are compared.",
            )
            return None, found
        before = self._snapshot(Policies(earlier, earlier.read(self.run.lake, PART_SHAP)))
        found += changes.levels_and_features(before, self.now, self.settings.sparse_below)
        found += changes.stability(before, self.now, limits.max_psi)
        found += changes.actual_against_expected(before, self.now, limits)
        if np.isfinite(before.mean_premium):  # A book with no exposure has no mean by it.
            change, steps = bridge.premium_change(before, self.now), self._bridge(before)
            gap = abs(change.value - sum(step.value for step in steps)) / (abs(self.now.mean_premium) or 1)
            message = f"The bridge from {earlier.run_id!r} adds up to within {gap:.1e} of the mean premium."
            self.checks.append(Check("bridge_adds_up", gap, _BRIDGE_TOLERANCE, message, blocking=False))
            found += [change, *steps]
        return before, found

    def _bridge(self, before: Snapshot) -> list[Change]:
        now, earlier, record = self.now, before.policies.record, self.run.record
        if same_models(earlier, record):
            return list(bridge.of_mix(before, now))
        crossed = (True, before) if same_book(earlier, record) else self._crossed(earlier)
        if crossed is None:
            return list(bridge.unsplit(before, now))
        has_earlier_models, between = crossed
        first, second = (before, between), (between, now)
        mix, model = (first, second) if has_earlier_models else (second, first)
        by_model = [] if same_versions(earlier, record) else bridge.of_model(*model, self.bases)
        return [*bridge.of_mix(*mix), *by_model]

    def _crossed(self, earlier: Record) -> tuple[bool, Snapshot] | None:
        if not self.run.config.section(DriftConfig).split_bridge:
            return None
        reasons = []
        for has_earlier_models, rescore in crossings(self.run, earlier):
            try:
                with worker_errors():
                    return has_earlier_models, self._snapshot(rescore())
            except InputError as error:
                reasons.append(str(error).splitlines()[0])
        self._warn(
            "bridge_split", f"The bridge from {earlier.run_id!r} cannot part mix from model. {reasons[0]}"
        )
        return None

    def _snapshot(self, policies: Policies) -> Snapshot:
        return snapshot(
            policies, [rated.factor for rated in self.factors.values()], str(self.run.record.mean_by)
        )

    def _warn(self, check: str, message: str) -> None:
        self.checks.append(Check(check, 1, 0, message, blocking=False))
