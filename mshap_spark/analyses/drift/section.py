"""The report's chapter on what moved, and drift's part of the first page."""

from collections.abc import Iterator

from mshap_spark.analyses.drift.charts import bridge_chart, moving_steps
from mshap_spark.analyses.drift.summary import (
    alerts_first,
    bridge_lines,
    bridged,
    coverage_steps,
    drift_lines,
)
from mshap_spark.analyses.drift.tables import DRIFT
from mshap_spark.analyses.report_section import Chapter, ReportSection
from mshap_spark.display import blocks as b
from mshap_spark.parts import role_of
from mshap_spark.runs.results import Results

_BRIDGE = (
    "Read down from the earlier mean premium to today's. “Mix” is a change in who is insured, "
    "and “rates” a change in how the models price them."
)
_BY_COVERAGE = (
    "A step is the change in what a coverage adds to the mean premium. The next chart has the causes."
)
_UNSPLIT = (
    "Read down from the earlier mean premium to today's. Mix and model were not parted, so each step holds "
    "both. A refit moves most of its change into the models' base values, whichever feature caused it."
)
_CLAIMS = (
    b.Column("Against", "against"),
    b.Column("Part", lambda row: role_of(row["coverage"], row["part"])),
    b.Column("Before", "value_before", ".3f"),
    b.Column("Now", "value_now", ".3f"),
)


def drift(results: Results) -> Iterator[b.Block]:
    if not (rows := sorted(results.labelled(DRIFT), key=lambda row: row["against"], reverse=True)):
        yield b.Words(_no_bridge(results))
        return
    for total in bridged(rows).values():
        run = f"the {total['against']} run, {total['against_run_id']}"
        if moving_steps(rows, total):
            if coverage_steps(rows, total["against"]):
                chart = bridge_chart(results, total["against"], by_coverage=True)
                yield b.Picture(f"Which coverages moved since {run}", chart, _BY_COVERAGE)
            metrics = {row["metric"] for row in rows if row["against"] == total["against"]}
            reading = _UNSPLIT if "bridge_both" in metrics else _BRIDGE
            yield b.Picture(
                f"The premium bridge from {run}", bridge_chart(results, total["against"]), reading
            )
        else:
            yield b.Words(f"Nothing has moved the mean premium since {run}.")
    yield b.Words(f"This run's contributions are by {results.record.method_title}.")
    if alerts := [{"alert": each} for each in alerts_first(rows)]:
        yield b.Grid("Alerts", [b.Column("Finding", "alert")], alerts).cut_short("drift")
    else:
        yield b.Words("There is no alert: no measure moved past its limit.")
    if claims := [row for row in rows if row["metric"] == "actual_vs_expected"]:
        reading = "1 is a model that matches the claims. Claims that are still developing lower it."
        yield b.Grid("Actual claims over expected", _CLAIMS, claims, reading)


def _drift_card(results: Results) -> b.Card:
    title = "Change in mean premium"
    rows = results.labelled(DRIFT)
    if not rows:
        if "drift" in results.record.state.stages:
            return b.Card(title, "First run", "nothing to compare with")
        return b.Card(title, "Unknown", "not measured")
    n_alerts = sum(row["alert"] for row in rows)
    against = max(row["against"] for row in rows)
    totals = (row for row in bridged(rows).values() if row["against"] == against)
    change = next(
        (f"{r['value'] / abs(r['value_before']):+z.1%}" for r in totals if r["value_before"]), "Unknown"
    )
    return b.Card(title, change, f"on the {against} run; {b.counted(n_alerts, 'alert')}", n_alerts > 0)


def _no_bridge(results: Results) -> str:
    if "drift" not in results.record.state.stages:
        return "This run was published without its drift stage."
    if results.has(DRIFT):
        return "No alert."
    return "This is the book's first run, so there is nothing to compare with."


def _findings(results: Results) -> Iterator[b.Block]:
    rows = results.labelled(DRIFT)
    moved = [f"{line}." for line in bridge_lines(rows, results.record.mean_premium or 0.0)]
    moved += b.first_few(alerts_first(rows), "What moved")
    yield b.Points("What moved", moved or [_no_bridge(results)])


SECTION = ReportSection(
    [Chapter("drift", "What moved", drift)],
    "Drift",
    drift_lines,
    cards=lambda results: [_drift_card(results)],
    findings=_findings,
    own_checks=("drift_alerts",),
)
