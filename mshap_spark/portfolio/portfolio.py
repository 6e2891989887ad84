"""A portfolio matched to its two models: which columns they read, as what, and whether they can."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from mshap_spark.attribution.mshap import union
from mshap_spark.errors import InputError, closest, raise_all
from mshap_spark.models.features import Feature
from mshap_spark.models.part import Part
from mshap_spark.models.source_types import SourceType
from mshap_spark.portfolio.column_types import column_types, time_as_number
from mshap_spark.portfolio.columns import Columns
from mshap_spark.runs.records import FeatureTraits
from mshap_spark.spark.batches import drawn_by_value

MOST_FEATURES = 1_000  # In both models together.
MOST_LEVELS = 200_000  # Over all features. The driver holds them, and every task is sent them.
MOST_MODEL_BYTES = 250_000_000  # A worker holds them twice: as sent, and unpickled.


@dataclass(frozen=True)
class Portfolio:
    """`roles` maps id, exposure, claim_count and claim_amount to the columns that are configured."""

    columns: Columns
    parts: dict[str, Part]
    roles: dict[str, str]
    types: Mapping[str, SourceType] = field(default_factory=dict)

    @cached_property
    def features(self) -> list[str]:
        return union(*(part.features for part in self.parts.values()))

    @cached_property
    def categorical(self) -> set[str]:
        """The features that travel as text: those that either part takes as levels."""
        return {feature.column for feature in self.inputs if feature.levels}

    @cached_property
    def times(self) -> set[str]:
        """The dates and lengths of time that travel as numbers."""
        return {feature.column for feature in self.inputs if feature.is_time} - self.categorical

    @property
    def inputs(self) -> list[Feature]:
        return [feature for part in self.parts.values() for feature in part.inputs]

    @cached_property
    def exposure_features(self) -> dict[str, str]:
        """By part, the feature that is held at one year."""
        return {role: f.column for role, part in self.parts.items() for f in part.inputs if f.is_exposure}

    @property
    def traits(self) -> dict[str, FeatureTraits]:
        dtypes = self.columns.dtypes()
        return {
            name: FeatureTraits(
                parts=[role for role, part in self.parts.items() if name in part.features],
                is_categorical=name in self.categorical,
                is_exposure=name in self.exposure_features.values(),
                is_float32=dtypes.get(name) == "float32",
                is_date=name in self.times and any(f.is_date for f in self.inputs if f.column == name),
                dtype=self.types[name].dtype if name in self.types else "",
                is_guessed=name in self.types and self.types[name].is_guess,
                markers=[] if name in self.categorical else self._markers(name),
            )
            for name in self.features
        }

    def feature_columns(self) -> list[Column]:
        """Give the features as x0, x1…, each double or string."""
        return [self._feature(name).alias(f"x{j}") for j, name in enumerate(self.features)]

    def role(self, key: str, default: float | None = None) -> Column:
        column = self.columns.number(self.roles[key]) if key in self.roles else F.lit(default).cast("double")
        return column.alias(key)

    def policy_id(self) -> Column:
        return self.columns.identifier(self.roles["id"]) if "id" in self.roles else self.columns.row_number()

    def policies(self, policy_id: Column, *more: Column) -> DataFrame:
        """Give what the parts stage carries along, then the features."""
        carried = self.role("exposure", 1.0), self.role("claim_count"), self.role("claim_amount")
        return self.columns.frame.select(
            policy_id.alias("policy_id"), *carried, *self.feature_columns(), *more
        )

    def feature_frame(self) -> DataFrame:
        return self.columns.frame.select(*self.feature_columns())

    def features_in_part_shap(self) -> list[Column]:
        """Give the same as `feature_columns`, from the arrays of a run with these features."""
        return [traits.held_at(j).alias(f"x{j}") for j, traits in enumerate(self.traits.values())]

    def feature_arrays(self) -> list[Column]:
        """Go the other way, from x0, x1…"""
        return [
            F.array(
                *(
                    F.col(f"x{j}")
                    if (name in self.categorical) == (kind == "string")
                    else F.lit(None).cast(kind)
                    for j, name in enumerate(self.features)
                )
            ).alias(array)
            for array, kind in (("feature_values", "double"), ("feature_levels", "string"))
        ]

    @property
    def is_slow(self) -> bool:
        return any(part.explainer.slow_because for part in self.parts.values())

    @property
    def needs_background(self) -> bool:
        return any(part.explainer.background_rows for part in self.parts.values())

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

    def levels_of(self, column: str) -> list[str]:
        return [level for level in self.level_counts.get(column, ()) if level is not None]

    def background(self, size: int, part_shap: DataFrame | None, seed: int) -> pd.DataFrame:
        """Draw from this book, or from another run's `part_shap`. A smaller draw starts a larger one."""
        source = (
            self.feature_frame() if part_shap is None else part_shap.select(*self.features_in_part_shap())
        )
        return self._collect(drawn_by_value(source, size, seed))

    def prepared(self, part_shap: DataFrame | None = None, seed: int = 0) -> "Portfolio":
        """Fix all that could otherwise depend on a batch: each background, and each vocabulary."""
        parts = self.parts
        if size := max(part.explainer.background_rows for part in parts.values()):
            drawn = self.background(size, part_shap, seed)
            parts = {
                role: part.with_background(drawn[:wanted])
                if (wanted := part.explainer.background_rows)
                else part
                for role, part in parts.items()
            }
        values = {name: self.levels_of(name) for name in self.categorical}
        book = replace(self, parts={role: part.settled(values) for role, part in parts.items()})
        book.__dict__["level_counts"] = self.level_counts
        return book

    def _markers(self, name: str) -> list[float]:
        markers = {f.marker for f in self.inputs if f.column == name and f.marker is not None}
        return sorted(filter(math.isfinite, markers))

    def _collect(self, features: DataFrame) -> pd.DataFrame:
        return features.toArrow().to_pandas().set_axis(self.features, axis=1)

    def _feature(self, name: str) -> Column:
        if name in self.exposure_features.values():
            return F.lit(1.0)
        if name in self.times:
            return time_as_number(self.columns, name)
        return self.columns.text(name) if name in self.categorical else self.columns.number(name)


