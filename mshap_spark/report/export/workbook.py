"""The pricing committee's workbook: a summary, then a sheet for each factor."""

import re
from collections.abc import Collection, Iterable
from itertools import count
from typing import Any

import pandas as pd

from mshap_spark.analyses.common.protected import protected_warnings
from mshap_spark.analyses.common.recorded import groups_of, layouts
from mshap_spark.analyses.relativities import tables as t
from mshap_spark.display.sheets import Column, Sheet
from mshap_spark.errors import listing
from mshap_spark.parts import RATED_PARTS
from mshap_spark.report.export.fit_sheets import FIT, INTERACTIONS, TOTALS, add_fit_sheets, with_gaps
from mshap_spark.report.export.rated import RatedTable
from mshap_spark.runs.records import Record
from mshap_spark.stats.factors import MISSING, number_text

_LONGEST_NAME = 31  # Excel's, for a sheet.
_RISK_ONLY = "Risk relativities only: no expenses, profit or reinsurance."
_OF_SHAP = "The range across runs is of the mean SHAP effects, not of balanced factors."
_OF_CLAIMS = "The first interval is for the true relativity, given the claims."
_DATA_ONLY = (
    "A data interval is only for the model's own mean effect: the true relativity is usually outside it."
)
_HOW_TO_READ = "A band includes its lower edge and not its upper one. A value with no row has no price."
_GLM = "Only the benchmark GLM was fitted here, to this book's claims. The extracted values are the model's."

_RATES = (
    Column("part", "Part", 16),
    Column("agreed_base_rate", "Agreed base rate", 13, "#,##0.0000"),
    Column("base_rate", "Extracted base rate", 13, "#,##0.0000"),
    Column("agreed_r2", "R² against the model"),
    Column("agreed_ratio_p05", "Table / model, 5th percentile", 13),
    Column("agreed_ratio_p95", "Table / model, 95th percentile", 14),
    Column("n_overrides", "Overrides", 10, "0"),
    Column("method", "Method", 14),
    Column("absorbed", "Absorbed into the base rate", 30),
    Column("within_5", "Policies within 5% of the model", 12, "0.0%"),
    Column("within_10", "Policies within 10%", 12, "0.0%"),
    Column("dearest_bias", "Dearest tenth against the model", 13, "+0.0%;-0.0%;0.0%"),
)
_LEVELS = (
    Column("part", "Part"),
    Column("level", "Level", 22),
    Column("level_label", "Reads", 10),
    Column("agreed_relativity", "Agreed"),
    Column("relativity", "Extracted"),
    Column("claims_lower_ci", "{confidence} interval, from"),
    Column("claims_upper_ci", "{confidence} interval, to"),
    Column("glm_relativity", "Benchmark GLM", 12),
    Column("glm_lower_ci", "GLM interval, from"),
    Column("glm_upper_ci", "GLM interval, to"),
    Column("lower_ci", "{confidence} data interval, from"),
    Column("upper_ci", "{confidence} data interval, to"),
    Column("lowest", "Lowest across runs"),
    Column("highest", "Highest across runs"),
    Column("n_obs", "Policies", 11, "#,##0"),
    Column("exposure", "Exposure, years", 12, "#,##0.0"),
    Column("claim_count", "Claims", 10, "#,##0"),
    *TOTALS,
    Column("level_from", "From, included", 11, "General"),
    Column("level_to", "To, not included", 11, "General"),
    Column("holds", "Holds", 30),
    Column("note", "Note", 45),
)


def add_sheets(book: Any, table: RatedTable, protected: Collection[str]) -> None:
    record, levels, keys = table.record, table.rows(t.RELATIVITIES), ["part", "feature", "level"]
    for other, columns in (
        (t.RELATIVITY_SPREAD, ["lowest", "highest"]),
        (t.TABLE_FIT, ["model_total", "table_total"]),
    ):
        levels = levels.merge(table.rows(other)[[*keys, *columns]], how="left", on=keys)
    levels = with_gaps(levels).assign(note=[_note(row) for row in levels.itertuples()])
    features = list(levels["feature"].unique())
    sheets = dict(zip(features, sheet_names(record.labels(features)).values(), strict=True))
    _summary(Sheet(book, "Summary"), table, sheets, protected)
    for feature, rows in levels.groupby("feature", sort=False):
        _factor(Sheet(book, sheets[feature]), record, feature, rows, protected)
    add_fit_sheets(book, table)


def sheet_names(features: Iterable[str]) -> dict[str, str]:
    """Return a valid sheet name for each feature.

    Excel needs short, plain names that differ by more than case, and it reserves "History".
    """
    names: dict[str, str] = {}
    taken = {"summary", "history", INTERACTIONS.casefold(), FIT.casefold()}
    taken |= {*(f"glm {part}{more}" for part in RATED_PARTS for more in ("", " prices"))}
    for feature in features:
        stem = re.sub(r"[\[\]:*?/\\'\x00-\x1f\U00010000-\U0010ffff]", "_", feature).strip() or "_"
        endings = (f" ({number})" if number > 1 else "" for number in count(1))
        choices = (stem[: _LONGEST_NAME - len(ending)] + ending for ending in endings)
        names[feature] = next(name for name in choices if name.casefold() not in taken)
        taken.add(names[feature].casefold())
    return names


