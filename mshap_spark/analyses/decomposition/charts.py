"""The heat map of one pair's interaction."""

import pandas as pd

from mshap_spark.analyses.decomposition.tables import DECOMPOSITION_EFFECTS
from mshap_spark.display.blocks import MOST_CELLS, most_exposed_levels
from mshap_spark.display.charts import heatmap
from mshap_spark.display.charts.canvas import Chart
from mshap_spark.errors import InputError, listing
from mshap_spark.parts import PREMIUM
from mshap_spark.runs.results import Results


def interaction_chart(results: Results, feature: str, other_feature: str, part: str = PREMIUM) -> Chart:
    """Draw what the decomposition finds in two features together, beyond their main effects."""
    rows = results.frame(DECOMPOSITION_EFFECTS)
    pairs = dict(
        list(rows[(rows["kind"] == "pair") & (rows["part"] == part)].groupby(["feature", "other_feature"]))
    )
    pair = next((pair for pair in pairs if set(pair) == {feature, other_feature}), None)
    if pair is None:
        raise InputError(
            f"The {part} has no table of {feature!r} by {other_feature!r}. It has {listing(pairs) or 'none'}."
        )
    is_ratio = bool(pairs[pair]["factor"].notna().all())
    cells = _pair_grid(pairs[pair], "factor" if is_ratio else "effect")
    first, second = results.record.labels(map(str, pair))
    return heatmap.grid(cells.rename_axis(index=first, columns=second), is_ratio)


def _pair_grid(rows: pd.DataFrame, value: str) -> pd.DataFrame:
    """Lay a pair's rows out as a table of their most exposed levels."""
    cells = rows.pivot(index="level_order", columns="other_level_order", values=value)
    for axis, side in enumerate(["", "other_"]):
        shown = most_exposed_levels(rows, f"{side}level_order", MOST_CELLS)
        names = rows.groupby(f"{side}level_order")[f"{side}level"].first()[shown]
        cells = cells.reindex(shown, axis=axis).set_axis(pd.Index(names), axis=axis)
    return cells
