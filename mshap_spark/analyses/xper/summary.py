"""XPER's findings in a few lines, for the summary and the report."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from mshap_spark.analyses.xper.config import AT_A_THRESHOLD, sign_of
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
        yield change_line([row for row in changes if row["against"] == against])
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


def change_line(rows: Rows) -> str:
    """Say which of two runs scores better. A feature's step is never called better or worse.

    A model that fits noise spreads its prices more. Its benchmark is then worse, so every feature earns more.
    """
    metric, total = rows[0]["metric"], sum(row["change"] for row in rows)
    other, sign = f"the {rows[0]['against']} run, {rows[0]['against_run_id']}", sign_of(metric)
    if not any(row["change"] for row in rows):
        return f"This run has the same {metric} as {other}"
    features = [row for row in rows if row["feature"]]
    earned = sum(row["change"] for row in features)

    def moved(change: float) -> str:
        return f"{abs(change):,.3g} {'lower' if change < 0 else 'higher'}"

    def earning(change: float) -> str:
        return f"{abs(change):,.3g} {'less' if (sign or 1) * change < 0 else 'more'}"

    line = f"This run's {metric} is {moved(total)} than that of {other}"
    if sign and total:
        line += f", so this run scores {'better' if sign * total > 0 else 'worse'}"
    verb = "earn" if sign else "add"
    line += f". Its benchmark is {moved(total - earned)}, and its features {verb} {earning(earned)}"
    line += f" ({_largest(features, 'change', earning)})"
    if sign and sign * earned > 0 > sign * total:
        return f"{line}. That is no improvement: they only win back part of a worse benchmark"
    if sign and sign * earned < 0 < sign * total:
        return f"{line}. So the gain is all in the benchmark, which also moves with the book's claims"
    return line


def _largest(rows: Rows, column: str, text: Callable[[float], str] = "{:+z,.3g}".format) -> str:
    """Name the largest values, and sum the rest, so that the line adds up."""
    rows = sorted((row for row in rows if row[column]), key=lambda row: -abs(row[column]))
    named = [(row["feature"] or "the benchmark", row[column]) for row in rows]
    if len(named) > _MOST_STEPS + 1:
        named[_MOST_STEPS:] = [("the rest", sum(value for _, value in named[_MOST_STEPS:]))]
    return ", ".join(f"{name} {text(value)}" for name, value in named) or "no feature moves it"
