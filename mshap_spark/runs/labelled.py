"""A table's rows as a person reads them: with labels in place of the features' names."""

import re
from collections.abc import Mapping
from typing import Any

from mshap_spark.runs.records import Record
from mshap_spark.stats.factors import BAND

_NAMES = "feature", "other_feature", "protected", "removed", "absorbed_features"  # A name, or a list.
_LEVELS = {  # Each with the columns that may name its feature.
    "level": ("feature", "protected"),
    "other_level": ("other_feature",),
    "highest_level": ("protected",),
    "lowest_level": ("protected",),
}
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""


def labelled(record: Record, row: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of a row for display. Its features can no longer be looked up by name."""
    shown = dict(row)
    for level, keys in _LEVELS.items():
        if isinstance(row.get(level), str):
            shown[level] = record.level_label(
                next((row[key] for key in keys if key in row), None), row[level]
            )
    if row.get("feature") and "message" in row:
        shown["message"] = _with_whole_bands(record, row["feature"], row["message"])
    for key in _NAMES if record.state.namings else ():
        if isinstance(value := row.get(key), str | list):
            shown[key] = record.label(value) if isinstance(value, str) else record.labels(value)
    if record.state.namings and "message" in row:
        named = [row["feature"]] if row.get("feature") else list(record.state.namings)
        shown["message"] = _in_message(record, shown["message"], named)
    if record.state.namings and "rule" in row:
        names = "|".join(map(re.escape, sorted(record.feature_names, key=len, reverse=True)))
        clause = rf"{_QUOTED}|(?<![^ (])({names})(?= (?:is|<|>=) )"
        shown["rule"] = re.sub(clause, lambda found: record.label(found[1] or found[0]), row["rule"])
    return shown


def _in_message(record: Record, message: str, names: list[str]) -> str:
    """A message has a feature in quotes, before any level. A level may be spelt like a feature."""
    labels = {repr(name): repr(record.label(name)) for name in names}
    return re.sub("|".join(map(re.escape, labels)), lambda found: labels.pop(found[0], found[0]), message)


def with_label(record: Record, feature: str | None, message: str) -> str:
    """Add the label to a check's message. It keeps the name too, since the way out may need it."""
    message = _with_whole_bands(record, feature, message)
    if feature is None or record.label(feature) == feature:
        return message
    return message.replace(repr(feature), f"{feature!r} ({record.label(feature)})", 1)


def _with_whole_bands(record: Record, feature: str | None, message: str) -> str:
    return re.sub(BAND, lambda found: record.level_label(feature, found[0]), message)


def with_level_labels(record: Record, rows: Mapping[str, Any]) -> dict[str, list[str | None]]:
    """Return `level_label` and `other_level_label`, for those of them that a table's columns have."""
    return {
        f"{side}level_label": [
            level and record.level_label(feature, level)
            for feature, level in zip(rows[f"{side}feature"], rows[f"{side}level"], strict=True)
        ]
        for side in ("", "other_")
        if f"{side}level_label" in rows
    }
