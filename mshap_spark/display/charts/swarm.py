"""The beeswarm chart: a row for each feature, with a dot for each sampled policy's contribution."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.lines import Line2D

from mshap_spark.arrays import Matrix, Vector
from mshap_spark.display.charts.canvas import (
    FOOT,
    GAP,
    GREY,
    LOWERS,
    RAISES,
    ROW,
    WIDTH,
    Chart,
    label,
    margin_for,
    new_chart,
    scale_x,
    span,
)

_ROW = 0.34
_BINS = 120
_NO_VALUE = "#9aa3ad"
_LOW_TO_HIGH = LinearSegmentedColormap.from_list("values", [LOWERS, "#9a6fb5", RAISES]).with_extremes(
    bad=_NO_VALUE
)


def beeswarm(labels: Sequence[str], effects: Matrix, values: Matrix, unit: str) -> Chart:
    """Draw (n, p) effects, each coloured by the rank of its entry in `values`, which is NaN for a level."""
    n, p = effects.shape
    limits = span([0, effects.min(), effects.max()], 0.03)
    left = margin_for(labels)
    chart = new_chart(p * _ROW + ROW + GAP + FOOT)
    axes = chart.panel(left, WIDTH - left - 2 * GAP, ROW + GAP, p * _ROW)
    axes.set_ylim(p - 0.5, -0.5)
    axes.set_yticks(range(p), list(map(label, labels)))
    heights = np.column_stack([j + _offsets(effects[:, j], limits) for j in range(p)])
    ranks = pd.DataFrame(values).rank()
    shades = ((ranks - ranks.min()) / (ranks.max() - ranks.min()).clip(lower=1)).to_numpy()
    colours = _LOW_TO_HIGH(shades.ravel())
    axes.scatter(
        effects.ravel(), heights.ravel(), 5 if n > 200 else 14, colours, linewidths=0, rasterized=True
    )
    axes.axvline(0, color=GREY, linewidth=0.8, zorder=0.5)
    scale_x(axes, limits, unit)
    dots = [
        Line2D([], [], marker="o", markersize=4, linestyle="", color=c) for c in (LOWERS, RAISES, _NO_VALUE)
    ]
    chart.key(dots, ["Low value", "High value", "A category, or missing"])
    return chart


def _offsets(effects: Vector, limits: tuple[float, float]) -> Vector:
    """Return vertical offsets that stack overlapping dots above and below in turn, scaled to fit the row."""
    bins = pd.Series(np.digitize(effects, np.linspace(*limits, _BINS)))
    place = bins.groupby(bins).cumcount().to_numpy()
    offsets = (place + 1) // 2 * np.where(place % 2, 1, -1)
    return 0.42 * offsets / max(np.abs(offsets).max(), 4)
