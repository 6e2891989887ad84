"""The alerts and the premium bridge in a few lines, for the summary and the report."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from rich.text import Text

from mshap_spark.analyses.drift.tables import DRIFT
from mshap_spark.display.blocks import Rows
from mshap_spark.display.terminal import money, plain
from mshap_spark.parts import PREMIUM, in_coverage
from mshap_spark.runs.results import Results
from mshap_spark.storage.tables import VALIDATION_LOG

_MOST_STEPS = 4
_MOST_ALERTS = 6
_CAUSES = {"bridge_mix": "{} mix", "bridge_model": "{} rates", "bridge_both": "{}"}
_BASES = {"bridge_model": "base rate", "bridge_both": "the models' base values"}


def bridged(drift: Rows) -> dict[str, dict[str, Any]]:
    """Return the row that each bridge adds up to: the book's change or, failing that, one coverage's."""
    for metric in "premium_change", "coverage_change":
        if found := {row["against"]: row for row in drift if row["metric"] == metric}:
            return dict(sorted(found.items(), reverse=True))
    return {}


def bridge_steps(drift: Rows, against: str) -> list[tuple[str, float]]:
    rows = (row for row in drift if row["metric"].startswith("bridge_") and row["against"] == against)
    return [(in_coverage(row["coverage"], "") + _cause(row), row["value"]) for row in rows]


def coverage_steps(drift: Rows, against: str) -> list[tuple[str, float]]:
    """Return each coverage's change in the book's mean premium, if there are several."""
    rows = [row for row in drift if (row["metric"], row["against"]) == ("coverage_change", against)]
    return [(row["coverage"] or "the unnamed coverage", row["value"]) for row in rows if len(rows) > 1]


def _cause(row: dict[str, Any]) -> str:
    if row["metric"] == "bridge_coverage":
        return "dropped" if row["value_before"] else "added"
    return _CAUSES[row["metric"]].format(row["feature"]) if row["feature"] else _BASES[row["metric"]]


def bridge_lines(drift: Rows, typical: float) -> Iterator[str]:
    """Yield a line for each bridge, and one that says which coverages moved."""
    for against, total in bridged(drift).items():
        causes = _largest(bridge_steps(drift, against), total["value"], typical)
        what = (
            "Mean premium" if total["metric"] == "premium_change" else "Its part of the book's mean premium"
        )
        change = f"{what} {money(total['value'], typical, '+')} on the {against} run"
        yield f"{change}: {causes}" if causes else change
        if coverages := _largest(coverage_steps(drift, against), total["value"], typical):
            yield f"By coverage: {coverages}"


def _largest(steps: list[tuple[str, float]], total: float, typical: float) -> str:
    """Name the largest steps, and the rest as one, so that they add up."""
    least = 1e-4 * abs(typical)
    named = sorted((step for step in steps if abs(step[1]) > least), key=lambda step: -abs(step[1]))[
        :_MOST_STEPS
    ]
    rest = total - sum(value for _, value in named)
    if named and abs(rest) > least:
        named.append(("the rest", rest))
    return ", ".join(f"{name} {money(value, typical, '+')}" for name, value in named)


def alerts_first(rows: list[dict[str, Any]]) -> list[str]:
    """Return the alerts' messages, with the worst for each feature and metric before any repeats."""
    ranked = sorted(
        (row for row in rows if row["alert"]),
        key=lambda row: (row["part"] not in (None, PREMIUM), -abs(row["value"])),
    )
    seen: Counter[tuple[str, str | None]] = Counter()
    turns = []
    for row in ranked:
        key = row["metric"], row["feature"]
        seen[key] += 1
        turns.append((seen[key], f"{row['message']} Against the {row['against']} run."))
    return [message for _, message in sorted(turns, key=lambda turn: turn[0])]


def drift_lines(results: Results) -> Iterator[str | Text]:
    yield from (row["message"] for row in results.rows(VALIDATION_LOG) if row["check"] == "drift_alerts")
    rows = results.labelled(DRIFT)
    alerts = alerts_first(rows)
    if len(alerts) > _MOST_ALERTS + 1:
        alerts[_MOST_ALERTS:] = [f"The drift table has {len(alerts) - _MOST_ALERTS} more."]
    yield from (plain(f"! {alert}", "yellow") for alert in alerts)
    yield from bridge_lines(rows, results.record.mean_premium or 0.0)
