"""The first page, what moved, and the checks."""

from collections.abc import Iterator
from itertools import groupby

from mshap_spark.analyses.drift.stage import alerts_first
from mshap_spark.analyses.drift.tables import DRIFT
from mshap_spark.display import blocks as b
from mshap_spark.display.charts.bars import bars
from mshap_spark.display.terminal import money
from mshap_spark.report.analyses import against_expected, bridge_lines
from mshap_spark.report.plots import Plots, moving_steps, ranked, unit_of
from mshap_spark.report.summary import model_name, other_mean
from mshap_spark.runs.records import PARTS
from mshap_spark.runs.results import Results
from mshap_spark.storage.tables import VALIDATION_LOG

_MOST_DRIVERS, _MOST_POINTS = 10, 4
_EXPOSURE = {
    "offset": ", exposure as an offset",
    "weight": ", weighted by exposure",
    "feature": ", exposure as a feature",
}
_BRIDGE = (
    "Read down from the earlier mean premium to today's. “Mix” is a change in who is insured, "
    "and “rates” a change in how the models price them."
)
_UNSPLIT = (
    "Read down from the earlier mean premium to today's. Mix and model were not parted, so each step holds "
    "both. A refit moves most of its change into the models' base values, whichever feature caused it."
)
_CLAIMS = (
    b.Column("Against", "against"),
    b.Column("Part", "part"),
    b.Column("Before", "value_before", ".3f"),
    b.Column("Now", "value_now", ".3f"),
)
_PASSED = b.Column("Check", "check"), b.Column("Times", "times", ","), b.Column("For example", "message")


def summary(results: Results) -> Iterator[b.Block]:
    """Answer first what a chief actuary asks first."""
    record, drift = results.record, results.rows(DRIFT)
    mean, how = record.mean_premium or 0.0, [f"{unit_of(results)}, by {record.mean_by}", *other_mean(record)]
    premium = b.Card("Mean premium", money(mean, mean), "; ".join(how))
    years = "" if record.state.years is None else f", with {record.state.years:,.0f} years of exposure"
    features = b.counted(len(record.feature_names), "feature")
    book = b.Card("Policies", f"{record.n_policies:,}", f"priced on {features}{years}")
    yield b.Cards([premium, book, _checks_card(results), _drift_card(results)])
    yield b.Facts(list(_facts(results)))
    yield _main_drivers(results, mean)
    moved = [f"{line}." for line in bridge_lines(drift, mean)] + _first(alerts_first(drift), "What moved")
    yield b.Points("What moved", moved or [_no_bridge(results)])
    if warnings := [row["message"] for row in _checks(results) if not row["passed"]]:
        yield b.Points("Warnings", _first(warnings, "Checks"))
    yield b.Caveat(f"{b.RISK_ONLY} {b.ALLOCATION}")


def drift(results: Results) -> Iterator[b.Block]:
    if not (rows := sorted(results.rows(DRIFT), key=lambda row: row["against"], reverse=True)):
        yield b.Words(_no_bridge(results))
        return
    for total in (row for row in rows if row["metric"] == "premium_change"):
        run = f"the {total['against']} run, {total['against_run_id']}"
        if moving_steps(rows, total):
            metrics = {row["metric"] for row in rows if row["against"] == total["against"]}
            reading = _UNSPLIT if "bridge_both" in metrics else _BRIDGE
            yield b.Picture(
                f"The premium bridge from {run}", Plots(results).bridge(total["against"]), reading
            )
        else:
            yield b.Words(f"Nothing has moved the mean premium since {run}.")
    if alerts := [{"alert": each} for each in alerts_first(rows)]:
        yield b.Grid("Alerts", [b.Column("Finding", "alert")], alerts).cut_short("drift")
    else:
        yield b.Words("There is no alert: no measure moved past its limit.")
    if claims := [row for row in rows if row["metric"] == "actual_vs_expected"]:
        reading = "1 is a model that matches the claims. Claims that are still developing lower it."
        yield b.Grid("Actual claims over expected", _CLAIMS, claims, reading)


