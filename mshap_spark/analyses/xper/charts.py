"""XPER's waterfall chart."""

from mshap_spark.analyses.xper.summary import metric_title
from mshap_spark.analyses.xper.tables import XPER
from mshap_spark.display.blocks import MOST_STEPS
from mshap_spark.display.charts import bars
from mshap_spark.display.charts.canvas import Chart
from mshap_spark.runs.results import Results


def xper_chart(results: Results) -> Chart:
    """Draw the performance metric, from its benchmark through each feature's value."""
    rows = results.frame(XPER)
    benchmark, features = rows[rows["feature"].isna()].iloc[0], rows.dropna(subset="feature")
    names = results.record.labels(features["feature"])
    steps = bars.largest(list(zip(names, features["value"], strict=True)), MOST_STEPS)
    unit, typical = metric_title(benchmark), features["value"].abs().max()
    return bars.waterfall(("Benchmark", benchmark["value"]), steps, "The model", unit, typical)
