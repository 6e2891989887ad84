"""XPER: how much each feature adds to a performance metric, for the book and for each policy."""

from mshap_spark.analyses.base import Analysis
from mshap_spark.analyses.xper.config import XperConfig
from mshap_spark.analyses.xper.tables import TABLES

ANALYSIS = Analysis("xper", __name__, XperConfig, TABLES)
