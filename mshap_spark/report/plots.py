"""A run's charts, by what they show."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mshap_spark.analyses.decomposition.tables import DECOMPOSITION_EFFECTS
from mshap_spark.analyses.drift.tables import DRIFT
from mshap_spark.analyses.relativities.tables import RELATIVITIES, RELATIVITY_CURVES
from mshap_spark.analyses.xper.tables import XPER
from mshap_spark.attribution.policies import RATED_PARTS
from mshap_spark.display.charts import bars, factors
from mshap_spark.display.charts.canvas import Chart
from mshap_spark.display.charts.swarm import beeswarm
from mshap_spark.errors import InputError, closest, listing
from mshap_spark.report.analyses import Rows, bridge_steps, metric_title
from mshap_spark.report.explain import policy_rows, shown_values, start_of
from mshap_spark.runs.results import Results
from mshap_spark.storage.tables import FEATURE_IMPORTANCE, POLICY_SAMPLE

MOST_FEATURES, MOST_LEVELS, MOST_STEPS, MOST_CURVES, MOST_CELLS = 15, 30, 10, 8, 12
PARTS = "premium", "frequency", "severity"


class Plots:
    """Each method gives a matplotlib Figure."""

    def __init__(self, results: Results) -> None:
        self._results, self._record = results, results.record

    def importance(self, part: str = "premium") -> Chart:
        """Draw each feature's mean contribution where it raises the part, and where it lowers it."""
        rows = ranked(self._results, part)[:MOST_FEATURES]
        down, up = (rows[f"mean_{sign}"].to_numpy() for sign in ("negative", "positive"))
        return bars.both_ways(
            list(rows["feature"]), down, up, f"Mean contribution, {unit_of(self._results, part)}"
        )

    def beeswarm(self, part: str = "premium") -> Chart:
        """Draw every sampled policy's contributions."""
        names, sample = (
            list(ranked(self._results, part)["feature"][:MOST_FEATURES]),
            self._results.frame(POLICY_SAMPLE),
        )
        places = list(map(self._record.feature_names.index, names))
        effects = np.vstack(sample["contributions" if part == "premium" else f"{part}_shap"])[:, places]
        values = np.vstack(sample["feature_values"])[:, places]
        for j, name in enumerate(names):
            values[:, j] = self._record.state.features[name].unmarked(values[:, j])
        return beeswarm(names, effects, values, f"Contribution, {unit_of(self._results, part)}")

    def waterfall(self, policy_id: str | int) -> Chart:
        """Draw any policy's premium, from the portfolio mean up. Of rows that share the id, the cheapest."""
        rows = policy_rows(self._results.lake, self._record, str(policy_id), 1)
        return price_of(self._results, rows[0].asDict())

    def relativities(self, feature: str) -> Chart:
        """Draw a factor's levels for each part, with their intervals, exposure and benchmark GLM."""
        rows = self._results.frame(RELATIVITIES)
        rows = rows[rows["feature"] == _one_of("factor", feature, rows["feature"])]
        shown = most_exposed(rows[rows["part"] == "premium"], "level_order", MOST_LEVELS)
        premium = rows[(rows["part"] == "premium") & rows["level_order"].isin(shown)].sort_values(
            "level_order"
        )
        # By label: a level that only one part has would shift the others' order.
        by_part = {
            part: own.set_index("level").reindex(premium["level"]) for part, own in rows.groupby("part")
        }
        labels = [row.level + " †" * row.is_sparse for row in premium.itertuples()]
        return factors.levels(
            labels, premium["exposure"], {part: by_part[part] for part in PARTS if part in by_part}
        )

    def curves(self, *features: str) -> Chart:
        """Draw numeric features' smooth relativities: by default, the main drivers'."""
        by_feature = dict(list(self._results.frame(RELATIVITY_CURVES).groupby("feature")))
        drivers = [name for name in ranked(self._results)["feature"] if name in by_feature][:MOST_CURVES]
        return factors.curves(
            {name: by_feature[_one_of("curve", name, by_feature)] for name in features or drivers}
        )

    def bridge(self, against: str = "previous") -> Chart:
        """Draw why the mean premium moved since the `previous` or the `approved` run."""
        rows = self._results.rows(DRIFT)
        totals = {row["against"]: row for row in rows if row["metric"] == "premium_change"}
        total = totals[_one_of("bridge against", against, totals)]
        steps = moving_steps(rows, total)
        start, unit = (f"The {against} run", total["value_before"]), f"Mean premium, {unit_of(self._results)}"
        return bars.waterfall(start, bars.largest(steps, MOST_STEPS), "This run", unit, total["value_now"])

    def interaction(self, feature: str, other_feature: str, part: str = "premium") -> Chart:
        """Draw what the decomposition finds in two features together, beyond their main effects."""
        rows = self._results.frame(DECOMPOSITION_EFFECTS)
        pairs = dict(
            list(
                rows[(rows["kind"] == "pair") & (rows["part"] == part)].groupby(["feature", "other_feature"])
            )
        )
        pair = next((pair for pair in pairs if set(pair) == {feature, other_feature}), None)
        if pair is None:
            raise InputError(
                f"The {part} has no table of {feature!r} by {other_feature!r}. "
                f"It has {listing(pairs) or 'none'}."
            )
        is_ratio = bool(pairs[pair]["factor"].notna().all())
        return factors.grid(_crossed(pairs[pair], "factor" if is_ratio else "effect"), is_ratio)

    def xper(self) -> Chart:
        """Draw the performance metric, from its benchmark through each feature's value."""
        rows = self._results.frame(XPER)
        benchmark, features = rows[rows["feature"].isna()].iloc[0], rows.dropna(subset="feature")
        steps = bars.largest(list(zip(features["feature"], features["value"], strict=True)), MOST_STEPS)
        unit, typical = metric_title(benchmark), features["value"].abs().max()
        return bars.waterfall(("Benchmark", benchmark["value"]), steps, "The model", unit, typical)


