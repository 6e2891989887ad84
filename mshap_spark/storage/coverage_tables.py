"""The tables that a run fills only if it has coverages, loadings or a single model."""

from mshap_spark.storage.table import KEPT, PART, POLICY, RUN_ID, Field, Table

_POLICY_ID = POLICY[1]
_COVERAGE = Field("coverage", "string", "Its name in the config")


def _table(name: str, comment: str, *fields: Field) -> Table:
    return Table(name, comment, (RUN_ID, *fields), on_demand=True, since=2, spans_coverages=True)


COVERAGE_ATTRIBUTIONS = _table(
    "coverage_attributions",
    "One row a policy and coverage, bought or not: that coverage's premium, split by feature",
    _POLICY_ID,
    _COVERAGE,
    Field("premium", "double", "Risk premium for a year; 0 if it was not bought"),
    Field("contributions", "array<double>", "In currency; expected_value plus their sum is premium"),
    Field("expected_value", "double", "The coverage's mean premium over the whole book, as in run_coverages"),
    Field("is_covered", "boolean", "Whether the policy bought it"),
    POLICY[2],
    KEPT,
)
PRICES = _table(
    "prices",
    "One row a policy: the steps from its risk premium to its price",
    _POLICY_ID,
    Field("premium", "double", "Risk premium for a year, as in attributions"),
    Field("loadings", "array<double>", "What each loading adds, in the order of runs.loading_names"),
    Field("price", "double", "For a year: premium plus the loadings"),
    POLICY[2],
    KEPT,
)
RUN_MODELS = _table(
    "run_models",
    "One row a model, in a run that has coverages or a single model",
    Field("coverage", "string", "Its coverage, if the config names any"),
    PART,
    Field("position", "int", "Its place in part_shap.model_prices and model_shap, from 0"),
    Field("model", "string", "Registered name, or the file's name"),
    Field("version", "string", "Registry version, or a digest of the model's files"),
    Field("link", "string", "The scale of its SHAP values"),
    Field("exposure_as", "string", "How training used exposure"),
    Field("base", "double", "On the link scale, what its SHAP values start from"),
    Field("shift", "double", "The mean effect of exposure as a feature, moved into the base"),
)
RUN_COVERAGES = _table(
    "run_coverages",
    "One row a coverage: who bought it, and what it costs",
    _COVERAGE,
    Field("covered", "string", "The column that says who bought it; null if everyone did"),
    Field("n_policies", "bigint", "The policies that bought it"),
    Field("take_up", "double", "Their share of the book, weighted as runs.mean_by says"),
    Field("buyers_premium", "double", "Its mean premium among them"),
    Field("mean_premium", "double", "take_up times buyers_premium. They sum to runs.mean_premium"),
    Field("expected_value", "double", "What its contributions start from. They sum to runs.expected_value"),
)
RUN_LOADINGS = _table(
    "run_loadings",
    "One row a loading: what it adds to the book's prices",
    Field("position", "int", "Its place in prices.loadings, from 0"),
    Field("loading", "string", "Its name in the config"),
    Field("kind", "string", "factor, amount, share or minimum"),
    Field("value", "double", "Its value, unless a column holds that"),
    Field("value_column", "string", "That column"),
    Field("mean_amount", "double", "What it adds to the mean price, weighted as runs.mean_by says"),
    Field("n_policies", "bigint", "The policies whose price it changes"),
)

COVERAGE_TABLES = COVERAGE_ATTRIBUTIONS, PRICES, RUN_MODELS, RUN_COVERAGES, RUN_LOADINGS
