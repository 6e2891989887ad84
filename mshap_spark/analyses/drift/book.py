"""Comparing a whole run with an earlier one: its total, each of its coverages, and the bridge across them."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from mshap_spark.analyses.common.structure import share_passes
from mshap_spark.analyses.drift import bridge, checks
from mshap_spark.analyses.drift.bridge import Step
from mshap_spark.analyses.drift.changes import Change
from mshap_spark.analyses.drift.comparisons import Comparisons, Earlier
from mshap_spark.analyses.drift.snapshot import Snapshot, distributions
from mshap_spark.attribution.policies import Policies, scan_together
from mshap_spark.checks import Check
from mshap_spark.parts import PREMIUM
from mshap_spark.runs.coverage_run import coverage_runs, of_coverage
from mshap_spark.runs.records import Record
from mshap_spark.runs.run import Run

_OF_THE_MIX = "new_level", "vanished_level", "psi"  # With no part, these do not depend on the models.


class Pair(NamedTuple):
    """A coverage in the two runs. One side is None if it was added or dropped."""

    now: Comparisons | None
    before: Earlier | None


class BookComparisons:
    """Measures each earlier run once, even if it is both the previous and the approved run."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self._all = [Comparisons(each) for each in coverage_runs(run)]
        self._whole, self._products = self._all[-1], self._all[:-1] or self._all
        self._checks: list[Check] = []
        self._seen: dict[str, tuple[Earlier, list[Pair], list[Change]]] = {}

    @property
    def checks(self) -> list[Check]:
        own = (check for each in self._all for check in of_coverage(each.run.coverage, each.checks))
        return [*self._checks, *own]

    def changes_since(self, record: Record, limit: float) -> Iterator[Change]:
        if record.run_id not in self._seen:
            self._seen[record.run_id] = self._measure(Earlier.of(self.run, record))
        earlier, pairs, steps = self._seen[record.run_id]
        yield from self._whole.changes_since(earlier, limit)
        for now, before in pairs:
            if now and before and now is not self._whole:
                is_whole_book = not (_covered(now.run.record) or _covered(before.record))
                for each in now.changes_since(before, limit):
                    if not (is_whole_book and each.part is None and each.metric in _OF_THE_MIX):
                        yield each.of(now.run.coverage)
        yield from steps

    def check_layouts(self, against: str, record: Record) -> None:
        theirs = {name: each.record for name, each in Earlier(record, None).products.items()} | {None: record}
        for each in self._all:
            if earlier := theirs.get(each.run.coverage):
                each.checks += checks.of_layouts(each.run.record, against, earlier)

    def _measure(self, earlier: Earlier) -> tuple[Earlier, list[Pair], list[Change]]:
        self._checks += checks.of_baseline(self.run.record, earlier.record)
        pairs = _paired(self._products, earlier.products)
        if earlier.policies is None:
            return earlier, pairs, []
        if self.run.config.coverages:
            self._share_passes([Pair(self._whole, earlier), *pairs])
        before = self._whole.snapshot(earlier.policies)
        if not np.isfinite(before.mean_premium):  # A book with no exposure has no mean by it.
            return earlier, pairs, []
        change = bridge.premium_change(before, self._whole.now)
        if self.run.config.coverages or earlier.record.state.coverages:
            rows = [row for pair in pairs for row in self._of_coverage(pair, before.weight)]
        else:
            rows = [step.row() for step in self._whole.steps_since(before)]
        steps = [row for row in rows if row.metric.startswith("bridge_")]
        self._checks.append(checks.of_bridge(earlier.record, change, steps, self._whole.now.mean_premium))
        return earlier, pairs, [change, *rows]

    def _share_passes(self, pairs: list[Pair]) -> None:
        """Measure all the coverages of a run in one pass. Their snapshots then reuse it."""
        share_passes([(each.policies, each.watched) for each in self._all])
        mean_by = str(self.run.record.mean_by)
        scan_together([(each.policies, [distributions(each.policies, mean_by)]) for each in self._all])
        both = [(now, before.policies) for now, before in pairs if now and before and before.policies]
        theirs = {each.record.coverage: (each, now.measures(each)) for now, each in both}
        scan_together(list(theirs.values()))

    def _of_coverage(self, pair: Pair, weight_before: float) -> Iterator[Change]:
        """Yield a coverage's change in the book's mean premium, and then the steps that add up to it."""
        now, before = pair.now.now if pair.now else None, self._before(pair)
        old_share, old_mean = _take_up_and_mean(before, weight_before)
        new_share, new_mean = _take_up_and_mean(now, self._whole.now.weight)
        records = [each.policies.record for each in (now, before) if each]
        name = next(filter(None, (record.coverage for record in records)), None)
        old, new = old_share * old_mean, new_share * new_mean
        message = f"Its part of the book's mean premium went from {old:,.6g} to {new:,.6g}."
        yield Change("coverage_change", new - old, message, PREMIUM, value_before=old, value_now=new).of(name)
        if not (pair.now and before and old_share):
            yield _added_or_dropped(old, new, is_added=now is not None).of(name)
            return
        # A change in a product is each factor's change, times the other's mean.
        yield from (step.row((old_share + new_share) / 2).of(name) for step in pair.now.steps_since(before))
        if covered := next(filter(None, map(_covered, records)), None):
            cause = f"The share that buys it, {new_share:.1%} after {old_share:.1%},"
            yield (
                Step("bridge_mix", covered, new_share - old_share, cause)
                .row((old_mean + new_mean) / 2)
                .of(name)
            )

    def _before(self, pair: Pair) -> Snapshot | None:
        policies: Policies | None = pair.before.policies if pair.before else None
        if policies is None or pair.now:
            return pair.now.snapshot(policies) if pair.now and policies else None
        mean_by = str(self.run.record.mean_by)
        return Snapshot(policies, {}, policies.scan(distributions(policies, mean_by))[0], mean_by)


def _paired(products: list[Comparisons], earlier: Mapping[str | None, Earlier]) -> list[Pair]:
    """Pair coverages by name. One that was renamed, or had no name, is known by its models' names."""
    left = dict(earlier)
    found = [left.pop(each.run.coverage, None) for each in products]
    for j, each in enumerate(products):
        alike = [name for name, theirs in left.items() if _models(theirs.record) == _models(each.run.record)]
        is_only_one = len(products) == len(earlier) == 1 and None in (each.run.coverage, *earlier)
        if found[j] is None and (alike or is_only_one):
            found[j] = left.pop(next(iter(alike or left)))
    return [*map(Pair, products, found), *(Pair(None, each) for each in left.values())]


def _models(record: Record) -> list[str]:
    return [record.of(part, "model") for part in record.parts]


def _covered(record: Record) -> str | None:
    return record.state.settings.get("covered")


def _take_up_and_mean(buyers: Snapshot | None, book_weight: float) -> tuple[float, float]:
    return (buyers.weight / book_weight, buyers.mean_premium) if buyers and buyers.weight else (0.0, 0.0)


def _added_or_dropped(old: float, new: float, is_added: bool) -> Change:
    cause = "No policy had this coverage before" if is_added else "No policy has this coverage now"
    message = f"{cause}. That moved the mean premium by {new - old:+z,.4g}."
    return Change(
        "bridge_coverage", new - old, message, PREMIUM, None, None, old, new, threshold=0, alert=True
    )
