"""A run's charts, as the methods that users call from Python."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mshap_spark.analyses.decomposition.charts import interaction_chart
from mshap_spark.analyses.drift.charts import bridge_chart
from mshap_spark.analyses.performance import charts as performance
from mshap_spark.analyses.relativities.charts import curves_chart, levels_chart
from mshap_spark.analyses.xper.charts import xper_chart
from mshap_spark.display.blocks import MOST_FEATURES, MOST_STEPS
from mshap_spark.display.charts import bars
from mshap_spark.display.charts.canvas import Chart
from mshap_spark.display.charts.swarm import beeswarm
from mshap_spark.parts import PREMIUM, shap_column
from mshap_spark.report.policy import policy_rows, shown_values, start_of
from mshap_spark.runs.results import Results
from mshap_spark.storage.tables import POLICY_SAMPLE


class Plots:
    """Each method returns a matplotlib Figure."""

    def __init__(self, results: Results) -> None:
        self._results, self._record = results, results.record

    def importance(self, part: str = PREMIUM) -> Chart:
        """Draw each feature's mean contribution where it raises the part, and where it lowers it."""
        rows = self._results.ranked(part)[:MOST_FEATURES]
        down, up = (rows[f"mean_{sign}"].to_numpy() for sign in ("negative", "positive"))
        return bars.both_ways(
            self._record.labels(rows["feature"]),
            down,
            up,
            f"Mean contribution, {_contribution_unit(self._results, part)}",
        )

    def beeswarm(self, part: str = PREMIUM) -> Chart:
        """Draw every sampled policy's contributions."""
        names = list(self._results.ranked(part)["feature"][:MOST_FEATURES])
        sample = self._results.frame(POLICY_SAMPLE)
        places = list(map(self._record.feature_names.index, names))
        effects = np.vstack(sample["contributions" if part == PREMIUM else shap_column(part)])[:, places]
        values = np.vstack(sample["feature_values"])[:, places]
        for j, name in enumerate(names):
            values[:, j] = self._record.state.features[name].unmarked(values[:, j])
        return beeswarm(
            self._record.labels(names),
            effects,
            values,
            f"Contribution, {_contribution_unit(self._results, part)}",
        )

    def waterfall(self, policy_id: str | int) -> Chart:
        """Draw any policy's premium, from the portfolio mean up. If the id repeats, draw its cheapest row."""
        rows = policy_rows(self._results.lake, self._record, str(policy_id), 1)
        return price_of(self._results, rows[0])

    def relativities(self, feature: str) -> Chart:
        """Draw a factor's levels for each part, with their intervals, exposure and benchmark GLM."""
        return levels_chart(self._results, feature)

    def curves(self, *features: str) -> Chart:
        """Draw numeric features' smooth relativities: by default, the main drivers'."""
        return curves_chart(self._results, *features)

    def bridge(self, against: str = "previous") -> Chart:
        """Draw why the mean premium moved since the `previous` or the `approved` run."""
        return bridge_chart(self._results, against)

    def interaction(self, feature: str, other_feature: str, part: str = PREMIUM) -> Chart:
        """Draw what the decomposition finds in two features together, beyond their main effects."""
        return interaction_chart(self._results, feature, other_feature, part)

    def lift(self, model: str = "champion") -> Chart:
        """Draw each part's actual and expected claims, in bins of equal exposure."""
        return performance.lift_chart(self._results, model)

    def double_lift(self) -> Chart:
        """Draw the claims against both prices, in bins of the challenger's over the champion's."""
        return performance.double_lift_chart(self._results)

    def actual_vs_expected(self, feature: str, part: str | None = None) -> Chart:
        """Draw actual over expected at each level of a feature or a kept column."""
        return performance.levels_chart(self._results, feature, part)

    def xper(self) -> Chart:
        """Draw the performance metric, from its benchmark through each feature's value."""
        return xper_chart(self._results)


def _contribution_unit(results: Results, part: str) -> str:
    if part != PREMIUM and (link := results.record.of(part, "link")) != "identity":
        return f"to the {link} of the {part}"
    return results.unit(part)


def price_of(results: Results, policy: Mapping[str, Any]) -> Chart:
    """Draw the waterfall for a row of attributions or of policy_sample."""
    record = results.record
    assert record.expected_value is not None
    shown, steps = shown_values(record, policy), []
    for reason, members in record.reasons.items():
        title = reason if record.is_group(members) else f"{reason} = {shown[members[0]]}"
        steps.append((title, sum(policy["contributions"][j] for j in members)))
    steps = bars.largest(steps, MOST_STEPS)
    start = start_of(record), record.expected_value
    unit = f"Premium, {results.unit()}"
    return bars.waterfall(start, steps, "Premium", unit, record.expected_value)
