"""How close mSHAP's contributions are to the premium's true Shapley values, on a sample."""

from mshap_spark.analyses.base import Analysis
from mshap_spark.analyses.fidelity.config import FidelityConfig
from mshap_spark.analyses.fidelity.tables import TABLES

ANALYSIS = Analysis("fidelity", __name__, FidelityConfig, TABLES)
