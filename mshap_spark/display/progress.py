"""Say how a long step is going: on one live line in a terminal, and in a line now and then in a log."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import TypeVar

from rich.status import Status
from rich.text import Text

from mshap_spark.display.terminal import console, plain

Item = TypeVar("Item")

FIRST_LINE_SECONDS, LINE_SECONDS = 10.0, 30.0


@dataclass
class _Step:
    name: str
    began: float = field(default_factory=time.monotonic)
    doing: list[str] = field(default_factory=list)  # From the outermost task in.

    def line(self, detail: str) -> Text:
        seconds = f"{time.monotonic() - self.began:5.1f} s"
        return Text.assemble(f"{self.name:<14}", (seconds, "dim"), "  ", plain(detail))

    def so_far(self) -> Text:
        return self.line(", ".join(self.doing))


class _Steps(threading.local):
    current: _Step | None = None


_steps = _Steps()  # A program may run several books, each in a thread.


@contextmanager
def progress(name: str) -> Iterator[Callable[[str], None]]:
    """Follow a step, then show its duration and any text passed to the yielded function."""
    out, ended = console(stderr=True), threading.Event()
    _steps.current = step = _Step(name)
    said: list[str] = []
    with out.status(name) if out.is_terminal else nullcontext() as status:
        watcher = threading.Thread(target=_watch, args=(step, status, ended), daemon=True)
        watcher.start()
        try:
            yield said.append
        finally:
            _steps.current = None
            ended.set()
            watcher.join(1)
    out.print(Text.assemble(("  ✓ ", "green"), step.line(" ".join(said))))


@contextmanager
def doing(task: str) -> Iterator[None]:
    """Name what the current step is doing, if there is one."""
    tasks = _steps.current.doing if _steps.current else []
    tasks.append(task)
    try:
        yield
    finally:
        tasks.remove(task)


def counted(items: Sequence[Item], noun: str) -> Iterator[Item]:
    """Yield the items, and say which one the current step is at, as in "GLM 3 of 12"."""
    for number, item in enumerate(items, 1):
        with doing(f"{noun} {number} of {len(items)}"):
            yield item


def _watch(step: _Step, status: Status | None, ended: threading.Event) -> None:
    if status:
        while not ended.wait(1):
            status.update(step.so_far())
        return
    wait = FIRST_LINE_SECONDS
    while not ended.wait(wait):
        console(stderr=True).print(Text.assemble("  … ", step.so_far()))
        wait = LINE_SECONDS
