"""Run a Spark job in a thread while the driver does something else."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

Result = TypeVar("Result")


@contextmanager
def in_background(work: Callable[[], Result]) -> Iterator[Future[Result]]:
    """Run `work` in a thread during the block. Leaving the block waits for it, even after an error."""
    with ThreadPoolExecutor(1) as thread:
        yield thread.submit(work)