def checks(results: Results) -> Iterator[b.Block]:
    rows = _checks(results)
    yield b.Words("A gate that fails stops the run, so every gate passed. Any other check only warns.")
    if warnings := [row for row in rows if not row["passed"]]:
        columns = b.Column("Check", "check"), b.Column("Finding", "message")
        yield b.Grid("Warnings", columns, warnings).cut_short("validation_log")
    for title, is_gate in ("Gates", True), ("Other checks that passed", False):
        passed = (row for row in rows if row["passed"] and row["blocking"] == is_gate)
        kinds = [list(each) for _, each in groupby(passed, lambda row: row["check"])]
        yield b.Grid(title, _PASSED, [{**each[0], "times": len(each)} for each in kinds])


def _facts(results: Results) -> Iterator[tuple[str, str]]:
    record = results.record
    for part in PARTS:
        how = f"{record.of(part, 'link')} link{_EXPOSURE.get(record.of(part, 'exposure_as'), '')}"
        yield f"{part.capitalize()} model", f"{model_name(record, part)}, {how}"
    source = record.input.rstrip("/").rpartition("/")[2]  # A whole URI may hold a credential.
    yield "Book", source + f", version {record.input_version}" * bool(record.input_version)
    yield from (("Claims", text) for text in against_expected(record.state.against_expected))
    yield "Run", f"{record.run_id}, finished {record.finished_at:%Y-%m-%d %H:%M} UTC"
    yield "MLflow run", str(record.mlflow_run_id)


def _main_drivers(results: Results, mean: float) -> b.Picture:
    top, unit = ranked(results)[:_MOST_DRIVERS], f"Mean effect on the premium, {unit_of(results)}"
    chart = bars(
        list(top["feature"]), top["mean_abs"].to_numpy(), unit, lambda value: f"±{money(value, mean)}"
    )
    reading = "A bar is how far the feature moves a policy's premium on average, up or down."
    return b.Picture("The main drivers", chart, reading + b.cut(len(top), len(ranked(results)), "largest"))


def _checks(results: Results) -> list[b.Row]:
    """The drift alerts have their own place."""
    rows = (row for row in results.rows(VALIDATION_LOG) if row["check"] != "drift_alerts")
    return sorted(rows, key=lambda row: (row["check"], row["message"]))


def _checks_card(results: Results) -> b.Card:
    passed = [row["passed"] for row in _checks(results)]
    if all(passed):
        return b.Card("Checks", "All passed", b.counted(len(passed), "check"))
    return b.Card("Checks", b.counted(passed.count(False), "warning"), "every gate passed", True)


def _drift_card(results: Results) -> b.Card:
    title, rows = "Change in mean premium", results.rows(DRIFT)
    if not rows:
        has_run = "drift" in results.record.state.stages
        return b.Card(
            title, *(("First run", "nothing to compare with") if has_run else ("Unknown", "not measured"))
        )
    n_alerts, against = sum(row["alert"] for row in rows), max(row["against"] for row in rows)
    totals = (row for row in rows if (row["metric"], row["against"]) == ("premium_change", against))
    change = next(
        (f"{r['value'] / abs(r['value_before']):+z.1%}" for r in totals if r["value_before"]), "Unknown"
    )
    return b.Card(title, change, f"on the {against} run; {b.counted(n_alerts, 'alert')}", n_alerts > 0)


def _no_bridge(results: Results) -> str:
    if "drift" not in results.record.state.stages:
        return "This run was published without its drift stage."
    return (
        "No alert."
        if results.has(DRIFT)
        else "This is the book's first run, so there is nothing to compare with."
    )


def _first(lines: list[str], section: str) -> list[str]:
    rest = len(lines) - _MOST_POINTS
    return [*lines[:_MOST_POINTS], f"There are {rest:,} more: see “{section}”."] if rest > 1 else lines
