"""Using a GLM surrogate's groups as the bands and groups of the relativities."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from mshap_spark.analyses.relativities.config import RelativitiesConfig
from mshap_spark.analyses.surrogate.tables import SURROGATE_FACTORS, SURROGATE_GROUPS
from mshap_spark.errors import InputError
from mshap_spark.portfolio.features import FeatureTraits
from mshap_spark.runs.coverage_record import counterpart
from mshap_spark.runs.history import require_record
from mshap_spark.runs.records import Record
from mshap_spark.runs.run import Run
from mshap_spark.stats.factors import label_for


def with_groups(
    settings: RelativitiesConfig, rows: pd.DataFrame, traits: Mapping[str, FeatureTraits]
) -> RelativitiesConfig:
    """Add bands or groups for each feature that has none in the config, from rows of surrogate_groups.

    All parts share one rating structure, so two values share a level only if every part's GLM groups them.
    """
    found: dict[str, Any] = {"bands": dict(settings.bands), "groups": dict(settings.groups)}
    for name, own in rows[rows["level_kind"] != "missing"].groupby("feature"):
        if name not in traits or name in (*settings.bands, *settings.groups):
            continue
        groups = own.pivot_table("group_id", "level_order", "part")
        values = own.drop_duplicates("level_order").set_index("level_order").sort_index()
        together = groups.groupby(list(groups), sort=False).ngroup()
        if together.any() and traits[name].is_categorical == (values["level_kind"].iloc[0] == "members"):
            if traits[name].is_categorical:
                found["groups"][name] = _merged(values["members"].str[0], together)
            else:
                found["bands"][name] = values["level_from"][together.diff().fillna(0) != 0].tolist()
    return settings.model_copy(update=found)


def _merged(texts: pd.Series, together: pd.Series) -> dict[str, list[str]]:
    merged: dict[str, list[str]] = {}
    for _, members in texts.groupby(together):
        if len(members) > 1:
            label = label_for(list(members))
            while label in merged or label in set(texts):
                label = f"({label})"
            merged[label] = list(members)
    return merged


def rating_settings(run: Run) -> RelativitiesConfig:
    """Return the `relativities` settings, with any surrogate's groups filled in."""
    settings = run.config.section(RelativitiesConfig)
    source = run.record if settings.surrogate_groups in (True, run.run_id) else other_surrogate_run(run)
    if source is None or source.state.coverages:  # A total has no surrogate.
        return settings
    if "surrogate" not in source.state.stages:
        raise _no_surrogate(source)
    if not source.has_rows(SURROGATE_GROUPS):  # If the stage fitted nothing, it has already warned.
        return settings
    rows = source.fetch(run.lake, SURROGATE_GROUPS).to_pandas()
    return with_groups(settings, rows, run.record.state.features)


def other_surrogate_run(run: Run) -> Record | None:
    """Return the other run that `surrogate_groups` names, if any. It may be of any book in this output."""
    wanted = run.config.section(RelativitiesConfig).surrogate_groups
    if isinstance(wanted, bool) or wanted == run.run_id:
        return None
    try:
        record = require_record(run.lake, None, wanted, complete=True)
    except InputError as error:
        raise InputError(f"relativities.surrogate_groups: {error}") from None
    if "surrogate" not in record.state.stages or not record.has_rows(SURROGATE_FACTORS):
        raise _no_surrogate(record)
    return counterpart(record, run.coverage)


def _no_surrogate(record: Record) -> InputError:
    return InputError(
        f"relativities.surrogate_groups: the run {record.run_id!r} has no surrogate. "
        "Run its surrogate stage first, or name another."
    )
