"""The tables that every run fills. Users' feature names go in values, never in a schema."""

from mshap_spark.parts import PARTS, PREMIUM, shap_column
from mshap_spark.storage.table import (
    ALL_PRICES,
    COVERAGE,
    FEATURE,
    KEPT,
    PART,
    PART_PRICES,
    POLICY,
    RUN_ID,
    Field,
    Table,
)

FORMAT_VERSION = 2
DRAFT = "~draft"  # Ends the run id under which a repeat writes its rows. See `runs.writer`.
NEWEST_FIRST = "as_of", "started_at", "run_id"  # Each descending, so that a backfill is never the latest.

FEATURES = (
    Field("feature_values", "array<double>", "Numeric features, in the order of runs.feature_names"),
    Field("feature_levels", "array<string>", "Categorical features, in the order of runs.feature_names"),
)
_SHAP = tuple(
    Field(shap_column(part), "array<double>", "Link-scale SHAP values, in the order of runs.feature_names")
    for part in PARTS
)


_PREMIUM_SHAP = Field(shap_column(PREMIUM), "array<double>", "The same, if one model gives the premium", 2)


def _model_fields(part: str) -> tuple[Field, ...]:
    return (
        Field(f"{part}_model", "string", "Registered name, or the file's name"),
        Field(f"{part}_version", "string", "Registry version, or a digest of the model's files"),
        Field(f"{part}_link", "string", f"The scale of part_shap.{part}_shap"),
        Field(f"{part}_exposure_as", "string", "How training used exposure"),
        Field(f"{part}_base", "double", f"On the link scale, what part_shap.{part}_shap starts from"),
        Field(f"{part}_shift", "double", "The mean effect of exposure as a feature, moved into the base"),
    )


RUNS = Table(
    "runs",
    "One row a run: its book, day, models, input and status",
    (
        RUN_ID,
        Field("name", "string", "The book, from the config"),
        Field("status", "string", "running, complete or failed"),
        Field("as_of", "date", "The day that the run stands for. A book's runs are in this order"),
        Field("started_at", "timestamp", "When this run id first started"),
        Field("finished_at", "timestamp", "When it completed or failed"),
        *(field for part in PARTS for field in _model_fields(part)),
        Field("feature_names", "array<string>", "The order of every per-feature array of this run"),
        Field("input", "string", "The portfolio's path or table"),
        Field(
            "input_version", "string", "Its Delta version, or a digest of its files' names, sizes and times"
        ),
        Field("n_policies", "bigint", "Rows in the portfolio"),
        Field("background", "int", "attribution.background. If null, trees have path-dependent values"),
        Field("mean_premium", "double", "This book's mean premium for a year"),
        Field(
            "expected_value", "double", "What contributions start from: mean_premium, or the reference run's"
        ),
        Field("mean_by", "string", "How means are weighted: rows or exposure"),
        Field("reference_run", "string", "The run that gave expected_value, if another did"),
        Field("alpha", "double", "The product of the parts' shifted bases as prices, less expected_value"),
        Field("alpha_rule", "string", "How alpha was shared among the features"),
        Field("mlflow_run_id", "string", "The MLflow run that describes this one"),
        Field("error", "string", "Why the run failed or, if it is complete, why its last repeat did"),
        Field("pruned_at", "timestamp", "When its per-policy rows were dropped, if they were"),
        Field("state", "string", "Private to mshap-spark: what one stage leaves for the next"),
        Field("format_version", "int", "The format in which this run was last written"),
        Field("failed_gates", "array<string>", "The stages whose gates keep it from being published", 2),
        Field("coverage_names", "array<string>", "The coverages, if the config names any", 2),
        Field("loading_names", "array<string>", "The order of prices.loadings, if there are any", 2),
        Field("model_names", "string", "Every model and its version, if frequency_model is null", 2),
        Field("method", "string", "How the premium was split: mshap or shapley. Null means mshap", 2),
        Field("feature_labels", "array<string>", "Each feature's label, or null where it has none", 2),
        Field("feature_groups", "array<string>", "Each feature's group, likewise", 2),
        Field("kept_names", "array<string>", "The columns under portfolio.keep, if there are any", 2),
        Field("kept_types", "array<string>", "The SQL type of each", 2),
    ),
)

