"""The report's chapters: is the model any good, and is the challenger better?"""

from collections.abc import Iterator
from functools import partial
from typing import Any

from mshap_spark.analyses.performance import tables as t
from mshap_spark.analyses.performance.challenger_chapter import challenger
from mshap_spark.analyses.performance.charts import levels_chart, lift_chart, lorenz_chart
from mshap_spark.analyses.performance.summary import (
    NO_MISSES,
    books_of,
    by_size_of_gap,
    metrics_of,
    performance_lines,
    verdicts,
)
from mshap_spark.analyses.performance.words import METRICS, basis, capital, titled, with_interval
from mshap_spark.analyses.report_section import Chapter, ReportSection
from mshap_spark.display import blocks as b
from mshap_spark.parts import role_of
from mshap_spark.runs.results import Results

_MOST_CHARTS = 3  # Of the features where the model misses.
_SHOWN = "gini", "normalised_gini", "deviance_explained", "actual_over_expected"
_IN_SAMPLE = (
    "These figures may be in-sample: nothing says which policies the models were trained on. A model looks "
    "better on those than it is. Set performance.holdout to judge it on the others."
)
_METRICS = (
    "The Gini is 0 for a flat price, and rises as the dearer policies have more of the claims. The "
    "normalised Gini divides it by that of perfect foresight. Deviance explained is the share of a flat "
    "price's deviance that the model removes. Actual over expected is above 1 where the price is too low."
)
_CAPPED = (
    " The cap lowers it, unless the models were trained on capped claims. So under the cap, the deviance "
    "explained is that of prices scaled to the claims' total."
)
_LIFT = (
    "The policies are sorted by their price, and cut into bins of equal exposure, or of equal claims for the "
    "severity. In a good model the dots rise steeply and stay near the line. A bar is a 95% interval."
)
_LORENZ = (
    "The policies are sorted by their price, cheapest first. The further a curve sags below the diagonal, "
    "the better the price ranks the risks. The shading is a 95% interval."
)
_MISSES = (
    "These gaps are beyond chance, even among so many levels. The surest come first. A gap that the whole "
    "book shares is not listed. Levels overlap, so one cause can show under several features."
)
_GAPS = (
    "A gap is ranked by its size against chance. Among many levels, a few intervals will leave out 1 by "
    "chance alone. The last column allows for that."
)
_LEVELS = "Right of 1, the price is too low. The dotted line is the whole book. A bar is a 95% interval."


def accuracy(results: Results) -> Iterator[b.Block]:
    yield from map(b.Caveat, _warnings(results))
    if not (books := books_of(results)):
        return
    rows: b.Rows = [
        {"name": name, "part": p, **e} for name, own in books.items() for p, e in metrics_of(own).items()
    ]
    first = max((row["gini"] for row in rows), key=lambda row: row["claim_cap"] or 0)
    if first["measured_on"] != t.HOLDOUT:
        yield b.Caveat(_IN_SAMPLE)
    columns = (
        b.Column("Price", lambda row: role_of(row["name"], row["part"])),
        b.Column("Claimants", lambda row: f"{row['gini']['n_claimants']:,}", ""),
        *(b.Column(capital(METRICS[name]), partial(_cell, name)) for name in _SHOWN),
    )
    capped = _CAPPED if first["claim_cap"] else ""
    yield b.Grid(f"Metrics, with 95% intervals ({basis(first)})", columns, rows, _METRICS + capped)
    for name, own in books.items():
        yield b.Picture(titled("Lift", name), lift_chart(own), _LIFT)
        yield b.Picture(titled("Lorenz curves", name), lorenz_chart(own), _LORENZ)
    yield from _misses(results, books, basis(first))


def _warnings(results: Results) -> list[str]:
    every = [results, *results.coverages.values()]
    return [text for each in every for text in each.warnings("performance")]


def _cell(metric: str, row: b.Row) -> str:
    return with_interval(row[metric])


def _misses(results: Results, books: dict[str | None, Results], on: str) -> Iterator[b.Block]:
    columns = (
        b.Column("Price", lambda row: role_of(row["name"], row["part"])),
        b.Column("Level", lambda row: f"{row['label']}: {row['level_label']}"),
        b.Column("Actual", "actual", ",.0f"),
        b.Column("Expected", "expected", ",.0f"),
        b.Column("Actual over expected", _ratio),
        b.Column("Whole book", "of_book", ",.2f"),
    )
    rows, largest = by_size_of_gap(results), dict[str, dict[str, Any]]()
    if misses := [row for row in rows if row["is_flagged"]]:
        grid = b.Grid(f"Where the model misses ({on})", columns, misses, _MISSES)
        yield grid.cut_short(t.ACTUAL_VS_EXPECTED.name)
    else:
        yield b.Words(f"{NO_MISSES} ({on}).")
    for row in rows:
        largest.setdefault(row["feature"], row)
    if largest:
        beyond = b.Column("Beyond chance", lambda row: "yes" if row["is_flagged"] else "no")
        grid = b.Grid(f"Each feature's largest gap ({on})", (*columns, beyond), list(largest.values()), _GAPS)
        yield grid.cut_short(t.ACTUAL_VS_EXPECTED.name)
    for feature, row in list(largest.items())[:_MOST_CHARTS]:
        title = f"Actual over expected by {row['label']}: {role_of(row['name'], row['part'])}"
        yield b.Picture(title, levels_chart(books[row["name"]], feature, row["part"]), _LEVELS)


def _ratio(row: b.Row) -> str:
    if not row["expected"]:
        return ""
    value, lower, upper = (row[key] / row["expected"] for key in ("actual", "lower_ci", "upper_ci"))
    return f"{value:,.2f} ({lower:,.2f} to {upper:,.2f})"


def _cards(results: Results) -> Iterator[b.Card]:
    for part, found in list(metrics_of(results).items())[:1]:
        if (row := found["gini"])["value"] is not None:
            yield b.Card(f"Gini of the {part}", f"{row['value']:z.3f}", basis(row))
    for row in verdicts(results)[:1]:
        verdict = row["verdict"] or "no verdict"
        yield b.Card("The challenger", verdict.capitalize(), f"for the {row['part']}; {basis(row)}")


def _findings(results: Results) -> Iterator[b.Block]:
    if lines := [f"{line}." for line in performance_lines(results)]:
        yield b.Points("Model performance", lines)


SECTION = ReportSection(
    [
        Chapter("performance", "Model performance", accuracy),
        Chapter("challenger", "The challenger", challenger),
    ],
    "Performance",
    performance_lines,
    _cards,
    _findings,
)
