"""A portfolio matched to its two models: which columns they read, as what, and whether they can."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from mshap_spark.errors import InputError, closest, raise_all
from mshap_spark.lake.columns import Columns
from mshap_spark.methods.mshap import union
from mshap_spark.models.features import Feature
from mshap_spark.models.part import Part

MOST_LEVELS = 200_000  # Over all features. The driver holds them, and every task is sent them.


@dataclass(frozen=True)
class Book:
    """`roles` maps id, exposure, claim_count and claim_amount to the columns that are configured."""

    columns: Columns
    parts: dict[str, Part]
    roles: dict[str, str]

    @cached_property
    def features(self) -> list[str]:
        return union(*(part.features for part in self.parts.values()))

    @cached_property
    def categorical(self) -> set[str]:
        """The features that travel as text: those that either part takes as levels."""
        return {feature.column for feature in self.inputs if feature.levels}

    @property
    def inputs(self) -> list[Feature]:
        return [feature for part in self.parts.values() for feature in part.inputs]

    @cached_property
    def exposure_features(self) -> dict[str, str]:
        """By part, the feature that is held at one year."""
        return {role: f.column for role, part in self.parts.items() for f in part.inputs if f.is_exposure}

    def feature_columns(self) -> list[Column]:
        """Give the features as x0, x1…, each double or string."""
        return [self._feature(name).alias(f"x{j}") for j, name in enumerate(self.features)]

    def role(self, key: str, default: float | None = None) -> Column:
        column = self.columns.number(self.roles[key]) if key in self.roles else F.lit(default).cast("double")
        return column.alias(key)

    def policies(self, policy_id: Column) -> DataFrame:
        """Give what the parts stage carries along, then the features."""
        carried = self.role("exposure", 1.0), self.role("claim_count"), self.role("claim_amount")
        return self.columns.frame.select(policy_id.alias("policy_id"), *carried, *self.feature_columns())

    def sample(self, size: int) -> pd.DataFrame:
        """Give the features of the first rows that Spark comes to."""
        features = self.columns.frame.select(*self.feature_columns()).limit(size)
        return features.toArrow().to_pandas().set_axis(self.features, axis=1)

    @cached_property
    def level_counts(self) -> dict[str, dict[Any, int]]:
        """Count the rows at each level of each categorical feature, null included, in one pass."""
        names = sorted(self.categorical)
        counts: dict[str, dict[Any, int]] = {name: {} for name in names}
        if not names:
            return counts
        cells = self.columns.frame.select(F.posexplode(F.array(*map(self.columns.text, names))))
        rows = cells.groupBy("pos", "col").count().limit(MOST_LEVELS + 1).collect()
        for position, level, count in rows:
            counts[names[position]][level] = count
        if len(rows) > MOST_LEVELS:
            widest = max(counts, key=lambda name: len(counts[name]))
            raise InputError(
                f"The features have over {MOST_LEVELS:,} levels, most of them in {widest!r}. Group them."
            )
        return counts

    def settled(self) -> "Book":
        """Fix each vocabulary against the whole book, so that every batch reads a level the same way."""
        values = {
            name: [level for level in counts if level is not None]
            for name, counts in self.level_counts.items()
        }
        book = replace(self, parts={role: part.settled(values) for role, part in self.parts.items()})
        book.__dict__["level_counts"] = self.level_counts
        return book

    def _feature(self, name: str) -> Column:
        if name in self.exposure_features.values():
            return F.lit(1.0)
        return self.columns.text(name) if name in self.categorical else self.columns.number(name)


def match(columns: Columns, parts: dict[str, Part], roles: dict[str, str]) -> Book:
    """Pair the models with the portfolio, or name every column that is lacking."""
    problems = [
        f"The {key} column {name!r} is not in {columns.title}.{closest(name, columns.names)} Correct portfolio.{key}."
        for key, name in roles.items()
        if name not in columns.names
    ]
    raise_all(
        problems + [line for part in parts.values() for line in part.lacking(columns.names, columns.title)]
    )
    return Book(columns, parts, roles)
