"""The tables and views of the renewal stage. They are of the total premium, not of each coverage."""

from functools import partial

from mshap_spark.config.features import LOADINGS, NEW_RATES
from mshap_spark.storage.queries import as_shown, ranked
from mshap_spark.storage.table import FEATURE, KEPT, LEVEL_LABEL, RUN_ID, Field, Table
from mshap_spark.storage.tables import FEATURES

OVERALL = "The overall level"  # What a person calls base_change.
RENEWED, NEW, LAPSED, LEFT_OUT = "renewed", "new business", "lapsed", "left out"
STATUS, CHANGE, OF_FEATURE, OF_KEPT = "status", "change", "feature", "kept"  # What renewal_groups goes by.

_table = partial(Table, analysis="renewal", on_demand=True, since=2)

_OF_THE_POLICY = "t.policy_id, t.against_run_id, t.premium_before, t.premium, t.price_before, t.price"
_LONG = f"""
SELECT {{run}},
  {_OF_THE_POLICY}, t.base_change, r.feature_names[t.pos] AS feature, r.labels[t.pos] AS label,
  {as_shown("t.values_before[t.pos]", "t.levels_before[t.pos]")} AS value_before,
  {as_shown("t.feature_values[t.pos]", "t.feature_levels[t.pos]")} AS value,
  t.contribution, t.rate_contributions[t.pos] AS rate_contribution{{kept}}
FROM (SELECT *, posexplode(contributions) AS (pos, contribution) FROM {{table}}) t {{join}}
"""
_REASONS = f"""
SELECT {{run}},
  {_OF_THE_POLICY}, l.pos + 1 AS rank, l.line.reason AS reason, l.line.amount AS amount{{kept}}
FROM {{table}} t {{join}} {ranked(**{NEW_RATES: "t.rate_change", LOADINGS: "t.loading_change"})}
"""

RENEWAL_CHANGES = _table(
    "renewal_changes",
    "One row a policy that is in both runs: the steps from its earlier premium to today's",
    (
        RUN_ID,
        Field("policy_id", "string", "The id column as text. It does not repeat"),
        Field("against_run_id", "string", "The earlier run"),
        Field("premium_before", "double", "Risk premium for a year, in the earlier run"),
        Field("premium", "double", "Today's: premium_before, plus rate_change, plus the contributions"),
        Field("contributions", "array<double>", "What each feature's change adds, by runs.feature_names"),
        Field("rate_change", "double", "Today's models on the earlier record, less premium_before"),
        Field("rate_contributions", "array<double>", "The part of rate_change from each feature's rates"),
        Field("base_change", "double", "The rest of it: the overall level, and any feature that was removed"),
        Field("price_before", "double", "premium_before with the earlier run's loadings, if it had any"),
        Field("price", "double", "premium with today's loadings, if there are any"),
        Field("loading_change", "double", "The change in what all the loadings add"),
        Field("loading_changes", "array<double>", "That of each, in the order of runs.loading_names"),
        Field(
            "std_errors", "array<double>", "Of each contribution, if it was sampled; null if all are exact"
        ),
        Field(
            "values_before", "array<double>", "The earlier record's numeric features; today's if it lacks one"
        ),
        Field("levels_before", "array<string>", "Its categorical features, likewise"),
        *FEATURES,
        Field("unknown_before", "array<string>", "Features whose earlier value today's models do not know"),
        Field("exposure", "double", "Today's years, over all the rows with this id"),
        KEPT,
    ),
    views=(("renewal_changes_long", _LONG), ("renewal_reasons", _REASONS)),
)

RENEWAL_GROUPS = _table(
    "renewal_groups",
    "One row a group of policies: how its mean price changed. Each policy counts once, whatever its exposure",
    (
        RUN_ID,
        Field("against_run_id", "string", "The earlier run"),
        Field("grouped_by", "string", "status, change, feature or kept. Only status has non-renewals too"),
        FEATURE._replace(comment="The feature or the kept column, if the groups are its levels today"),
        Field("level", "string", "A level or a band; for status: renewed, new business, lapsed or left out"),
        LEVEL_LABEL,
        Field("level_order", "int", "Sorts the groups"),
        Field("n_policies", "bigint", "Ids in the group. A row with no id counts as one"),
        Field("n_rising", "bigint", "Those whose price rises"),
        Field("n_falling", "bigint", "Those whose price falls"),
        Field("price_before", "double", "The mean earlier price; null unless they renewed"),
        Field("price", "double", "The mean price today: price_before plus the next three"),
        Field("policy_change", "double", "The mean sum of their contributions"),
        Field("rate_change", "double", "Their mean rate_change"),
        Field("loading_change", "double", "Their mean loading_change"),
    ),
)

RENEWAL_DRIVERS = _table(
    "renewal_drivers",
    "One row a feature and band of change: that feature's mean part in those renewals",
    (
        RUN_ID,
        Field("band", "string", "A band of change, as in renewal_groups.level; null for all the renewals"),
        FEATURE,
        Field("n_changed", "bigint", "The policies whose value changed"),
        Field("contribution", "double", "The mean over all the band's policies, changed or not"),
        Field("rate_contribution", "double", "The mean of its part in rate_change"),
    ),
)

TABLES = (RENEWAL_CHANGES, RENEWAL_GROUPS, RENEWAL_DRIVERS)
