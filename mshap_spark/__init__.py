"""Why each frequency × severity price is what it is, for every policy in the book.

The names in `__all__` are the whole public interface. Each is imported on first use, so that the
command line and Spark's workers load only what they need.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mshap_spark.errors import GateError, InputError, MshapError

if TYPE_CHECKING:
    from mshap_spark.frames.attribution import attribute
    from mshap_spark.methods.mshap import mshap
    from mshap_spark.models.loading import load_part
    from mshap_spark.pipeline import run
    from mshap_spark.report.page.document import load_report
    from mshap_spark.report.query import query

__all__ = [
    "GateError",
    "InputError",
    "MshapError",
    "attribute",
    "load_part",
    "load_report",
    "mshap",
    "query",
    "run",
]

_HOMES = {
    "attribute": "frames.attribution",
    "load_part": "models.loading",
    "load_report": "report.page.document",
    "mshap": "methods.mshap",
    "query": "report.query",
    "run": "pipeline",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
