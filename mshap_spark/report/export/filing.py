"""The surrogate's factors for a rating engine, and as sheets of a workbook."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from itertools import product
from typing import Any, NamedTuple

import pandas as pd

from mshap_spark.analyses.common.protected import protected_warnings
from mshap_spark.analyses.surrogate.tariff import base_rate_in, fitted_to, terms_in
from mshap_spark.config import ExportConfig
from mshap_spark.display.sheets import Column, Sheet
from mshap_spark.errors import InputError, listing, raise_all
from mshap_spark.report.export.radar import Line, as_csv, require_distinct, unknown_factors
from mshap_spark.runs.records import Record

_MOST_LINES = 1_000_000  # A spreadsheet opens little more.
_FITTED = "Fitted to {}, for risk only. The intervals take the groups as given; a base is bold."


class _Wording(NamedTuple):
    unit: str
    weight: str  # The heading of that column.
    actual: str


_WORDING = {
    "frequency": _Wording("claims a year", "Exposure, years", "Claims"),
    "severity": _Wording("a claim", "Claims", "Their cost"),
    "premium": _Wording("a year", "Exposure, years", "Cost of claims"),
}


def surrogate_csv(
    factors: Mapping[str, pd.DataFrame], record: Record, settings: ExportConfig, note: Callable[[str], None]
) -> bytes:
    """Return the surrogate's factors as a CSV for a rating engine, which multiplies them all.

    Each member of a group gets its own line, so the engine needs no table of groups.
    """
    raise_all(unknown_factors(record, settings))
    if mapped := [name for name, engine in settings.factors.items() if engine.levels]:
        note(f"The surrogate has its own levels, so the file lacks the engine's for {listing(mapped)}.")
    names = {name: engine.name or name for name, engine in settings.factors.items()}
    lines = [
        line._replace(factor=f"{part}: {line.factor}") if len(factors) > 1 else line
        for part, rows in factors.items()
        for line in _lines(rows, record, names)
    ]
    if not lines:
        raise InputError("The surrogate is a base rate alone, so there are no factors to export.")
    require_distinct(lines)
    if lost := [line.factor for line in lines if not round(line.relativity or 0, settings.decimals) > 0]:
        raise InputError(
            f"{lost[0]!r} has a factor of zero, to {settings.decimals} decimals. Raise export.decimals."
        )
    return as_csv(lines, settings.decimals, note)


def _lines(rows: pd.DataFrame, record: Record, names: Mapping[str, str]) -> Iterator[Line]:
    texts: dict[str, list[list[str]]] = {}
    for term, own in terms_in(rows, record.feature_names):
        if len(term) == 1:
            texts[term[0]] = [
                list(row.members) if row.level_kind == "members" else [row.level] for row in own.itertuples()
            ]
        if math.prod(sum(map(len, texts[name])) for name in term) > _MOST_LINES:
            raise InputError(
                f"{term[0]!r} by {term[1]!r} has too many pairs of levels for a CSV. Export a workbook."
            )
        title = " x ".join(names.get(name, name) for name in term)
        for cell, factor in zip(product(*(texts[name] for name in term)), own["factor"], strict=True):
            yield from (Line(title, " x ".join(levels), factor) for levels in product(*cell))


def add_sheets(
    book: Any,
    record: Record,
    factors: Mapping[str, pd.DataFrame],
    decisions: Mapping[str, pd.DataFrame],
    protected: Collection[str],
) -> None:
    for part, rows in factors.items():
        warnings = list(protected_warnings(protected, rows["feature"], "surrogate"))
        _factors(Sheet(book, f"GLM {part}"), part, rows, record, warnings)
        if part in decisions:
            _decisions(Sheet(book, f"GLM {part} prices"), part, decisions[part], record, warnings)


def _factors(sheet: Sheet, part: str, rows: pd.DataFrame, record: Record, warnings: list[str]) -> None:
    sheet.line(f"GLM surrogate of the {part} for {record.title}", bold=True, font_size=14)
    sheet.line(f"Run {record.run_id}: {record.models_title}")
    sheet.line(
        f"A price is {base_rate_in(rows):.8g} {_WORDING[part].unit}, times the policy's factor in every term."
    )
    sheet.line(_FITTED.format(fitted_to(record)), italic=True)
    sheet.warn(warnings)
    sheet.line()
    sheet.freeze(2)
    rows = pd.concat(
        [rows[rows["kind"] == "base"], *(own for _, own in terms_in(rows, record.feature_names))]
    )
    rows = rows.assign(
        term=_joined(
            rows["feature"].map(record.label).fillna("Base rate"), rows["other_feature"].map(record.label)
        ),
        level=_joined(rows["level"].fillna(""), rows["other_level"]),
        holds=[_members(record, row) for row in rows.itertuples()],
    )
    columns = [
        Column("term", "Term", 26),
        Column("level", "Level", 44),
        Column("group_id", "Group", 8, "0"),
        Column("factor", "Factor", 12, "#,##0.0000"),
        Column("lower_ci", "Interval, from", 12, "#,##0.0000"),
        Column("upper_ci", "Interval, to", 12, "#,##0.0000"),
        Column("n_policies", "Policies", 11, "#,##0"),
        Column("weight", _WORDING[part].weight, 12, "#,##0.0"),
        Column("actual", _WORDING[part].actual, 13, "#,##0"),
        Column("holds", "Holds", 45),
    ]
    is_first = (rows["term"] != rows["term"].shift()).tolist()
    styles = [
        {"top": int(top), "bold": bold is True} for top, bold in zip(is_first, rows["is_base"], strict=True)
    ]
    sheet.table(columns, rows, styles)


def _decisions(sheet: Sheet, part: str, rows: pd.DataFrame, record: Record, warnings: list[str]) -> None:
    sheet.line(f"Decision table of the {part} surrogate", bold=True, font_size=14)
    sheet.line("Every combination of the levels that the book has. For risk only.", italic=True)
    sheet.warn(warnings)
    sheet.line()
    sheet.freeze(0)
    rows, names = rows.sort_values("row_order"), record.labels(rows["features"].iloc[0])
    labels = [list(map(record.level_label, rows["features"].iloc[0], each)) for each in rows["levels"]]
    levels = pd.DataFrame(labels).rename(columns=str).assign(price=rows["price"].to_numpy())
    columns = [Column(str(j), name, 22) for j, name in enumerate(names)]
    sheet.sheet.autofilter(sheet.row, 0, sheet.row + len(rows), len(names))
    sheet.table(
        [*columns, Column("price", f"Price, {_WORDING[part].unit}", 14, "#,##0.0000")],
        levels,
        [{}] * len(rows),
    )


def _joined(first: pd.Series, second: pd.Series) -> list[str]:
    return [one if pd.isna(other) else f"{one} × {other}" for one, other in zip(first, second, strict=True)]


def _members(record: Record, row: Any) -> str:
    """List a group's members or a band's whole numbers, unless its name already does."""
    if row.kind == "main" and row.level_kind == "members":
        listed = ", ".join(row.members)
        return listed if listed != row.level else ""
    levels = [each for each in (row.level, row.other_level) if isinstance(each, str)]
    labels = list(map(record.level_label, (row.feature, row.other_feature), levels))
    return " × ".join(labels) if labels != levels else ""
