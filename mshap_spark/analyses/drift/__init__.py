"""What moved since the previous run and since the approved one, and why the mean premium changed."""

from mshap_spark.analyses.base import Analysis
from mshap_spark.analyses.drift.config import DriftConfig
from mshap_spark.analyses.drift.tables import TABLES

ANALYSIS = Analysis(
    "drift",
    __name__,
    DriftConfig,
    TABLES,
    is_optional=False,
    after=("relativities",),
    needs=lambda _: ("relativities",),
)
