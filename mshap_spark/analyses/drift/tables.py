"""The table of the drift stage."""

from mshap_spark.storage.table import COVERAGE, RUN_ID, Field, Table

DRIFT = Table(
    "drift",
    "One row a measure of change against the previous or the approved run",
    (
        RUN_ID,
        Field("against", "string", "previous or approved"),
        Field("against_run_id", "string", "The run compared with"),
        Field("metric", "string", "What was measured"),
        Field("part", "string", "frequency, severity or premium; null for a measure of the book alone"),
        Field("feature", "string", "The feature concerned, if one is"),
        Field("level", "string", "The level concerned, if one is"),
        Field("value", "double", "The measure: a share for a relativity's change, currency for the bridge"),
        Field("value_before", "double", "The other run's figure, where the measure compares two"),
        Field("value_now", "double", "This run's figure, where the measure compares two"),
        Field("threshold", "double", "Past this the value is an alert; null if it is not judged"),
        Field("alert", "boolean", "Whether someone should look"),
        Field("message", "string", "The finding in words"),
        COVERAGE,
    ),
    spans_coverages=True,
    analysis="drift",
)

TABLES = (DRIFT,)
