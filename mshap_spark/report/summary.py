"""The few lines that end a run."""

from rich.text import Text

from mshap_spark.lake.records import PARTS, Record
from mshap_spark.lake.schemas import TABLES
from mshap_spark.report.terminal import bar, money, nearby, plain, show, table
from mshap_spark.stages.context import Run

_MOST_DRIVERS = 6


def print_summary(run: Run) -> None:
    record = run.record
    if record.status != "complete":
        show(
            f"Run {record.run_id} of {record.name} has done {', '.join(record.state.stages)}, "
            "and is not yet published."
        )
        return
    assert record.mean_premium is not None
    assert record.expected_value is not None
    mean = f"{money(record.mean_premium, record.mean_premium)} a year, by {record.mean_by}"
    if record.reference_run:
        mean += (
            f"; contributions start from {money(record.expected_value, record.mean_premium)} "
            f"({record.reference_run})"
        )
    show("", plain(f"Run {record.run_id} of {record.name} is complete", "bold"))
    show(
        _line("Policies", f"{record.n_policies:,}"),
        _line("Mean premium", mean),
        _line("Models", models_line(record)),
        "",
    )
    _show_drivers(run, record.mean_premium)
    _show_checks(run)
    show(_line("Tables", f"{nearby(run.lake.place)}: {', '.join(t.name for t in TABLES)}"))


def models_line(record: Record) -> str:
    def named(part: str) -> str:
        version = record.of(part, "version")
        return f"{record.of(part, 'model')} {'v' * version.isdigit()}{version}"

    return " × ".join(map(named, PARTS))


def _line(label: str, text: str, style: str = "") -> Text:
    return Text.assemble((f"{label:<14}", "dim"), plain(text, style))


def _show_drivers(run: Run, typical: float) -> None:
    drivers = run.drivers[:_MOST_DRIVERS]
    largest = drivers[0]["mean_abs"]
    rows = [
        (row["feature"], money(row["mean_abs"], typical), bar(row["mean_abs"], largest, "cyan"))
        for row in drivers
    ]
    show(table(["Main drivers", "Mean effect, ±", ""], rows, right=[1]), "")


def _show_checks(run: Run) -> None:
    warnings = [check for check in run.checks if not check.passed]
    verdict = f"{len(run.checks) - len(warnings)} passed"
    if warnings:
        verdict += f", {len(warnings)} warning{'s' * (len(warnings) > 1)}"
    show(_line("Checks", verdict), *(_line("", f"! {check.message}", "yellow") for check in warnings))
