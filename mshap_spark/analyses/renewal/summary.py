"""The renewals in a few lines, for the run's summary and the report's first page."""

from collections.abc import Iterator
from typing import Any

from mshap_spark.analyses.renewal.tables import (
    LAPSED,
    LEFT_OUT,
    NEW,
    RENEWAL_DRIVERS,
    RENEWAL_GROUPS,
    RENEWED,
    STATUS,
)
from mshap_spark.config.features import LOADINGS, NEW_RATES
from mshap_spark.display.blocks import Row
from mshap_spark.display.charts.bars import Step, largest
from mshap_spark.display.terminal import money
from mshap_spark.errors import policies_of
from mshap_spark.runs.results import Results

_MOST_REASONS = 3


def by_status(results: Results) -> dict[str, dict[str, Any]]:
    return {row["level"]: row for row in results.rows(RENEWAL_GROUPS) if row["grouped_by"] == STATUS}


def by_reason(results: Results, column: str, band: str | None = None) -> list[Step]:
    """Add up a column of renewal_drivers by reason."""
    means = {row["feature"]: row[column] for row in results.rows(RENEWAL_DRIVERS) if row["band"] == band}
    return list(results.record.by_reason([means[name] for name in results.record.feature_names]).items())


def steps_of(results: Results, group: Row) -> list[Step]:
    """Return the steps in the mean price of all the renewals, or of one band of change."""
    band = None if group["grouped_by"] == STATUS else group["level"]
    others = (NEW_RATES, group["rate_change"]), (LOADINGS, group["loading_change"])
    return [*by_reason(results, "contribution", band), *others]


def steps_text(steps: list[Step], most: int, typical: float) -> str:
    named = largest(steps, most)
    if len(named) < sum(1 for _, amount in steps if amount):
        named[-1] = "the rest", named[-1][1]
    return ", ".join(f"{name} {money(amount, typical, '+')}" for name, amount in named)


def percent(group: Row) -> str:
    before = group["price_before"]
    return f"{(group['price'] - before) / abs(before):+z.1%}" if before else ""


def price_word(results: Results) -> str:
    """Without loadings, a price is only the premium."""
    groups = results.rows(RENEWAL_GROUPS)
    return (
        "price" if results.record.loading_names or any(row["loading_change"] for row in groups) else "premium"
    )


def renewal_lines(results: Results) -> Iterator[str]:
    if not (groups := by_status(results)):
        yield "There is no earlier run to compare with"
        return
    renewed, count = groups.get(RENEWED), {level: row["n_policies"] for level, row in groups.items()}
    left_out = f", {count[LEFT_OUT]:,} left out" if count[LEFT_OUT] else ""
    yield (
        f"{policies_of(count.get(RENEWED, 0))} renewed since the run {groups[NEW]['against_run_id']}; "
        f"{count[NEW]:,} new, {count[LAPSED]:,} lapsed{left_out}"
    )
    if renewed:
        typical, n = renewed["price"], renewed["n_policies"]
        yield (
            f"Their mean {price_word(results)} goes from {money(renewed['price_before'], typical)} to "
            f"{money(typical, typical)} ({percent(renewed)}); {renewed['n_rising'] / n:.0%} of them pay more "
            f"and {renewed['n_falling'] / n:.0%} less"
        )
        if causes := steps_text(steps_of(results, renewed), _MOST_REASONS, typical):
            yield f"The reasons, on average: {causes}"
