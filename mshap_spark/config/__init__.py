"""The config file: the keys that every run has, and how the file is read."""

from mshap_spark.config.base import MOST_BACKGROUND, SQLITE, is_uri
from mshap_spark.config.export import EngineFactor, ExportConfig
from mshap_spark.config.gates import Expectation, GatesConfig
from mshap_spark.config.loading import ConfigSource, describe_errors
from mshap_spark.config.portfolio import PortfolioConfig
from mshap_spark.config.premium import ExposureAs, Loading, PartConfig, PartOptions
from mshap_spark.config.sections import (
    AlphaRule,
    AnalysisConfig,
    Config,
    Mean,
    MlflowConfig,
    OutputConfig,
)

__all__ = [
    "MOST_BACKGROUND",
    "SQLITE",
    "AlphaRule",
    "AnalysisConfig",
    "Config",
    "ConfigSource",
    "EngineFactor",
    "Expectation",
    "ExportConfig",
    "ExposureAs",
    "GatesConfig",
    "Loading",
    "Mean",
    "MlflowConfig",
    "OutputConfig",
    "PartConfig",
    "PartOptions",
    "PortfolioConfig",
    "describe_errors",
    "is_uri",
]
