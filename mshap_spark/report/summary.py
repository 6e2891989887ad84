"""The few lines that end a run."""

from collections.abc import Iterator, Mapping
from typing import Any

from rich.text import Text

from mshap_spark.analyses.decomposition.tables import DECOMPOSITION
from mshap_spark.analyses.drift.stage import alerts_first
from mshap_spark.analyses.fairness.tables import FAIR_CALIBRATION, FAIR_IMPACT
from mshap_spark.analyses.surrogate.tables import SURROGATE_MEASURES, SURROGATE_TUNING
from mshap_spark.analyses.xper.tables import XPER, XPER_CHANGE, XPER_TWO_STEP
from mshap_spark.checks import Check
from mshap_spark.display.terminal import bar, money, nearby, plain, show, table
from mshap_spark.report.analyses import (
    against_expected,
    bridge_lines,
    decomposition_lines,
    fairness_lines,
    fidelity_lines,
    surrogate_lines,
    xper_lines,
)
from mshap_spark.runs.records import PARTS, Record
from mshap_spark.runs.run import Run
from mshap_spark.storage.all_tables import TABLES
from mshap_spark.storage.tables import RUNS

_MOST_DRIVERS = 6
_MOST_ALERTS = 6
_MOST_ALIKE = 3  # Warnings from one check.


def print_summary(run: Run) -> None:
    record = run.record
    if record.status != "complete":
        show(
            f"Run {record.run_id} of {record.name} has done {', '.join(record.state.stages)}, "
            "and is not yet published. --stages publish does that, after any others."
        )
        return
    assert record.mean_premium is not None
    assert record.expected_value is not None
    mean = f"{money(record.mean_premium, record.mean_premium)} a year, by {record.mean_by}"
    mean += "".join(f"; {text}" for text in other_mean(record))
    if record.reference_run:
        mean += (
            f"; contributions start from {money(record.expected_value, record.mean_premium)} "
            f"({record.reference_run})"
        )
    show("", plain(f"Run {record.run_id} of {record.name} is complete", "bold"))
    show(
        _line("As of", str(record.as_of)),
        _line("Policies", f"{record.n_policies:,}"),
        _line("Mean premium", mean),
        *(_line("Claims", text) for text in against_expected(record.state.against_expected)),
        _line("Models", models_line(record)),
        "",
    )
    _show_drivers(run, record.mean_premium)
    _show_rating(run)
    _show_drift(run, record.mean_premium)
    _show_lines("Fidelity", fidelity_lines(run.fidelity))
    _show_lines("Interactions", decomposition_lines(run.rows(DECOMPOSITION)))
    _show_lines("Fair prices", fairness_lines(run.rows(FAIR_CALIBRATION), run.rows(FAIR_IMPACT)))
    _show_lines("GLM surrogate", surrogate_lines(run.rows(SURROGATE_MEASURES), run.rows(SURROGATE_TUNING)))
    _show_lines("Performance", xper_lines(run.rows(XPER), run.rows(XPER_CHANGE), run.rows(XPER_TWO_STEP)))
    show_checks([check for check in run.checks if check.check != "drift_alerts"])
    filled = [t.name for t in TABLES if t is RUNS or t.name in record.state.tables]
    show(_line("Tables", f"{nearby(run.lake.place)}: {', '.join(filled)}"))


def other_mean(record: Record) -> Iterator[str]:
    """The base rate balances by exposure, whichever way the contributions are weighted."""
    return (f"{money(mean, mean)} by {by}" for by, mean in record.state.means.items() if by != record.mean_by)


def model_name(record: Record, part: str) -> str:
    name, version = record.model(part)
    return f"{name} {'v' * version.isdigit()}{version}"


def models_line(record: Record) -> str:
    return " × ".join(model_name(record, part) for part in PARTS)


def _line(label: str, text: str, style: str = "") -> Text:
    return Text.assemble((f"{label:<14}", "dim"), plain(text, style))


def show_line(label: str, text: str) -> None:
    show(_line(label, text))


def _show_lines(label: str, lines: Iterator[str]) -> None:
    show(*(_line("" if j else label, text) for j, text in enumerate(lines)))


def _show_drivers(run: Run, typical: float) -> None:
    drivers = run.drivers[:_MOST_DRIVERS]
    largest = drivers[0]["mean_abs"]
    rows = [
        (row["feature"], money(row["mean_abs"], typical), bar(row["mean_abs"], largest, "cyan"))
        for row in drivers
    ]
    show(table(["Main drivers", "Mean effect, ±", ""], rows, right=[1]), "")


def rating_lines(rates: Mapping[str, Any]) -> Iterator[str]:
    """Describe a row of base_rates, as agreed."""
    base_rate, n_factors, n_overrides = rates["agreed_base_rate"], rates["n_factors"], rates["n_overrides"]
    rate = "no base rate" if base_rate is None else f"base rate {money(base_rate, base_rate)}"
    overrides = f", with {n_overrides} override{'s' * (n_overrides > 1)}" * bool(n_overrides)
    absorbed = f"; it absorbs {', '.join(rates['absorbed_features'])}" * bool(rates["absorbed_features"])
    yield f"{rate} × {n_factors} factor{'s' * (n_factors != 1)}{overrides}{absorbed}"
    if rates["agreed_r2"] is not None and rates["agreed_ratio_p05"] is not None:
        yield (
            f"R² {rates['agreed_r2']:z.3f} against the model; 90% of the book is priced at "
            f"{rates['agreed_ratio_p05']:.2f} to {rates['agreed_ratio_p95']:.2f} times it"
        )


def _show_rating(run: Run) -> None:
    for rates in run.base_rates:
        if rates["part"] == "premium":
            _show_lines("Rating table", rating_lines(rates))


def _show_drift(run: Run, typical: float) -> None:
    for check in (check for check in run.checks if check.check == "drift_alerts"):
        show(_line("Drift", check.message))
    alerts = alerts_first(run.drift)
    if len(alerts) > _MOST_ALERTS + 1:
        alerts[_MOST_ALERTS:] = [f"The drift table has {len(alerts) - _MOST_ALERTS} more."]
    show(*(_line("", f"! {alert}", "yellow") for alert in alerts))
    show(*(_line("", line) for line in bridge_lines(run.drift, typical)))


def show_checks(checks: list[Check]) -> None:
    warnings = [check for check in checks if not check.passed]
    verdict = f"{len(checks) - len(warnings)} passed"
    if warnings:
        verdict += f", {len(warnings)} warning{'s' * (len(warnings) > 1)}"
    show(_line("Checks", verdict))
    for name in dict.fromkeys(check.check for check in warnings):
        messages = [check.message for check in warnings if check.check == name]
        if len(messages) > _MOST_ALIKE + 1:
            messages[_MOST_ALIKE:] = [f"validation_log has {len(messages) - _MOST_ALIKE} more from {name}."]
        show(*(_line("", f"! {message}", "yellow") for message in messages))
