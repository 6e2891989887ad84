"""Choose each column's type for the user's code: the type that the model records, else the portfolio's."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mshap_spark.models.dates import DATE_OBJECTS
from mshap_spark.models.features import ORDERED, SOURCE_NUMBER, SOURCE_TYPE, Feature, InnerFeature
from mshap_spark.models.levels import Levels, OpenLevels, level_text

_NUMPY_NUMBER = re.compile(r"bool|u?int\d+|float(32|64)")
_OTHER_NUMBER = re.compile(r"boolean|(U?Int|Float)\d+|date.*|timedelta64.*")


@dataclass(frozen=True)
class SourceType:
    """The type that pandas would give a column of the portfolio."""

    dtype: str  # Empty if it is not known.
    values: tuple[Any, ...] = ()  # A category's levels, or the distinct objects if they are not text.
    nulls: tuple[Any, ...] = ()  # None or NaN, once the source has shown which.
    is_guess: bool = False  # Inferred from the values, since a CSV has no types.

    @classmethod
    def of(cls, series: pd.Series) -> "SourceType":
        if isinstance(series.dtype, pd.CategoricalDtype):
            return cls(ORDERED if series.cat.ordered else "category", tuple(series.cat.categories), (np.nan,))
        if series.dtype.kind != "O":
            return cls(str(series.dtype))
        nulls = tuple(None if null is None else np.nan for null in series[series.isna()][:1])
        kind = pd.api.types.infer_dtype(series)
        if kind in ("string", "empty"):
            return cls("object", (), nulls)
        if kind in ("boolean", "date", "datetime"):
            return cls({"boolean": "bool", "date": DATE_OBJECTS}.get(kind, "datetime64[ns]"), (), nulls)
        return cls("object", tuple(sorted(series.dropna().unique(), key=level_text)), nulls)

    @property
    def holds_levels(self) -> bool:
        return self.dtype in ("object", "category", ORDERED)

    @property
    def holds_text(self) -> bool:
        return self.holds_levels and (not self.values or _has_text(self.values))


def typed(feature: Feature, source: SourceType) -> Feature:
    """Fill in a feature's dtype and spelling of null from the source, where they are still open."""
    if feature.dtype == SOURCE_NUMBER and _NUMPY_NUMBER.fullmatch(source.dtype):
        feature = replace(feature, dtype=source.dtype)
    if feature.dtype == SOURCE_TYPE and source.dtype:
        use_inner = feature.inner_feature is not None and _applies(feature.inner_feature, source)
        feature = _typed_by_inner_model(feature, source) if use_inner else _typed_by_source(feature, source)
    if feature.null_from is None and source.nulls:
        feature = replace(feature, null=source.nulls[0], null_from="source")
    return feature


def with_signature_type(feature: Feature, dtype: str | None) -> Feature:
    """Fill in a feature's dtype from an MLflow signature."""
    found = typed(feature, SourceType(dtype or ""))
    return replace(found, basis="hint") if found.basis == "source" else found


def _typed_by_source(feature: Feature, source: SourceType) -> Feature:
    feature = replace(feature, basis="guess" if source.is_guess else "source", null_from=None)
    if source.holds_levels:
        levels = OpenLevels(Levels(source.values) if source.values else None, is_certain=False)
        return replace(feature, levels=levels, dtype=_level_dtype(source))
    if _NUMPY_NUMBER.fullmatch(source.dtype) or _OTHER_NUMBER.fullmatch(source.dtype):
        return replace(feature, dtype=source.dtype, null=None)
    return feature


def _applies(inner_feature: InnerFeature, source: SourceType) -> bool:
    inner, seen = inner_feature.feature, inner_feature.seen
    has_text = seen is None or _has_text(seen.names)
    if not (source.holds_levels or has_text or inner.is_category or inner.null is None):
        return False  # An encoder of numbers is given numbers.
    # The user's code may convert between text and numbers before the inner model sees the column.
    is_alike = has_text == source.holds_text and not source.dtype.startswith(("date", "time"))
    return inner_feature.is_certain or (is_alike and (seen is not None or inner.is_category))


def _typed_by_inner_model(feature: Feature, source: SourceType) -> Feature:
    assert feature.inner_feature is not None
    inner, seen = feature.inner_feature.feature, feature.inner_feature.seen
    if feature.inner_feature.is_certain:  # Pass a new level on unchanged: the encoder has its own rule.
        levels = OpenLevels(seen) if seen else inner.levels
        return replace(feature, levels=levels, dtype=inner.dtype, null=inner.null)
    if source.values:
        seen = Levels(source.values) if source.dtype != "object" or seen is None else seen
    # A booster refuses text where it wants a category, but XGBoost would take bare numbers for codes.
    dtype = None if inner.is_category and not source.holds_levels else _level_dtype(source)
    saw_nulls = seen is not None and not inner.is_category and not feature.inner_feature.seen_no_null
    return replace(
        feature,
        levels=OpenLevels(seen and Levels(seen.names), is_certain=False),
        dtype=dtype,
        basis="hint",
        null=inner.null,
        null_from="model" if saw_nulls else None,
    )


def _level_dtype(source: SourceType) -> str | None:
    return {"category": None, ORDERED: ORDERED}.get(source.dtype, "object")


def _has_text(values: tuple[Any, ...]) -> bool:
    return any(isinstance(value, str) for value in values)
