"""Horizontal bar charts."""

from collections.abc import Callable, Sequence

import numpy as np

from mshap_spark.arrays import Vector
from mshap_spark.display.charts.canvas import (
    FOOT,
    GAP,
    GREY,
    INK,
    LOWERS,
    NAVY,
    RAISES,
    ROW,
    WIDTH,
    Chart,
    margin_for,
    new_chart,
    scale_x,
    span,
    width_of,
)
from mshap_spark.display.terminal import money

Step = tuple[str, float]

_BOLD = 1.15  # Bold text is this many times as wide.


def bars(labels: Sequence[str], values: Vector, unit: str, text: Callable[[float], str]) -> Chart:
    """Draw a bar for each label. If any value is negative, the bars are coloured by sign."""
    chart = new_chart(len(labels) * ROW + FOOT + GAP)
    texts = list(map(text, values))
    left = margin_for(labels)
    axes = chart.rows(left, WIDTH - left - width_of(texts) - 3 * GAP, GAP, labels)
    has_negative = (values < 0).any()
    colours = np.where(values < 0, LOWERS, RAISES if has_negative else NAVY)
    axes.barh(range(len(labels)), np.where(np.isfinite(values), values, 0), 0.65, color=colours)
    axes.axvline(0, color=GREY, linewidth=0.8)
    low, high = span([0, *values])
    scale_x(axes, (low if has_negative else 0, high), unit)
    chart.column(WIDTH - GAP / 2, GAP, texts)
    return chart


def both_ways(labels: Sequence[str], down: Vector, up: Vector, unit: str) -> Chart:
    """Draw two bars for each label: decreases to the left, and increases to the right."""
    chart = new_chart((len(labels) + 1) * ROW + FOOT)
    largest = float(max(up.max(), -down.min()))
    sides = {"Lowers": (down, LOWERS), "Raises": (up, RAISES)}
    texts = {name: [money(value, largest, "+") for value in values] for name, (values, _) in sides.items()}
    left = margin_for(labels)
    column = width_of([*texts, *texts["Lowers"], *texts["Raises"]]) + 1.5 * GAP
    axes = chart.rows(left, WIDTH - left - 2 * column - 2 * GAP, ROW, labels)
    for k, (name, (values, colour)) in enumerate(sides.items()):
        axes.barh(range(len(labels)), values, 0.65, color=colour)
        chart.column(WIDTH - GAP / 2 - (1 - k) * column, ROW, texts[name], name)
    axes.axvline(0, color=INK, linewidth=0.8)
    scale_x(axes, span([-largest, largest]), unit)
    return chart


def waterfall(start: Step, steps: Sequence[Step], end: str, unit: str, typical: float) -> Chart:
    """Draw the steps from a start to their total. The size of `typical` sets the decimals shown."""
    n = len(steps)
    labels = [start[0], *(name for name, _ in steps), end]
    changes = np.array([value for _, value in steps])
    totals = start[1] + np.append(0, np.cumsum(changes))
    effects = ["", *(money(value, typical, "+") for value in changes)]
    running = [money(value, typical) for value in (*totals, totals[-1])]
    chart = new_chart((n + 3) * ROW + FOOT)
    left = max(margin_for(labels), _BOLD * margin_for([start[0], end]))
    column = width_of(["Running", *effects, *running]) + 1.5 * GAP
    axes = chart.rows(left, WIDTH - left - 2 * column - 2 * GAP, ROW, labels)
    axes.vlines(totals, np.arange(n + 1), np.arange(n + 1) + 1, color=GREY, linewidth=0.6)
    colours = np.where(changes < 0, LOWERS, RAISES)
    axes.barh(np.arange(n) + 1, changes, 0.65, totals[:-1], color=colours, zorder=2)
    axes.plot(totals[[0, -1]], [0, n + 1], "o", color=INK, markersize=5)
    for tick in axes.get_yticklabels()[:: n + 1]:
        tick.set_fontweight("bold")
    scale_x(axes, span(totals), unit)
    chart.column(WIDTH - GAP / 2 - column, ROW, effects, "Step")
    chart.column(WIDTH - GAP / 2, ROW, running, "Running")
    return chart


def largest(steps: Sequence[Step], most: int) -> list[Step]:
    """Sort the steps by size, and merge those past `most` into one, so that they still add up."""
    steps = sorted((step for step in steps if step[1]), key=lambda step: -abs(step[1]))
    if len(steps) > most + 1:
        steps[most:] = [(f"The other {len(steps) - most:,}", sum(value for _, value in steps[most:]))]
    return steps
