"""The report's chapter on how far the rating table is from the model, and what would bring it closer."""

from collections.abc import Iterator

import numpy as np

from mshap_spark.analyses.common.recorded import layouts, settings_used
from mshap_spark.analyses.relativities import tables as t
from mshap_spark.analyses.relativities.summary import gap_of
from mshap_spark.display import blocks as b
from mshap_spark.display.charts.bars import bars
from mshap_spark.errors import policies_of
from mshap_spark.parts import PREMIUM
from mshap_spark.runs.results import Results
from mshap_spark.stats.factors import number_text

_MOST_LEVELS = 10
_BALANCED = 0.001
_SUGGESTED = (
    "Each line is a key under relativities. The error is the mean square of log(table ÷ model), on a sample. "
    "A share is of the error that a balanced table leaves. Each pair adds to the last, as does each edge."
)


def table_against_model(results: Results) -> Iterator[b.Block]:
    rates = sorted(results.rows(t.BASE_RATES), key=lambda row: b.SHOWN_PARTS.index(row["part"]))
    columns = (
        b.Column("Part", lambda row: row["part"].capitalize()),
        b.Column("Policies within 5%", "within_5", ".1%"),
        b.Column("Within 10%", "within_10", ".1%"),
        b.Column("Dearest tenth", "dearest_bias", "+z.1%"),
    )
    reading = "The table is the agreed one, with any overrides. Below zero, it is cheaper than the model."
    yield b.Grid("How close the table is", columns, rates, reading)
    yield from _by_tenth(results)
    yield from _unpriced(results)
    yield _by_level(results)
    if rows := list(_suggestions(results)):
        columns_of_advice = b.Column("Set", "setting"), b.Column("Error removed", "error_removed", ".0%")
        yield b.Grid("What would bring it closer", columns_of_advice, rows, _SUGGESTED)


def _by_tenth(results: Results) -> Iterator[b.Picture]:
    rows = sorted(_of_premium(results.rows(t.TABLE_FIT_BY_PRICE)), key=lambda row: row["tenth"])
    names = {1: "1, the cheapest", 10: "10, the dearest"}
    labels = [names.get(row["tenth"], str(row["tenth"])) for row in rows]
    gaps = 100 * np.array([gap_of(row) for row in rows], float)
    if rows:
        chart = bars(
            labels,
            np.nan_to_num(gaps).round(6),
            "The table's total against the model's, %",
            "{:+z.1f}%".format,
        )
        reading = "A bar is a tenth of the policies, by the model's premium. Below 0, the table is cheaper."
        yield b.Picture("The table against the model, by tenth of premium", chart, reading)


def _unpriced(results: Results) -> Iterator[b.Caveat]:
    """The table's total is the model's, so what it lacks in the tenths is charged to the other policies."""
    rows = _of_premium(results.rows(t.TABLE_FIT_BY_PRICE))
    if (count := round(results.record.n_policies - sum(row["n_policies"] for row in rows))) > 0:
        charged = sum(row["model_total"] - (row["table_total"] or 0) for row in rows)
        yield b.Caveat(
            f"These shares leave out {policies_of(count)} with no premium. The table charges them "
            f"{charged:z,.0f} {results.currency} in all."
        )


def _by_level(results: Results) -> b.Block:
    rows = [row | {"gap": gap_of(row)} for row in _of_premium(results.labelled(t.TABLE_FIT))]
    rows = sorted(
        (row for row in rows if abs(row["gap"] or 0) > _BALANCED), key=lambda row: -abs(row["gap"] or 0)
    )
    if not rows:
        return b.Words(
            f"At every level of every factor, the table's total premium is the model's, to {_BALANCED:.1%}."
        )
    columns = (
        b.Column("Level", lambda row: f"{row['feature']}: {row['level']}"),
        b.Column("Policies", "n_policies", ","),
        b.Column("The model's total", "model_total", ",.0f"),
        b.Column("The table's", "table_total", ",.0f"),
        b.Column("Gap", "gap", "+z.1%"),
    )
    reading = (
        f"The totals are of the premium, in {results.currency}. The workbook and table_fit have every level."
    )
    if settings_used(results.record).fit == "balanced":
        reading += " A balanced table is off only at a factor that is overridden or held monotone."
    else:
        reading += " With relativities.fit: balanced, only an override leaves a gap."
    return b.Grid("The levels that are furthest from the model", columns, rows[:_MOST_LEVELS], reading)


def _suggestions(results: Results) -> Iterator[b.Row]:
    pairs = [f"[{', '.join(pair)}]" for pair in settings_used(results.record).interactions]
    edges = {name: list(each.edges or ()) for name, each in layouts(results.record).items()}
    for row in sorted(
        results.rows(t.TABLE_SUGGESTIONS), key=lambda row: (row["kind"] != "pair", row["rank"])
    ):
        name = row["feature"]
        if row["kind"] == "pair":
            pairs.append(f"[{name}, {row['other_feature']}]")
            setting = f"interactions: [{', '.join(pairs)}]"
        else:
            edges[name].append(row["edge"])
            listed = ", ".join(map(number_text, sorted(edges[name])))
            setting = f"bands: {{{name}: [{listed}]}}, which adds {number_text(row['edge'])}"
        yield row | {"setting": setting}


def _of_premium(rows: b.Rows) -> b.Rows:
    return [row for row in rows if row["part"] == PREMIUM]
