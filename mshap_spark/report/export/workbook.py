"""The pricing committee's workbook: a summary, then a sheet for each factor."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import count
from typing import Any

import pandas as pd

from mshap_spark.analyses.common.protected import protected_warnings
from mshap_spark.display.sheets import Column, Sheet
from mshap_spark.parts import RATED_PARTS
from mshap_spark.runs.records import Record

_LONGEST_NAME = 31  # Excel's, for a sheet.
_RISK_ONLY = "Risk relativities only: no expenses, profit or reinsurance."
_DATA_ONLY = "Data intervals show how well this book measures the model's effect, not how sure the model is."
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
)
_LEVELS = (
    Column("part", "Part"),
    Column("level", "Level", 22),
    Column("agreed_relativity", "Agreed"),
    Column("relativity", "Extracted"),
    Column("lower_ci", "{interval}, from"),
    Column("upper_ci", "{interval}, to"),
    Column("glm_relativity", "Benchmark GLM", 12),
    Column("glm_lower_ci", "GLM interval, from"),
    Column("glm_upper_ci", "GLM interval, to"),
    Column("lowest", "Lowest across runs"),
    Column("highest", "Highest across runs"),
    Column("n_obs", "Policies", 11, "#,##0"),
    Column("exposure", "Exposure, years", 12, "#,##0.0"),
    Column("claim_count", "Claims", 10, "#,##0"),
    Column("note", "Note", 45),
)


def add_sheets(
    book: Any,
    levels: pd.DataFrame,
    record: Record,
    rates: Sequence[Mapping[str, Any]],
    spread: pd.DataFrame | None,
    protected: Collection[str],
) -> None:
    keys = ["part", "feature", "level"]
    if spread is not None:
        levels = levels.merge(spread[[*keys, "lowest", "highest"]], how="left", on=keys)
    levels = levels.assign(note=[_note(row) for row in levels.itertuples()])
    features = list(levels["feature"].unique())
    sheets = dict(zip(features, sheet_names(record.labels(features)).values(), strict=True))
    _summary(Sheet(book, "Summary"), record, rates, sheets, protected)
    for feature, rows in levels.groupby("feature", sort=False):
        _factor(Sheet(book, sheets[feature]), record, feature, rows, protected)


def sheet_names(features: Iterable[str]) -> dict[str, str]:
    """Return a valid sheet name for each feature.

    Excel needs short, plain names that differ by more than case, and it reserves "History".
    """
    names: dict[str, str] = {}
    taken = {"summary", "history", *(f"glm {part}{more}" for part in RATED_PARTS for more in ("", " prices"))}
    for feature in features:
        stem = re.sub(r"[\[\]:*?/\\'\x00-\x1f\U00010000-\U0010ffff]", "_", feature).strip() or "_"
        endings = (f" ({number})" if number > 1 else "" for number in count(1))
        choices = (stem[: _LONGEST_NAME - len(ending)] + ending for ending in endings)
        names[feature] = next(name for name in choices if name.casefold() not in taken)
        taken.add(names[feature].casefold())
    return names


def _summary(
    sheet: Sheet,
    record: Record,
    rates: Sequence[Mapping[str, Any]],
    names: dict[str, str],
    protected: Collection[str],
) -> None:
    sheet.line(f"Rating factors for {record.title}", bold=True, font_size=14)
    sheet.line(f"Run {record.run_id}, {record.n_policies:,} policies: {record.models_title}")
    sheet.line(
        "A price is the base rate times the policy's relativity in every factor: for a year, or for a claim."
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


def _factor(
    sheet: Sheet, record: Record, feature: str, rows: pd.DataFrame, protected: Collection[str]
) -> None:
    label = record.label(feature)  # The name stays, since the rating engine and the config use it.
    sheet.line(feature if label == feature else f"{label} ({feature})", bold=True, font_size=14)
    sheet.line(f"{_RISK_ONLY} {_DATA_ONLY}", italic=True)
    sheet.warn(protected_warnings(protected, [feature], "relativities"))
    sheet.line(_GLM if rows["glm_relativity"].notna().any() else "", italic=True)
    sheet.freeze(2)
    interval = rows["interval_kind"].iloc[0]
    columns = [
        column._replace(heading=column.heading.format(interval=interval))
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
    return " ".join(notes)