PART_SHAP = Table(
    "part_shap",
    "One row a policy: every model's prediction and link-scale SHAP values",
    (
        *POLICY,
        *PART_PRICES,
        *_SHAP,
        Field("claim_count", "double", "Actual claims, if configured"),
        Field("claim_amount", "double", "Actual total cost, if configured"),
        *FEATURES,
        Field(PREMIUM, "double", "Risk premium for a year", 2),
        _PREMIUM_SHAP,
        Field(
            "model_prices", "array<double>", "With coverages: by run_models.position; null if not bought", 2
        ),
        Field("model_shap", "array<array<double>>", "Their link-scale SHAP values; zero if not bought", 2),
        Field("claim_counts", "array<double>", "Actual claims, in the order of runs.coverage_names", 2),
        Field("claim_amounts", "array<double>", "Their total cost, in the same order", 2),
        Field("loading_values", "array<double>", "Each loading's factor, amount, share or minimum", 2),
        Field("shapley_values", "array<double>", "With method shapley: in currency, before centring", 2),
        Field("coverage_shapley", "array<array<double>>", "The same, in the order of runs.coverage_names", 2),
        KEPT,
    ),
)

ATTRIBUTIONS = Table(
    "attributions",
    "One row a policy: its premium, split into currency contributions by feature",
    (
        *POLICY,
        *ALL_PRICES,
        Field("contributions", "array<double>", "In currency; runs.expected_value plus their sum is premium"),
        *FEATURES,
        KEPT,
    ),
)

POLICY_SAMPLE = Table(
    "policy_sample",
    "Up to 2,000 policies drawn from the book, for charts: their rows of attributions and part_shap together",
    (*ATTRIBUTIONS.fields[:-1], *_SHAP, _PREMIUM_SHAP, COVERAGE),
    in_report=True,
)

FEATURE_IMPORTANCE = Table(
    "feature_importance",
    "One row a part and feature: the mean size of its contributions",
    (
        RUN_ID,
        PART,
        FEATURE,
        Field("scale", "string", "The part's link, or currency"),
        Field("mean_abs", "double", "Mean size of the contribution: mean_positive less mean_negative"),
        Field("mean_positive", "double", "Mean over all policies, with negative contributions as zero"),
        Field("mean_negative", "double", "Mean over all policies, with positive contributions as zero"),
        COVERAGE,
    ),
)

SHAPLEY_FITS = Table(
    "shapley_fits",
    "One row a coverage, or for the book: what the method shapley fitted, and how close it came",
    (
        RUN_ID,
        COVERAGE._replace(comment="The coverage; null in a book that names none"),
        Field("fitted_by", "string", "The run that made the fit: this one, or its reference run"),
        Field("n_trees", "int", "The trees fitted to the premium"),
        Field("n_background", "int", "The weighted policies that stand for the book"),
        Field("n_tested", "int", "The policies on which the error was measured"),
        Field("relative_error", "double", "The sum of |estimate - truth| over that of |truth|, less noise"),
        Field("noise", "double", "The relative error of that truth, which is itself sampled"),
        Field("fit", "binary", "Private to mshap-spark: the trees and the background"),
    ),
    on_demand=True,
    since=2,
    spans_coverages=True,
    holds_policies=True,
)

BOOK_PROFILES = Table(
    "book_profiles",
    "One row a run, if its models depend on the book: what is needed to price other policies as the run did",
    (
        RUN_ID,
        Field("profile", "binary", "Private to mshap-spark: the book's levels, and the models' backgrounds"),
    ),
    on_demand=True,
    since=2,
    holds_policies=True,
)

VALIDATION_LOG = Table(
    "validation_log",
    "One row a check, passed or not",
    (
        RUN_ID,
        Field("stage", "string", "The stage that made the check"),
        Field("check", "string", "What was checked"),
        Field("part", "string", "The part concerned, if one is"),
        Field("feature", "string", "The feature concerned, if one is"),
        Field("passed", "boolean", "Whether it held"),
        Field("blocking", "boolean", "Whether a failure fails the run"),
        Field("value", "double", "What was measured"),
        Field("threshold", "double", "The most that passes; null for an expectation"),
        Field("message", "string", "The finding in words"),
        Field("coverage", "string", "The coverage concerned, if one is", 2),
    ),
    spans_coverages=True,
)

CORE_TABLES = RUNS, PART_SHAP, ATTRIBUTIONS, POLICY_SAMPLE, FEATURE_IMPORTANCE, SHAPLEY_FITS, BOOK_PROFILES
