"""Is the model any good, and is a challenger better? Lift, Gini, actual against expected, dislocation."""

from mshap_spark.analyses.base import Analysis
from mshap_spark.analyses.performance.config import PerformanceConfig
from mshap_spark.analyses.performance.tables import TABLES

ANALYSIS = Analysis("performance", __name__, PerformanceConfig, TABLES)
