"""A surrogate's groups as the bands and groups of the relativities."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from mshap_spark.analyses.surrogate.levels import label_for
from mshap_spark.config import RelativitiesConfig
from mshap_spark.runs.records import FeatureTraits


def with_groups(
    settings: RelativitiesConfig, rows: pd.DataFrame, traits: Mapping[str, FeatureTraits]
) -> RelativitiesConfig:
    """Fill in each feature that the config leaves open, from a run's rows of surrogate_groups.

    The parts share one structure, so two values go together only if no part's surrogate parts them.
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
