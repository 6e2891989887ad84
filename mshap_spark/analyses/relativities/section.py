"""The report's chapters on the rating factors and their curves."""

from collections.abc import Iterator

import pandas as pd

from mshap_spark.analyses.common.protected import protected_in, protected_warnings
from mshap_spark.analyses.relativities.charts import curves_chart, levels_chart
from mshap_spark.analyses.relativities.summary import rating_lines, unseen_warnings
from mshap_spark.analyses.relativities.tables import BASE_RATES, RELATIVITIES, RELATIVITY_CURVES
from mshap_spark.analyses.report_section import Chapter, ReportSection
from mshap_spark.display import blocks as b
from mshap_spark.display.blocks import MOST_CURVES, MOST_LEVELS, SHOWN_PARTS
from mshap_spark.display.terminal import money
from mshap_spark.parts import PREMIUM
from mshap_spark.runs.labelled import labelled
from mshap_spark.runs.results import Results
from mshap_spark.storage.tables import VALIDATION_LOG

_MOST_FACTORS = 12
_OVERRIDES = (
    b.Column("Factor", "feature"),
    b.Column("Level", "level"),
    b.Column("Part", "part"),
    b.Column("Model", "relativity", ".3f"),
    b.Column("Agreed", "agreed_relativity", ".3f"),
    b.Column("Reason", "override_reason"),
)


def factors(results: Results) -> Iterator[b.Block]:
    if not results.has(BASE_RATES):
        yield b.Words("This run was published without its relativities stage.")
        return
    yield b.Words(
        "A price is about the base rate times the policy's relativity in each factor. "
        "An interval may be narrower than its dot, or run past the chart's edge."
    )
    if results.record.state.coverages:
        yield b.Words(
            "These factors are of the total. A sum of coverages is no exact product, so each coverage's own "
            "table fits it better. For those, make the report or the export with “--coverage”."
        )
    yield b.Caveat(f"{b.DATA_ONLY} {b.RISK_ONLY}")
    yield b.Words(_method(results))
    yield _base_rates(results)
    if results.has(RELATIVITIES):
        yield from _levels(results, results.frame(RELATIVITIES))


def curves(results: Results) -> Iterator[b.Block]:
    reading = "A line is the relativity without bands, against the same base. It is least sure at its ends."
    reading += b.cut(MOST_CURVES, results.frame(RELATIVITY_CURVES)["feature"].nunique(), "main features")
    yield b.Picture("Numeric features, smoothed", curves_chart(results), reading)
    yield b.Caveat(b.RISK_ONLY)


def _method(results: Results) -> str:
    [method] = (row["method"] for row in results.rows(BASE_RATES) if row["part"] == PREMIUM)
    if method == "log_shap":
        return (
            "The relativities come from the models' own SHAP values on the log scale, where effects add up."
        )
    title = results.record.method_title
    return f"The premium's relativities come from its contributions in currency, by {title}."


def _base_rates(results: Results) -> b.Grid:
    def rate(row: b.Row) -> str:
        return "" if (value := row["agreed_base_rate"]) is None else money(value, value / 10)

    def ratios(row: b.Row) -> str:
        return " to ".join(
            filter(None, (b.figure(row[f"agreed_ratio_{end}"], ".2f") for end in ("p05", "p95")))
        )

    columns = (
        b.Column("Part", lambda row: f"{row['part'].capitalize()}, {results.unit(row['part'])}"),
        b.Column("Base rate", rate, ""),
        b.Column("R² against the model", "agreed_r2", "z.3f"),
        b.Column("Table ÷ model, for 90% of the book", ratios, ""),
    )
    rows = sorted(results.labelled(BASE_RATES), key=lambda row: SHOWN_PARTS.index(row["part"]))
    reading = "The last two columns say how much of the model the table loses: mostly its interactions."
    if absorbed := rows[0]["absorbed_features"]:
        reading += f" The base rate absorbs {', '.join(absorbed)}."
    return b.Grid("Base rates", columns, rows, reading)


def _levels(results: Results, rows: pd.DataFrame) -> Iterator[b.Block]:
    by_feature = dict(list(rows.groupby("feature")))
    record, log = results.record, results.rows(VALIDATION_LOG)
    unseen = unseen_warnings(log)
    of_glms = (row for row in log if (row["check"], row["coverage"]) == ("benchmark_glm", record.coverage))
    yield from (b.Caveat(row["message"]) for row in of_glms if not row["passed"])
    lacks_severity = "severity" in record.parts and "severity" not in record.state.against_expected
    if rows["glm_relativity"].notna().any() and lacks_severity:
        yield b.Words("The benchmark GLM is of the frequency alone: the rest needs the claims' amounts.")
    names = [name for name in results.ranked()["feature"] if name in by_feature]
    yield from map(b.Caveat, protected_warnings(protected_in(results), names, "relativities"))
    for name in names[:_MOST_FACTORS]:
        reading = " ".join([_reading(by_feature[name]), *unseen.get(name, [])])
        yield b.Picture(record.label(name), levels_chart(results, name), reading)
    if rest := names[_MOST_FACTORS:]:
        yield b.Words(
            f"The workbook from “mshap-spark export” has these and {b.counted(len(rest), 'other factor')}."
        )
    overrides = rows.dropna(subset="override_reason").sort_values(["feature", "part", "level_order"])
    if len(overrides):
        shown = [labelled(record, row) for row in overrides.to_dict("records")]
        yield b.Grid("Overrides", _OVERRIDES, shown).cut_short("relativities")


def _reading(rows: pd.DataFrame) -> str:
    levels = rows[rows["part"] == PREMIUM]
    fitted = rows.dropna(subset="glm_relativity")["part"]
    base = next(iter(levels["level"][levels["is_base"]]), "the book's mean")
    lacks_glm = rows["glm_relativity"][rows["part"].isin(fitted) & (rows["exposure"] > 0)].isna().any()
    reading = f"Each level against {base}, with its {levels['interval_kind'].iloc[0]}."
    if len(fitted):
        reading += " Only the GLM was fitted here, to this book's claims."
    if lacks_glm:
        reading += " It is blank where they cannot tell a level apart."
    if levels["override_reason"].notna().any():
        reading += " The figures include the overrides."
    if levels["is_sparse"].any():
        reading += " † marks a level with few policies."
    return reading + b.cut(MOST_LEVELS, len(levels), "most exposed levels")


def _summary(results: Results) -> Iterator[str]:
    return (
        line for row in results.labelled(BASE_RATES) if row["part"] == PREMIUM for line in rating_lines(row)
    )


SECTION = ReportSection(
    [
        Chapter("relativities", "Rating factors", factors),
        Chapter("curves", "Curves", curves, RELATIVITY_CURVES),
    ],
    "Rating table",
    _summary,
)
