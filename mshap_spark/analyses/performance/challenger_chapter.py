"""The report's chapter on the challenger: whether it is better, and whose premium would move."""

from collections.abc import Iterator

import numpy as np

from mshap_spark.analyses.performance import tables as t
from mshap_spark.analyses.performance.charts import double_lift_chart, lift_chart
from mshap_spark.analyses.performance.config import CHALLENGER
from mshap_spark.analyses.performance.summary import books_of, changed_parts, dislocation_lines, verdict_lines
from mshap_spark.analyses.performance.words import METRICS, basis, difference, figure, titled
from mshap_spark.display import blocks as b
from mshap_spark.display.charts.bars import bars
from mshap_spark.parts import role_of
from mshap_spark.runs.results import Results

_MOST_SEGMENTS = 8  # Of those that rise, and of those that fall.
_LEAST_SHARE = 0.01  # Of the policies, for a segment to be listed.
_SHOWN = "deviance", "balanced_deviance", "gini", "actual_over_expected"
_COMPARED = (
    "Both are judged on the same policies, so the interval of a difference is narrower than either's own. "
    "A lower deviance is better, as are a higher Gini and an actual over expected nearer to 1. "
    "The starred metric gives the verdict."
)
_DOUBLE_LIFT = (
    "The challenger is cheapest against the champion on the left, and dearest on the right. The better price "
    "is the one that the dots follow at the two ends. Both prices are scaled to the claims' total."
)
_LIFT = (
    "The policies are sorted by the challenger's price. The dots should rise steeply and stay near the line."
)


def challenger(results: Results) -> Iterator[b.Block]:
    if lines := [*verdict_lines(results), *dislocation_lines(results)]:
        yield b.Points("The findings", [f"{line}." for line in lines])
    books = {name: own for name, own in books_of(results).items() if changed_parts(own)}
    rows = [
        row | {"name": name}
        for name, own in books.items()
        for part in changed_parts(own)
        for metric in _SHOWN
        for row in own.rows(t.MODEL_COMPARISON)
        if (row["part"], row["metric"]) == (part, metric)
    ]
    if rows:
        yield _comparison(rows)
    for name, own in books.items():
        yield b.Picture(titled("Double lift", name), double_lift_chart(own), _DOUBLE_LIFT)
        yield b.Picture(titled("The challenger's lift", name), lift_chart(own, CHALLENGER), _LIFT)
    if results.has(t.DISLOCATION):
        yield from _dislocation(results)
        yield from _segments(results)


def _comparison(rows: b.Rows) -> b.Grid:
    columns = (
        b.Column("Price", lambda row: role_of(row["name"], row["part"])),
        b.Column("Metric", lambda row: METRICS[row["metric"]] + (" *" if row["decides"] else "")),
        b.Column("Champion", lambda row: figure(row["metric"], row["champion"]), ""),
        b.Column("Challenger", lambda row: figure(row["metric"], row["challenger"]), ""),
        b.Column("Difference (95% interval)", difference, ""),
        b.Column("The challenger is", lambda row: row["verdict"] or "not comparable"),
    )
    on = basis(max(rows, key=lambda row: row["claim_cap"] or 0))
    return b.Grid(f"The challenger against the champion ({on})", columns, rows, _COMPARED)


def band_title(row: b.Row) -> str:
    low, high = row["change_from"], row["change_to"]
    if low is None or high is None:
        return f"Down {-high:.0%} or more" if low is None else f"Up {low:.0%} or more"
    if low < 0 < high:
        return f"Within {high:.0%}"
    return f"Up {100 * low:.0f} to {high:.0%}" if low > 0 else f"Down {-100 * high:.0f} to {-low:.0%}"


def _dislocation(results: Results) -> Iterator[b.Picture]:
    rows = sorted(results.rows(t.DISLOCATION), key=lambda row: -(row["change_from"] or -np.inf))
    move = f"A bar is the share of the policies that would move that far under the {rows[0]['moving_to']}."
    move += " The premium is the risk premium, before any loadings."
    scaled = " Its premiums are first scaled, so that the book's total does not change."
    for title, column, more in (
        ("as priced", "n_policies", ""),
        ("at the same total", "n_policies_same_total", scaled),
    ):
        counts = np.array([row[column] for row in rows])
        labels = list(map(band_title, rows))
        chart = bars(labels, 100 * counts / counts.sum(), "Share of the policies, %", "{:.1f}%".format)
        yield b.Picture(f"Dislocation, {title}", chart, move + more)


def _segments(results: Results) -> Iterator[b.Grid]:
    n_policies = results.record.n_policies
    rows = [
        row
        for row in results.labelled(t.DISLOCATION_SEGMENTS)
        if row["change"] is not None and _LEAST_SHARE * n_policies <= row["n_policies"] < n_policies
    ]
    columns = (
        b.Column("Segment", lambda row: f"{row['feature']}: {row['level']}"),
        b.Column("Policies", "n_policies", ","),
        b.Column("As priced", "change", "+z.1%"),
        b.Column("At the same total", "change_same_total", "+z.1%"),
    )
    reading = (
        f"A segment is one level of a feature or a kept column, with at least {_LEAST_SHARE:.0%} of the "
        "policies. Segments overlap. A change is that of the segment's total premium."
    )
    for title, sign in ("Who would pay more", 1), ("Who would pay less", -1):
        moved = [row for row in rows if sign * row["change_same_total"] > 1e-6]
        if moved := sorted(moved, key=lambda row: -sign * row["change_same_total"]):
            yield b.Grid(f"{title}, at the same total", columns, moved[:_MOST_SEGMENTS], reading)
