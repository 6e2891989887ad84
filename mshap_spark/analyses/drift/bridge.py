"""The premium bridge: why the mean premium moved, in currency. The bridge_… rows add up to the change."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from mshap_spark.analyses.drift.changes import Change, shared_base
from mshap_spark.analyses.drift.snapshot import Snapshot
from mshap_spark.analyses.drift.statistics import log_mean, rate_change
from mshap_spark.parts import PREMIUM


class Step(NamedTuple):
    metric: str
    feature: str | None
    change: float
    cause: str

    def row(self, share: float = 1.0) -> Change:
        """`share` of the book has the premium that the step moved."""
        value = share * self.change
        message = f"{self.cause} moved the mean premium by {value:+z,.4g}."
        return Change(self.metric, value, message, PREMIUM, self.feature)


def premium_change(before: Snapshot, now: Snapshot) -> Change:
    old, new = before.mean_premium, now.mean_premium
    message = f"The mean premium by {now.mean_by} went from {old:,.6g} to {new:,.6g}."
    return Change("premium_change", new - old, message, PREMIUM, value_before=old, value_now=new)


def of_mix(before: Snapshot, now: Snapshot) -> Iterator[Step]:
    """Yield the change in each feature's mean contribution, for the same models on two books."""
    changes = _differences(before, now)
    # The bases can differ only by exposure's mean effect, which was moved into them.
    for feature in list(now.policies.record.state.exposure_feature.values())[:1]:
        changes[feature] += now.base - before.base
    for feature, change in changes.items():
        yield Step("bridge_mix", feature, change, f"The mix of {feature!r}")


def of_model(before: Snapshot, now: Snapshot, bases: Mapping[str, int | None]) -> Iterator[Step]:
    """Yield the rate change from each factor and from the base rate, for two sets of models on one book.

    It uses relativities, not contributions. Each model's contributions average about zero, so with those
    the whole change would land in the base.
    """
    scale = log_mean(before.mean_premium, now.mean_premium)
    rest = now.mean_premium - before.mean_premium
    for feature, base in bases.items():
        runs = [run for run in (before, now) if feature in run.policies.traits]
        if all(feature in run.levels for run in runs):  # Else its kind changed: leave it in `rest`.
            base = shared_base(runs, feature, base)
            totals = [run.levels[feature].total(f"premium_by_{run.mean_by}") for run in runs]
            shares = np.mean([total / (total.sum() or 1) for total in totals], axis=0)
            old, new = (_relativities(run, feature, base, len(shares)) for run in (before, now))
            change = scale * rate_change(old, new, shares)
            rest -= change
            yield Step("bridge_model", feature, change, f"The change in the relativities of {feature!r}")
    yield Step("bridge_model", None, rest, "The change in the base rate")


def unsplit(before: Snapshot, now: Snapshot) -> Iterator[Step]:
    """Yield each feature's change when both models and book differ, and the two cannot be separated."""
    for feature, change in _differences(before, now).items():
        yield Step("bridge_both", feature, change, f"The change in what {feature!r} contributes")
    yield Step("bridge_both", None, now.base - before.base, "The change in the models' base values")


def _relativities(run: Snapshot, feature: str, base: int | None, size: int) -> np.ndarray:
    if feature not in run.levels:
        return np.ones(size)
    baseline = run.baseline(PREMIUM, feature, base)
    return baseline.relativity(baseline.levels.mean)


def _differences(before: Snapshot, now: Snapshot) -> dict[str, float]:
    old, new = before.mean_contributions, now.mean_contributions
    return {feature: new.get(feature, 0.0) - old.get(feature, 0.0) for feature in new | old}