def ranked(results: Results, part: str = "premium") -> pd.DataFrame:
    """Give the rows of feature_importance for the features that a part uses, largest first."""
    rows, traits = results.frame(FEATURE_IMPORTANCE), results.record.state.features
    used = [name for name in traits if _one_of("part", part, RATED_PARTS) in ("premium", *traits[name].parts)]
    rows = rows[(rows["part"] == part) & rows["feature"].isin(used)]
    return rows.sort_values(["mean_abs", "feature"], ascending=[False, True])


def moving_steps(drift: Rows, total: Mapping[str, Any]) -> list[bars.Step]:
    """Give the steps of a `premium_change` that are more than rounding."""
    steps = bridge_steps(drift, total["against"])
    return [(name, value) for name, value in steps if abs(value) > 1e-9 * abs(total["value_now"])]


def unit_of(results: Results, part: str = "premium") -> str:
    if part != "premium" and (link := results.record.of(part, "link")) != "identity":
        return f"to the {link} of the {part}"
    return results.unit(part)


def price_of(results: Results, policy: Mapping[str, Any]) -> Chart:
    """Draw a row of attributions or of policy_sample."""
    record = results.record
    assert record.expected_value is not None
    names = (
        f"{name} = {value}"
        for name, value in zip(record.feature_names, shown_values(record, policy), strict=True)
    )
    steps = bars.largest(list(zip(names, policy["contributions"], strict=True)), MOST_STEPS)
    start, unit = (start_of(record), record.expected_value), f"Premium, {unit_of(results)}"
    return bars.waterfall(start, steps, "Premium", unit, record.expected_value)


def most_exposed(rows: pd.DataFrame, order: str, most: int) -> Sequence[int]:
    return sorted(rows.groupby(order)["exposure"].sum().nlargest(most).index)


def _crossed(rows: pd.DataFrame, value: str) -> pd.DataFrame:
    """Lay a pair's rows out as a table of their most exposed levels."""
    cells = rows.pivot(index="level_order", columns="other_level_order", values=value)
    for axis, side in enumerate(["", "other_"]):
        shown = most_exposed(rows, f"{side}level_order", MOST_CELLS)
        names = rows.groupby(f"{side}level_order")[f"{side}level"].first()[shown]
        cells = cells.reindex(shown, axis=axis).set_axis(
            pd.Index(names, name=rows[f"{side}feature"].iloc[0]), axis=axis
        )
    return cells


def _one_of(kind: str, name: str, known: Collection[str]) -> str:
    if name not in (known := list(dict.fromkeys(known))):
        hint = closest(str(name), known) or f" It has {listing(known, 20) or 'none'}."
        raise InputError(f"The run has no {kind} {name!r}.{hint}")
    return name
