"""The summary that is printed at the end of a run."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from rich.text import Text

from mshap_spark.analyses.base import Analysis
from mshap_spark.analyses.registry import ANALYSES
from mshap_spark.checks import Check
from mshap_spark.display.terminal import bar, money, nearby, plain, show, show_line, show_lines, table
from mshap_spark.errors import plural
from mshap_spark.parts import in_coverage
from mshap_spark.report.makeup import coverage_lines, loading_lines
from mshap_spark.runs.labelled import with_label
from mshap_spark.runs.records import Record
from mshap_spark.runs.results import Results
from mshap_spark.runs.run import Run
from mshap_spark.storage.tables import RUNS, VALIDATION_LOG

_MOST_DRIVERS = 6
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
    show_line("As of", str(record.as_of))
    show_line("Policies", f"{record.n_policies:,}")
    show_line("Mean premium", mean)
    show_lines("Coverages", coverage_lines(run.results))
    show_lines("Mean price", loading_lines(run.results))
    show_lines("Claims", claims_lines(record))
    show_line("Models", record.models_title)
    show_line("Method", method_line(run.results))
    show("")
    _show_drivers(run, record.mean_premium)
    analyses = [analysis for analysis in ANALYSES if analysis.name in record.state.stages]
    for analysis in analyses:
        show_lines(analysis.section.label, _lines_of(analysis, run.results))
    shown = {name for analysis in analyses for name in analysis.section.own_checks}
    checks = (check for check in run.checks if check.check not in shown)
    show_checks([replace(each, message=with_label(record, each.feature, each.message)) for each in checks])
    filled = [each.name for each in run.lake.tables if each is RUNS or record.has_rows(each)]
    show_line("Tables", f"{nearby(run.lake.place)}: {', '.join(filled)}")


def _lines_of(analysis: Analysis, results: Results) -> Iterator[str | Text]:
    for label, own in analysis.results_in(results).items():
        if label:
            yield plain(label, "bold")
        yield from (f"  {line}" if label else line for line in analysis.section.summary(own))


def method_line(results: Results) -> str:
    """Name the method and, for Shapley values, the error that the run measured."""
    record = results.record
    errors = [row["value"] for row in results.rows(VALIDATION_LOG) if row["check"] == "shapley_error"]
    if not errors:
        return f"{record.method_title}, by the {record.alpha_rule} rule"
    where = " in the worst coverage" if len(errors) > 1 else ""
    return f"{record.method_title}, with a measured error of {max(errors):.1%}{where}"


def claims_lines(record: Record) -> Iterator[str]:
    yield from against_expected(record.state.against_expected)
    for name, own in record.state.coverages.items():
        yield from (in_coverage(name, line) for line in against_expected(own.against_expected))


def other_mean(record: Record) -> Iterator[str]:
    """Yield the mean premium under the other weighting.

    It is shown because the base rate balances by exposure, however the contributions are weighted.
    """
    return (f"{money(mean, mean)} by {by}" for by, mean in record.state.means.items() if by != record.mean_by)


def _show_drivers(run: Run, typical: float) -> None:
    drivers = run.results.drivers[:_MOST_DRIVERS]
    largest = drivers[0]["mean_abs"]
    rows = [
        (row["label"], money(row["mean_abs"], typical), bar(row["mean_abs"], largest, "cyan"))
        for row in drivers
    ]
    show(table(["Main drivers", "Mean effect, ±", ""], rows, right=[1]), "")


def show_checks(checks: list[Check]) -> None:
    warnings = [check for check in checks if not check.passed]
    verdict = f"{len(checks) - len(warnings)} passed"
    if warnings:
        verdict += f", {len(warnings)} {plural('warning', len(warnings))}"
    show_line("Checks", verdict)
    for name in dict.fromkeys(check.check for check in warnings):
        messages = [check.message for check in warnings if check.check == name]
        if len(messages) > _MOST_ALIKE + 1:
            messages[_MOST_ALIKE:] = [f"validation_log has {len(messages) - _MOST_ALIKE} more from {name}."]
        show_lines("", (plain(f"! {message}", "yellow") for message in messages))


def against_expected(ratios: Mapping[str, float]) -> Iterator[str]:
    if ratios:
        yield f"Actual over expected: {', '.join(f'{part} {ratio:,.3f}' for part, ratio in ratios.items())}"
