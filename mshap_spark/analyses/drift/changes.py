"""What moved between two runs.

A change is an alert only if it passes both the configured limit and what chance alone could give.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mshap_spark.analyses.common.level_sums import LevelSums
from mshap_spark.analyses.common.recorded import settings_used
from mshap_spark.analyses.drift.config import DriftConfig
from mshap_spark.analyses.drift.snapshot import Snapshot
from mshap_spark.analyses.drift.statistics import in_deciles, ndcg, psi, psi_by_chance
from mshap_spark.arrays import Vector
from mshap_spark.errors import policies_of
from mshap_spark.parts import PREMIUM, RATED_PARTS, in_coverage
from mshap_spark.stats.factors import NO_LEVEL, number_text
from mshap_spark.stats.level_means import most_exposed

_ERRORS = 3  # Standard errors. Fewer would raise false alerts: hundreds of levels are checked every week.

Importances = Sequence[Mapping[str, Any]]


@dataclass(frozen=True)
class Change:
    """A row of `drift`."""

    metric: str
    value: float
    message: str
    part: str | None = None
    feature: str | None = None
    level: str | None = None
    value_before: float | None = None
    value_now: float | None = None
    threshold: float | None = None  # None when the measure is not judged.
    alert: bool = False
    coverage: str | None = None

    def of(self, coverage: str | None) -> "Change":
        return replace(self, coverage=coverage, message=in_coverage(coverage, self.message))


def shared_parts(before: Snapshot, now: Snapshot) -> list[str]:
    return [part for part in now.policies.record.rated_parts if part in before.policies.record.rated_parts]


def relativity_changes(
    before: Snapshot, now: Snapshot, bases: Mapping[str, int | None], limit: float, fewest: int
) -> Iterator[Change]:
    """Compare the extracted relativities, both on today's levels and against one base."""
    for part in shared_parts(before, now):
        for feature, base in bases.items():
            if before.has(part, feature) and now.has(part, feature):
                yield from _level_changes((before, now), part, feature, base, limit, fewest)


def shared_base(runs: Sequence[Snapshot], feature: str, base: int | None) -> int | None:
    """Return `base` if every run has policies at it, or else the shared level with the most exposure."""
    shared = np.all([run.levels[feature].total("policies") > 0 for run in runs], axis=0)
    if base is not None and shared[base]:
        return base
    sums = runs[-1].levels[feature]
    if not shared.any():
        return None
    return most_exposed(sums.total("exposure") * shared, sums.total("policies") * shared)


def _level_changes(
    runs: tuple[Snapshot, Snapshot], part: str, feature: str, base: int | None, limit: float, fewest: int
) -> Iterator[Change]:
    base = base if base is None else shared_base(runs, feature, base)
    baselines = [run.baseline(part, feature, base) for run in runs]
    old, new = (baseline.relativity(baseline.levels.mean) for baseline in baselines)
    errors = [
        each.log_error(run.levels[feature].deviation(part)) for each, run in zip(baselines, runs, strict=True)
    ]
    thresholds = np.fmax(limit, _ERRORS * np.hypot(*errors))
    counts = np.min([run.levels[feature].observations(part) for run in runs], axis=0)
    is_thin = np.minimum(counts, np.inf if base is None else counts[base]) < fewest
    for code in np.flatnonzero((old > 0) & np.isfinite(new)):
        level = runs[1].levels[feature].factor.labels[code]
        change = new[code] / old[code] - 1
        shown = runs[1].policies.record.level_label(feature, level)
        message = (
            f"The {part} relativity of {feature!r} at {shown!r} moved {change:+z.1%}, "
            f"from {old[code]:.3f} to {new[code]:.3f}."
        )
        if settings_used(runs[1].policies.record).fit == "balanced":
            message += " Those are mean SHAP effects, not the balanced factors."
        if is_thin[code]:
            message += " It is too thin to judge."
        threshold = None if is_thin[code] else thresholds[code]
        alert = threshold is not None and abs(change) > threshold
        yield Change(
            "relativity_change", change, message, part, feature, level, old[code], new[code], threshold, alert
        )


def levels_and_features(before: Snapshot, now: Snapshot, fewest: int) -> Iterator[Change]:
    """Yield the features and levels that appeared or vanished. A rare level is no alert."""
    old, new = (run.policies.record.feature_names for run in (before, now))
    for feature in (name for name in new if name not in old):
        yield _feature_alert("new_feature", feature, f"The models now use {feature!r}.")
    for feature in (name for name in old if name not in new):
        yield _feature_alert("vanished_feature", feature, f"The models no longer use {feature!r}.")
    for feature in (name for name in now.levels if name in old and name not in before.levels):
        message = f"{feature!r} changed between numeric and categorical, so its levels cannot be compared."
        yield _feature_alert("changed_feature", feature, message)
    for feature in _shared_factors(before, now):
        for level, counts in _level_counts(before.levels[feature], now.levels[feature]).items():
            if not all(counts):
                yield _one_sided_level(feature, level, *counts, fewest)


