"""The tables and views of the performance stage."""

from functools import partial

from mshap_spark.storage.queries import as_shown
from mshap_spark.storage.table import (
    FEATURE,
    KEPT,
    LEVEL_LABEL,
    PART,
    POLICY,
    RUN_ID,
    Field,
    Table,
    optional_table,
)
from mshap_spark.storage.tables import FEATURES

HOLDOUT, IN_SAMPLE = "holdout", "may be in-sample"
BETTER, WORSE, UNCLEAR, SAME = "better", "worse", "cannot tell", "the same"
TOO_FEW = "too few claims"

_of_the_total = partial(Table, analysis="performance", on_demand=True, since=2)


def _of_claims(name: str, comment: str, *fields: Field) -> Table:
    basis = (
        Field("measured_on", "string", f"{HOLDOUT}, or without one: {IN_SAMPLE}"),
        Field("claim_cap", "double", "The most that one claim counts for, if amounts were capped"),
    )
    return optional_table("performance", name, comment, RUN_ID, *fields, *basis, since=2)


def _interval(of: str) -> tuple[Field, Field]:
    return (
        Field("lower_ci", "double", f"The lower end of a 95% interval for {of}"),
        Field("upper_ci", "double", "The upper end"),
    )


_MODEL = Field("model", "string", "champion or challenger")
_METRIC = Field(
    "metric",
    "string",
    "gini, normalised_gini, deviance, balanced_deviance, deviance_explained or actual_over_expected",
)
_EXPOSURE = Field("exposure", "double", "Total years; for the severity, total claims")
_ACTUAL = Field("actual", "double", "Total claims or, for the severity and the premium, their total cost")
_EXPECTED = Field("expected", "double", "The same total, as the model predicts it")
_LEVEL = (
    Field("level", "string", "A level or a band"),
    LEVEL_LABEL,
    Field("level_order", "int", "Sorts the levels"),
    Field("n_policies", "bigint", "Rows at that level"),
)

MODEL_METRICS = _of_claims(
    "model_metrics",
    "One row a model, part and metric: how well the price matches the claims",
    _MODEL,
    PART,
    _METRIC,
    Field("value", "double", "Null if the metric has no value. validation_log then says why"),
    *_interval("it"),
    Field("n_policies", "bigint", "The rows that it was measured on"),
    Field("n_claimants", "bigint", "Those with a claim"),
    Field("model_name", "string", "The models and their versions, or the column"),
)
MODEL_COMPARISON = _of_claims(
    "model_comparison",
    "One row a part and metric: the challenger against the champion, on the same policies",
    PART,
    _METRIC,
    Field("champion", "double", "The champion's value"),
    Field("challenger", "double", "The challenger's"),
    Field("difference", "double", "challenger less champion. For a deviance, below 0 is better"),
    *_interval("the difference"),
    Field(
        "verdict",
        "string",
        f"The challenger is: {BETTER}, {WORSE}, {UNCLEAR} or {SAME}. Or there are {TOO_FEW}",
    ),
    Field("decides", "boolean", "Whether this metric's verdict is the part's"),
)
LIFT = _of_claims(
    "lift",
    "One row a model, part and bin of equal exposure: actual and expected claims",
    _MODEL,
    PART,
    Field("bin", "int", "From 1, the policies that the model prices lowest"),
    _EXPOSURE,
    _ACTUAL,
    _EXPECTED,
    *_interval("actual"),
)
LORENZ_CURVE = _of_claims(
    "lorenz_curve",
    "One row a model, part and point: the share of the claims in the policies that it prices lowest",
    _MODEL,
    PART,
    Field("exposure_share", "double", "From 0 to 1, in steps of about 1%"),
    Field("actual_share", "double", "Those policies' share of the actual total"),
    *_interval("that share"),
)
DOUBLE_LIFT = _of_claims(
    "double_lift",
    "One row a part and bin of equal exposure: the claims, where the two models disagree",
    PART,
    Field("bin", "int", "From 1, where the challenger's price is lowest against the champion's"),
    _EXPOSURE,
    _ACTUAL,
    Field("champion", "double", "The same total, as the champion predicts it"),
    Field("challenger", "double", "As the challenger predicts it"),
    *_interval("actual"),
)
ACTUAL_VS_EXPECTED = _of_claims(
    "actual_vs_expected",
    "One row a model, part and level of a feature or kept column: actual and expected claims",
    _MODEL,
    PART,
    FEATURE,
    *_LEVEL,
    _EXPOSURE,
    _ACTUAL,
    _EXPECTED,
    *_interval("actual"),
    Field("z_score", "double", "Standard errors from the whole book's actual over expected"),
    Field("is_flagged", "boolean", "Whether the gap is beyond chance, allowing for the number of levels"),
)

DISLOCATION = _of_the_total(
    "dislocation",
    "One row a band of change: the policies whose premium would move that far, in the whole book",
    (
        RUN_ID,
        Field("change_from", "double", "0.1 is a rise of 10%. Null for the first band"),
        Field("change_to", "double", "Null for the last. A band includes its edge that is nearer to 0"),
        Field("n_policies", "bigint", "With both premiums as they are priced"),
        Field("exposure", "double", "Their years"),
        Field("n_policies_same_total", "bigint", "With the new premiums scaled to the old total"),
        Field("exposure_same_total", "double", "Their years"),
        Field(
            "moving_to", "string", "Who has the new premiums: challenger or, if that is in force, champion"
        ),
    ),
)
DISLOCATION_SEGMENTS = _of_the_total(
    "dislocation_segments",
    "One row a level of a feature or kept column, and one for the book: how its premium would move",
    (
        RUN_ID,
        FEATURE._replace(comment="The feature or the kept column; null for the whole book"),
        *_LEVEL,
        Field("exposure", "double", "Their years"),
        Field("champion", "double", "Their total premium for those years"),
        Field("challenger", "double", "The same under the challenger"),
        Field("change", "double", "The new total over the old, less 1"),
        Field(
            "change_same_total", "double", "The same, with the new premiums scaled to the book's old total"
        ),
        DISLOCATION.fields[-1],
    ),
)

_LONG = f"""
SELECT {{run}},
  t.policy_id, t.exposure, t.premium, t.challenger_premium, t.mean_change,
  concat(r.feature_names, t.added_features)[t.pos] AS feature,
  concat(r.labels, t.added_features)[t.pos] AS label,
  {as_shown("t.feature_values[t.pos]", "t.feature_levels[t.pos]")} AS value, t.contribution{{kept}}
FROM (SELECT *, posexplode(contributions) AS (pos, contribution) FROM {{table}}) t {{join}}
"""
CHALLENGER_PRICES = _of_the_total(
    "challenger_prices",
    "One row a policy: its premium under the champion and the challenger, and the difference by feature",
    (
        *POLICY,
        Field("premium", "double", "The champion's risk premium for a year"),
        Field("challenger_premium", "double", "The challenger's"),
        Field("mean_change", "double", "The mean difference, weighted as runs.mean_by says"),
        Field(
            "contributions", "array<double>", "They sum to the difference less mean_change. Null for a column"
        ),
        Field("added_features", "array<string>", "Those that only the challenger reads. They end each array"),
        *FEATURES,
        KEPT,
    ),
    views=(("challenger_prices_long", _LONG),),
)

OF_CLAIMS = MODEL_METRICS, MODEL_COMPARISON, LIFT, LORENZ_CURVE, DOUBLE_LIFT, ACTUAL_VS_EXPECTED
TABLES = *OF_CLAIMS, DISLOCATION, DISLOCATION_SEGMENTS, CHALLENGER_PRICES
