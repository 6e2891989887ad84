"""A whole analysis outside the package: how many policies cost more than a limit. Copy it to start one."""

from mshap_spark.analyses.base import Analysis
from tests.analyses.outside.config import DearConfig
from tests.analyses.outside.tables import TABLES

ANALYSIS = Analysis("dear", __name__, DearConfig, TABLES, example="{above: 500}")
