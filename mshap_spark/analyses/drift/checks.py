"""The drift stage's checks. Only `drift_alerts` can fail a run, and only with `fail_on_alert`."""

from collections.abc import Iterator
from typing import Any

from mshap_spark.analyses.common.recorded import layouts, settings_given, settings_used
from mshap_spark.analyses.drift.changes import Change
from mshap_spark.analyses.drift.summary import alerts_first
from mshap_spark.checks import Check
from mshap_spark.runs.records import Record
from mshap_spark.stats.factors import number_text
from mshap_spark.storage.damage import DamagedError

_MOST_NAMED = 5
_BRIDGE_TOLERANCE = 1e-6


def of_alerts(rows: list[dict[str, Any]], verdict: str, blocking: bool) -> Check:
    alerts = alerts_first(rows)
    message = f"{verdict[0].upper()}{verdict[1:]}."
    if alerts and blocking:
        way_out = "The drift table has them all. To accept them, turn drift.fail_on_alert off and go on."
        message = "\n".join([message, *alerts[:_MOST_NAMED], way_out])
    return Check("drift_alerts", len(alerts), 0, message, blocking)


def of_layouts(now: Record, against: str, earlier: Record) -> Iterator[Check]:
    """Warn of each factor whose bands or base level moved with the book since the earlier run.

    Drift itself is measured on one set of levels, but people also compare the two runs' own tables.
    """
    fixed = settings_given(now)
    if fixed.surrogate_groups is not True:  # Another run's groups are as fixed as the config's own.
        fixed = settings_used(now)
    for name, old in layouts(earlier).items():
        new, lost = layouts(now).get(name, old), {}
        if old.edges and old.edges != new.edges and name not in fixed.bands:
            lost["bands"] = f"bands, [{', '.join(map(number_text, old.edges))}],"
        if old.base and new.base not in (old.base, None) and name not in fixed.base_levels:
            lost["base_levels"] = f"base level, {old.base!r},"
        if lost:
            message = (
                f"{name!r} no longer has the {' or the '.join(lost.values())} of the {against} run, "
                f"which moves its relativities and the base rate. "
                f"To stop that, set relativities.{' and '.join(lost)}."
            )
            yield Check("same_layout", 1, 0, message, blocking=False, feature=name)


def of_bridge(earlier: Record, change: Change, steps: list[Change], mean_premium: float) -> Check:
    gap = abs(change.value - sum(step.value for step in steps)) / (abs(mean_premium) or 1)
    message = f"The bridge from {earlier.run_id!r} adds up to within {gap:.1e} of the mean premium."
    return Check("bridge_adds_up", gap, _BRIDGE_TOLERANCE, message, blocking=False)


def of_baseline(now: Record, earlier: Record) -> Iterator[Check]:
    """Warn of anything about the earlier run that limits the comparison."""
    if earlier.background != now.background:
        yield _warning(
            "drift_baseline",
            f"The run {earlier.run_id!r} has another attribution.background, "
            "so importances and relativities differ by method too.",
        )
    if earlier.method != now.method:
        yield _warning(
            "drift_baseline",
            f"The run {earlier.run_id!r} has attribution.method {earlier.method}, and this one {now.method}. "
            "So the premium's importances, and any relativities in currency, differ by method too.",
        )
    if earlier.pruned_at:
        message = f"The run {earlier.run_id!r} is pruned, so only its importances are compared."
        yield _warning("drift_baseline", message)


def damaged_run(error: DamagedError) -> Check:
    return _warning("damaged_run", f"{error} Drift is not measured against it.")


def unsplit_bridge(earlier: Record, reason: str) -> Check:
    message = f"The bridge from {earlier.run_id!r} cannot part mix from model. {reason}"
    return _warning("bridge_split", message)


def _warning(check: str, message: str) -> Check:
    return Check(check, 1, 0, message, blocking=False)
