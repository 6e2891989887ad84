"""The tables of the relativities stage."""

from functools import partial

from mshap_spark.storage.table import (
    COVERAGE,
    FEATURE,
    LEVEL_LABEL,
    PART,
    RUN_ID,
    Field,
    Table,
    optional_table,
)

_LEVEL = (
    RUN_ID,
    PART,
    FEATURE,
    Field("level", "string", "A level, a group, a value, a band closed on the left, or (missing)"),
    Field("level_order", "int", "The level's place in its factor, from 1: sort by this"),
)
_METHOD = Field(
    "method", "string", "balanced, or what was averaged: log_shap, response_shap, mshap or shapley"
)


def _balance(prefix: str, table: str) -> tuple[Field, ...]:
    ratio = f"of the {table} table's price over the model's"
    return (
        Field(f"{prefix}base_rate", "double", f"Times the {table} relativities, it balances to the model"),
        Field(f"{prefix}r2", "double", f"The weighted R² of the {table} table's prices against the model's"),
        Field(f"{prefix}ratio_p05", "double", f"The weighted 5th percentile {ratio}"),
        Field(f"{prefix}ratio_median", "double", f"The weighted median {ratio}"),
        Field(f"{prefix}ratio_p95", "double", f"The weighted 95th percentile {ratio}"),
    )


RELATIVITIES = Table(
    "relativities",
    "One row a level of a rating factor, with its interval, override and GLM benchmark",
    (
        *_LEVEL,
        Field("level_from", "double", "A band's lowest value, which it holds; or the level's one value"),
        Field("level_to", "double", "A band's upper edge, which it does not hold; or the level's one value"),
        Field("is_base", "boolean", "Whether the other levels are measured against this one"),
        Field("is_missing", "boolean", "Whether this is the level of missing values"),
        _METHOD,
        Field("relativity", "double", "As extracted from the model. Risk only: no expenses or loadings"),
        Field("lower_ci", "double", "Of the model's mean contribution alone. See claims_lower_ci"),
        Field("upper_ci", "double", "The upper end of that data interval. Null under a balanced fit"),
        Field("interval_kind", "string", "The intervals' label, such as: 95% data interval"),
        Field("mean_shap", "double", "The weighted mean contribution: a log for log_shap"),
        Field("shap_std", "double", "The contributions' weighted population deviation"),
        Field("n_obs", "bigint", "Policies"),
        Field("n_effective", "double", "The sum of the weights, squared, over the sum of their squares"),
        Field("weighted_by", "string", "exposure, claims, expected_claims or, with none of them, policies"),
        Field("exposure_weight", "double", "The sum of those weights: years, or claims for severity"),
        Field("exposure", "double", "Years"),
        Field("claim_count", "double", "Actual claims, if configured"),
        Field("is_sparse", "boolean", "Whether too few policies bear the weight for the interval to hold"),
        Field(
            "agreed_relativity", "double", "With the overrides. A balanced table's other factors absorb them"
        ),
        Field("override_reason", "string", "Why the agreed relativity differs"),
        Field("glm_relativity", "double", "The benchmark GLM's; null where the claims cannot tell"),
        Field("glm_lower_ci", "double", "The lower end of the GLM's confidence interval"),
        Field("glm_upper_ci", "double", "The upper end of the GLM's confidence interval"),
        COVERAGE,
        Field(
            "claims_lower_ci",
            "double",
            "The lower end of an interval for the true relativity, given the claims",
            2,
        ),
        Field("claims_upper_ci", "double", "Its upper end. Both are null where the GLM has no interval", 2),
        LEVEL_LABEL,
    ),
    analysis="relativities",
)

BASE_RATES = Table(
    "base_rates",
    "One row a part: the base rate, and how far the factor table is from the model",
    (
        RUN_ID,
        PART,
        _METHOD,
        Field("normalise", "string", "What a relativity of 1 stands for: base_level or mean"),
        Field("weighted_by", "string", "The balance's weights: exposure, claims or expected_claims"),
        Field(
            "absorbed_features", "array<string>", "Features with no factor, whose effect the base rate holds"
        ),
        Field("n_factors", "int", "Features with a factor"),
        Field("n_overrides", "int", "Levels with an agreed relativity of their own"),
        *_balance("", "extracted"),
        *_balance("agreed_", "agreed"),
        COVERAGE,
        Field("n_interactions", "int", "Its two-way tables", 2),
        Field("within_5", "double", "The share of the policies that the agreed table prices within 5%", 2),
        Field("within_10", "double", "The same, within 10% of the model", 2),
        Field("dearest_bias", "double", "In the model's dearest tenth: -0.1 if the table is 10% cheaper", 2),
    ),
    analysis="relativities",
)

