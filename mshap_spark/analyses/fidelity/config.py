"""The `fidelity` section."""

from pydantic import Field

from mshap_spark.analyses.common.coverage_config import ByCoverage
from mshap_spark.config.base import SampleSize, Seed


class FidelityConfig(ByCoverage):
    key = "fidelity"

    policies: SampleSize = 200
    background: SampleSize = 1_000
    permutations: int = Field(2, ge=2, le=1_000)  # Two are the fewest that give a standard error.
    seed: Seed = 0
