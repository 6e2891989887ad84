"""The maidrr surrogate: a GLM on the groups that a model's partial dependence suggests."""

from mshap_spark.analyses.base import Analysis
from mshap_spark.analyses.surrogate.config import SurrogateConfig
from mshap_spark.analyses.surrogate.tables import TABLES

ANALYSIS = Analysis("surrogate", __name__, SurrogateConfig, TABLES)
