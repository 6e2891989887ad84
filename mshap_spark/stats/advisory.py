"""A fit that only advises: its failure is a warning, and the prices are still published."""

from collections.abc import Iterator
from contextlib import contextmanager

from mshap_spark.errors import MshapError, first_line


class NoFit(ValueError):
    """The claims allow no fit. The text says why."""


@contextmanager
def advisory() -> Iterator[list[str]]:
    """End the block if its arithmetic fails, and give the cause. A gate or a fault of Spark still raises."""
    causes: list[str] = []
    try:
        yield causes
    except MshapError:
        raise
    except NoFit as cause:
        causes.append(str(cause))
    except (ValueError, ArithmeticError) as error:
        causes.append(f"Its fit failed: {first_line(error).rstrip('.')}.")
