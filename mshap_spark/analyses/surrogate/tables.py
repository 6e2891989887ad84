"""The tables of the surrogate stage."""

from functools import partial

from mshap_spark.storage.table import FEATURE, PART_PRICES, POLICY, RUN_ID, Field, optional_table

_PART = Field("part", "string", "frequency, severity or, for a single model, premium")
_OTHER_FEATURE = Field("other_feature", "string", "The second of a pair")
_LEVEL = (
    Field("level", "string", "A label, for people: the next columns say what it holds"),
    Field("level_order", "int", "Sorts and identifies a feature's levels, from 1"),
    Field("level_kind", "string", "band, members, missing, or other for any text that is not listed"),
    Field("level_from", "double", "A band holds this; null if it is open"),
    Field("level_to", "double", "A band stops short of this; null if it is open"),
    Field("members", "array<string>", "The texts that the level holds"),
)
_table = partial(optional_table, "surrogate")

SURROGATE_GROUPS = _table(
    "surrogate_groups",
    "One row a part, feature and value: the model's partial dependence there, and the value's group",
    RUN_ID,
    _PART,
    FEATURE,
    *_LEVEL,
    Field("partial_dependence", "double", "The mean price if every policy had this value"),
    Field("weight", "double", "The value's share of policies or, for severity, of claims"),
    Field("group_id", "int", "From 1. A feature with one group is not in the GLM"),
    Field("group_dependence", "double", "The group's mean partial dependence, by weight"),
    in_report=False,
)

SURROGATE_INTERACTIONS = _table(
    "surrogate_interactions",
    "One row a part and pair of the GLM's features: how strongly they interact in the model",
    RUN_ID,
    _PART,
    FEATURE,
    _OTHER_FEATURE,
    Field("h_squared", "double", "Friedman's H, squared, on surrogate.pair_scale"),
    Field("strength", "double", "H before it is divided by the pair's joint variation"),
    Field("is_candidate", "boolean", "Among the strongest, which were grouped and tuned"),
    Field("n_groups", "int", "A pair with one group is not in the GLM"),
    in_report=False,
)

SURROGATE_TUNING = _table(
    "surrogate_tuning",
    "One row a part, step and penalty tried: the cross-validated deviance of its GLM",
    RUN_ID,
    _PART,
    Field("kind", "string", "main, then pair"),
    Field("penalty", "double", "The paper's lambda"),
    Field("n_terms", "int", "The features, or the pairs, with more than one group"),
    Field("n_groups", "int", "Their groups, in all"),
    Field("deviance", "double", "The mean over held-out policies; null if a fold had no fit"),
    Field("is_chosen", "boolean", "The least deviance"),
)

SURROGATE_FACTORS = _table(
    "surrogate_factors",
    "One row a part and level, or pair of levels: the GLM. A price is the base times a factor of each term",
    RUN_ID,
    _PART,
    Field("kind", "string", "base, main or pair"),
    Field("feature", "string", "The portfolio's column; null for the base"),
    _OTHER_FEATURE,
    *_LEVEL,
    Field("other_level", "string", "A level of other_feature"),
    Field("other_level_order", "int", "Its level_order"),
    Field("group_id", "int", "A term's levels with one group_id share a coefficient"),
    Field("is_base", "boolean", "In the term's largest group, whose factor is 1"),
    Field("factor", "double", "exp of the coefficient. The base is claims a year, or the cost of a claim"),
    Field("lower_ci", "double", "Null at the base group, and where other terms leave nothing to estimate"),
    Field("upper_ci", "double", "The interval takes the groups as given"),
    Field("n_policies", "bigint", "The policies there that the GLM was fitted to"),
    Field("weight", "double", "Their years or, for severity, their claims"),
    Field("actual", "double", "Their claims or, for severity and premium, the cost"),
)

SURROGATE_DECISIONS = _table(
    "surrogate_decisions",
    "One row a part and combination of levels: the GLM as a decision table, if that is not too long",
    RUN_ID,
    _PART,
    Field("row_order", "int", "Sorts the rows"),
    Field("features", "array<string>", "The GLM's features"),
    Field("levels", "array<string>", "A level of each"),
    Field("price", "double", "Claims a year, the cost of a claim, or the cost of a year"),
    in_report=False,
)

SURROGATE_PRICES = _table(
    "surrogate_prices",
    "One row a policy: its price under the GLM. A part that was not fitted is null",
    *POLICY,
    *PART_PRICES,
    Field("premium", "double", "frequency times severity, or the GLM of a single model"),
    Field("model_frequency", "double", "The model's own"),
    Field("model_severity", "double", "The model's own"),
    Field("model_premium", "double", "The model's own, if one model gives the premium", 2),
    keeps=True,
)

SURROGATE_MEASURES = _table(
    "surrogate_measures",
    "One row a part and model: how well it fits the claims, and how closely it follows the black box",
    RUN_ID,
    _PART,
    Field("model", "string", "black_box, surrogate, or the benchmarks linear and tree"),
    Field("n_known", "bigint", "The policies whose outcome is known"),
    Field("deviance", "double", "Poisson, gamma or Tweedie: the mean over them"),
    Field("deviance_loss", "double", "deviance over the black box's, less 1"),
    Field("r2", "double", "Against the black box: on expected claims, exposure included, or on severity"),
    Field("r2_per_year", "double", "For frequency, the same with a year of exposure each"),
    Field("pearson", "double", "The correlation of what r2 compares"),
    Field("spearman", "double", "That of their ranks, on a sample of up to 100,000 policies"),
    Field("correlation", "double", "The mean of the two"),
)

TABLES = (
    SURROGATE_GROUPS,
    SURROGATE_INTERACTIONS,
    SURROGATE_TUNING,
    SURROGATE_FACTORS,
    SURROGATE_DECISIONS,
    SURROGATE_PRICES,
    SURROGATE_MEASURES,
)
