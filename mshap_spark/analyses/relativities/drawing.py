"""Drawing relativities, by level and as curves. `charts.py` chooses the rows."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from mshap_spark.display.charts.canvas import (
    AMBER,
    FOOT,
    GAP,
    GREY,
    INK,
    NAVY,
    PALE,
    RAISES,
    ROW,
    SIZE,
    TEAL,
    WIDTH,
    Chart,
    margin_for,
    new_chart,
    round_ticks,
    scale_x,
    span,
    width_of,
)

_PARTS = {"premium": NAVY, "frequency": TEAL, "severity": AMBER}
_EXPOSURE_WIDTH, _CURVE_HEIGHT = 0.75, 1.45
_MARKS: dict[str, tuple[str, dict[str, Any]]] = {
    "relativity": ("Model", {"marker": "o", "markersize": 4, "color": NAVY}),
    "glm_relativity": (
        "Benchmark GLM",
        {"marker": "D", "markersize": 3.2, "color": AMBER, "fillstyle": "none"},
    ),
    "override": ("Agreed override", {"marker": "x", "markersize": 5, "color": RAISES}),
}
_BARS = {"claims_": (-0.1, NAVY, 1.1), "glm_": (0.2, AMBER, 0.8), "": (-0.1, GREY, 0.6)}


def levels(labels: Sequence[str], exposure: pd.Series, parts: Mapping[str, pd.DataFrame]) -> Chart:
    """Draw each level's exposure and relativities. `parts` holds `relativities` rows, in label order."""
    top, left = 2.4 * ROW, margin_for(labels)
    chart = new_chart(top + len(labels) * ROW + FOOT)
    years = chart.rows(left, _EXPOSURE_WIDTH, top, labels)
    years.barh(range(len(labels)), exposure, 0.65, color="#b9c3cf")
    scale_x(years, (0, 1.05 * exposure.max() or 1), "Years", _thousands)
    chart.write(left, top - ROW / 2, "Exposure", weight="bold")
    left += _EXPOSURE_WIDTH + 2.5 * GAP
    width = (WIDTH - left + 2 * GAP) / len(parts)
    shown, has_glm = set(), any(rows["glm_lower_ci"].notna().any() for rows in parts.values())
    for k, (part, rows) in enumerate(parts.items()):
        rows = rows.assign(override=rows["agreed_relativity"].where(rows["override_reason"].notna()))
        texts = ["" if pd.isna(value) else f"{value:,.3f}" for value in rows["agreed_relativity"]]
        _dots(
            chart.rows(left + k * width, width - width_of(texts) - 4 * GAP, top, len(rows)), rows, not has_glm
        )
        chart.write(left + k * width, top - ROW / 2, part.capitalize(), weight="bold")
        chart.column(left + (k + 1) * width - 2.5 * GAP, top, texts)
        shown |= {name for name in _MARKS if rows[name].notna().any()}
    marks = [mark for name, mark in _MARKS.items() if name in shown]
    chart.key([Line2D([], [], linestyle="", **style) for _, style in marks], [title for title, _ in marks])
    return chart


def _dots(axes: Axes, rows: pd.DataFrame, shows_data_interval: bool) -> None:
    """Draw relativities on a log scale, where half and double are equally far from 1.

    A thin level's GLM estimate does not set the limits, so it may lie outside them.
    """
    rows = rows.select_dtypes("number").astype(float)
    at = np.arange(len(rows))
    is_solid = rows["glm_upper_ci"].fillna(0) <= 4 * rows["glm_lower_ci"].fillna(0)
    within = [1, *rows["relativity"], *rows["override"], *rows["glm_relativity"][is_solid]]
    is_log = np.nanmin(within) > 0
    place = (lambda x: np.log(np.clip(x, 1e-300, 1e300))) if is_log else np.asarray
    # A run of format 1 has no claims interval. There, the GLM's own is drawn.
    prefix = next((each for each in ("claims_", "glm_") if rows[f"{each}lower_ci"].notna().any()), "")
    offset, colour, width = _BARS[prefix]
    if prefix or shows_data_interval:
        lower, upper = (place(rows[f"{prefix}{end}_ci"]) for end in ("lower", "upper"))
        axes.hlines(at + offset, lower, upper, color=colour, linewidth=width)
    for name, (_, style) in _MARKS.items():
        axes.plot(place(rows[name]), at + (0.2 if name == "glm_relativity" else -0.1), linestyle="", **style)
    axes.axvline(float(place(1.0)), color=GREY, linewidth=0.8, zorder=1)
    limits = span(place([*within, 0.95, 1.05]), 0.1)
    scale_x(axes, limits, "Relativity", _ratios if is_log else round_ticks)


def _ratios(low: float, high: float, most: int) -> tuple[list[float], list[str]]:
    """Return ticks for a log axis: round ratios that include 1, about evenly spaced."""
    if high - low < math.log(3):
        ratios = [ratio for ratio in round_ticks(math.exp(low), math.exp(high), most)[0] if ratio > 0]
    else:
        step = math.ceil((high - low) / math.log(2) / most)
        powers = range(math.ceil(low / math.log(2) / step), math.floor(high / math.log(2) / step) + 1)
        ratios = [2.0 ** (step * power) for power in powers]
    return list(np.log(ratios)), [f"{ratio:.3g}" for ratio in ratios]


def _thousands(low: float, high: float, most: int) -> tuple[list[float], list[str]]:
    ticks = round_ticks(low, high, most)[0]
    unit, letter = (1e6, "M") if high > 2e6 else (1e3, "k")
    return ticks, [f"{tick / unit:g}{letter}" if tick >= unit else f"{tick:g}" for tick in ticks]


def curves(by_feature: Mapping[str, pd.DataFrame]) -> Chart:
    """Draw a panel of curves for each feature, from its rows of `relativity_curves`."""
    columns = min(len(by_feature), 2)
    top = ROW + GAP
    pitch = _CURVE_HEIGHT + FOOT + GAP
    chart = new_chart(top + math.ceil(len(by_feature) / columns) * pitch - GAP)
    width = WIDTH / columns
    lines = {}
    for k, (feature, rows) in enumerate(by_feature.items()):
        limits = span([1, *rows["relativity"]], 0.08)
        ticks, texts = round_ticks(*limits, 5)
        left = width_of(texts) + 3.5 * GAP
        axes = chart.panel(
            k % columns * width + left, width - left - 3 * GAP, top + k // columns * pitch, _CURVE_HEIGHT
        )
        for part, own in rows.sort_values("value").groupby("part"):
            thickness, layer = (2.2, 2) if part == "premium" else (1.1, 3)  # It may lie under a part's line.
            (lines[part],) = axes.plot(
                own["value"], own["relativity"], color=_PARTS[part], lw=thickness, zorder=layer
            )
        axes.axhline(1, color=GREY, linewidth=0.8, zorder=1)
        axes.set_ylim(*limits)
        axes.set_yticks(ticks, texts)
        axes.set_ylabel("Relativity", size=SIZE, color=GREY)
        axes.grid(axis="y", color=PALE, linewidth=0.6)
        scale_x(axes, span(rows["value"], 0.02), feature)
        axes.xaxis.label.set(color=INK)
    shown = [part for part in _PARTS if part in lines]
    chart.key([lines[part] for part in shown], [part.capitalize() for part in shown])
    return chart