def _summary(sheet: Sheet, table: RatedTable, names: dict[str, str], protected: Collection[str]) -> None:
    record, rates = table.record, table.rates
    sheet.line(f"Rating factors for {record.title}", bold=True, font_size=14)
    sheet.line(
        f"Run {record.run_id}, {record.n_policies:,} policies, as of {record.as_of}: {record.models_title}"
    )
    pairs = (
        f", and in each table on the sheet {INTERACTIONS}" if any(e["n_interactions"] for e in rates) else ""
    )
    sheet.line(
        f"A price is the base rate times the policy's relativity in every factor{pairs}: "
        "for a year, or for a claim."
    )
    if table.removed is not None:
        sheet.line(
            f"These are the fair prices, without {listing(table.removed, 20)}. "
            "The table is compared with those prices.",
            bold=True,
        )
    if len(record.parts) > 1:
        sheet.line(
            "Each part has its own weights and balance, so frequency × severity is only near the premium."
        )
    elif record.state.coverages:
        sheet.line(
            "These factors are of the total. Each coverage has a table of its own, which fits it better."
        )
    sheet.line(_RISK_ONLY, italic=True)
    sheet.warn(protected_warnings(protected, names, "relativities"))
    sheet.line()
    rows = pd.DataFrame(rates).assign(
        absorbed=[", ".join(record.labels(row["absorbed_features"])) for row in rates]
    )
    sheet.table(_RATES, rows, [{}] * len(rows))
    sheet.line()
    sheet.line("Factors", bold=True)
    for feature, name in names.items():
        sheet.link(record.label(feature), name)
    sheet.line()
    sheet.line(_HOW_TO_READ, italic=True)


def _factor(
    sheet: Sheet, record: Record, feature: str, rows: pd.DataFrame, protected: Collection[str]
) -> None:
    label = record.label(feature)  # The name stays, since the rating engine and the config use it.
    sheet.line(feature if label == feature else f"{label} ({feature})", bold=True, font_size=14)
    notes = {"agreed_relativity": _RISK_ONLY, "claims_lower_ci": _OF_CLAIMS, "lower_ci": _DATA_ONLY}
    sheet.line(" ".join(text for key, text in notes.items() if rows[key].notna().any()), italic=True)
    sheet.warn(protected_warnings(protected, [feature], "relativities"))
    is_of_shap = rows["lowest"].notna().any() and (rows["method"] == "balanced").any()
    about = [_GLM] if rows["glm_relativity"].notna().any() else []
    sheet.line(" ".join([*about, _OF_SHAP] if is_of_shap else about), italic=True)
    sheet.freeze(2)
    rows, confidence = _described(record, feature, rows), str(rows["interval_kind"].iloc[0]).split()[0]
    columns = [
        column._replace(heading=column.heading.format(confidence=confidence))
        for column in _LEVELS
        if column.key in rows and rows[column.key].notna().any()
    ]
    styles = [
        {"top": int(row.level_order == 1), "bold": bool(row.is_base)}
        | ({"bg_color": "#FFF4D6"} if isinstance(row.override_reason, str) else {})
        | ({"font_color": "#777777"} if row.is_sparse else {})
        for row in rows.itertuples()
    ]
    sheet.table(columns, rows, styles)


def _described(record: Record, feature: str, rows: pd.DataFrame) -> pd.DataFrame:
    """Fill the columns that say what a level holds, and blank those that would only repeat its name."""
    groups, markers = groups_of(record, feature), record.state.features[feature].markers
    holds = {name: ", ".join(each or MISSING for each in own if each != name) for name, own in groups.items()}
    blank = " or ".join(["No value", *map(number_text, markers)])
    rows = rows.assign(
        holds=rows["level"].map(holds).astype(object).mask(rows["is_missing"].astype(bool), blank)
    )
    if (rows["level_label"] == rows["level"]).all():
        rows = rows.assign(level_label=None)
    return rows if layouts(record)[feature].edges is not None else rows.assign(level_from=None, level_to=None)


def _note(row: Any) -> str:
    notes = []
    if row.is_base:
        notes.append("Base level.")
    if not row.n_obs:
        notes.append("Not in the book.")
    elif row.is_sparse:
        notes.append("Sparse.")
    if row.weighted_by == "expected_claims" and row.claim_count == 0:
        notes.append("No claims: weighted by expected claims.")
    if isinstance(row.override_reason, str):
        notes.append(f"Override: {row.override_reason}")
    elif abs(row.agreed_relativity - row.relativity) > 1e-9:
        notes.append("Absorbs another factor's override.")
    return " ".join(notes)
