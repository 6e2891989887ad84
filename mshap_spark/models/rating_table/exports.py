"""Read the rating tables that `mshap-spark export` writes: its JSON file and its workbook."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mshap_spark.errors import InputError
from mshap_spark.models.rating_table.bands import Band, Cell
from mshap_spark.models.rating_table.headers import Row
from mshap_spark.models.rating_table.labels import Label, Level, Side, text_of
from mshap_spark.models.rating_table.table import Entry, RatingTable, Table, choose_part, table_of

FORMAT = "mshap-spark rating table"


def from_json(saved: Mapping[str, Any], part: str | None) -> RatingTable:
    if saved["version"] != 1:
        raise InputError("was exported by a later release of mshap-spark. Upgrade, or export it again")
    own = saved["parts"][choose_part(saved["parts"], part)]
    sides = {factor["feature"]: _side(factor) for factor in own["factors"]}
    tables = [
        Table((sides[factor["feature"]],), np.array([each["relativity"] for each in factor["levels"]], float))
        for factor in own["factors"]
    ]
    for pair in own["interactions"]:
        first, second = (sides[name] for name in pair["features"])
        cells = {tuple(each["levels"]): each["relativity"] for each in pair["cells"]}
        grid = [[cells[a.label, b.label] for b in second.levels] for a in first.levels]
        tables.append(Table((first, second), np.array(grid, float)))
    for name, values in (
        ("base rate", own["base_rate"]),
        *((t.sides[0].feature, t.relativities) for t in tables),
    ):
        if not np.all(np.asarray(values, float) > 0):
            raise InputError(f"has a number in its {name} that is not above zero. Override that level")
    if not tables:
        raise InputError("has no factors, so there is nothing to explain")
    dates = frozenset(factor["feature"] for factor in own["factors"] if factor.get("dates_as"))
    return RatingTable(own["base_rate"], tables, dates)


def _side(factor: Mapping[str, Any]) -> Side:
    levels = [
        Level(
            each["level"],
            tuple(each.get("members", ())),
            _band(each),
            each["is_missing"],
            each.get("is_other", False),
        )
        for each in factor["levels"]
    ]
    markers = tuple(factor.get("missing_markers", ()))
    return Side(factor["feature"], tuple(levels), factor["kind"] != "levels", markers)


def _band(level: Mapping[str, Any]) -> Band | None:
    if "value" in level:
        return Band(level["value"], level["value"])
    if "from" not in level:
        return None
    low, high = level["from"], level["to"]
    return Band(-math.inf if low is None else low, math.inf if high is None else high, True, False)


def is_our_workbook(sheets: Mapping[str, list[Row]]) -> bool:
    return any("Agreed base rate" in row for row in sheets.get("Summary", ()))


def from_workbook(sheets: Mapping[str, list[Row]], part: str | None) -> RatingTable:
    """Read the agreed values as they now stand, since a committee may have typed over some."""
    entries = [
        Entry(str(row["Part"]), (), (), row["Agreed base rate"], where)
        for where, row in _records(sheets, "Summary", "Agreed base rate")
    ]
    labels, markers = [str(row[0]) for row in sheets["Summary"] if row], {}
    for name in sheets:
        for where, row in _records(sheets, name, "Agreed"):
            feature = _feature(str(sheets[name][0][0]), labels)
            entries.append(Entry(str(row["Part"]), (feature,), (_label(row),), row["Agreed"], where))
            if str(row.get("Holds", "")).startswith("No value or "):
                markers[feature] = tuple(map(float, str(row["Holds"]).split(" or ")[1:]))
    for where, row in _records(sheets, "Interactions", "Other factor"):
        factors, levels = (str(row["Factor"]), str(row["Other factor"])), (row["Level"], row["Other level"])
        entries.append(Entry(str(row["Part"]), factors, levels, row["Relativity"], where))
    found = table_of(entries, part, ".")
    tables = [
        Table(tuple(replace(side, markers=markers.get(side.feature, ())) for side in sides), values)
        for sides, values in found.tables
    ]
    return replace(found, tables=tables)


def _records(
    sheets: Mapping[str, list[Row]], name: str, heading: str
) -> Iterator[tuple[str, dict[Cell, Cell]]]:
    """Yield the rows under the header that has this heading, as far as the first empty one."""
    rows = sheets.get(name, [])
    top = next((n for n, row in enumerate(rows) if heading in row and "Part" in row), len(rows))
    for n, row in enumerate(rows[top + 1 :], top + 2):
        if all(cell == "" for cell in row):
            return
        yield (
            f"row {n} of the sheet {name!r}",
            dict(zip(rows[top], [*row, *[""] * len(rows[top])], strict=False)),
        )


def _feature(title: str, labels: list[str]) -> str:
    """A sheet's title is `label (feature)`, or the feature alone. The summary lists the labels."""
    fitting = [each for each in labels if title.startswith(f"{each} (") and title.endswith(")")]
    return title if title in labels or not fitting else title[len(max(fitting, key=len)) + 2 : -1]


def _label(row: Mapping[Cell, Cell]) -> Label:
    level, holds = text_of(row["Level"]), text_of(row.get("Holds", ""))
    if "From, included" in row:
        return level
    if holds.startswith("No value"):
        return Level(level, is_missing=True)
    members = holds.split(", ") if holds else []
    return Level(level, (level, *members), is_missing="(missing)" in members)