RELATIVITY_CURVES = Table(
    "relativity_curves",
    "One row a point on a numeric feature's smooth curve",
    (
        RUN_ID,
        PART,
        FEATURE,
        Field("smoother", "string", "loess, increasing or decreasing"),
        Field("value", "double", "The feature's value"),
        Field("relativity", "double", "The curve there, against the same base as the factor's table"),
        COVERAGE,
    ),
    analysis="relativities",
)

RELATIVITY_SPREAD = Table(
    "relativity_spread",
    "One row a level: its relativity across runs of refitted models",
    (
        *_LEVEL,
        Field("relativity", "double", "This run's, as extracted"),
        Field("n_runs", "int", "Runs that have the level, this one included"),
        Field("n_models", "int", "Different model versions among them. With 1, only the book varied"),
        Field("lowest", "double", "The least of their relativities"),
        Field("highest", "double", "The greatest of their relativities"),
        Field("mean", "double", "The mean of their relativities"),
        Field("std", "double", "The sample deviation of their relativities"),
        Field("spread", "double", "highest over lowest, less 1"),
        Field("run_ids", "array<string>", "This run, then those compared"),
        Field("relativities", "array<double>", "In the order of run_ids; null where a run lacks the level"),
        COVERAGE,
    ),
    analysis="relativities",
    on_demand=True,
)

_table = partial(optional_table, "relativities", since=2)
_TOTALS = (
    Field("exposure", "double", "Their years"),
    Field("model_total", "double", "The model's prices times exposure or, for the severity, times claims"),
    Field("table_total", "double", "The same for the agreed table, with its base rate and pairs"),
)
_N_POLICIES = Field("n_policies", "bigint", "The policies there")
_OTHER_FEATURE = Field("other_feature", "string", "The second of a pair")

RELATIVITY_INTERACTIONS = _table(
    "relativity_interactions",
    "One row a pair of levels: what multiplies the price there, beyond the two features' own relativities",
    *_LEVEL,
    LEVEL_LABEL,
    _OTHER_FEATURE,
    Field("other_level", "string", "A level of other_feature"),
    Field("other_level_order", "int", "Its level_order"),
    LEVEL_LABEL._replace(name="other_level_label"),
    Field("relativity", "double", "1 where there are no policies"),
    _N_POLICIES,
    *_TOTALS,
)
TABLE_FIT = _table(
    "table_fit",
    "One row a part, feature and level: the rating table's total there, and the model's",
    *_LEVEL,
    LEVEL_LABEL,
    _N_POLICIES,
    *_TOTALS,
)
TABLE_FIT_BY_PRICE = _table(
    "table_fit_by_price",
    "One row a part and tenth of the policies: the rating table's total there, and the model's",
    RUN_ID,
    PART,
    Field("tenth", "int", "From 1, the policies that the model prices lowest, to 10"),
    _N_POLICIES._replace(type="double"),
    *_TOTALS,
)
TABLE_SUGGESTIONS = _table(
    "table_suggestions",
    "One row a setting that would bring the premium's table closer to the model, as measured on a sample",
    RUN_ID,
    PART,
    Field("kind", "string", "pair, for an interaction, or edge, for a band's"),
    Field("rank", "int", "From 1 within its kind. Each assumes those before it"),
    FEATURE,
    _OTHER_FEATURE,
    Field("edge", "double", "The edge to add to the feature's bands"),
    Field(
        "error_removed",
        "double",
        "The share of a balanced table's mean squared log error",
    ),
)

TABLES = (
    RELATIVITIES,
    BASE_RATES,
    RELATIVITY_CURVES,
    RELATIVITY_SPREAD,
    RELATIVITY_INTERACTIONS,
    TABLE_FIT,
    TABLE_FIT_BY_PRICE,
    TABLE_SUGGESTIONS,
)
