"""The tables of the xper stage."""

from functools import partial

from mshap_spark.storage.table import FEATURE, PART, POLICY, RUN_ID, Field, optional_table

_MEASURED = RUN_ID, PART, Field("metric", "string", "Its name in the config, or the function's")
_FEATURE = Field("feature", "string", "The portfolio's column; null for the benchmark")
_VALUE = Field("value", "double", "In the metric's own units and sign: a useful feature lowers a deviance")
_STD_ERROR = Field("std_error", "double", "From sampling partners and orders, not from the claims' own luck")
_SEGMENT = Field("segment", "int", "From 1")
_N_POLICIES = Field("n_policies", "bigint", "Those whose outcome is known")
_table = partial(optional_table, "xper")

XPER = _table(
    "xper",
    "One row a feature, and one for the benchmark: their values add up to the book's metric",
    *_MEASURED,
    _FEATURE,
    _VALUE,
    _STD_ERROR,
    Field("share", "double", "Of the gap between the benchmark and the metric"),
    Field("metric_value", "double", "The metric itself"),
    _N_POLICIES,
    Field("n_permutations", "int", "For each policy; null if the values are exact"),
)

XPER_POLICIES = _table(
    "xper_policies",
    "One row a policy whose outcome is known. The book's figures are these rows' means, by weight",
    *POLICY,
    Field("weight", "double", "Years; claims for severity; 1 for the Brier score"),
    Field("actual", "double", "Claims or their cost for a year or, for severity, the cost of a claim"),
    Field("predicted", "double", "The model's price for the same"),
    Field("score", "double", "The policy's term of the metric: benchmark plus the sum of xper_values"),
    Field("benchmark", "double", "Its mean score under other policies' prices"),
    Field("xper_values", "array<double>", "By runs.feature_names"),
    Field("benchmark_error", "double", "The benchmark's standard error"),
    Field("std_errors", "array<double>", "Those of xper_values"),
    Field("segment", "int", "See xper_segments; null with xper.segments at 1"),
    Field("feature_values", "array<double>", "As in part_shap"),
    Field("feature_levels", "array<string>", "As in part_shap"),
)

XPER_CHANGE = _table(
    "xper_change",
    "One row an earlier run and feature, and one for the benchmark: their changes add up to the metric's",
    *_MEASURED,
    Field("against", "string", "previous, approved or compared"),
    Field("against_run_id", "string", "The earlier run"),
    _FEATURE,
    Field("value_before", "double", "0 for a feature that the run lacked"),
    Field("value_now", "double", "Likewise"),
    Field("change", "double", "value_now less value_before. For an error, below 0 means this run is better"),
    _STD_ERROR,
)

XPER_SEGMENTS = _table(
    "xper_segments",
    "One row a cluster of policies with like XPER values",
    *_MEASURED,
    _SEGMENT,
    Field("rule", "string", "The features that put a policy there, for people to read"),
    _N_POLICIES,
    Field("share", "double", "Of the book's weight"),
    Field("actual", "double", "The mean outcome, by exposure or claims"),
    Field("predicted", "double", "The model's price"),
    Field("metric_value", "double", "The metric on these policies alone; null if they have none"),
    Field(
        "score",
        "double",
        "Their term of the book's. It differs where a metric needs the book's ranks or mean",
    ),
    Field("benchmark", "double", "With the segment's values, it adds up to score"),
)

XPER_SEGMENT_FEATURES = _table(
    "xper_segment_features",
    "One row a segment and feature: its XPER value there, and what the policies are like",
    *_MEASURED,
    _SEGMENT,
    FEATURE,
    _VALUE,
    _STD_ERROR,
    Field("mean", "double", "Of a numeric feature, by weight"),
    Field("commonest_level", "string", "Of a categorical one, by weight"),
    Field("level_share", "double", "That level's share of the segment"),
    in_report=False,
)

XPER_TWO_STEP = _table(
    "xper_two_step",
    "One row a segment and rival: a model per segment against one for all, on held-out policies",
    *_MEASURED,
    Field("segment", "int", "Null for all the segments together"),
    Field("against", "string", "pooled, the model as it is; or refitted, that with one correction for all"),
    Field("n_policies", "bigint", "Those held out"),
    Field("value_against", "double", "The rival's metric"),
    Field("value", "double", "That of the model per segment"),
    Field("change", "double", "value less value_against"),
    Field("std_error", "double", "Of the change, from the held-out claims' luck"),
    Field("is_gain", "boolean", "Better by two standard errors, in deviance too; null for a function"),
)

TABLES = (
    XPER,
    XPER_POLICIES,
    XPER_CHANGE,
    XPER_SEGMENTS,
    XPER_SEGMENT_FEATURES,
    XPER_TWO_STEP,
)
