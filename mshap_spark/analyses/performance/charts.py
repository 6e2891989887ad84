"""The charts that compare prices with claims. Each says in its corner whether it may be in-sample."""

import pandas as pd

from mshap_spark.analyses.performance import drawing
from mshap_spark.analyses.performance import tables as t
from mshap_spark.analyses.performance.config import CHALLENGER, CHAMPION
from mshap_spark.analyses.performance.summary import changed_parts, metrics_of
from mshap_spark.analyses.performance.words import basis, capital
from mshap_spark.display.blocks import MOST_LEVELS, SHOWN_PARTS
from mshap_spark.display.charts.canvas import GREY, ROW, Chart
from mshap_spark.errors import require_one_of
from mshap_spark.parts import is_per_claim
from mshap_spark.runs.results import Results

_BINS = ["bin", "exposure", "actual", "lower_ci", "upper_ci"]


def lift_chart(results: Results, model: str = CHAMPION) -> Chart:
    rows = results.frame(t.LIFT)
    rows = rows[rows["model"] == require_one_of("model", model, rows["model"])].rename(
        columns={"expected": model}
    )
    parts = _parts(rows) if model == CHAMPION else changed_parts(results) or _parts(rows)
    panels = {part.capitalize(): (_bins(rows, part, [model]), results.unit(part)) for part in parts}
    titles = {"actual": "Actual", model: f"The {model} expects"}
    return _with_basis(drawing.lift(panels, "Bin, cheapest first", titles), rows)


def double_lift_chart(results: Results) -> Chart:
    """Scale each price to the claims' total, so that only their shapes are compared."""
    rows, panels = results.frame(t.DOUBLE_LIFT), {}
    for part in changed_parts(results) or _parts(rows):
        own = _bins(rows, part, [CHAMPION, CHALLENGER])
        scaled = {
            model: own[model] * own["actual"].sum() / own[model].sum() for model in (CHAMPION, CHALLENGER)
        }
        panels[part.capitalize()] = own.assign(**scaled), results.unit(part)
    titles = {name: name.capitalize() for name in ("actual", CHAMPION, CHALLENGER)}
    return _with_basis(drawing.lift(panels, "Bin of challenger over champion", titles), rows)


def lorenz_chart(results: Results) -> Chart:
    rows = results.frame(t.LORENZ_CURVE).sort_values("exposure_share", kind="stable")
    rows = rows[(rows["model"] == CHAMPION) | rows["part"].isin(changed_parts(results))]
    by_part = {part: dict(list(rows[rows["part"] == part].groupby("model"))[::-1]) for part in _parts(rows)}
    units = ["claims" if is_per_claim(part) else "exposure" for part in by_part]
    return _with_basis(
        drawing.lorenz({part.capitalize(): each for part, each in by_part.items()}, units), rows
    )


def levels_chart(results: Results, feature: str, part: str | None = None) -> Chart:
    rows = results.frame(t.ACTUAL_VS_EXPECTED)
    part = require_one_of("part with claims", part or _parts(rows)[0], _parts(rows))
    rows = rows[
        (rows["part"] == part) & (rows["feature"] == require_one_of("feature", feature, rows["feature"]))
    ]
    champion = rows[rows["model"] == CHAMPION].sort_values(["is_flagged", "exposure"], ascending=False)
    shown = rows[rows["level_order"].isin(champion["level_order"][:MOST_LEVELS])].sort_values("level_order")
    models = [CHAMPION, CHALLENGER] if part in changed_parts(results) else [CHAMPION]
    by_model = {model: shown[shown["model"] == model] for model in models}
    book = metrics_of(results)[part]["actual_over_expected"]["value"] or 1
    return _with_basis(drawing.by_level(list(by_model[CHAMPION]["level_label"]), by_model, book), rows)


def _parts(rows: pd.DataFrame) -> list[str]:
    return [part for part in SHOWN_PARTS if part in set(rows["part"])]


def _bins(rows: pd.DataFrame, part: str, lines: list[str]) -> pd.DataFrame:
    return rows.loc[rows["part"] == part, [*_BINS, *lines]].astype(float).sort_values("bin")


def _with_basis(chart: Chart, rows: pd.DataFrame) -> Chart:
    text = basis({"measured_on": rows["measured_on"].iloc[0], "claim_cap": rows["claim_cap"].fillna(0).max()})
    chart.write(0.05, ROW / 2, capital(text), color=GREY)
    return chart
