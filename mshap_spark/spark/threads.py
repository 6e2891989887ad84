"""Keeping Spark busy while the driver works."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

Result = TypeVar("Result")


@contextmanager
def meanwhile(work: Callable[[], Result]) -> Iterator[Future[Result]]:
    """Do the work during the block. It has ended when the block has, even if the block fails."""
    with ThreadPoolExecutor(1) as thread:
        yield thread.submit(work)
