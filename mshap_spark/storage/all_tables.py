"""The output tables. Users' feature names go in values, never in a schema."""

from mshap_spark.analyses.decomposition.tables import DECOMPOSITION, DECOMPOSITION_EFFECTS
from mshap_spark.analyses.drift.tables import DRIFT
from mshap_spark.analyses.fairness.tables import FAIR_CALIBRATION, FAIR_IMPACT, FAIR_PRICES, PROXIES
from mshap_spark.analyses.fidelity.tables import FIDELITY, FIDELITY_SAMPLE
from mshap_spark.analyses.relativities.tables import (
    BASE_RATES,
    RELATIVITIES,
    RELATIVITY_CURVES,
    RELATIVITY_SPREAD,
)
from mshap_spark.analyses.surrogate.tables import (
    SURROGATE_DECISIONS,
    SURROGATE_FACTORS,
    SURROGATE_GROUPS,
    SURROGATE_INTERACTIONS,
    SURROGATE_MEASURES,
    SURROGATE_PRICES,
    SURROGATE_TUNING,
)
from mshap_spark.analyses.xper.tables import (
    XPER,
    XPER_CHANGE,
    XPER_POLICIES,
    XPER_SEGMENT_FEATURES,
    XPER_SEGMENTS,
    XPER_TWO_STEP,
)
from mshap_spark.storage.table import Table
from mshap_spark.storage.tables import (
    ATTRIBUTIONS,
    FEATURE_IMPORTANCE,
    PART_SHAP,
    POLICY_SAMPLE,
    RUNS,
    VALIDATION_LOG,
)

__all__ = [
    "ATTRIBUTIONS",
    "BASE_RATES",
    "DECOMPOSITION",
    "DECOMPOSITION_EFFECTS",
    "DRIFT",
    "FAIR_CALIBRATION",
    "FAIR_IMPACT",
    "FAIR_PRICES",
    "FEATURE_IMPORTANCE",
    "FIDELITY",
    "FIDELITY_SAMPLE",
    "FORMAT_VERSION",
    "PART_SHAP",
    "POLICY_SAMPLE",
    "PROXIES",
    "RELATIVITIES",
    "RELATIVITY_CURVES",
    "RELATIVITY_SPREAD",
    "RUNS",
    "SURROGATE_DECISIONS",
    "SURROGATE_FACTORS",
    "SURROGATE_GROUPS",
    "SURROGATE_INTERACTIONS",
    "SURROGATE_MEASURES",
    "SURROGATE_PRICES",
    "SURROGATE_TUNING",
    "TABLES",
    "VALIDATION_LOG",
    "XPER",
    "XPER_CHANGE",
    "XPER_POLICIES",
    "XPER_SEGMENTS",
    "XPER_SEGMENT_FEATURES",
    "XPER_TWO_STEP",
    "Table",
]

FORMAT_VERSION = 2

TABLES: tuple[Table, ...] = (
    RUNS,
    PART_SHAP,
    ATTRIBUTIONS,
    POLICY_SAMPLE,
    FEATURE_IMPORTANCE,
    RELATIVITIES,
    BASE_RATES,
    RELATIVITY_CURVES,
    RELATIVITY_SPREAD,
    DRIFT,
    FIDELITY,
    FIDELITY_SAMPLE,
    DECOMPOSITION,
    DECOMPOSITION_EFFECTS,
    FAIR_PRICES,
    FAIR_CALIBRATION,
    FAIR_IMPACT,
    PROXIES,
    SURROGATE_GROUPS,
    SURROGATE_INTERACTIONS,
    SURROGATE_TUNING,
    SURROGATE_FACTORS,
    SURROGATE_DECISIONS,
    SURROGATE_PRICES,
    SURROGATE_MEASURES,
    XPER,
    XPER_POLICIES,
    XPER_CHANGE,
    XPER_SEGMENTS,
    XPER_SEGMENT_FEATURES,
    XPER_TWO_STEP,
    VALIDATION_LOG,
)
