"""Why the mean premium moved, in currency. The rows named bridge_… add up to the change."""

from collections.abc import Iterator, Mapping

import numpy as np

from mshap_spark.analyses.drift.changes import Change, shared_base
from mshap_spark.analyses.drift.snapshot import Snapshot
from mshap_spark.analyses.drift.statistics import log_mean, rate_change


def premium_change(before: Snapshot, now: Snapshot) -> Change:
    old, new = before.mean_premium, now.mean_premium
    message = f"The mean premium by {now.mean_by} went from {old:,.6g} to {new:,.6g}."
    return Change("premium_change", new - old, message, "premium", value_before=old, value_now=new)


def of_mix(before: Snapshot, now: Snapshot) -> Iterator[Change]:
    """The same models on two books: each feature's mean contribution moved by so much."""
    changes = _differences(before, now)
    # Only exposure's mean effect, which was moved into the base, can make the two bases differ.
    for feature in list(now.policies.record.state.exposure_feature.values())[:1]:
        changes[feature] += now.base - before.base
    for feature, change in changes.items():
        yield _row("bridge_mix", feature, change, f"The mix of {feature!r}")


def of_model(before: Snapshot, now: Snapshot, bases: Mapping[str, int | None]) -> Iterator[Change]:
    """Two pairs of models on one book, as a rate change: by each factor's relativities, and by the base rate.

    Contributions would not do: each model's average about zero, so the whole change would land in the base.
    """
    scale, rest = log_mean(before.mean_premium, now.mean_premium), now.mean_premium - before.mean_premium
    for feature, base in bases.items():
        runs = [run for run in (before, now) if feature in run.policies.traits]
        if all(feature in run.levels for run in runs):  # One that changed its kind falls to the base rate.
            base = shared_base(runs, feature, base)
            totals = [run.levels[feature].total(f"premium_by_{run.mean_by}") for run in runs]
            shares = np.mean([total / (total.sum() or 1) for total in totals], axis=0)
            old, new = (_relativities(run, feature, base, len(shares)) for run in (before, now))
            change = scale * rate_change(old, new, shares)
            rest -= change
            yield _row("bridge_model", feature, change, f"The change in the relativities of {feature!r}")
    yield _row("bridge_model", None, rest, "The change in the base rate")


def unsplit(before: Snapshot, now: Snapshot) -> Iterator[Change]:
    """Other models on another book, with nothing in between to tell the two apart."""
    for feature, change in _differences(before, now).items():
        yield _row("bridge_both", feature, change, f"The change in what {feature!r} contributes")
    yield _row("bridge_both", None, now.base - before.base, "The change in the models' base values")


def _relativities(run: Snapshot, feature: str, base: int | None, size: int) -> np.ndarray:
    if feature not in run.levels:
        return np.ones(size)
    baseline = run.baseline("premium", feature, base)
    return baseline.relativity(baseline.levels.mean)


def _differences(before: Snapshot, now: Snapshot) -> dict[str, float]:
    old, new = before.mean_contributions, now.mean_contributions
    return {feature: new.get(feature, 0.0) - old.get(feature, 0.0) for feature in new | old}


def _row(metric: str, feature: str | None, change: float, cause: str) -> Change:
    return Change(metric, change, f"{cause} moved the mean premium by {change:+z,.4g}.", "premium", feature)
