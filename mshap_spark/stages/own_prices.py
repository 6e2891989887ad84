"""The price gate. Policies go from the source to the user's own `predict`, not through our conversion."""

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

from mshap_spark.arrays import Array, Vector
from mshap_spark.errors import InputError, listing
from mshap_spark.links import LINKS
from mshap_spark.models.dates import DATE_OBJECTS, DATE_TEXT
from mshap_spark.models.features import DIGITS, ORDERED, PARSED_DATE, PARSED_NUMBER, Feature
from mshap_spark.models.levels import Levels
from mshap_spark.models.own import TOLERANCE, as_prices, gaps
from mshap_spark.models.part import Part
from mshap_spark.stages.book import Book
from mshap_spark.stages.checks import Check

_N_ROWS = 300
_WIDEST_STRIDE = 300  # So that a large book is not read to its end.
_MOST_SOUGHT = 200  # Levels of one feature.


@dataclass(frozen=True)
class Sample:
    """The same policies twice: as the source has them, and as they travel to the workers."""

    source: pd.DataFrame
    travelling: pd.DataFrame


def draw(book: Book, n_policies: int) -> Sample:
    """Take policies from across the book, and then some with each null and level that those lack."""
    raw = [
        book.columns.raw(name).alias(f"r{j}")
        for j, name in enumerate(book.features)
        if name in book.columns.names
    ]
    rows = book.columns.frame.select(*book.feature_columns(), *raw)
    stride = min(max(n_policies // _N_ROWS, 1), _WIDEST_STRIDE)
    is_drawn = F.pmod(F.xxhash64(*(f"x{j}" for j in range(len(book.features)))), stride) == 0
    found = rows.where(is_drawn).limit(_N_ROWS).toArrow()
    lacking = list(_lacking(book, found)) if len(found) else [F.lit(True)]
    if lacking:
        found = pa.concat_tables([found, rows.where(reduce(or_, lacking)).limit(_N_ROWS).toArrow()])

    def named(prefix: str) -> pd.DataFrame:
        columns = ((name, f"{prefix}{j}") for j, name in enumerate(book.features))
        return pd.DataFrame({name: found[key].to_pandas() for name, key in columns if key in rows.columns})

    return Sample(named("r"), named("x"))


def _lacking(book: Book, found: pa.Table) -> Iterator[Column]:
    for j, name in enumerate(book.features):
        absent = set(book.level_counts.get(name, ())) - set(found[f"x{j}"].to_pylist())
        if None in absent:
            yield F.col(f"x{j}").isNull()
        if 0 < len(absent - {None}) <= _MOST_SOUGHT:
            yield F.col(f"x{j}").isin(sorted(absent - {None}))


def own_prediction(book: Book, role: str, sample: Sample, margins: Vector) -> Iterator[Check]:
    """Hold our margins to the model's answer for the source's own values.

    Where the source's type is not the one that the model records, that answer is no oracle. pandas then casts
    the column to training's type, and the model is asked again.
    """
    part = book.parts[role]
    kept = _known_to(part, sample.travelling)
    if not kept.any():
        return
    given = {f.name: _as_given(book, f, sample)[kept].reset_index(drop=True) for f in part.inputs}
    margins, as_given = margins[kept], {f.name: _contained(f, given[f.name]) for f in part.inputs}
    first = prices = _answer(part, as_given, margins)
    if isinstance(first, InputError) or not _worst(part, margins, first) <= TOLERANCE:
        recast = [f for f in part.inputs if f.basis != "source" or isinstance(first, InputError)]
        as_trained = as_given | {f.name: _contained(f, _as_trained(f, given[f.name])) for f in recast}
        second = _answer(part, as_trained, margins)
        prices = first if isinstance(second, InputError) else second
        if not (isinstance(first, InputError) or book.columns.decimal) and prices is second:
            yield from _other_types(part, role, as_given, as_trained)
    if isinstance(prices, InputError):
        message = f"{part.title} could not be checked against its own predict. {prices}"
        yield Check("own_prediction", None, None, message, blocking=False, part=role, outcome=False)
    else:
        yield _verdict(part, role, margins, prices)


def _known_to(part: Part, policies: pd.DataFrame) -> Array:
    """A level that training lacked is priced as missing, where the model's own `predict` may refuse it."""
    kept = np.ones(len(policies), bool)
    for feature in part.inputs:
        if isinstance(feature.levels, Levels):
            kept &= ~np.array(list(map(feature.levels.never_saw, policies[feature.column])), bool)
    return kept


def _as_given(book: Book, feature: Feature, sample: Sample) -> pd.Series:
    """Give a column as pandas reads the source, changed only as the config says."""
    if feature.is_exposure:
        return pd.Series(np.ones(len(sample.travelling)))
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


def _as_numbers(book: Book, feature: Feature, sample: Sample) -> pd.Series:
    series, dtype = sample.source[feature.column], book.types[feature.column].dtype
    if book.columns.is_text(feature.column):  # Only the reader knows the file's decimal mark.
        series = pd.to_numeric(sample.travelling[feature.column].replace({"true": "1", "false": "0"}))
        if dtype == "bool":
            return series.map({1: True, 0: False})
        return series.astype(dtype) if dtype == "int64" else series
    return series if dtype not in ("", "float64") else series.astype(np.float64)  # Decimals, too.


def _as_trained(feature: Feature, series: pd.Series) -> pd.Series:
    dtype = str(feature.dtype)
    if dtype in (DIGITS, DATE_TEXT):
        return series.astype(str).astype(object).mask(series.isna())
    if dtype == PARSED_NUMBER:
        return pd.to_numeric(series)
    if dtype == PARSED_DATE or feature.is_date:
        moments = pd.to_datetime(series, format="ISO8601", utc=True)
        return (
            moments.dt.date
            if dtype == DATE_OBJECTS
            else moments.dt.tz_localize(None)
            if "," not in dtype
            else moments
        )
    if feature.levels and dtype != "codes":
        named = _as_named(feature, series)
        return pd.Series(
            [feature.null if pd.isna(each) else each for each in named], dtype=object
        ).infer_objects()
    with suppress(TypeError, ValueError):
        return series.astype(feature.dtype or np.float64)
    return series.astype(np.float64)


def _as_named(feature: Feature, series: pd.Series) -> pd.Series:
    """Give each value as the level of training that it stands for."""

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


def _contained(feature: Feature, series: pd.Series) -> pd.Series:
    """No file keeps training's list of categories, so a user puts it back too."""
    if not (feature.is_category and isinstance(feature.levels, Levels)):
        return series
    return series.astype(pd.CategoricalDtype(list(feature.levels.names), feature.dtype == ORDERED))


def _answer(part: Part, columns: dict[str, pd.Series], margins: Vector) -> Vector | InputError:
    assert part.own is not None
    try:
        return as_prices(part.link, margins, part.own.from_frame(pd.DataFrame(columns)))
    except InputError as refusal:
        return refusal


def _worst(part: Part, margins: Vector, prices: Vector) -> float:
    return float(gaps(part.link, margins, prices).max())


def _other_types(
    part: Part, role: str, given: dict[str, pd.Series], trained: dict[str, pd.Series]
) -> Iterator[Check]:
    def shown(series: pd.Series) -> list[str]:
        return list(map(repr, series.tolist()))

    if names := [
        f.column for f in part.inputs if f.levels and shown(given[f.name]) != shown(trained[f.name])
    ]:
        message = (
            f"{part.title} was trained on {listing(names)} in another type than the portfolio has, or with "
            "another kind of null. It is given training's, so its predict on the unchanged portfolio differs."
        )
        yield Check("training_types", len(names), 0, message, blocking=False, part=role)


def _verdict(part: Part, role: str, margins: Vector, prices: Vector) -> Check:
    errors = gaps(part.link, margins, prices)
    worst, wrong = float(errors.max()), ~(errors <= TOLERANCE)
    message = f"{part.title}: {len(errors):,} prices are within {worst:.1e} of its own predict."
    if wrong.any():
        at = int(np.argmax(np.nan_to_num(errors, nan=np.inf)))
        ours = LINKS[part.link].to_response(margins)[at]
        message = (
            f"{part.title}: {wrong.sum():,} of {len(errors):,} sampled policies would be explained at "
            f"another price than its own predict gives, such as {ours:,.6g} for {prices[at]:,.6g}. "
            "Check its `link`, `levels` and `missing`, and the types of the portfolio's columns."
        )
    return Check("own_prediction", worst, TOLERANCE, message, part=role)
