"""Each model split into an intercept, main effects and pair interactions."""

from mshap_spark.analyses.base import Analysis
from mshap_spark.analyses.decomposition.config import DecompositionConfig
from mshap_spark.analyses.decomposition.tables import TABLES
from mshap_spark.analyses.relativities.config import source_of_groups

ANALYSIS = Analysis(
    "decomposition", __name__, DecompositionConfig, TABLES, after=("surrogate",), needs=source_of_groups
)
