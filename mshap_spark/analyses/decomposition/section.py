"""The report's chapter on main effects and interactions."""

from collections.abc import Collection, Iterator

import pandas as pd

from mshap_spark.analyses.decomposition.charts import interaction_chart
from mshap_spark.analyses.decomposition.tables import DECOMPOSITION, DECOMPOSITION_EFFECTS
from mshap_spark.analyses.report_section import Chapter, ReportSection
from mshap_spark.display import blocks as b
from mshap_spark.display.blocks import MOST_CELLS, MOST_FEATURES, Rows
from mshap_spark.display.charts.bars import bars
from mshap_spark.parts import PARTS, PREMIUM
from mshap_spark.runs.results import Results

_MOST_PAIRS = 2
_MOST_NAMED = 3


def decomposition(results: Results) -> Iterator[b.Block]:
    yield b.Words("A factor table hides what the model does with two features together. This shows how much.")
    yield b.sentences(decomposition_lines(results.labelled(DECOMPOSITION)))
    by_part = dict(
        list(results.frame(DECOMPOSITION).dropna(subset="share").query("kind != 'intercept'").groupby("part"))
    )
    for part in _shown_parts(by_part):
        yield _shares(results, part, by_part[part].sort_values("share", key=abs, ascending=False))
        yield from _pairs(results, by_part[part].query("kind == 'pair'").nlargest(_MOST_PAIRS, "strength"))
    yield b.Caveat("These effects describe the model, not the book: they price mixes that may never occur.")


def _shown_parts(decomposed: Collection[str]) -> list[str]:
    """Return the premium alone if it was decomposed, or else each part that was."""
    return [PREMIUM] if PREMIUM in decomposed else [part for part in PARTS if part in decomposed]


def _shares(results: Results, part: str, rows: pd.DataFrame) -> b.Picture:
    top = rows[:MOST_FEATURES]
    unit = f"% of the {part}'s variance, on the {rows['scale'].iloc[0]} scale"
    terms = zip(top["feature"], top["other_feature"], strict=True)
    labels = [
        " × ".join(results.record.labels(filter(pd.notna, term))) or "Three or more together"
        for term in terms
    ]
    chart = bars(labels, 100 * top["share"].to_numpy(), unit, "{:z.1f}%".format)
    reading = "A row is a feature alone, or a pair beyond that. One below zero works against the rest."
    return b.Picture(f"What makes the {part} vary", chart, reading + b.cut(len(top), len(rows), "largest"))


def _pairs(results: Results, strongest: pd.DataFrame) -> Iterator[b.Picture]:
    tabled = {
        (row["feature"], row["other_feature"], row["part"]) for row in results.rows(DECOMPOSITION_EFFECTS)
    }
    for row in strongest.itertuples():
        if (pair := (row.feature, row.other_feature, row.part)) in tabled:
            how = "multiplies" if row.scale == "log" else f"is added, on the {row.scale} scale, to"
            reading = (
                f"A cell {how} the {row.part}, beyond the two features' own effects: red raises it. A blank "
                f"has no policies. Each feature shows up to {MOST_CELLS} levels, the most exposed."
            )
            yield b.Picture(
                " × ".join(results.record.labels(pair[:2])), interaction_chart(results, *pair), reading
            )


def decomposition_lines(rows: Rows) -> Iterator[str]:
    rows = [row for row in rows if row["share"] is not None and row["kind"] != "intercept"]
    for part in _shown_parts({row["part"] for row in rows}):
        own = [row for row in rows if row["part"] == part]
        main, pair, rest = (
            sum(r["share"] for r in own if r["kind"] == k) for k in ("main", "pair", "remainder")
        )
        yield (
            f"Of the {part}'s variance on the {own[0]['scale']} scale: main effects {main:z.0%}, "
            f"pairs {pair:z.0%}, the remainder {rest:z.0%}"
        )
        pairs = sorted((row for row in own if row["kind"] == "pair"), key=lambda row: -row["strength"])
        if named := [
            f"{row['feature']} × {row['other_feature']} ±{row['strength']:,.3g}"
            for row in pairs[:_MOST_NAMED]
        ]:
            yield f"Strongest: {', '.join(named)}"


SECTION = ReportSection(
    [Chapter("decomposition", "Interactions", decomposition, DECOMPOSITION)],
    "Interactions",
    lambda results: decomposition_lines(results.labelled(DECOMPOSITION)),
)
