"""Terminal output: results go to stdout and progress to stderr. Users' text is never read as markup."""

import math
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

_BAR_WIDTH = 20


def console(*, stderr: bool = False) -> Console:
    """Return a new console each time, since the streams can be swapped. Output to a file is not wrapped."""
    is_terminal = (sys.stderr if stderr else sys.stdout).isatty()
    return Console(
        force_jupyter=False,  # A Databricks task passes for a notebook, and its log would get nothing.
        stderr=stderr,
        markup=False,
        emoji=False,
        highlight=False,
        width=None if is_terminal else 10_000,
    )


def plain(value: object, style: str = "") -> Text:
    """Show control characters as escapes, so that no value can drive the terminal."""
    return Text("".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value)), style=style)


def note(message: str) -> None:
    console(stderr=True).print(plain(message), soft_wrap=True)


def table(headers: Sequence[str], rows: Iterable[Sequence[Text | str]], right: Iterable[int] = ()) -> Table:
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    to_right = set(right)
    for j, header in enumerate(headers):
        grid.add_column(plain(header), justify="right" if j in to_right else "left", overflow="fold")
    for row in rows:
        grid.add_row(*(cell if isinstance(cell, Text) else plain(cell) for cell in row))
    return grid


def show(*items: Table | Text | str) -> None:
    """Print results. Lines are not wrapped, so that a path or a command can be copied."""
    out = console()
    for item in items:
        if isinstance(item, Table):
            with out.capture() as rendered:
                out.print(item)
            print("\n".join(line.rstrip() for line in rendered.get().splitlines()))
        else:
            out.print(item if isinstance(item, Text) else plain(item), soft_wrap=True)


def money(value: float, typical: float, sign: str = "") -> str:
    """Format with two decimals, or more if the `typical` price is small: a model may work in thousands."""
    decimals = min(max(2, 3 - math.floor(math.log10(abs(typical) or 1)) - 1), 10)
    return f"{value:{sign}z,.{decimals}f}"


def bar(value: float, largest: float, style: str) -> Text:
    return Text("█" * round(_BAR_WIDTH * abs(value) / (largest or 1)), style=style)


def nearby(location: str) -> str:
    """Shorten a path under the current folder."""
    path = Path(location)
    return str(path.relative_to(Path.cwd())) if path.is_relative_to(Path.cwd()) else location


def show_lines(label: str, lines: Iterable[str | Text]) -> None:
    """Print lines of a summary, with a label before the first."""
    for j, line in enumerate(lines):
        margin = f"{'' if j else label:<14}"
        show(Text.assemble((margin, "dim"), line if isinstance(line, Text) else plain(line)))


def show_line(label: str, text: str) -> None:
    show_lines(label, [text])
