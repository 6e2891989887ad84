"""Find values that cannot be priced: text among numbers, a negative exposure, and the like."""

from collections.abc import Iterator
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from mshap_spark.config.premium import LOADING_LIMITS
from mshap_spark.models.features import LARGEST
from mshap_spark.portfolio import fault_words as words
from mshap_spark.portfolio.column_types import time_as_number
from mshap_spark.portfolio.columns import Columns
from mshap_spark.portfolio.flags import as_flag
from mshap_spark.portfolio.numbers import is_dash
from mshap_spark.portfolio.portfolio import Portfolio
from mshap_spark.spark.lazy import Column, F
from mshap_spark.spark.scan import Measure


class _Fault(NamedTuple):
    """One kind of fault in one column. `found` is null for a good row, else the value to show."""

    column: str
    found: Column
    words: words.Words


class _Found(NamedTuple):
    n_rows: int
    examples: dict[int, tuple[int, bytes]]  # By fault: how many rows have it, and the first of their values.

    def merged(self, other: "_Found") -> "_Found":
        examples = dict(self.examples)
        for k, (count, example) in other.examples.items():
            so_far, first = examples.get(k, (0, example))
            examples[k] = so_far + count, min(first, example)
        return _Found(self.n_rows + other.n_rows, examples)


def number_columns(book: Portfolio) -> list[str]:
    """Return the names of the columns that are read as numbers."""
    numeric = [f.column for f in book.inputs if not (f.levels or f.is_exposure or f.is_time)]
    named = [column for key, column in book.roles.items() if key != "id"]
    return list(dict.fromkeys([*numeric, *named, *book.makeup.numbers.values()]))


def faulty_values(book: Portfolio) -> Measure[list[str]]:
    """Return a message for each kind of fault that some row has, with a count and an example."""
    faults = [*_faults(book), *_missing_faults(book), *_flag_faults(book), *_loading_faults(book)]
    n_faults = len(faults)  # `faults` holds Spark columns, so `of_batch` cannot take it to a worker.
    found = [fault.found.cast("string") for fault in faults] or [F.lit(None).cast("string")]

    def of_batch(batch: pa.RecordBatch) -> _Found:
        rows = batch["faults"].drop_null()
        examples = {}
        for k in range(n_faults if len(rows) else 0):
            values = pc.list_element(rows, k).drop_null().cast(pa.binary())
            if len(values):
                examples[k] = len(values), pc.min(values).as_py()
        return _Found(len(batch), examples)

    def result(state: _Found | None) -> list[str]:
        n_rows, examples = state or _Found(0, {})
        return [
            faults[k].words.message(
                faults[k].column, book.columns.title, example.decode(errors="replace"), count, n_rows
            )
            for k, (count, example) in sorted(examples.items())
        ]

    # One column for them all, null for a good row, so that next to nothing is sent to Python.
    column = F.when(F.coalesce(*found).isNotNull(), F.array(*found))
    return Measure({"faults": column}, of_batch, _Found.merged, result)


def _stray_faults(book: Portfolio, name: str) -> Iterator[_Fault]:
    columns = book.columns
    stray, is_dashed = columns.stray(name), is_dash(columns.stray(name))
    yield _Fault(name, F.when(~is_dashed, stray), words.no_number(columns.mark, name in book.features))
    yield _Fault(name, F.when(is_dashed, stray), words.DASH)


def _faults(book: Portfolio) -> Iterator[_Fault]:
    columns = book.columns
    for name in number_columns(book):
        if columns.is_text(name):
            yield from _stray_faults(book, name)
        number = columns.number(name)
        yield _Fault(name, F.when(F.abs(number) > LARGEST, number), words.HUGE)
    for name in filter(columns.is_text, sorted(book.times)):
        stray = F.when(columns.is_filled(name) & time_as_number(columns, name).isNull(), columns.raw(name))
        yield _Fault(name, stray, words.NO_DATE)
    for name in sorted(book.categorical | {book.roles.get("id", "")} - {""}):
        garbled = F.when(columns.text(name).contains("\ufffd"), columns.text(name))
        yield _Fault(name, garbled, words.GARBLED)
    if name := book.roles.get("exposure", ""):
        years = columns.number(name)
        way_out = "Exposure is in years, zero or more: correct or drop those rows."
        yield _Fault(name, F.when(_is_blank(columns, name), ""), words.Words("is null", way_out))
        yield _Fault(name, F.when(years < 0, years), words.Words("is negative, such as {},", way_out))
    counts = book.roles.get("claim_count"), *(each.claim_count for each in book.makeup.coverages)
    for name in dict.fromkeys(filter(None, counts)):  # Counts are the weights of the severity's means.
        count = columns.number(name)
        way_out = "Net each reversal against its claim, or make the count null."
        yield _Fault(name, F.when(count < 0, count), words.Words("is negative, such as {},", way_out))


def _missing_faults(book: Portfolio) -> Iterator[_Fault]:
    bought = {role: book.bought(each) for each in book.makeup.coverages for role in each.roles.values()}
    for role, part in book.parts.items():
        for feature in part.inputs:
            if not (feature.takes_missing or feature.levels or feature.is_exposure or feature.is_time):
                blank = _is_blank(book.columns, feature.column)
                if feature.marker is not None:
                    number = book.columns.number(feature.column)
                    blank |= number.cast("float") == F.lit(feature.marker).cast("float")
                blank &= bought.get(role, F.lit(True))  # No model prices a coverage that was not bought.
                yield _Fault(feature.column, F.when(blank, ""), words.missing(role))


def _flag_faults(book: Portfolio) -> Iterator[_Fault]:
    for key, name in book.makeup.flags.items():
        text = book.columns.text(name)
        is_blank = F.coalesce(F.trim(text), F.lit("")) == ""
        yield _Fault(name, F.when(is_blank, ""), words.bad_flag(key, is_empty=True))
        stray = F.when(~is_blank & as_flag(book.columns.raw(name)).isNull(), text)
        yield _Fault(name, stray, words.bad_flag(key, is_empty=False))


def _loading_faults(book: Portfolio) -> Iterator[_Fault]:
    for loading in book.makeup.loadings:
        if name := loading.column:
            yield _Fault(name, F.when(_is_blank(book.columns, name), ""), words.no_loading(loading))
            if loading.kind in LOADING_LIMITS:
                is_allowed, value = LOADING_LIMITS[loading.kind][0], book.columns.number(name)
                yield _Fault(name, F.when(~is_allowed(value), value), words.bad_loading(loading))


def _is_blank(columns: Columns, name: str) -> Column:
    blank = columns.number(name).isNull()
    return blank & columns.stray(name).isNull() if columns.is_text(name) else blank
