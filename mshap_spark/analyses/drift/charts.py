"""The waterfall chart of the premium bridge."""

from collections.abc import Mapping
from typing import Any

from mshap_spark.analyses.drift.summary import bridge_steps, bridged, coverage_steps
from mshap_spark.analyses.drift.tables import DRIFT
from mshap_spark.display.blocks import MOST_STEPS, Rows
from mshap_spark.display.charts import bars
from mshap_spark.display.charts.canvas import Chart
from mshap_spark.errors import require_one_of
from mshap_spark.runs.results import Results


def bridge_chart(results: Results, against: str = "previous", by_coverage: bool = False) -> Chart:
    """Draw why the mean premium moved since the `previous` or the `approved` run."""
    rows = results.labelled(DRIFT)
    totals = bridged(rows)
    total = totals[require_one_of("bridge against", against, totals)]
    steps = coverage_steps(rows, against) if by_coverage else moving_steps(rows, total)
    start = f"The {against} run", total["value_before"]
    unit = f"Mean premium{' over the whole book' if results.record.coverage else ''}, {results.unit()}"
    return bars.waterfall(start, bars.largest(steps, MOST_STEPS), "This run", unit, total["value_now"])


def moving_steps(drift: Rows, total: Mapping[str, Any]) -> list[bars.Step]:
    """Return the bridge's steps for a `premium_change` row, without those that are only rounding error."""
    steps = bridge_steps(drift, total["against"])
    return [(name, value) for name, value in steps if abs(value) > 1e-9 * abs(total["value_now"])]
