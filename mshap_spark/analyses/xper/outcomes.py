"""The policies that XPER judges, and whether their claims give the metric a value."""

from collections.abc import Sequence
from typing import NamedTuple

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from mshap_spark.analyses.common.cells import actual_rate, outcome
from mshap_spark.analyses.xper.metrics import Metric
from mshap_spark.parts import is_per_claim, parts_of, premium_of


class OutcomeCounts(NamedTuple):
    n_judged: int
    n_unknown: int  # Left out, though they have exposure or claims.
    n_estimated: int  # Judged on claims that have no amount.
    obstacle: str | None  # Why the metric has no value, if it has none.


def count_outcomes(policies: DataFrame, metric: Metric) -> OutcomeCounts:
    """Count the policies that can be judged. Of the prices, it matters only if there is a severity."""
    part = metric.settings.part
    own = outcome(part)
    actual = actual_rate(part)
    target = (actual > 0).cast("double") if metric.is_of_a_claim else actual
    # A policy counts as left out only if it has weight, or claims that a rate would have needed.
    should_count = (own.weight > 0) | ((own.total > 0) & F.lit(not is_per_claim(part)))
    counts = own.has_rate, should_count, own.has_rate & own.is_estimated, (actual > 0) & ~own.is_estimated
    found = policies.agg(*map(F.count_if, counts), F.min(target), F.max(target), F.sum(actual * own.weight))
    n_judged, n_expected, n_estimated, n_paid, least, most, in_all = found.collect()[0]
    obstacle = None
    if n_judged < 2:
        obstacle = f"needs two policies whose outcome is known, and the book has {n_judged}."
    elif n_estimated and not n_paid and not metric.is_of_a_claim:
        obstacle = "needs the claims' amounts, and no claim has one. Judge the frequency instead."
    elif least < 0 and metric.is_deviance:
        obstacle = "has no value for a negative amount. Raise those to zero, or use mse or gini."
    elif metric.has_nuisance and (most - least <= 1e-9 * abs(most) or not in_all > 0):
        obstacle = "has no value, as the outcomes are all alike or add up to nothing. Use another metric."
    elif least == most == 0:  # Any feature that spreads the prices would seem to earn accuracy.
        obstacle = "says nothing of a book with no claims."
    return OutcomeCounts(n_judged, n_expected - n_judged, n_estimated, obstacle)


def judged(part_shap: DataFrame, metric: Metric, parts: Sequence[str], features: list[Column]) -> DataFrame:
    """Return the policies whose outcome is known, with the columns that `with_values` needs."""
    part = metric.settings.part
    own = outcome(part)
    weight = F.lit(1.0) if metric.name == "brier" else own.weight  # Brier's chance holds the exposure.
    return part_shap.where(own.has_rate).select(
        "policy_id",
        "exposure",
        weight.alias("weight"),
        (own.total / own.weight).alias("actual"),
        premium_of(map(F.col, parts_of(part, parts) or [part])).alias("predicted"),
        *features,
    )
