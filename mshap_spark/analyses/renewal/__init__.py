"""Why each renewing policy's premium changed: what changed about the policy, and what in the rates."""

from mshap_spark.analyses.base import Analysis
from mshap_spark.analyses.renewal.config import RenewalConfig
from mshap_spark.analyses.renewal.tables import TABLES

ANALYSIS = Analysis("renewal", __name__, RenewalConfig, TABLES)
