"""The config file: its keys, and how it is read."""

from mshap_spark.analyses.relativities.config import EngineFactor, ExportConfig, Override, RelativitiesConfig
from mshap_spark.analyses.xper.config import XperConfig
from mshap_spark.config.analyses import (
    FairMethod,
    FairnessConfig,
    FidelityConfig,
    SurrogateConfig,
    observed_parts,
)
from mshap_spark.config.base import MOST_BACKGROUND, SQLITE, is_uri
from mshap_spark.config.gates import DriftConfig, Expectation, GatesConfig
from mshap_spark.config.loading import ConfigSource, describe_errors, load_config
from mshap_spark.config.portfolio import PortfolioConfig
from mshap_spark.config.sections import (
    AlphaRule,
    Config,
    ExposureAs,
    Mean,
    MlflowConfig,
    OutputConfig,
    PartConfig,
    PartOptions,
)

__all__ = [
    "MOST_BACKGROUND",
    "SQLITE",
    "AlphaRule",
    "Config",
    "ConfigSource",
    "DriftConfig",
    "EngineFactor",
    "Expectation",
    "ExportConfig",
    "ExposureAs",
    "FairMethod",
    "FairnessConfig",
    "FidelityConfig",
    "GatesConfig",
    "Mean",
    "MlflowConfig",
    "OutputConfig",
    "Override",
    "PartConfig",
    "PartOptions",
    "PortfolioConfig",
    "RelativitiesConfig",
    "SurrogateConfig",
    "XperConfig",
    "describe_errors",
    "is_uri",
    "load_config",
    "observed_parts",
]
