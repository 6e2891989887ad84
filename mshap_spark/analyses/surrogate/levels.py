"""A feature's slots, merged into the levels that are filed."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mshap_spark.analyses.surrogate.banding import Values
from mshap_spark.analyses.surrogate.effects import meet
from mshap_spark.arrays import Array
from mshap_spark.stats.factors import MISSING, banded, label_for

OTHER = "(other)"


class Levels(NamedTuple):
    codes: Array  # By slot.
    rows: pd.DataFrame  # By level, with the tables' columns that describe it.

    @property
    def slots(self) -> Array:
        """The first slot of each level."""
        return np.unique(self.codes, return_index=True)[1]


def levels_of(values: Values, *labelings: Array) -> Levels:
    """Merge the slots that every labeling groups together. Missing and other values keep their own levels."""
    banding = values.banding
    alike = meet([each[: banding.missing] for each in labelings])
    if banding.traits.is_categorical:
        codes = alike
        texts = np.array(banding.cuts, object)
        rows = [_members(list(texts[codes == k])) for k in range(codes.max(initial=-1) + 1)]
        rows += [{"level": MISSING, "level_kind": "missing"}, {"level": OTHER, "level_kind": "other"}]
    else:
        is_edge = np.diff(alike) != 0
        codes, factor = np.append(0, np.cumsum(is_edge)), banded(values.name, np.array(banding.cuts)[is_edge])
        rows = [
            {"level": label, "level_kind": "band", "level_from": low, "level_to": high}
            for label, (low, high) in zip(factor.names, factor.bounds, strict=False)
        ]
        rows.append({"level": MISSING, "level_kind": "missing"})
    frame = pd.DataFrame(rows).reindex(columns=["level", "level_kind", "level_from", "level_to", "members"])
    frame = frame.assign(level=_distinct(frame["level"]), level_order=np.arange(len(frame)) + 1)
    frame["members"] = pd.Series([row.get("members") for row in rows], dtype=object)
    rest = np.arange(codes.max(initial=-1) + 1, len(frame))
    return Levels(np.append(codes, rest).astype(np.int64), frame)


def _members(texts: list[str]) -> dict[str, Any]:
    return {"level": label_for(texts), "level_kind": "members", "members": texts}


def _distinct(labels: pd.Series) -> list[str]:
    """Bracket repeated labels. A real level may be spelt like a list of others, or like "(missing)"."""
    taken: dict[str, None] = {}
    for label in labels:
        while label in taken:
            label = f"({label})"
        taken[label] = None
    return list(taken)
