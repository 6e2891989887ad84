"""XPER's findings in a few lines, for the summary and the report."""

from collections.abc import Iterator, Mapping
from typing import Any

from mshap_spark.analyses.xper.config import AT_A_THRESHOLD
from mshap_spark.display.blocks import Rows
from mshap_spark.parts import is_per_claim

_MOST_STEPS = 4
_UNITLESS = "r2", "gini", "auc", *AT_A_THRESHOLD


def metric_unit(row: Mapping[str, Any]) -> str:
    """Return a metric's unit, such as "per claim". A share or a rank has none, so name its weights."""
    weight, unit = ("claims", "claim") if is_per_claim(row["part"]) else ("exposure", "year of exposure")
    if row["metric"] in _UNITLESS:
        return f"weighted by {weight}"
    return f"per {'policy' if row['metric'] == 'brier' else unit}"


def metric_title(row: Mapping[str, Any]) -> str:
    return f"{row['metric']} of the {row['part']}, {metric_unit(row)}"


def xper_lines(values: Rows, changes: Rows, comparisons: Rows) -> Iterator[str]:
    """Yield the metric, what earns it, what moved it, and whether a model per segment would improve it."""
    for row in (row for row in values if row["feature"] is None):
        yield (
            f"The {row['part']}'s {row['metric']}, {metric_unit(row)}, is {row['metric_value']:z,.5g}, "
            f"from a benchmark of {row['value']:z,.5g}"
        )
        yield _largest([each for each in values if each is not row], "value")
    for against in sorted({row["against"] for row in changes}, reverse=True):
        own = [row for row in changes if row["against"] == against]
        total = sum(row["change"] for row in own)
        yield f"{total:+z,.3g} on the {against} run: {_largest(own, 'change')}"
    overall = [row for row in comparisons if row["segment"] is None and row["change"] is not None]
    for row in sorted(overall, key=lambda row: row["against"]):
        verdict = {True: ", a gain", False: ", no clear gain", None: ""}[row["is_gain"]]
        yield (
            f"A model per segment: {row['change']:+z,.3g} ± {row['std_error']:,.2g} "
            f"on the {row['against']} model{verdict}"
        )
    if overall:
        yield (
            f"Those are changes in the {metric_title(overall[0])}, on held-out policies. All but the "
            "pooled model, which is yours as it stands, were fitted to this book's other claims"
        )


def _largest(rows: Rows, column: str) -> str:
    """Name the largest values, and sum the rest, so that the line adds up."""
    rows = sorted((row for row in rows if row[column]), key=lambda row: -abs(row[column]))
    named = [(row["feature"] or "the benchmark", row[column]) for row in rows]
    if len(named) > _MOST_STEPS + 1:
        named[_MOST_STEPS:] = [("the rest", sum(value for _, value in named[_MOST_STEPS:]))]
    return ", ".join(f"{name} {value:+z,.3g}" for name, value in named) or "no feature moves it"
