"""A two-way table as a heat map of its most exposed levels."""

import pandas as pd

from mshap_spark.display.blocks import MOST_CELLS, most_exposed_levels
from mshap_spark.display.charts import heatmap
from mshap_spark.display.charts.canvas import Chart
from mshap_spark.runs.records import Record


def pair_chart(record: Record, rows: pd.DataFrame, value: str, is_ratio: bool = True) -> Chart:
    """`rows` has one pair's cells: both features, their levels and orders, `exposure` and `value`."""
    cells = rows.pivot(index="level_order", columns="other_level_order", values=value).astype(float)
    for axis, side in enumerate(["", "other_"]):
        shown, feature = (
            most_exposed_levels(rows, f"{side}level_order", MOST_CELLS),
            rows[f"{side}feature"].iloc[0],
        )
        levels = rows.groupby(f"{side}level_order")[f"{side}level"].first()[shown]
        names = pd.Index([record.level_label(feature, each) for each in levels], name=record.label(feature))
        cells = cells.reindex(shown, axis=axis).set_axis(names, axis=axis)
    return heatmap.grid(cells, is_ratio)
