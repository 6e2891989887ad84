"""Draw the price gate's sample, and type its columns as a user would with pandas.

No code is shared with our own conversion, since that is what the gate checks.
"""

import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql import functions as F

from mshap_spark.models.dates import DATE_OBJECTS, DATE_TEXT
from mshap_spark.models.features import DIGITS, ORDERED, PARSED_DATE, PARSED_NUMBER, Feature
from mshap_spark.models.levels import Levels
from mshap_spark.portfolio.features import feature_key, feature_keys, named_features
from mshap_spark.portfolio.portfolio import Portfolio

_N_ROWS = 300
_WIDEST_STRIDE = 300  # So that a large book is not read to its end.
_MOST_SOUGHT = 200  # Of one feature's levels that the sample lacks.


@dataclass(frozen=True)
class Sample:
    """The same policies twice: as the source has them, and as we convert them for the workers."""

    source: pd.DataFrame
    converted: pd.DataFrame


def draw(book: Portfolio, n_policies: int) -> Sample:
    """Sample policies from across the book, then add some with the nulls and levels that those lack."""
    raw = [
        book.columns.raw(name).alias(f"r{j}")
        for j, name in enumerate(book.features)
        if name in book.columns.names
    ]
    rows = book.columns.frame.select(*book.feature_columns(), *raw)
    stride = min(max(n_policies // _N_ROWS, 1), _WIDEST_STRIDE)
    is_sampled = F.pmod(F.xxhash64(*feature_keys(book.features)), stride) == 0
    found = rows.where(is_sampled).limit(_N_ROWS).toArrow()
    lacking = list(_lacking(book, found)) if len(found) else [F.lit(True)]
    if lacking:
        found = pa.concat_tables([found, rows.where(reduce(or_, lacking)).limit(_N_ROWS).toArrow()])

    source = {
        name: found[f"r{j}"].to_pandas() for j, name in enumerate(book.features) if name in book.columns.names
    }
    return Sample(pd.DataFrame(source), named_features(found, book.features))


def _lacking(book: Portfolio, found: pa.Table) -> Iterator[Column]:
    for j, name in enumerate(book.features):
        absent = set(book.level_counts.get(name, ())) - set(found[feature_key(j)].to_pylist())
        if None in absent:
            yield F.col(feature_key(j)).isNull()
        if 0 < len(absent - {None}) <= _MOST_SOUGHT:
            yield F.col(feature_key(j)).isin(sorted(absent - {None}))


def as_given(book: Portfolio, feature: Feature, sample: Sample) -> pd.Series:
    """Return a column as pandas reads the source, changed only as the config says."""
    if feature.is_exposure:
        return pd.Series(np.ones(len(sample.converted)))
    series, source = sample.source[feature.column], book.types[feature.column]
    if feature.dtype == "codes" and isinstance(feature.levels, Levels):
        codes = dict(zip(feature.levels.names, feature.levels.numbers or (), strict=False))
        return _as_named(feature, series).map(codes).astype(np.float64)
    if feature.is_time and "," in source.dtype and series.dtype.kind == "M":
        return series.dt.tz_convert(pd.api.types.pandas_dtype(source.dtype).tz)
    if not (feature.levels or feature.is_time):
        series = _as_numbers(book, feature, sample)
    elif series.dtype == object and source.nulls[0] is not None:
        series = series.where(series.notna(), np.nan)
    if feature.marker is None or feature.levels:
        return series
    return series.mask(series.astype(np.float32) == np.float32(feature.marker))


def _as_numbers(book: Portfolio, feature: Feature, sample: Sample) -> pd.Series:
    series, dtype = sample.source[feature.column], book.types[feature.column].dtype
    if book.columns.is_text(feature.column):  # Only the reader knows the file's decimal mark.
        series = pd.to_numeric(sample.converted[feature.column].replace({"true": "1", "false": "0"}))
        if dtype == "bool":
            return series.map({1: True, 0: False})
        return series.astype(dtype) if dtype == "int64" else series
    return series if dtype not in ("", "float64") else series.astype(np.float64)  # Decimals, too.


def as_trained(feature: Feature, series: pd.Series) -> pd.Series:
    """Cast a column to the type that the model was trained on."""
    dtype = str(feature.dtype)
    if dtype in (DIGITS, DATE_TEXT):
        return series.astype(str).astype(object).mask(series.isna())
    if dtype == PARSED_NUMBER:
        return pd.to_numeric(series)
    if dtype == PARSED_DATE or feature.is_date:
        moments = pd.to_datetime(series, format="ISO8601", utc=True)
        if dtype == DATE_OBJECTS:
            return moments.dt.date
        has_zone = "," in dtype  # As in datetime64[ns, UTC].
        return moments if has_zone else moments.dt.tz_localize(None)
    if feature.levels and dtype != "codes":
        named = _as_named(feature, series)
        values = [feature.null if pd.isna(each) else each for each in named]
        return pd.Series(values, dtype=object).infer_objects()
    with suppress(TypeError, ValueError):
        return series.astype(feature.dtype or np.float64)
    return series.astype(np.float64)


def _as_named(feature: Feature, series: pd.Series) -> pd.Series:
    """Replace each value with the training level that it stands for."""

    def loosely(value: Any) -> Any:
        text = unicodedata.normalize("NFC", str(value)).removesuffix(" 00:00:00")
        with suppress(ValueError):
            return float({"true": "1", "false": "0"}.get(text.lower(), text))
        return text

    assert isinstance(feature.levels, Levels)
    exact, loose = ({key(name): name for name in feature.levels.names} for key in (str, loosely))
    return pd.Series(
        [v if pd.isna(v) else exact.get(str(v), loose.get(loosely(v), v)) for v in series], dtype=object
    )


def as_category(feature: Feature, series: pd.Series) -> pd.Series:
    """Restore training's list of categories, as a user must, since no file keeps it."""
    if not (feature.is_category and isinstance(feature.levels, Levels)):
        return series
    return series.astype(pd.CategoricalDtype(list(feature.levels.names), feature.dtype == ORDERED))
