"""Drawing lift, the Lorenz curve, and actual over expected by level. `charts.py` chooses the rows."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from mshap_spark.analyses.performance.config import CHALLENGER, CHAMPION
from mshap_spark.display.charts import canvas as c
from mshap_spark.display.charts.canvas import FOOT, GAP, ROW, WIDTH, Chart

_HEIGHT, _TOP = 1.55, 2.3 * ROW
_STYLES: dict[str, dict[str, Any]] = {
    "actual": {"marker": "o", "markersize": 3.5, "color": c.INK, "linestyle": ""},
    CHAMPION: {"color": c.LOWERS, "linewidth": 1.5},
    CHALLENGER: {"color": c.AMBER, "linewidth": 1.5, "linestyle": "--"},
}


def lift(panels: Mapping[str, tuple[pd.DataFrame, str]], x_label: str, titles: Mapping[str, str]) -> Chart:
    """Draw a panel for each title, from its rows of bins and its unit. `titles` names the lines."""
    chart = c.new_chart(_TOP + _HEIGHT + FOOT)
    rates = [rows.drop(columns="bin").div(rows["exposure"], axis=0) for rows, _ in panels.values()]
    heights = [each.drop(columns=["exposure", "upper_ci"]).to_numpy().ravel() for each in rates]
    limits = [
        c.span([0, *np.minimum(e["upper_ci"], 1.5 * np.nanmax(h)), *h])
        for e, h in zip(rates, heights, strict=True)
    ]
    for axes, (rows, unit), own in zip(
        _panels(chart, list(panels), limits), panels.values(), rates, strict=True
    ):
        axes.vlines(rows["bin"], own["lower_ci"], own["upper_ci"], color=c.GREY, linewidth=0.8)
        for name in (each for each in reversed(_STYLES) if each in own):
            axes.plot(rows["bin"], own[name], **_STYLES[name])
        axes.set_ylabel(c.label(unit, _HEIGHT), size=c.SIZE, color=c.GREY)
        c.scale_x(axes, (0.5, len(rows) + 0.5), x_label, _whole_numbers)
    _key(chart, titles)
    return chart


def lorenz(panels: Mapping[str, Mapping[str, pd.DataFrame]], units: Sequence[str]) -> Chart:
    """Draw a panel for each title, with a curve for each model."""
    chart = c.new_chart(_TOP + _HEIGHT + FOOT)
    found = _panels(chart, list(panels), [(0, 100)] * len(panels))
    for axes, curves, unit in zip(found, panels.values(), units, strict=True):
        axes.plot([0, 100], [0, 100], color=c.GREY, linewidth=0.7)
        for model, rows in curves.items():
            x, y, *ends = (
                100 * rows[name] for name in ("exposure_share", "actual_share", "lower_ci", "upper_ci")
            )
            axes.fill_between(x, *ends, color=_STYLES[model]["color"], alpha=0.15, linewidth=0)
            axes.plot(x, y, **_STYLES[model])
        axes.set_ylabel("Share of the actual total, %", size=c.SIZE, color=c.GREY)
        c.scale_x(axes, (0, 100), f"Share of the {unit}, %")
    _key(chart, {model: model.capitalize() for curves in panels.values() for model in curves})
    return chart


def by_level(labels: Sequence[str], models: Mapping[str, pd.DataFrame], book: float) -> Chart:
    """Draw each level's actual over expected, with the champion's interval. `book` is the whole book's."""
    top, left = 2.2 * ROW, c.margin_for(labels)
    chart = c.new_chart(top + len(labels) * ROW + FOOT)
    ratios = {
        m: rows[["actual", "lower_ci", "upper_ci"]].div(rows["expected"], axis=0)
        for m, rows in models.items()
    }
    own, at = ratios[CHAMPION], np.arange(len(labels))
    texts = {"Exposure": [f"{each:,.0f}" for each in models[CHAMPION]["exposure"]]}
    texts["Ratio"] = [f"{each:,.2f}" if np.isfinite(each) else "" for each in own["actual"]]
    column = c.width_of([*texts, *texts["Exposure"], *texts["Ratio"]]) + 1.5 * GAP
    axes = chart.rows(left, WIDTH - left - 2 * column - 2 * GAP, top, labels)
    colours = np.where(models[CHAMPION]["is_flagged"], c.RAISES, c.NAVY)
    axes.hlines(at, own["lower_ci"], own["upper_ci"], color=colours, linewidth=0.8)
    axes.scatter(own["actual"], at, 16, colours, zorder=3)
    marks = {"Within chance": ("o", c.NAVY), "Beyond chance": ("o", c.RAISES)}
    if CHALLENGER in ratios:
        axes.plot(ratios[CHALLENGER]["actual"], at, "D", markersize=3.2, color=c.AMBER, fillstyle="none")
        marks["Challenger"] = "D", c.AMBER
    axes.axvline(1, color=c.INK, linewidth=0.8)
    axes.axvline(book, color=c.GREY, linewidth=0.8, linestyle=":")
    shown = [1, book, *(value for each in ratios.values() for value in each["actual"])]
    c.scale_x(
        axes,
        c.span([*shown, own["lower_ci"].median(), own["upper_ci"].median()], 0.1),
        "Actual over expected",
    )
    for k, (heading, each) in enumerate(texts.items()):
        chart.column(WIDTH - GAP / 2 - (1 - k) * column, top, each, heading)
    handles = [
        Line2D([], [], linestyle="", marker=m, markersize=4, color=colour) for m, colour in marks.values()
    ]
    chart.key(handles, list(marks))
    return chart


def _panels(chart: Chart, titles: Sequence[str], limits: Sequence[tuple[float, float]]) -> Iterator[Axes]:
    width = WIDTH / max(len(titles), 2)
    for k, (title, (low, high)) in enumerate(zip(titles, limits, strict=True)):
        ticks, texts = c.round_ticks(low, high, 6)
        left = c.width_of(texts) + 3.2 * GAP
        axes = chart.panel(k * width + left, width - left - 2 * GAP, _TOP, _HEIGHT)
        axes.set_ylim(low, high)
        axes.set_yticks(ticks, texts)
        axes.grid(axis="y", color=c.PALE, linewidth=0.6)
        chart.write(k * width + left, _TOP - ROW / 2, title, weight="bold")
        yield axes


def _whole_numbers(low: float, high: float, most: int) -> tuple[list[float], list[str]]:
    ticks = [tick for tick in c.round_ticks(low, high, most + 2)[0] if tick % 1 == 0] or [1]
    return ticks, [f"{tick:.0f}" for tick in ticks]


def _key(chart: Chart, titles: Mapping[str, str]) -> None:
    chart.key([Line2D([], [], **_STYLES[name]) for name in titles], list(titles.values()))
