"""The figure, colours, labels and axes that all charts share.

Lengths are in inches, and a chart is as wide as the text of an A4 page.
"""

import io
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from itertools import chain
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import MaxNLocator
from rich.cells import cell_len

from mshap_spark.display.terminal import plain

WIDTH, ROW, FOOT, GAP = 7.2, 0.2, 0.48, 0.1
SIZE = 8  # Of text, in points.
INK, GREY, PALE = "#1d2733", "#66717e", "#dfe4ea"
RAISES, LOWERS, NAVY, AMBER, TEAL = "#c8442f", "#2a6fb0", "#1f3f66", "#d98a00", "#20897a"

_WIDEST_LABEL = 2.3
_SVG: dict[Any, Any] = {"svg.fonttype": "none", "svg.hashsalt": "mshap", "svg.image_inline": True}


class Chart(Figure):
    """A figure that a notebook shows without pyplot."""

    def svg(self) -> str:
        """Return SVG to embed in a page. Text stays text, so the browser draws it in its own fonts."""
        out = io.StringIO()
        with matplotlib.rc_context(_SVG), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
            unsigned = dict.fromkeys(["Creator", "Date", "Format", "Type"])
            self.savefig(out, format="svg", dpi=200, metadata=unsigned, bbox_inches=self.bbox_inches)
        markup = out.getvalue()
        return re.sub(r'<g id="[^"]*"', "<g", markup[markup.index("<svg") :])  # Ids would repeat in a page.

    def _repr_html_(self) -> str:
        return self.svg()

    def panel(self, left: float, width: float, top: float, height: float) -> Axes:
        """Add bare axes, placed from the top left."""
        whole = self.get_figheight()
        axes = self.add_axes((left / WIDTH, 1 - (top + height) / whole, width / WIDTH, height / whole))
        axes.spines[["top", "right", "left"]].set_visible(False)
        axes.spines["bottom"].set_color(GREY)
        axes.tick_params(labelsize=SIZE, colors=GREY, labelcolor=INK, length=0, pad=4)
        axes.set_axisbelow(True)
        return axes

    def rows(self, left: float, width: float, top: float, labels: Sequence[str] | int) -> Axes:
        """Add axes with a row for each label, the first at the top. Pass a count for unlabelled rows."""
        count = labels if isinstance(labels, int) else len(labels)
        axes = self.panel(left, width, top, count * ROW)
        axes.set_ylim(count - 0.5, -0.5)
        texts = [] if isinstance(labels, int) else list(map(label, labels))
        axes.set_yticks(range(len(texts)), texts)
        return axes

    def write(self, x: float, y: float, text: str, **style: Any) -> None:
        style = {"size": SIZE, "color": INK, "va": "center", **style}
        self.text(x / WIDTH, 1 - y / self.get_figheight(), text, **style)

    def column(self, right: float, top: float, texts: Iterable[str], heading: str = "") -> None:
        """Write a value beside each row, in a right-aligned column where it cannot cover the plot."""
        self.write(right, top - ROW / 2, heading, ha="right", color=GREY)
        for row, text in enumerate(texts):
            self.write(right, top + (row + 0.5) * ROW, text, ha="right")

    def key(self, handles: Sequence[Any], labels: Sequence[str]) -> None:
        """Put a legend in the first line."""
        style: dict[str, Any] = {"frameon": False, "borderpad": 0, "handlelength": 1.2, "handletextpad": 0.5}
        self.legend(
            handles, labels, loc="upper right", ncols=len(labels), fontsize=SIZE, labelcolor=INK, **style
        )


def new_chart(height: float) -> Chart:
    chart = Chart((WIDTH, height), dpi=110, facecolor="white")
    chart.set_layout_engine("none")
    return chart


def label(text: str, widest: float = _WIDEST_LABEL) -> str:
    """Make a user's text fit as a label: cut out the middle if it is long, and escape `$` (a formula)."""
    text = plain(text).plain
    shorter = (
        f"{text[: n - n // 3]}…{text[len(text) - n // 3 :]}" for n in range(min(len(text), 120), 0, -1)
    )
    fitting = next((each for each in chain([text], shorter) if width_of([each]) <= widest), "…")
    return fitting.replace("$", r"\$")


def margin_for(labels: Iterable[str]) -> float:
    return min(width_of(plain(each).plain for each in labels), _WIDEST_LABEL) + 1.5 * GAP


def width_of(texts: Iterable[str]) -> float:
    """Measure the widest text. A browser's fonts are no wider than ours, except in scripts like Chinese."""
    return max((sum(map(_char_width, text)) for text in texts), default=0)


@cache
def _char_width(char: str) -> float:
    if cell_len(char) == 2:
        return 1.25 * SIZE / 72
    font = FontProperties(family="DejaVu Sans", size=SIZE)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        between, bare = (
            text_to_path.get_text_width_height_descent(t, font, False)[0] for t in (f"|{char}|", "||")
        )
    return float(between - bare) / 72


def span(values: Iterable[float], pad: float = 0.05) -> tuple[float, float]:
    """Return axis limits that hold every finite value and are never equal."""
    finite = [value for value in values if np.isfinite(value)] or [0]
    low, high = min(finite), max(finite)
    is_flat = high - low <= 1e-9 * max(abs(low), abs(high))
    room = (0.1 * abs(high) or 1) if is_flat else pad * (high - low)
    return low - room, high + room


def round_ticks(low: float, high: float, most: int) -> tuple[list[float], list[str]]:
    ticks = [t for t in MaxNLocator(most, steps=[1, 2, 5, 10]).tick_values(low, high) if low <= t <= high]
    decimals = max(-int(np.floor(np.log10(ticks[1] - ticks[0]) + 1e-6)), 0) if len(ticks) > 1 else 2
    return ticks, [f"{tick:z,.{decimals}f}" for tick in ticks]


def scale_x(
    axes: Axes, limits: tuple[float, float], unit: str, ticks: Callable[..., Any] = round_ticks
) -> None:
    """Set the x axis's limits and label, with as many ticks as fit and none over the chart's edge."""
    left, right = axes.get_position().intervalx * WIDTH
    for most in range(8, 0, -1):
        places, texts = ticks(*limits, most)
        inches, wide = np.interp(places, limits, [left, right]), width_of(texts)
        if (np.diff(inches) > wide + GAP).all():
            break
    shown = np.flatnonzero(
        (inches + wide / 2 < min(WIDTH, right + 2 * GAP)) & (inches - wide / 2 > left - 2 * GAP)
    )
    axes.set_xlim(*limits)
    axes.set_xticks([places[k] for k in shown], [texts[k] for k in shown])
    axes.grid(axis="x", color=PALE, linewidth=0.6)
    axes.set_xlabel(label(unit, right - left + 2 * GAP), size=SIZE, color=GREY)