def require_small_enough(parts: Iterable[Part]) -> None:
    """Refuse models that would take a worker past 1 GB, which is all that serverless gives a UDF."""
    parts = list(parts)
    if (count := len({name for part in parts for name in part.features})) > MOST_FEATURES:
        raise InputError(
            f"The two models have {count:,} features, and the limit is {MOST_FEATURES:,}. "
            "If they are dummies, put the encoder in a Pipeline, so that each column counts once."
        )
    size = sum(part.worker_bytes for part in parts)
    if size > MOST_MODEL_BYTES:
        raise InputError(
            f"The two models take {size / 1e6:,.0f} MB on a worker, "
            f"and the limit is {MOST_MODEL_BYTES / 1e6:,.0f} MB: "
            f"about {MOST_MODEL_BYTES / 41e6:.0f} million splits. Train fewer or shallower trees, "
            "or larger leaves."
        )


def paired(
    columns: Columns,
    parts: dict[str, Part],
    roles: dict[str, str],
    known: Mapping[str, SourceType] | None = None,
) -> Portfolio:
    """Give the models the portfolio's names and types. `known` has any types that the columns have lost."""
    parts = {role: part.named_as(columns.names) for role, part in parts.items()}
    inputs = [
        feature for part in parts.values() for feature in part.inputs if feature.column not in (known or ())
    ]
    types = column_types(columns, inputs) | dict(known or {})
    return Portfolio(columns, {role: part.matched(types) for role, part in parts.items()}, roles, types)


def match(
    columns: Columns,
    parts: dict[str, Part],
    roles: dict[str, str],
    known: Mapping[str, SourceType] | None = None,
) -> Portfolio:
    """Pair the models with the portfolio, or name every column that is lacking."""
    book = paired(columns, parts, roles, known)
    problems = [
        f"The {key} column {name!r} is not in {columns.title}.{closest(name, columns.names)} "
        f"Correct portfolio.{key}."
        for key, name in roles.items()
        if name not in columns.names
    ]
    lacking = [line for part in book.parts.values() for line in part.lacking(columns.names, columns.title)]
    raise_all(problems + lacking)
    return book
