"""The fairness chapter of the report, and its lines in the summary."""

import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from mshap_spark.analyses.fairness.tables import FAIR_CALIBRATION, FAIR_IMPACT, PROXIES
from mshap_spark.analyses.report_section import Chapter, ReportSection
from mshap_spark.display import blocks as b
from mshap_spark.display.blocks import MOST_LEVELS, Rows, most_exposed_levels
from mshap_spark.display.charts.bars import bars
from mshap_spark.display.terminal import money
from mshap_spark.parts import PREMIUM
from mshap_spark.runs.results import Results

_MOST_GROUPS = 4  # Of one column, in the summary.
_PROXIES = (
    b.Column("Protected", "protected"),
    b.Column("Feature", "feature"),
    b.Column("Part", "part"),
    b.Column("Association", "association", ".2f"),
    b.Column("Dearest group", "highest_level"),
    b.Column("Over the cheapest", lambda row: _gap(row), ""),
    b.Column("", lambda row: "Strong" if row["is_strong"] else ""),
)


def fairness(results: Results) -> Iterator[b.Block]:
    run, impact = results.labelled(FAIR_CALIBRATION)[0], results.frame(FAIR_IMPACT).dropna(subset="change")
    impact["level"] = list(map(results.record.level_label, impact["protected"], impact["level"]))
    impact["protected"] = results.record.labels(impact["protected"])
    yield b.Words(
        f"Every policy is priced again with {', '.join(run['removed'])} averaged out, by the "
        f"{run['method'].replace('_', '-')} method. A factor of {run['c']:.4f} keeps the book's total."
        if run["removed"]
        else f"No model uses {' or '.join(run['protected'])}, so no price changes."
    )
    yield b.Caveat(
        "The effect of proxies stays: a feature that goes with a protected one carries a part of it."
    )
    yield from (
        _impact(name, groups) for name, groups in impact.groupby("protected") if name in run["removed"]
    )
    if rows := [row for row in results.labelled(PROXIES) if row["part"] == PREMIUM or row["is_strong"]]:
        reading = (
            "The association is from 0 to 1: how far the feature's effect on the price goes with the "
            "protected column. A small minority keeps it low, so read too what it costs the dearest group."
        )
        rows.sort(key=lambda row: -row["association"])
        yield b.Grid("Possible proxies", _PROXIES, rows, reading).cut_short("proxies")


def _gap(row: b.Row) -> str:
    if row["highest_level"] is None:
        return ""
    return f"{math.expm1(row['gap']):+.1%}" if row["scale"] == "log" else f"{row['gap']:+,.4g}"


def _impact(name: str, groups: pd.DataFrame) -> b.Picture:
    shown = groups.set_index("level_order").loc[most_exposed_levels(groups, "level_order", MOST_LEVELS)]
    labels = [f"{row.level}, now {money(row.mean_premium, row.mean_premium)}" for row in shown.itertuples()]
    chart = bars(
        labels, 100 * shown["change"].to_numpy(), "Change in the group's mean premium, %", "{:+z.1f}%".format
    )
    reading = f"A bar to the right is a group that pays more without {name}."
    return b.Picture(
        f"Prices without {name}", chart, reading + b.cut(len(shown), len(groups), "largest groups")
    )


def fairness_lines(calibration: Rows, impact: Rows) -> Iterator[str]:
    """Say what was removed, and what that does to the largest groups."""
    for run in calibration:
        if not run["removed"]:
            yield f"No model uses {' or '.join(run['protected'])}, so no price changes"
            continue
        method = run["method"].replace("_", "-").capitalize()
        yield f"{method}, without {', '.join(run['removed'])}; c = {run['c']:.4f} keeps the total"
        for name in run["removed"]:
            groups = [row for row in impact if row["protected"] == name and row["change"] is not None]
            largest = sorted(groups, key=lambda row: (-row["n_policies"], row["level_order"]))[:_MOST_GROUPS]
            yield from map(_change, sorted(largest, key=lambda row: row["level_order"]))


def _change(group: dict[str, Any]) -> str:
    before, after = (
        money(group[name], group["mean_premium"]) for name in ("mean_premium", "mean_fair_premium")
    )
    return f"{group['protected']} {group['level']}: {before} → {after} ({group['change']:+z.1%})"


SECTION = ReportSection(
    [Chapter("fairness", "Fairness", fairness, FAIR_CALIBRATION)],
    "Fair prices",
    lambda results: fairness_lines(results.labelled(FAIR_CALIBRATION), results.labelled(FAIR_IMPACT)),
)