def _feature_alert(metric: str, feature: str, message: str) -> Change:
    return Change(metric, 1, message, feature=feature, threshold=0, alert=True)


def _one_sided_level(feature: str, level: str, n_before: float, n_now: float, fewest: int) -> Change:
    n = max(n_before, n_now)
    if n_now:
        metric = "new_level"
        message = f"{feature!r} has the new level {level!r}, with {policies_of(n)}."
    else:
        metric = "vanished_level"
        message = f"{feature!r} has lost the level {level!r}, which had {policies_of(n)}."
    return Change(metric, n, message, None, feature, level, n_before, n_now, max(fewest - 1, 0), n >= fewest)


def _shared_factors(before: Snapshot, now: Snapshot) -> list[str]:
    return [name for name in now.levels if name in before.levels]


def _level_counts(before: LevelSums, now: LevelSums) -> dict[str, tuple[float, float]]:
    """Return the number of policies, before and now, at every level that either run has."""
    counts = {
        label: (old, new)
        for label, old, new in zip(
            now.factor.labels, before.total("policies"), now.total("policies"), strict=True
        )
        if old or new
    }
    for row in before.by_bin.sums[before.codes == NO_LEVEL].itertuples():
        ends = dict.fromkeys([row.min_value, row.max_value])
        label = row.text if now.factor.kind == "levels" else " to ".join(map(number_text, ends))
        counts[label] = row.policies, 0.0
    return counts


def stability(before: Snapshot, now: Snapshot, limit: float) -> Iterator[Change]:
    """Yield the PSI, by policy count, of each feature's levels and contributions, and of the premium."""
    methods = {run.policies.effects.method(PREMIUM) for run in (before, now)}
    for feature in _shared_factors(before, now):
        counts = _level_counts(before.levels[feature], now.levels[feature])
        old, new = np.array(list(counts.values())).T
        most = int(np.argmax(abs(new / new.sum() - old / old.sum())))
        level = now.policies.record.level_label(feature, list(counts)[most])
        detail = f": {level!r} went from {old[most] / old.sum():.1%} to {new[most] / new.sum():.1%}"
        yield _psi(old, new, limit, f"The mix of {feature!r}", None, feature, detail)
        if len(methods) == 1:  # Logs, mSHAP's values and Shapley values cannot be compared.
            binned = in_deciles(before.contributions(feature), now.contributions(feature))
            yield _psi(*binned, limit, f"What {feature!r} contributes", PREMIUM, feature)
    yield _psi(*in_deciles(before.sums[PREMIUM], now.sums[PREMIUM]), limit, "The premium", PREMIUM)


def _psi(
    old: Vector,
    new: Vector,
    limit: float,
    what: str,
    part: str | None,
    feature: str | None = None,
    detail: str = "",
) -> Change:
    value, threshold = psi(old, new), max(limit, psi_by_chance(old, new))
    message = f"{what} has a PSI of {value:.3f}{detail}."
    return Change("psi", value, message, part, feature, threshold=threshold, alert=value > threshold)


def rankings(before: Importances, now: Importances, least: float) -> Iterator[Change]:
    for part in RATED_PARTS:
        old, new = (
            {row["feature"]: row["mean_abs"] for row in rows if row["part"] == part} for rows in (before, now)
        )
        if not (old and new):
            continue
        value = ndcg(old, new)
        was, top = (max(each, key=each.__getitem__) for each in (old, new))
        leader = f"{top!r} leads" + (f", where {was!r} did" if was != top else " still")
        message = f"The {part} importance ranking has an NDCG of {value:.3f}: {leader}."
        yield Change("ndcg", value, message, part, threshold=least, alert=value < least)


def actual_against_expected(before: Snapshot, now: Snapshot, settings: DriftConfig) -> Iterator[Change]:
    """Yield each part's ratio of actual to expected claims, against the earlier run's.

    The threshold is the furthest that the ratio may move, in the direction that it did move.
    """
    for part in shared_parts(before, now):
        actual, expected, variance = np.transpose([before.claims(part), now.claims(part)])[:3]
        if expected[1] <= 0:
            continue
        ratio = actual[1] / expected[1]
        message = f"Actual {part} is {ratio:.3f} times expected"
        if min(actual[0], expected[0]) <= 0:
            yield Change("actual_vs_expected", ratio, f"{message}.", part, value_now=ratio)
            continue
        was = actual[0] / expected[0]
        # Pooled, so that a book whose claims have all gone still has an error.
        error = np.sqrt(variance.sum() / expected.sum() * (1 / expected).sum())
        allowed = max(settings.max_claims_change * was, _ERRORS * error)
        threshold = was + np.copysign(allowed, ratio - was)
        alert = abs(ratio - was) > allowed
        message += f", where it was {was:.3f}."
        yield Change("actual_vs_expected", ratio, message, part, None, None, was, ratio, threshold, alert)
