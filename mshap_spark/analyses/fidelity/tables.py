"""The tables of the fidelity stage."""

from functools import partial

from mshap_spark.storage.table import RUN_ID, Field, optional_table

_table = partial(optional_table, "fidelity")

FIDELITY = _table(
    "fidelity",
    "One row an α rule: how close its contributions s come to the premium's own Shapley values k",
    RUN_ID,
    Field("alpha_rule", "string", "The rule measured"),
    Field("is_used", "boolean", "The run's attributions follow this rule"),
    Field("is_best", "boolean", "No rule has a smaller relative_error"),
    Field("relative_error", "double", "The sum of |s - k| over the sum of |k|"),
    Field("score", "double", "The mSHAP paper's, out of 3: the sum of the next three"),
    Field("direction_score", "double", "Its term for signs, out of 1"),
    Field("value_score", "double", "Its term for sizes, out of 1. It depends on the currency"),
    Field("rank_score", "double", "Its term for ranks, out of 1"),
    Field("same_sign", "double", "The share of contributions with the sign of k"),
    Field("same_rank", "double", "The share with the rank of k, by size within a policy"),
    Field("method", "string", "How k was found: coalitions, which is exact, or permutations"),
    Field("std_error", "double", "The sum of k's standard errors over the sum of |k|; 0 if exact"),
    Field("n_policies", "int", "Policies in the sample"),
    Field("n_background", "int", "Policies in the background"),
)

FIDELITY_SAMPLE = _table(
    "fidelity_sample",
    "One row a sampled policy: the Shapley values of its premium",
    RUN_ID,
    Field("policy_id", "string", "As in attributions"),
    Field("premium", "double", "Risk premium for a year"),
    Field("expected_value", "double", "What the values start from: the background's mean for what it bought"),
    Field("shapley_values", "array<double>", "In currency, in the order of runs.feature_names"),
    Field("std_errors", "array<double>", "Of each value, from sampling permutations; 0 if exact"),
)

TABLES = (FIDELITY, FIDELITY_SAMPLE)
