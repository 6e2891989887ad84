"""The `decomposition` section."""

from pydantic import Field

from mshap_spark.config.base import SampleSize
from mshap_spark.config.sections import AnalysisConfig


class DecompositionConfig(AnalysisConfig):
    background: SampleSize | None = None
    pairs: int = Field(20, ge=0, le=200)
