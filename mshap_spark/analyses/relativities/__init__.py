"""Rating factors: each level's relativity, the base rates, and a benchmark GLM beside them."""

from mshap_spark.analyses.base import Analysis
from mshap_spark.analyses.relativities.config import RelativitiesConfig, source_of_groups
from mshap_spark.analyses.relativities.tables import TABLES

ANALYSIS = Analysis(
    "relativities",
    __name__,
    RelativitiesConfig,
    TABLES,
    is_optional=False,
    after=("surrogate",),
    needs=source_of_groups,
)
