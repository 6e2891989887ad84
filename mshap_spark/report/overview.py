"""The report's first page, and its chapter on the checks."""

from collections.abc import Iterator
from itertools import groupby

from mshap_spark.analyses.registry import ANALYSES
from mshap_spark.display import blocks as b
from mshap_spark.display.charts.bars import bars
from mshap_spark.display.terminal import money
from mshap_spark.report.makeup import mean_price
from mshap_spark.report.summary import claims_lines, method_line, other_mean
from mshap_spark.runs.results import Results

_MOST_DRIVERS = 10
_BEFORE_LOADINGS = "A premium here is the risk premium. Only the price has the loadings."
_EXPOSURE = {
    "offset": ", exposure as an offset",
    "weight": ", weighted by exposure",
    "feature": ", exposure as a feature",
}
_PASSED = b.Column("Check", "check"), b.Column("Times", "times", ","), b.Column("For example", "message")


def summary(results: Results) -> Iterator[b.Block]:
    """Yield the first page: the headline figures, the main drivers, and anything that needs a look."""
    record = results.record
    sections = [analysis.section for analysis in ANALYSES]
    mean = record.mean_premium or 0.0
    how = [f"{results.unit()}, by {record.mean_by}", *other_mean(record)]
    premium = b.Card("Mean premium", money(mean, mean), "; ".join(how))
    years = "" if record.state.years is None else f", with {record.state.years:,.0f} years of exposure"
    features = b.counted(len(record.feature_names), "feature")
    book = b.Card("Policies", f"{record.n_policies:,}", f"priced on {features}{years}")
    price = mean_price(results)
    loaded = [] if price is None else [b.Card("Mean price", money(price, price), "with the loadings")]
    yield b.Cards(
        [
            premium,
            *loaded,
            book,
            _checks_card(results),
            *(card for each in sections for card in each.cards(results)),
        ]
    )
    yield b.Facts(list(_facts(results)))
    yield _main_drivers(results, mean)
    yield from (block for each in sections for block in each.findings(results))
    if warnings := [row["message"] for row in _checks(results) if not row["passed"]]:
        yield b.Points("Warnings", b.first_few(warnings, "Checks"))
    yield b.Caveat(f"{b.RISK_ONLY if price is None else _BEFORE_LOADINGS} {b.ALLOCATION}")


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
    for part in record.roles:
        how = f"{record.of(part, 'link')} link{_EXPOSURE.get(record.of(part, 'exposure_as'), '')}"
        yield f"{part[0].upper()}{part[1:]} model", f"{record.model_title(part)}, {how}"
    yield "Method", method_line(results)
    source = record.input.rstrip("/").rpartition("/")[2]  # A whole URI may hold a credential.
    yield "Book", f"{source}, version {record.input_version}" if record.input_version else source
    yield from (("Claims", text) for text in claims_lines(record))
    yield "Run", f"{record.run_id}, finished {record.finished_at:%Y-%m-%d %H:%M} UTC"
    yield "MLflow run", str(record.mlflow_run_id)


def _main_drivers(results: Results, mean: float) -> b.Picture:
    top = results.ranked()[:_MOST_DRIVERS]
    unit = f"Mean effect on the premium, {results.unit()}"
    chart = bars(
        results.record.labels(top["feature"]),
        top["mean_abs"].to_numpy(),
        unit,
        lambda value: f"±{money(value, mean)}",
    )
    reading = "A bar is how far the feature moves a policy's premium on average, up or down."
    return b.Picture("The main drivers", chart, reading + b.cut(len(top), len(results.ranked()), "largest"))


def _checks(results: Results) -> list[b.Row]:
    shown_elsewhere = {name for analysis in ANALYSES for name in analysis.section.own_checks}
    rows = (row for row in results.checks if row["check"] not in shown_elsewhere)
    return sorted(rows, key=lambda row: (row["check"], row["message"]))


def _checks_card(results: Results) -> b.Card:
    passed = [row["passed"] for row in _checks(results)]
    if all(passed):
        return b.Card("Checks", "All passed", b.counted(len(passed), "check"))
    return b.Card("Checks", b.counted(passed.count(False), "warning"), "every gate passed", True)
