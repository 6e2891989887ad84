"""XPER's chapter of the report, and its lines in the summary."""

from collections.abc import Iterator

from mshap_spark.analyses.report_section import Chapter, ReportSection
from mshap_spark.analyses.xper.charts import xper_chart
from mshap_spark.analyses.xper.config import sign_of
from mshap_spark.analyses.xper.summary import change_line, metric_title, metric_unit, xper_lines
from mshap_spark.analyses.xper.tables import XPER, XPER_CHANGE, XPER_SEGMENTS, XPER_TWO_STEP
from mshap_spark.display import blocks as b
from mshap_spark.display.blocks import MOST_STEPS
from mshap_spark.display.charts.bars import largest, waterfall
from mshap_spark.display.terminal import money
from mshap_spark.runs.results import Results

_VALUES = (
    "The benchmark is the metric if prices were dealt at random. A useful feature lowers an error, such as "
    "a deviance, and raises a score, such as a Gini."
)


def xper(results: Results) -> Iterator[b.Block]:
    rows, changes = results.labelled(XPER), results.labelled(XPER_CHANGE)
    yield b.Words(
        f"{next(xper_lines(rows, [], []))}, on {rows[0]['n_policies']:,} policies. "
        "XPER shares the gap among the features."
    )
    yield b.Caveat("On the policies that a model was trained on, noise that it learned counts as accuracy.")
    yield from map(b.Caveat, results.warnings("xper"))
    yield b.Picture("What earns the accuracy", xper_chart(results), _VALUES)
    for against in sorted({row["against"] for row in changes}, reverse=True):
        yield _change([row for row in changes if row["against"] == against])
    if results.has(XPER_SEGMENTS):
        yield _segments(results)
    if comparisons := list(xper_lines([], [], results.rows(XPER_TWO_STEP))):
        yield b.Points("On held-out policies", [f"{line}." for line in comparisons])


def _change(rows: b.Rows) -> b.Picture:
    run, typical = f"{rows[0]['against']} run", max(abs(row["value_now"]) for row in rows if row["feature"])
    steps = largest([(row["feature"] or "The benchmark", row["change"]) for row in rows], MOST_STEPS)
    unit = {None: "", 1: "Higher is better: ", -1: "Lower is better: "}[sign_of(rows[0]["metric"])]
    start = f"The {run}", sum(row["value_before"] for row in rows)
    chart = waterfall(start, steps, "This run", unit + metric_title(rows[0]), typical)
    reading = f"{change_line(rows)}. Only the two ends say which run scores better."
    return b.Picture(f"The change since the {run}, {rows[0]['against_run_id']}", chart, reading)


def _segments(results: Results) -> b.Grid:
    rows = sorted(results.labelled(XPER_SEGMENTS), key=lambda row: row["segment"])
    columns = (
        b.Column("Policies with", "rule"),
        b.Column("Share", "share", ".1%"),
        b.Column("Actual", lambda row: money(row["actual"], row["predicted"]), ""),
        b.Column("Predicted", lambda row: money(row["predicted"], row["predicted"]), ""),
        b.Column(f"{rows[0]['metric']}, {metric_unit(rows[0])}", "metric_value", "z,.4g"),
    )
    reading = (
        "Within a segment, the same features explain the accuracy. "
        f"Actual and predicted are in {results.unit(rows[0]['part'])}."
    )
    return b.Grid("Segments", columns, rows, reading)


SECTION = ReportSection(
    [Chapter("xper", "Accuracy by feature", xper, XPER)],
    "XPER",
    lambda results: xper_lines(
        results.labelled(XPER), results.labelled(XPER_CHANGE), results.rows(XPER_TWO_STEP)
    ),
)
