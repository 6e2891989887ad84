"""How a worker reads each price, and the claims that it is judged by, from a batch."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from mshap_spark.analyses.performance.config import CHAMPION, Subject
from mshap_spark.analyses.performance.sums import Judged
from mshap_spark.arrays import Vector
from mshap_spark.parts import PREMIUM, SEVERITY, premium_of, split_role
from mshap_spark.spark.batches import matrix, vector
from mshap_spark.stats.outcomes import NUMPY, Outcome, outcome_of

GROUP, DRAW, IS_JUDGED = "group", "draw", "is_judged"

Prices = dict[Subject, Vector]


@dataclass(frozen=True)
class Layout:
    columns: Mapping[str, Mapping[str, str]]  # By model and role: the column of its prices.
    subjects: Sequence[Subject]
    coverages: Sequence[str]
    has_amount: bool  # Whether the portfolio has a column of the whole book's claim amounts.
    cap: float | None

    def prices(self, batch: pa.RecordBatch, model: str) -> Prices:
        """Return a model's prices. A coverage's are NaN for the policies that did not buy it."""
        by_coverage: dict[str | None, dict[str, Vector]] = {}
        for role, column in self.columns[model].items():
            coverage, part = split_role(role)
            by_coverage.setdefault(coverage, {})[part] = vector(batch, column)
        prices = {
            Subject(name, part): each for name, own in by_coverage.items() for part, each in own.items()
        }
        premiums = {Subject(name, PREMIUM): premium_of(own.values()) for name, own in by_coverage.items()}
        return prices | premiums | {Subject(None, PREMIUM): np.nansum(list(premiums.values()), axis=0)}

    def judged(self, batch: pa.RecordBatch) -> Iterator[tuple[Subject, Judged]]:
        prices = {model: self.prices(batch, model) for model in self.columns}
        is_judged, group = (batch[name].to_numpy(zero_copy_only=False) for name in (IS_JUDGED, GROUP))
        for subject in self.subjects:
            known, actual, weight, is_estimated = self._outcome(batch, subject, prices[CHAMPION])
            is_bought = ~np.isnan(prices[CHAMPION][subject])
            rows = np.flatnonzero(is_judged & is_bought & known & ((weight > 0) | (actual != 0)))
            own = {model: each[subject][rows] for model, each in prices.items() if subject in each}
            yield subject, Judged(rows, group[rows], weight[rows], actual[rows], is_estimated[rows], own)

    def _outcome(self, batch: pa.RecordBatch, subject: Subject, prices: Prices) -> Outcome:
        coverage, years = subject.coverage, vector(batch, "exposure")
        if coverage is not None:
            index = self.coverages.index(coverage)
            count, amount = (matrix(batch, name)[:, index] for name in ("claim_counts", "claim_amounts"))
        elif self.coverages and not self.has_amount:
            return self._of_total(batch, prices)
        else:
            count, amount = vector(batch, "claim_count"), vector(batch, "claim_amount")
            coverage = self.coverages[0] if len(self.coverages) == 1 else None
        severity = prices.get(Subject(coverage, SEVERITY), np.full(len(batch), np.nan))
        if self.cap is not None:  # Only a policy's total is known, so its claims are capped together.
            amount, severity = (
                np.minimum(amount, self.cap * np.fmax(count, 1)),
                np.minimum(severity, self.cap),
            )
        return outcome_of(subject.part, years, count, amount, severity, NUMPY)

    def _of_total(self, batch: pa.RecordBatch, prices: Prices) -> Outcome:
        """Add up the costs of the coverages that each policy bought."""
        cost, is_estimated = np.zeros(len(batch)), np.zeros(len(batch), bool)
        for subject in (Subject(name, PREMIUM) for name in self.coverages):
            own, is_bought = self._outcome(batch, subject, prices), ~np.isnan(prices[subject])
            cost += np.where(is_bought, own.total, 0)
            is_estimated |= is_bought & own.is_estimated
        return Outcome(~np.isnan(cost), cost, vector(batch, "exposure"), is_estimated)
