"""pyspark's names, for the modules that must also load where it is not installed. Quotes need those.

`F`, `sql` and `errors` import their module on first use. The three classes serve only in annotations.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["Column", "DataFrame", "F", "SparkSession", "errors", "sql"]


class _Later:
    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # pickle and inspect ask for such names.
            raise AttributeError(name)
        return getattr(import_module(self._module), name)


if TYPE_CHECKING:
    from pyspark import errors, sql
    from pyspark.sql import Column, DataFrame, SparkSession
    from pyspark.sql import functions as F
else:
    Column = DataFrame = SparkSession = Any
    F, errors, sql = map(_Later, ["pyspark.sql.functions", "pyspark.errors", "pyspark.sql"])
