"""The heat map of one pair's interaction."""

from mshap_spark.analyses.common.pair_chart import pair_chart
from mshap_spark.analyses.decomposition.tables import DECOMPOSITION_EFFECTS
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
    return pair_chart(results.record, pairs[pair], "factor" if is_ratio else "effect", is_ratio)
