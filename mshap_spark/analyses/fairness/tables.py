"""The tables of the fairness stage."""

from functools import partial

from mshap_spark.storage.table import ALL_PRICES, FEATURE, PART, POLICY, RUN_ID, Field, optional_table
from mshap_spark.storage.tables import FEATURES

_PROTECTED = Field("protected", "string", "The protected column")
_CHANGE = "of fair_premium / premium - 1"
_table = partial(optional_table, "fairness")

FAIR_PRICES = _table(
    "fair_prices",
    "One row a policy: its price, and its price with the protected features averaged out",
    *POLICY,
    *ALL_PRICES,
    Field("fair_frequency", "double", "Calibrated by fair_calibration.c_frequency"),
    Field("fair_severity", "double", "Calibrated by fair_calibration.c_severity"),
    Field("fair_premium", "double", "fair_frequency times fair_severity, or the sum over the coverages"),
    keeps=True,
    later=(Field("claim_count", "double", "Actual claims, if configured"), *FEATURES),
)

FAIR_CALIBRATION = _table(
    "fair_calibration",
    "One row a run: what its fair prices leave out, and the factors that keep the book's total",
    RUN_ID,
    Field("method", "string", "debiased or discrimination_free"),
    Field("protected", "array<string>", "The protected columns"),
    Field("removed", "array<string>", "Those of them that a model uses"),
    Field("n_profiles", "int", "The combinations of their values that were averaged over"),
    Field("weighted_by", "string", "How means and totals are weighted: rows or exposure"),
    Field(
        "c", "double", "The book's premium over its uncalibrated fair premium: c_frequency times c_severity"
    ),
    Field("c_frequency", "double", "The frequency's share of c: the paper's c_p"),
    Field("c_severity", "double", "The severity's share of c: the paper's c_mu"),
)

FAIR_IMPACT = _table(
    "fair_impact",
    "One row a protected group: what the fair prices change for it",
    RUN_ID,
    _PROTECTED,
    Field("level", "string", "The group: a level or a band"),
    Field("level_order", "int", "Sorts the groups"),
    Field("n_policies", "bigint", "Policies in the group"),
    Field("exposure", "double", "Their years"),
    Field("mean_premium", "double", "Before"),
    Field("mean_fair_premium", "double", "After"),
    Field("change", "double", "mean_fair_premium / mean_premium - 1"),
    Field("change_min", "double", f"The group's least {_CHANGE}"),
    Field("change_p05", "double", f"Its 5th percentile {_CHANGE}"),
    Field("change_median", "double", f"Its median {_CHANGE}"),
    Field("change_p95", "double", f"Its 95th percentile {_CHANGE}"),
    Field("change_max", "double", f"Its greatest {_CHANGE}"),
)

PROXIES = _table(
    "proxies",
    "One row a protected column, part and other feature: how far its contributions go with that column",
    RUN_ID,
    _PROTECTED,
    PART,
    FEATURE,
    Field(
        "association", "double", "From 0 to 1: the correlation ratio of their means by the feature's level"
    ),
    Field("shap_association", "double", "That of the contributions themselves, interactions included"),
    Field("is_strong", "boolean", "Above fairness.max_association"),
    Field("highest_level", "string", "The group, not sparse, where those means are highest"),
    Field("lowest_level", "string", "That where they are lowest"),
    Field("gap", "double", "Between those two groups"),
    Field("scale", "string", "Of the gap: log, or response for claims or currency"),
)

TABLES = (FAIR_PRICES, FAIR_CALIBRATION, FAIR_IMPACT, PROXIES)
