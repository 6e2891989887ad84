"""The report's chapters on the rating factors and their curves."""

from collections.abc import Iterator

import pandas as pd

from mshap_spark.analyses.common.pair_chart import pair_chart
from mshap_spark.analyses.common.protected import protected_in, protected_warnings
from mshap_spark.analyses.common.recorded import settings_used
from mshap_spark.analyses.relativities.charts import curves_chart, levels_chart
from mshap_spark.analyses.relativities.fit_chapter import table_against_model
from mshap_spark.analyses.relativities.summary import (
    balance_lines,
    rating_lines,
    suggestion_lines,
    unseen_warnings,
)
from mshap_spark.analyses.relativities.tables import (
    BASE_RATES,
    RELATIVITIES,
    RELATIVITY_CURVES,
    RELATIVITY_INTERACTIONS,
    TABLE_FIT,
    TABLE_FIT_BY_PRICE,
    TABLE_SUGGESTIONS,
)
from mshap_spark.analyses.report_section import Chapter, ReportSection
from mshap_spark.display import blocks as b
from mshap_spark.display.blocks import MOST_CURVES, MOST_LEVELS, SHOWN_PARTS
from mshap_spark.display.terminal import money
from mshap_spark.parts import PREMIUM
from mshap_spark.runs.labelled import labelled
from mshap_spark.runs.records import Record
from mshap_spark.runs.results import Results
from mshap_spark.storage.tables import VALIDATION_LOG

_MOST_FACTORS = 12
_OF_CLAIMS = (
    "An interval shows where the true relativity could be, given this book's claims. It is that of the "
    "benchmark GLM, widened where needed to hold the model's value."
)
_NO_CLAIMS = (
    "No interval here shows how sure a relativity is: that needs a benchmark GLM on the book's claims."
)
_DATA_ONLY = (
    "The thin bars are data intervals only. They show how closely this book measures the model's own effect, "
    "and the true relativity is usually outside them."
)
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
        "A price is about the base rate times the policy's relativity in each factor, and in any two-way "
        "table. An interval may run past the chart's edge."
    )
    if results.record.state.coverages:
        yield b.Words(
            "These factors are of the total. A sum of coverages is no exact product, so each coverage's own "
            "table fits it better. For those, make the report or the export with “--coverage”."
        )
    yield b.Caveat(f"{_intervals(results)} {b.RISK_ONLY}")
    yield b.Words(_method(results))
    yield _base_rates(results)
    if results.has(RELATIVITIES):
        yield from _levels(results, results.frame(RELATIVITIES))
    if results.has(RELATIVITY_INTERACTIONS):
        yield from _pairs(results, results.frame(RELATIVITY_INTERACTIONS))


def _intervals(results: Results) -> str:
    for column, text in (
        ("claims_lower_ci", _OF_CLAIMS),
        ("glm_lower_ci", "The intervals are the benchmark GLM's."),
    ):
        if any(row[column] is not None for row in results.rows(RELATIVITIES)):
            return text
    return _NO_CLAIMS if results.rows(BASE_RATES)[0]["method"] == "balanced" else f"{_NO_CLAIMS} {_DATA_ONLY}"


def _pairs(results: Results, rows: pd.DataFrame) -> Iterator[b.Picture]:
    rows = rows[rows["part"] == PREMIUM]
    rows = rows.assign(
        relativity=rows["relativity"].where((rows["n_policies"] > 0) & (rows["relativity"] > 0))
    )
    reading = (
        "A cell multiplies the premium, as well as the two factors' own relativities: red raises it. A blank "
        f"has no premium. Each factor shows up to {b.MOST_CELLS} levels, and the workbook has them all."
    )
    if settings_used(results.record).fit != "balanced":
        reading += " Without `fit: balanced`, the cells also correct those two factors."
    for pair, own in rows.groupby(["feature", "other_feature"]):
        yield b.Picture(
            " × ".join(results.record.labels(pair)), pair_chart(results.record, own, "relativity"), reading
        )


