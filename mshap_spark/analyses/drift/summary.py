"""The alerts and the premium bridge in a few lines, for the summary and the report."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from rich.text import Text

from mshap_spark.analyses.drift.tables import DRIFT
from mshap_spark.display.blocks import Rows
from mshap_spark.display.terminal import money, plain
from mshap_spark.parts import PREMIUM
from mshap_spark.runs.results import Results
from mshap_spark.storage.tables import VALIDATION_LOG

_MOST_STEPS = 4
_MOST_ALERTS = 6
_CAUSES = {"bridge_mix": "{} mix", "bridge_model": "{} rates", "bridge_both": "{}"}
_BASES = {"bridge_model": "base rate", "bridge_both": "the models' base values"}


def bridge_steps(drift: Rows, against: str) -> list[tuple[str, float]]:
    return [
        (
            _CAUSES[row["metric"]].format(row["feature"]) if row["feature"] else _BASES[row["metric"]],
            row["value"],
        )
        for row in drift
        if row["metric"] in _CAUSES and row["against"] == against
    ]


def bridge_lines(drift: Rows, typical: float) -> Iterator[str]:
    """Yield a line for each bridge: its largest steps, and the rest as one, so that it adds up."""
    least = 1e-4 * abs(typical)
    totals = {row["against"]: row["value"] for row in drift if row["metric"] == "premium_change"}
    for against in sorted(totals, reverse=True):
        steps = [step for step in bridge_steps(drift, against) if abs(step[1]) > least]
        named = sorted(steps, key=lambda step: -abs(step[1]))[:_MOST_STEPS]
        rest = totals[against] - sum(value for _, value in named)
        if named and abs(rest) > least:
            named.append(("the rest", rest))
        causes = ", ".join(f"{name} {money(value, typical, '+')}" for name, value in named)
        change = f"Mean premium {money(totals[against], typical, '+')} on the {against} run"
        yield f"{change}: {causes}" if causes else change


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
    rows = results.rows(DRIFT)
    alerts = alerts_first(rows)
    if len(alerts) > _MOST_ALERTS + 1:
        alerts[_MOST_ALERTS:] = [f"The drift table has {len(alerts) - _MOST_ALERTS} more."]
    yield from (plain(f"! {alert}", "yellow") for alert in alerts)
    yield from bridge_lines(rows, results.record.mean_premium or 0.0)
