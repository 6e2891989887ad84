"""One look at the whole portfolio before any SHAP: what is refused, and what is only worth a warning."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from pyspark.sql import Column
from pyspark.sql import functions as F

from mshap_spark.checks import Check
from mshap_spark.errors import InputError, listing, raise_all
from mshap_spark.models.features import FILL_IT, LARGEST, Feature
from mshap_spark.models.levels import UNSEEN, Levels
from mshap_spark.portfolio import column_sums as sums
from mshap_spark.portfolio.column_types import time_as_number
from mshap_spark.portfolio.columns import Columns
from mshap_spark.portfolio.numbers import is_dash
from mshap_spark.portfolio.portfolio import Portfolio

_USUAL_NULLS = "na", "n/a", "#n/a", "<na>", "nan", "null", "\\n", ".", "-"


class _Fault(NamedTuple):
    """Rows that cannot be priced: `found` is null for a sound row, else the value to show."""

    column: str
    found: Column
    what: str
    way_out: str


@dataclass(frozen=True)
class Profile:
    n_policies: int
    exposure: float
    checks: list[Check]


def profile(book: Portfolio) -> Profile:
    """Refuse an empty book and unusable values, all at once."""
    numbers = _numbers(book)
    raise_all([book.columns.not_numbers(name) for name in numbers if not book.columns.can_be_number(name)])
    unpriceable = list(_unpriceable_levels(book))
    book = replace(book, columns=book.columns.with_numbers(numbers))
    faults = [*_faults(book), *_missing_faults(book)]
    watched = [book.policy_id()] if "id" in book.roles else []
    totals = book.columns.frame.agg(
        F.count("*").alias("rows"),
        F.sum(book.role("exposure", 1.0)).alias("exposure"),
        F.array(*(F.count(column) for column in [*book.feature_columns(), *watched])).alias("present"),
        F.array(*(F.count(fault.found) for fault in faults)).alias("faulty"),
        F.array(*(sums.of(book.columns, name) for name in numbers)).alias("sums"),
    ).collect()[0]
    if not totals.rows:
        raise InputError(f"{book.columns.title} has no rows. There is nothing to attribute.")
    found = [(fault, count) for fault, count in zip(faults, totals.faulty, strict=True) if count]
    problems = [
        f"The column {fault.column!r} of {book.columns.title} {fault.what.format(repr(example[:40]))} "
        f"in {count:,} of {totals.rows:,} rows. {fault.way_out}"
        for (fault, count), example in zip(found, _examples(book, [f for f, _ in found]), strict=True)
    ]
    by_column = dict(zip(numbers, totals.sums, strict=True))
    problems += sums.problems(book.columns, by_column, book.roles.get("exposure"))
    raise_all([*problems, *unpriceable])
    checks = [*_completeness(book, totals.rows, totals.present), *sums.percentages(by_column, book.features)]
    return Profile(totals.rows, totals.exposure, checks)


def _numbers(book: Portfolio) -> list[str]:
    """Give the columns that are read as numbers."""
    numeric = [f.column for f in book.inputs if not (f.levels or f.is_exposure or f.is_time)]
    return list(dict.fromkeys([*numeric, *(column for key, column in book.roles.items() if key != "id")]))


def _stray_faults(book: Portfolio, name: str) -> Iterator[_Fault]:
    columns = book.columns
    stray, is_dashed = columns.stray(name), is_dash(columns.stray(name))
    way_out = (
        f"Use a decimal {'comma' if columns.mark == ',' else 'point'}, "
        "and leave a missing value empty or list it in portfolio.null_values."
    )
    if columns.mark is None:
        way_out += " For amounts such as $1,204.50, set portfolio.decimal."
    if name in book.features:
        way_out += " If the model was trained on level codes, list the levels under `levels`."
    yield _Fault(name, F.when(~is_dashed, stray), "holds text that is no number, such as {},", way_out)
    way_out = "If it means missing, list it in portfolio.null_values. Else write 0."
    yield _Fault(name, F.when(is_dashed, stray), "holds {}, which could be zero or missing,", way_out)


def _examples(book: Portfolio, faults: list[_Fault]) -> Sequence[str]:
    """A pass of its own, since the least of some texts would make the first one sort every row."""
    least = [F.min(fault.found.cast("string")) for fault in faults]
    return book.columns.frame.agg(*least).collect()[0] if faults else ()


def _faults(book: Portfolio) -> Iterator[_Fault]:
    columns = book.columns
    for name in _numbers(book):
        if columns.is_text(name):
            yield from _stray_faults(book, name)
        number = columns.number(name)
        yield _Fault(
            name, F.when(F.abs(number) > LARGEST, number), "is infinite or huge, such as {},", "Cap it."
        )
    for name in filter(columns.is_text, sorted(book.times)):
        stray = F.when(columns.is_filled(name) & time_as_number(columns, name).isNull(), columns.raw(name))
        yield _Fault(name, stray, "holds text that is no date, such as {},", "Write dates as 2026-01-31.")
    for name in sorted(book.categorical | {book.roles.get("id", "")} - {""}):
        garbled = F.when(columns.text(name).contains("\ufffd"), columns.text(name))
        yield _Fault(name, garbled, "holds text that is not UTF-8, such as {},", "Save the file as UTF-8.")
    if name := book.roles.get("exposure", ""):
        years, way_out = (
            columns.number(name),
            "Exposure is in years, zero or more: correct or drop those rows.",
        )
        yield _Fault(name, F.when(_is_blank(columns, name), ""), "is null", way_out)
        yield _Fault(name, F.when(years < 0, years), "is negative, such as {},", way_out)
    if name := book.roles.get("claim_count", ""):  # Claims weigh the severity's means.
        count = columns.number(name)
        way_out = "Net each reversal against its claim, or make the count null."
        yield _Fault(name, F.when(count < 0, count), "is negative, such as {},", way_out)


def _missing_faults(book: Portfolio) -> Iterator[_Fault]:
    for role, part in book.parts.items():
        for feature in part.inputs:
            if not (feature.takes_missing or feature.levels or feature.is_exposure or feature.is_time):
                blank = _is_blank(book.columns, feature.column)
                if feature.marker is not None:
                    blank |= book.columns.number(feature.column).cast("float") == F.lit(feature.marker).cast(
                        "float"
                    )
                yield _Fault(
                    feature.column,
                    F.when(blank, ""),
                    "is missing",
                    f"The {role} model cannot price that. {FILL_IT}",
                )


def _is_blank(columns: Columns, name: str) -> Column:
    blank = columns.number(name).isNull()
    return blank & columns.stray(name).isNull() if columns.is_text(name) else blank


def _unpriceable_levels(book: Portfolio) -> Iterator[str]:
    for role, part in book.parts.items():
        for feature in part.inputs:
            if feature.levels and not feature.takes_missing:
                counts, levels = (
                    book.level_counts[feature.column],
                    feature.settled(book.levels_of(feature.column)).levels,
                )
                assert isinstance(levels, Levels)
                if found := [
                    level for level in counts if level is None or levels.codes([level])[0] == UNSEEN
                ]:
                    yield (
                        f"The {role} model cannot price {listing(found)} in {feature.column!r} "
                        f"({sum(counts[level] for level in found):,} rows). "
                        f"It knows {listing(levels.known)}. Recode them."
                    )


def _completeness(book: Portfolio, n_rows: int, present: list[int]) -> list[Check]:
    empty = [name for name, count in zip(book.features, present, strict=False) if not count]
    found = f"Null for every policy: {listing(empty)}." if empty else "Every feature has values."
    checks = [Check("empty_features", len(empty), 0, found, blocking=False)]
    if "id" in book.roles:
        nameless = n_rows - present[-1]
        checks.append(Check("null_ids", nameless, 0, f"{nameless:,} policies have no id.", blocking=False))
    return checks


def repeated_ids(book: Portfolio) -> Iterator[Check]:
    """The rows stay: a policy may well have one for each period or vehicle."""
    if "id" in book.roles:
        ids = book.columns.frame.select(book.policy_id().alias("id")).dropna()
        repeats = ids.groupBy("id").count().where(F.col("count") > 1)
        n_ids, n_rows, example = repeats.agg(F.count("*"), F.sum("count"), F.min("id")).collect()[0]
        message = "No id is repeated."
        if n_ids:
            message = f"{n_rows:,} rows share their id with another, such as {example!r}. Each is priced."
        yield Check("repeated_ids", n_rows or 0, 0, message, blocking=False)


def unseen_levels(book: Portfolio, n_policies: int, most: float) -> Iterator[Check]:
    """Count the policies at a level that a model never saw. Any is a warning; past `most`, they block."""
    for role, part in book.parts.items():
        categorical = [feature for feature in part.inputs if feature.levels]
        warnings = [_unseen(book, role, feature, n_policies) for feature in categorical]
        yield from warnings
        if warnings:
            worst, feature = max(zip(warnings, categorical, strict=True), key=lambda pair: pair[0].value or 0)
            yield _unseen_share(worst, feature, most)


def _unseen(book: Portfolio, role: str, feature: Feature, n_policies: int) -> Check:
    assert isinstance(feature.levels, Levels)
    counts = book.level_counts[feature.column]
    unseen = sorted(filter(feature.levels.never_saw, counts), key=lambda level: (-counts[level], str(level)))
    n_unseen = sum(counts[level] for level in unseen)
    share = n_unseen / n_policies
    message = f"No level of {feature.column!r} was found to be new to the {role} model."
    if unseen:
        message = (
            f"The {role} model never saw {listing(unseen)} in {feature.column!r}: "
            f"{n_unseen:,} policies ({share:.2%}) are priced without a known level."
        )
    if marker := next((level for level in unseen if str(level).lower() in _USUAL_NULLS), None):
        message += f" If {marker!r} means missing, list it in portfolio.null_values."
    return Check("unseen_levels", share, 0, message, blocking=False, part=role, feature=feature.column)


def _unseen_share(worst: Check, feature: Feature, most: float) -> Check:
    assert isinstance(feature.levels, Levels)
    message = f"In any one feature, at most {worst.value:.2%} of policies are new to the {worst.part} model."
    if (worst.value or 0) > most:
        known = f" It knows {listing(feature.levels.known)}." if feature.levels.known else ""
        message = f"{worst.message}{known} Recode them, retrain, or raise gates.max_unseen_share."
    return Check("unseen_share", worst.value, most, message, part=worst.part)
