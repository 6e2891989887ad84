"""The list of analyses. The config's keys, the tables, views, stages and report all follow from it."""

from collections.abc import Mapping
from datetime import date
from functools import cache
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BeforeValidator, create_model

from mshap_spark.analyses import (
    decomposition,
    drift,
    fairness,
    fidelity,
    performance,
    relativities,
    renewal,
    surrogate,
    xper,
)
from mshap_spark.analyses.base import Analysis
from mshap_spark.config import Config, ConfigSource
from mshap_spark.config.loading import read_config
from mshap_spark.storage.coverage_tables import COVERAGE_TABLES
from mshap_spark.storage.table import Table
from mshap_spark.storage.tables import CORE_TABLES, VALIDATION_LOG

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from mshap_spark.storage.lake import Lake

# In the report's order.
ANALYSES = [
    performance.ANALYSIS,
    relativities.ANALYSIS,
    drift.ANALYSIS,
    renewal.ANALYSIS,
    fidelity.ANALYSIS,
    decomposition.ANALYSIS,
    fairness.ANALYSIS,
    surrogate.ANALYSIS,
    xper.ANALYSIS,
]


def in_running_order() -> list[Analysis]:
    """Return the analyses as listed, but with each one after those that it could need."""
    by_name = {analysis.name: analysis for analysis in ANALYSES}

    def ending_with(name: str) -> list[str]:
        return [*(each for earlier in by_name[name].after for each in ending_with(earlier)), name]

    names = dict.fromkeys(each for name in by_name for each in ending_with(name))
    return [by_name[name] for name in names]


def all_tables() -> tuple[Table, ...]:
    of_analyses = (table for analysis in ANALYSES for table in analysis.tables)
    return (*CORE_TABLES, *COVERAGE_TABLES, *of_analyses, VALIDATION_LOG)


def config_model() -> type[Config]:
    """Return `Config` with a key for each analysis."""
    return _config_model(tuple(ANALYSES))


def load_config(
    source: ConfigSource, variables: Mapping[str, Any] | None = None, as_of: date | None = None
) -> Config:
    return read_config(config_model(), source, variables, as_of)


def open_lake(config: Config, spark: "SparkSession | None" = None) -> "Lake":
    """Return a config's output. Spark starts when it is first needed."""
    # Imported here, since the command line reads its config before it imports Spark.
    from mshap_spark.spark.session import get_spark, is_ours
    from mshap_spark.storage.lake import Lake

    return Lake(
        config.output, all_tables(), lambda: spark or get_spark(config.catalog_folder), is_ours(spark)
    )


@cache
def _config_model(analyses: tuple[Analysis, ...]) -> type[Config]:
    keys: dict[str, Any] = {analysis.name: _key(analysis) for analysis in analyses}
    return create_model("Config", __base__=Config, **keys)


def _key(analysis: Analysis) -> tuple[Any, Any]:
    """Return the type and the default of an analysis's key. A key with no value asks for the defaults."""
    if not analysis.is_optional:
        return analysis.config, analysis.config()
    bare_is_empty = BeforeValidator(lambda section: {} if section is None else section)
    return Annotated[analysis.config | None, bare_is_empty], None
