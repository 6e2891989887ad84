"""How a metric, its basis and a verdict read, wherever they are shown."""

import math

from mshap_spark.analyses.performance import tables as t
from mshap_spark.display.blocks import Row

METRICS = {
    "gini": "Gini",
    "normalised_gini": "normalised Gini",
    "deviance": "deviance",
    "balanced_deviance": "deviance after rebalancing",
    "deviance_explained": "deviance explained",
    "actual_over_expected": "actual over expected",
}


def figure(metric: str, value: float | None) -> str:
    if value is None:
        return ""
    if metric == "deviance_explained":
        return f"{value:z.2%}"
    return f"{value:z,.5g}" if metric.endswith("deviance") else f"{value:z,.3f}"


def with_interval(row: Row) -> str:
    """Return a row of model_metrics as, say, "0.312 (0.301 to 0.323)"."""
    value, lower, upper = (figure(row["metric"], row[key]) for key in ("value", "lower_ci", "upper_ci"))
    return f"{value} ({lower} to {upper})" if value and lower else value or "none"


def difference(row: Row) -> str:
    """Return a row of model_comparison's difference and its interval, with the digits that they need."""
    if row["difference"] is None:
        return "none"
    if row["verdict"] == t.SAME:
        return "0"
    ends = [] if row["lower_ci"] is None else [row["lower_ci"], row["upper_ci"]]
    scale, unit = (100, " points") if row["metric"] == "deviance_explained" else (1, "")
    size = scale * (max(map(abs, [row["difference"], *ends])) or 1)
    decimals = min(max(2 - math.floor(math.log10(size)), 0), 9)
    value, *texts = (f"{scale * each:+,.{decimals}f}" for each in (row["difference"], *ends))
    return f"{value}{unit} ({' to '.join(texts)})" if ends else value + unit


def basis(row: Row) -> str:
    """Say which policies and amounts a row was measured on."""
    cap = f", with claims capped at {row['claim_cap']:,.10g}" if row["claim_cap"] else ""
    return ("on the holdout" if row["measured_on"] == t.HOLDOUT else t.IN_SAMPLE) + cap


def verdict_text(row: Row) -> str:
    """Return one sentence on a row of model_comparison."""
    part, metric, verdict = row["part"], METRICS[row["metric"]], row["verdict"]
    if verdict == t.SAME:
        return f"The challenger's {part} has the same {metric} as the champion's"
    if verdict in (None, t.TOO_FEW):
        cause = f"there are {verdict}" if verdict else f"one of the two has no {metric}"
        return f"The challenger's {part} has no verdict, since {cause}"
    opening = f"The challenger's {part} is {verdict}"
    if verdict == t.UNCLEAR:
        opening = f"We cannot tell whether the challenger's {part} is better or worse"
    if not (row["metric"].endswith("deviance") and row["champion"] and row["lower_ci"] is not None):
        return f"{opening}: its {metric} differs by {difference(row)}"
    change, *ends = (row[key] / row["champion"] for key in ("difference", "lower_ci", "upper_ci"))
    decimals = min(max(-math.floor(math.log10(max(map(abs, ends)) or 1)) - 1, 1), 6)
    lower, upper = (f"{abs(each):.{decimals}%} {'lower' if each < 0 else 'higher'}" for each in ends)
    size = f"{abs(change):.{decimals}%} {'lower' if change < 0 else 'higher'}"
    return f"{opening}: its {metric} is {size} (95% interval: {lower} to {upper})"


def titled(title: str, coverage: str | None) -> str:
    return f"{title}: {coverage}" if coverage else title


def capital(text: str) -> str:
    return text[0].upper() + text[1:]
