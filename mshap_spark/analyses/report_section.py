"""What an analysis adds to the report, and to the summary that ends a run."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from rich.text import Text

from mshap_spark.display.blocks import Block, Card
from mshap_spark.runs.results import Results
from mshap_spark.storage.table import Table


class Chapter(NamedTuple):
    """A part of the report, with a heading of its own."""

    id: str  # Its anchor in the page.
    title: str
    blocks: Callable[[Results], Iterable[Block]]  # Its text, tables and charts.
    table: Table | None = None  # The chapter is left out if the run has no rows in this table.


@dataclass(frozen=True)
class ReportSection:
    chapters: Sequence[Chapter]
    label: str = ""  # Stands before its lines in the summary.
    summary: Callable[[Results], Iterable[str | Text]] = lambda _: ()  # Those lines.
    cards: Callable[[Results], Iterable[Card]] = lambda _: ()  # For the top of the report's first page.
    findings: Callable[[Results], Iterable[Block]] = lambda _: ()  # For the rest of that page.
    own_checks: tuple[str, ...] = ()  # Checks that it shows itself, so the general list leaves them out.
