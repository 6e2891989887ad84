"""Prices without the protected features, their impact on each group, and possible proxies."""

from mshap_spark.analyses.base import Analysis
from mshap_spark.analyses.fairness.config import FairnessConfig
from mshap_spark.analyses.fairness.tables import TABLES

ANALYSIS = Analysis("fairness", __name__, FairnessConfig, TABLES, example="{protected: [COLUMN]}")
