"""A table of effects, drawn as a heatmap."""

import numpy as np
import pandas as pd
from matplotlib import colormaps

from mshap_spark.display.charts.canvas import GAP, GREY, ROW, SIZE, WIDTH, Chart, label, margin_for, new_chart


def grid(cells: pd.DataFrame, is_ratio: bool) -> Chart:
    """Draw a table as a heatmap with named axes: red above 1 (above 0 if not ratios), and blue below."""
    n, m = cells.shape
    left = margin_for([*cells.index, cells.index.name])
    width = (WIDTH - left - GAP) / m
    chart = new_chart((n + 2) * ROW + GAP)
    axes = chart.rows(left, m * width, 2 * ROW, list(cells.index))
    effects = np.log(cells.to_numpy()) if is_ratio else cells.to_numpy()
    reach = np.nanmax(np.abs(effects)) or 1
    shades = np.ma.masked_invalid(effects)
    axes.pcolormesh(
        np.arange(m + 1),
        np.arange(n + 1) - 0.5,
        shades,
        cmap=colormaps["RdBu_r"],
        vmin=-2 * reach,
        vmax=2 * reach,
    )
    axes.set_xticks([])
    axes.spines["bottom"].set_visible(False)
    chart.write(left - GAP / 2, 1.5 * ROW, label(cells.index.name, left - GAP), ha="right", color=GREY)
    chart.write(left + m * width / 2, ROW / 2, label(cells.columns.name), ha="center", color=GREY)
    number_format = ".2f" if is_ratio else "+z.2g"
    for j, name in enumerate(cells.columns):
        x = left + (j + 0.5) * width
        chart.write(x, 1.5 * ROW, label(name, (width - GAP / 3) / 0.85), ha="center", size=0.85 * SIZE)
        for i, value in enumerate(cells.iloc[:, j]):
            text = "" if np.isnan(value) else format(value, number_format)
            chart.write(x, (2.5 + i) * ROW, text, ha="center", size=0.85 * SIZE)
    return chart
