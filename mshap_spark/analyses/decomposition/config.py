"""The `decomposition` section."""

from pydantic import Field

from mshap_spark.analyses.common.coverage_config import ByCoverage
from mshap_spark.config.base import SampleSize
from mshap_spark.config.sections import Config


class DecompositionConfig(ByCoverage):
    key = "decomposition"

    background: SampleSize | None = None
    pairs: int = Field(20, ge=0, le=200)

    def obstacle(self, config: Config) -> str | None:
        if config.coverages:
            return (
                "the total has no decomposition, since a sum of coverages has no link scale. "
                "Each coverage has its own"
            )
        return None