def curves(results: Results) -> Iterator[b.Block]:
    reading = "A line is the relativity without bands, against the same base. It is least sure at its ends."
    if settings_used(results.record).fit == "balanced":
        reading += " It is the model's mean SHAP effect, so it may differ from the balanced factors."
    reading += b.cut(MOST_CURVES, results.frame(RELATIVITY_CURVES)["feature"].nunique(), "main features")
    yield b.Picture("Numeric features, smoothed", curves_chart(results), reading)
    yield b.Caveat(b.RISK_ONLY)


def _method(results: Results) -> str:
    [method] = (row["method"] for row in results.rows(BASE_RATES) if row["part"] == PREMIUM)
    if method == "balanced":
        return (
            "The relativities are fitted to the model's prices. Each level's total is the model's, except in "
            "a factor that is overridden or held monotone."
        )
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
        reading = " ".join([_reading(record, by_feature[name]), *unseen.get(name, [])])
        yield b.Picture(record.label(name), levels_chart(results, name), reading)
    if rest := names[_MOST_FACTORS:]:
        yield b.Words(
            f"The workbook from “mshap-spark export” has these and {b.counted(len(rest), 'other factor')}."
        )
    overrides = rows.dropna(subset="override_reason").sort_values(["feature", "part", "level_order"])
    if len(overrides):
        shown = [labelled(record, row) for row in overrides.to_dict("records")]
        yield b.Grid("Overrides", _OVERRIDES, shown).cut_short("relativities")


def _reading(record: Record, rows: pd.DataFrame) -> str:
    levels = rows[rows["part"] == PREMIUM]
    fitted = rows.dropna(subset="glm_relativity")["part"]
    base = next(iter(levels["level"][levels["is_base"]]), "the book's mean")
    lacks_glm = rows["glm_relativity"][rows["part"].isin(fitted) & (rows["exposure"] > 0)].isna().any()
    reading = f"Each level against {record.level_label(rows['feature'].iloc[0], base)}."
    confidence = levels["interval_kind"].iloc[0].split()[0]
    if rows["claims_lower_ci"].notna().any():
        reading += f" A bar is a {confidence} interval for the true relativity."
    elif len(fitted):
        reading += f" A bar is the GLM's {confidence} interval."
    elif rows["lower_ci"].notna().any():
        reading += (
            f" A thin bar is only a {confidence} data interval, which leaves out the claims' uncertainty."
        )
    if len(fitted):
        reading += " Only the GLM was fitted here, to this book's claims."
    if lacks_glm:
        reading += " It is blank where they cannot tell a level apart."
    if levels["override_reason"].notna().any():
        reading += " The figures include the overrides."
    elif (levels["agreed_relativity"] != levels["relativity"]).any():
        reading += " The figures differ from the dots, since they absorb another factor's override."
    if levels["is_sparse"].any():
        reading += " † marks a level with few policies."
    return reading + b.cut(MOST_LEVELS, len(levels), "most exposed levels")


def _summary(results: Results) -> Iterator[str]:
    for row in results.labelled(BASE_RATES):
        yield from rating_lines(row) if row["part"] == PREMIUM else ()
    if settings_used(results.record).fit != "balanced":
        overridden = results.record.labels(each.feature for each in settings_used(results.record).overrides)
        rows = (row for row in results.labelled(TABLE_FIT) if row["feature"] not in overridden)
        yield from balance_lines([row for row in rows if row["part"] == PREMIUM])
    yield from suggestion_lines(results.rows(TABLE_SUGGESTIONS))


SECTION = ReportSection(
    [
        Chapter("relativities", "Rating factors", factors),
        Chapter("table-fit", "The table against the model", table_against_model, TABLE_FIT_BY_PRICE),
        Chapter("curves", "Curves", curves, RELATIVITY_CURVES),
    ],
    "Rating table",
    _summary,
)
