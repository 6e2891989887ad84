"""The building blocks of the HTML report. The template picks each block's markup by its class name."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from mshap_spark.errors import plural
from mshap_spark.parts import PARTS, PREMIUM

if TYPE_CHECKING:
    from mshap_spark.display.charts.canvas import Chart

MOST_ROWS = 25
_MOST_POINTS = 4

# The most that one chart shows.
MOST_FEATURES = 15
MOST_LEVELS = 30
MOST_STEPS = 10
MOST_CURVES = 8
MOST_CELLS = 12  # Along each side of a pair's grid.

SHOWN_PARTS = (PREMIUM, *PARTS)  # In the page's order.

ALLOCATION = "A contribution is an allocation of the price among the features, not a cause."
RISK_ONLY = "This is the risk premium only: no expenses, profit or reinsurance."

Row = Mapping[str, Any]
Rows = list[dict[str, Any]]


class Words(NamedTuple):
    text: str


class Caveat(NamedTuple):
    text: str


class Points(NamedTuple):
    title: str
    items: Sequence[str]


class Card(NamedTuple):
    title: str
    value: str
    detail: str
    needs_a_look: bool = False


class Cards(NamedTuple):
    cards: Sequence[Card]


class Facts(NamedTuple):
    facts: Sequence[tuple[str, str]]


class Picture(NamedTuple):
    title: str
    chart: "Chart"
    reading: str  # How to read it.


class Column(NamedTuple):
    head: str
    cell: str | Callable[[Row], str]  # A row's key, or a function of the row.
    form: str | None = None  # A number's format. Numbers are aligned right.

    def of(self, row: Row) -> str | list[str]:
        """Return a cell's text. A list stays a list, so that lines need not break inside an item."""
        if not isinstance(self.cell, str):
            return self.cell(row)
        value = row[self.cell]
        return value if isinstance(value, list) else figure(value, self.form or "")


class Grid(NamedTuple):
    title: str
    columns: Sequence[Column]
    rows: Sequence[Row]
    reading: str = ""

    def cut_short(self, table: str) -> "Grid":
        """Keep the first rows, and name the output table that has the rest."""
        if len(self.rows) <= MOST_ROWS:
            return self
        rest = f" The table {table} has {len(self.rows) - MOST_ROWS:,} more."
        return self._replace(rows=self.rows[:MOST_ROWS], reading=self.reading + rest)


Block = Words | Caveat | Points | Cards | Facts | Picture | Grid


class Section(NamedTuple):
    id: str
    title: str
    blocks: list[Block]


def figure(value: Any, form: str) -> str:
    return "" if pd.isna(value) else format(value, form)


def counted(count: int, noun: str) -> str:
    """Return "no alerts", "1 alert" or "1,200 alerts"."""
    return f"{count:,} {plural(noun, count)}" if count else f"no {noun}s"


def cut(shown: int, whole: int, what: str) -> str:
    """Return a sentence that says how much a chart leaves out, or "" if it shows everything."""
    return f" These are the {shown} {what}, of {whole:,}." if whole > shown else ""


def sentences(lines: Iterable[str]) -> Words:
    return Words(" ".join(f"{line}." for line in lines))


def first_few(lines: list[str], chapter: str) -> list[str]:
    """Return the first few lines for the front page, and say which chapter has the rest."""
    rest = len(lines) - _MOST_POINTS
    return [*lines[:_MOST_POINTS], f"There are {rest:,} more: see “{chapter}”."] if rest > 1 else lines


def most_exposed_levels(rows: pd.DataFrame, order: str, most: int) -> Sequence[int]:
    return sorted(rows.groupby(order)["exposure"].sum().nlargest(most).index)
