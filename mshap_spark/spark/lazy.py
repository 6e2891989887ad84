"""pyspark's names, for the modules that must also load where it is not installed. Quotes need those.

`F`, `T`, `sql` and `errors` import their module on first use. The three classes serve only in annotations.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["Column", "DataFrame", "F", "SparkSession", "T", "errors", "sql"]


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
    from pyspark.sql import types as T
else:
    Column = DataFrame = SparkSession = Any
    F, T = _Later("pyspark.sql.functions"), _Later("pyspark.sql.types")
    errors, sql = _Later("pyspark.errors"), _Later("pyspark.sql")
