from mshap_spark.storage.table import RUN_ID, Field, Table

DEAR_POLICIES = Table(
    "dear_policies",
    "One row a run: the policies whose premium is above the limit",
    (RUN_ID, Field("above", "double", "The limit"), Field("n_dear", "bigint", "Policies above it")),
    analysis="dear",
    on_demand=True,
    since=2,
)
TABLES = (DEAR_POLICIES,)
