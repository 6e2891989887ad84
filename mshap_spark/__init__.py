"""Why each frequency × severity price is what it is, for every policy in the book.

The names in `__all__` are the whole public interface. Each is imported on first use, so that the
command line and Spark's workers load only what they need.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mshap_spark.errors import GateError, InputError, MshapError

if TYPE_CHECKING:
    from mshap_spark.api.attribute import attribute
    from mshap_spark.api.query import query
    from mshap_spark.api.quotes.explainer import load_explainer
    from mshap_spark.attribution.mshap import mshap
    from mshap_spark.models.loading import load_part
    from mshap_spark.pipeline.run import run
    from mshap_spark.report.page import load_report

__all__ = [
    "GateError",
    "InputError",
    "MshapError",
    "attribute",
    "load_explainer",
    "load_part",
    "load_report",
    "mshap",
    "query",
    "run",
]

_HOMES = {
    "attribute": "api.attribute",
    "load_explainer": "api.quotes.explainer",
    "load_part": "models.loading",
    "load_report": "report.page",
    "mshap": "attribution.mshap",
    "query": "api.query",
    "run": "pipeline.run",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
