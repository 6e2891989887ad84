"""What the relativities stage notes in a run's record, for drift, the decomposition and the export."""

from collections.abc import Mapping

from pydantic import BaseModel

from mshap_spark.analyses.relativities.config import RelativitiesConfig
from mshap_spark.runs.records import Record
from mshap_spark.stats.factors import MISSING


class Layout(BaseModel):
    """A factor's base level and band edges, as a run recorded them."""

    base: str | None  # The level's label.
    edges: list[float] | None  # If it has bands.
    members: list[tuple[str | None, str]] | None = (
        None  # Each grouped level, as the book spells it, and its group.
    )


def record_structure(
    record: Record, used: RelativitiesConfig, given: RelativitiesConfig, layout: Mapping[str, Layout]
) -> None:
    record.state.notes.update(
        relativities=used.model_dump(mode="json", exclude_defaults=True),
        given_relativities=given.model_dump(mode="json", exclude_defaults=True),
        layout={name: each.model_dump() for name, each in layout.items()},
    )


def settings_used(record: Record) -> RelativitiesConfig:
    """Return the section that the stage ran with, with any surrogate's groups filled in."""
    return RelativitiesConfig.model_validate(record.state.notes.get("relativities", {}))


def settings_given(record: Record) -> RelativitiesConfig:
    """Return that section as the config had it."""
    return RelativitiesConfig.model_validate(record.state.notes.get("given_relativities", {}))


def layouts(record: Record) -> dict[str, Layout]:
    return {name: Layout(**each) for name, each in record.state.notes.get("layout", {}).items()}


def groups_of(record: Record, feature: str) -> dict[str, list[str | None]]:
    """Return the levels in each of a factor's groups. None stands for the missing values."""
    members, groups = layouts(record)[feature].members, dict[str, list[str | None]]()
    if members is None:  # Format 1 has only the config's spellings.
        typed = settings_used(record).groups.get(feature, {})
        members = [(None if each == MISSING else each, name) for name, own in typed.items() for each in own]
    for level, group in members:
        groups.setdefault(group, []).append(level)
    return {name: list(dict.fromkeys([*own, name])) for name, own in groups.items()}
