"""XPER's checks: that the metric can be used, that the values add up, and what was left out."""

from collections.abc import Iterable, Iterator

import cloudpickle
import numpy as np

from mshap_spark.analyses.xper.change import (
    kept_fewer_claims,
)
from mshap_spark.analyses.xper.metrics import NO_NUISANCE, Metric
from mshap_spark.analyses.xper.outcomes import OutcomeCounts
from mshap_spark.analyses.xper.totals import Means
from mshap_spark.checks import Check
from mshap_spark.errors import InputError, first_line, policies_of
from mshap_spark.parts import PREMIUM, is_per_claim
from mshap_spark.portfolio.price_gate import REBUILD_TOLERANCE
from mshap_spark.runs.records import Record
from mshap_spark.storage.damage import DamagedError


def require_usable(metric: Metric) -> None:
    metric.scores(np.array([1.0, 2.0]), np.ones(2), np.array([0.5, 0.25]), NO_NUISANCE)
    try:
        cloudpickle.dumps(metric)
    except Exception as error:
        raise InputError(
            f"xper.metric: {metric.settings.title} cannot be sent to the workers: {first_line(error)}. "
            "Let it use only plain values."
        ) from None


def of_values(metric: Metric, counts: OutcomeCounts, book: Means) -> Iterator[Check]:
    """Check that the values add up to the metric, and count the policies.

    The scores come from part_shap's prices, and the values from hybrids that different code priced.
    """
    part = metric.settings.part
    gap = abs(book.values.sum() - book.score) / (max(np.abs(book.values).sum(), abs(book.score)) or 1)
    message = f"The benchmark and the XPER values add up to the metric within {gap:.1e} (relative)."
    yield Check("xper_adds_up", gap, REBUILD_TOLERANCE, message, part=part)
    message = (
        f"xper_policies has {book.n_policies:,} rows for {counts.n_judged:,} policies with a known outcome."
    )
    yield Check("row_count", abs(book.n_policies - counts.n_judged), 0, message)
    if is_per_claim(part):
        kind = "claims but no positive amount"
    else:
        kind = "exposure but no known outcome, or claims but no exposure"
    message = f"XPER leaves out {policies_of(counts.n_unknown)} with {kind}."
    yield Check("xper_outcomes", counts.n_unknown, 0, message, blocking=False, part=part)
    if count := counts.n_estimated:
        message = f"XPER keeps {policies_of(count)} with claims but no amount"
        if metric.is_of_a_claim:
            message += ", as this metric asks only whether there was a claim."
        else:
            message += ", and costs those claims at the model's severity. That flatters the model somewhat."
        yield Check("xper_amounts", count, 0, message, blocking=False, part=part)


def of_baselines(record: Record, earlier: Iterable[Record]) -> Iterator[Check]:
    for run_id in sorted({each.run_id for each in earlier if kept_fewer_claims(each, record)}):
        message = (
            f"The XPER of {run_id!r} left out any claims with no amount, and this run's keeps them, so the "
            f"change is not like for like. Measure that run again: --run-id {run_id} --stages xper."
        )
        yield Check("xper_baseline", 1, 0, message, blocking=False, part=PREMIUM)


def no_values(part: str, cause: str) -> Check:
    return Check("xper_measured", 1, 0, f"There are no XPER values. {cause}", blocking=False, part=part)


def no_two_step(part: str, cause: str) -> Check:
    return Check("xper_measured", 1, 0, f"There is no model per segment. {cause}", blocking=False, part=part)


def damaged_run(error: DamagedError) -> Check:
    return Check("damaged_run", 1, 0, f"{error} XPER is not compared with it.", blocking=False)
