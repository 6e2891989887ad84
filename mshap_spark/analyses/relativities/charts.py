"""Charts of the relativities: one factor's levels, and the numeric features' curves."""

from mshap_spark.analyses.relativities import drawing
from mshap_spark.analyses.relativities.tables import RELATIVITIES, RELATIVITY_CURVES
from mshap_spark.display.blocks import MOST_CURVES, MOST_LEVELS, SHOWN_PARTS, most_exposed_levels
from mshap_spark.display.charts.canvas import Chart
from mshap_spark.errors import require_one_of
from mshap_spark.parts import PREMIUM
from mshap_spark.runs.results import Results


def levels_chart(results: Results, feature: str) -> Chart:
    """Draw a factor's levels for each part, with their intervals, exposure and benchmark GLM."""
    rows = results.frame(RELATIVITIES)
    rows = rows[rows["feature"] == require_one_of("factor", feature, rows["feature"])]
    shown = most_exposed_levels(rows[rows["part"] == PREMIUM], "level_order", MOST_LEVELS)
    premium = rows[(rows["part"] == PREMIUM) & rows["level_order"].isin(shown)].sort_values("level_order")
    # Matched by label, since a level that only one part has shifts that part's level_order.
    by_part = {part: own.set_index("level").reindex(premium["level"]) for part, own in rows.groupby("part")}
    marks = premium["is_sparse"].map({True: " †", False: ""})
    labels = [
        results.record.level_label(feature, level) + mark
        for level, mark in zip(premium["level"], marks, strict=True)
    ]
    return drawing.levels(
        labels, premium["exposure"], {part: by_part[part] for part in SHOWN_PARTS if part in by_part}
    )


def curves_chart(results: Results, *features: str) -> Chart:
    """Draw numeric features' smooth relativities: by default, the main drivers'."""
    by_feature = dict(list(results.frame(RELATIVITY_CURVES).groupby("feature")))
    drivers = [name for name in results.ranked()["feature"] if name in by_feature][:MOST_CURVES]
    return drawing.curves(
        {
            results.record.label(name): by_feature[require_one_of("curve", name, by_feature)]
            for name in features or drivers
        }
    )
