"""The report's chapter on renewals: who rises and falls, by how much, and why."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from mshap_spark.analyses.renewal.summary import (
    by_reason,
    by_status,
    percent,
    price_word,
    renewal_lines,
    steps_of,
    steps_text,
)
from mshap_spark.analyses.renewal.tables import CHANGE, OVERALL, RENEWAL_GROUPS, RENEWED
from mshap_spark.analyses.report_section import Chapter, ReportSection
from mshap_spark.display import blocks as b
from mshap_spark.display.charts.bars import bars, largest, waterfall
from mshap_spark.display.terminal import money
from mshap_spark.errors import policies_of
from mshap_spark.runs.results import Results

_MOST_SEGMENTS = 8  # Of those that rise, and of those that fall.
_LEAST_SHARE = 0.01  # Of the renewals, for a segment to be listed.
_NOT_ALL_CAUSES = (
    "A feature's step is what the change in its value adds, at today's rates. “New rates” is what today's "
    "models add to a policy that has not changed. Each policy counts once, whatever its exposure."
)


def renewals(results: Results) -> Iterator[b.Block]:
    yield b.sentences(renewal_lines(results))
    if not (renewed := by_status(results).get(RENEWED)):
        return
    yield from map(b.Caveat, results.warnings("renewal"))
    if renewed["n_rising"] + renewed["n_falling"] == 0:
        return
    word, typical = price_word(results), renewed["price"]
    unit = f"Mean {word} of the renewals, {results.unit()}"
    steps = largest(steps_of(results, renewed), b.MOST_STEPS)
    chart = waterfall(("Before", renewed["price_before"]), steps, "Now", unit, typical)
    yield b.Picture(f"Why the renewals' mean {word} changed", chart, _NOT_ALL_CAUSES)
    yield from _by_band(results, renewed)
    yield from _segments(results, renewed)
    if renewed["rate_change"]:
        yield _rates(results, renewed)


def _by_band(results: Results, renewed: b.Row) -> Iterator[b.Block]:
    bands = [row for row in results.rows(RENEWAL_GROUPS) if row["grouped_by"] == CHANGE]
    bands.sort(key=lambda row: -row["level_order"])
    shares = np.array([100 * row["n_policies"] / renewed["n_policies"] for row in bands])
    chart = bars([row["level"] for row in bands], shares, "Share of the renewals, %", "{:.1f}%".format)
    yield b.Picture(
        f"How far the {price_word(results)}s move",
        chart,
        "A bar is the share of the renewing policies that are in its band of change.",
    )
    columns = (
        b.Column("Change", "level"),
        *_amounts(renewed["price"], "price_before", "price"),
        b.Column("Reasons", lambda row: steps_text(steps_of(results, row), 3, renewed["price"])),
    )
    yield b.Grid("Why each band moves", columns, bands, f"The amounts are means, in {results.unit()}.")


def _segments(results: Results, renewed: b.Row) -> Iterator[b.Grid]:
    def change(row: b.Row) -> float:
        return (row["price"] - row["price_before"]) / abs(row["price_before"])

    least = _LEAST_SHARE * renewed["n_policies"]
    rows = [row for row in results.labelled(RENEWAL_GROUPS) if row["feature"] and row["price_before"]]
    rows = [row for row in rows if least <= row["n_policies"] < renewed["n_policies"]]
    split = ["policy_change", "rate_change", *(["loading_change"] if renewed["loading_change"] else [])]
    columns = (
        b.Column("Segment", lambda row: f"{row['feature']}: {row['level']}"),
        *_amounts(renewed["price"], "price_before"),
        b.Column("Change", percent, ""),
        *_amounts(renewed["price"], *split)[1:],
    )
    reading = (
        f"A segment is one level of a feature or a kept column, as it is today, with at least "
        f"{_LEAST_SHARE:.0%} of the renewals. Segments overlap. The amounts are means, in {results.unit()}."
    )
    for title, sign in ("Who rises most", 1), ("Who falls most", -1):
        moved = sorted(
            (row for row in rows if sign * change(row) > 1e-9), key=lambda row: -sign * change(row)
        )
        if moved:
            yield b.Grid(title, columns, moved[:_MOST_SEGMENTS], reading)


def _amounts(typical: float, *names: str) -> list[b.Column]:
    """Return a column of the number of policies, and one for each of these means."""
    heads = {"price_before": "Before", "price": "Now", "policy_change": "From the policy"}
    heads |= {"rate_change": "From the rates", "loading_change": "From the loadings"}

    def cell(name: str, row: b.Row) -> str:
        return money(row[name], typical, "+" if name.endswith("change") else "")

    return [
        b.Column("Policies", "n_policies", ","),
        *(b.Column(heads[n], partial(cell, n), "") for n in names),
    ]


def _rates(results: Results, renewed: b.Row) -> b.Picture:
    steps = by_reason(results, "rate_contribution")
    base = OVERALL, renewed["rate_change"] - sum(amount for _, amount in steps)
    labels, amounts = zip(base, *largest(steps, b.MOST_STEPS), strict=True)
    unit = f"Mean change, {results.unit()}"
    chart = bars(labels, np.array(amounts), unit, lambda amount: money(amount, renewed["price"], "+"))
    reading = (
        "The bars add up to “New rates”. The overall level applies to every policy. A feature whose rates "
        "rise for some and fall for others has a short bar, so read the segments above too."
    )
    return b.Picture("What changed in the rates", chart, reading)


def _cards(results: Results) -> Iterator[b.Card]:
    if renewed := by_status(results).get(RENEWED):
        share = renewed["n_rising"] / renewed["n_policies"]
        detail = f"for {policies_of(renewed['n_policies'])}; {share:.0%} of them pay more"
        yield b.Card("Change at renewal", percent(renewed) or "Unknown", detail)


def _findings(results: Results) -> Iterator[b.Block]:
    if results.has(RENEWAL_GROUPS):
        yield b.Points("Renewals", [f"{line}." for line in renewal_lines(results)])


SECTION = ReportSection(
    [Chapter("renewals", "Renewals", renewals, RENEWAL_GROUPS)], "Renewals", renewal_lines, _cards, _findings
)
