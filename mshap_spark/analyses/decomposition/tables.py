"""The tables of the decomposition stage."""

from functools import partial

from mshap_spark.storage.table import PART, RUN_ID, Field, optional_table

_FEATURES = (
    Field("feature", "string", "The portfolio's column; null for the intercept and the remainder"),
    Field("other_feature", "string", "The second of a pair, later in runs.feature_names"),
)

_table = partial(optional_table, "decomposition")

DECOMPOSITION = _table(
    "decomposition",
    "One row a part and component: its strength over the whole book, by exposure",
    RUN_ID,
    PART,
    Field("kind", "string", "intercept, main, pair, or the remainder that higher orders leave"),
    *_FEATURES,
    Field("scale", "string", "The part's link"),
    Field("mean", "double", "The component's mean. A part's sum to its mean margin"),
    Field("mean_abs", "double", "Its mean size"),
    Field("strength", "double", "Its standard deviation"),
    Field("share", "double", "Its covariance with the margin, over that one's variance. A part's sum to 1"),
    Field("n_background", "int", "The policies that partial dependence averages over"),
)

DECOMPOSITION_EFFECTS = _table(
    "decomposition_effects",
    "One row a part and level, or pair of levels: the mean of its component",
    RUN_ID,
    PART,
    Field("kind", "string", "main or pair"),
    *_FEATURES,
    Field("level", "string", "The level or band of feature, as in relativities"),
    Field("other_level", "string", "That of other_feature"),
    Field("level_order", "int", "Sorts the levels"),
    Field("other_level_order", "int", "Sorts the other levels"),
    Field("effect", "double", "The mean by exposure, on the link scale"),
    Field("factor", "double", "Under a log link, exp(effect)"),
    Field("n_policies", "bigint", "Policies there"),
    Field("exposure", "double", "Their years"),
)

TABLES = (DECOMPOSITION, DECOMPOSITION_EFFECTS)
