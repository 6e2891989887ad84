"""Fits that only advise. If one fails, that is a warning, and the prices are still published."""

from collections.abc import Iterator
from contextlib import contextmanager

from mshap_spark.errors import MshapError, first_line


class NoFit(ValueError):
    """The claims allow no fit. The message says why."""


@contextmanager
def advisory() -> Iterator[list[str]]:
    """Catch a failed fit, and put its cause in the yielded list. Gates and Spark's errors still raise."""
    causes: list[str] = []
    try:
        yield causes
    except MshapError:
        raise
    except NoFit as cause:
        causes.append(str(cause))
    except (ValueError, ArithmeticError) as error:
        causes.append(f"Its fit failed: {first_line(error).rstrip('.')}.")
