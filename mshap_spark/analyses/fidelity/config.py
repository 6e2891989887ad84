"""The `fidelity` section."""

from pydantic import Field

from mshap_spark.config.base import SampleSize, Seed
from mshap_spark.config.sections import AnalysisConfig


class FidelityConfig(AnalysisConfig):
    policies: SampleSize = 200
    background: SampleSize = 1_000
    permutations: int = Field(2, ge=2, le=1_000)  # Two are the fewest that give a standard error.
    seed: Seed = 0
