"""What a run's models took from its book. With it, they price other policies as the run did, with no Spark.

It is stored as JSON and Parquet in a zip file, so that reading it runs no code.
"""

import io
import json
import zipfile
from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from mshap_spark.models.levels import Levels
from mshap_spark.portfolio.portfolio import Portfolio
from mshap_spark.runs.records import Record
from mshap_spark.storage.lake import Lake
from mshap_spark.storage.tables import BOOK_PROFILES


class BookProfile(NamedTuple):
    levels: Mapping[str, list[str | None]]  # For each feature whose levels the models do not all list.
    backgrounds: Mapping[str | None, pd.DataFrame]  # By coverage.


def profile_rows(book: Portfolio) -> list[dict[str, Any]]:
    """Return the rows of book_profiles for a prepared book. Most tree models need none."""
    levels = {
        feature.column: list(found)
        for part in book.unsettled.values()
        for feature in part.inputs
        if feature.levels and (found := book.level_counts[feature.column])
        if not isinstance(feature.levels, Levels) or any(map(feature.levels.never_saw, found))
    }
    if not (levels or book.backgrounds):
        return []
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as packed:
        packed.writestr(zipfile.ZipInfo("index"), json.dumps([levels, list(book.backgrounds)]))
        for k, rows in enumerate(book.backgrounds.values()):
            packed.writestr(zipfile.ZipInfo(str(k)), rows.to_parquet(index=False))
    return [{"profile": file.getvalue()}]


def stored_profile(lake: Lake, record: Record) -> BookProfile:
    if not record.has_rows(BOOK_PROFILES):
        return BookProfile({}, {})
    [data] = record.fetch(lake, BOOK_PROFILES)["profile"].to_pylist()
    with zipfile.ZipFile(io.BytesIO(data)) as packed:
        levels, names = json.loads(packed.read("index"))
        frames = {name: pd.read_parquet(io.BytesIO(packed.read(str(k)))) for k, name in enumerate(names)}
    return BookProfile(levels, frames)
