"""Build the portfolio's Great Expectations rules: those that the models and config imply, and the user's."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date, datetime
from itertools import product
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from mshap_spark.checks import Check
from mshap_spark.config import Expectation
from mshap_spark.models.features import LARGEST
from mshap_spark.portfolio import dates
from mshap_spark.portfolio.columns import Columns
from mshap_spark.portfolio.files.csv_files import WantedColumns
from mshap_spark.portfolio.files.totals import MOST_YEARS
from mshap_spark.portfolio.validator import Rule, check_rules
from mshap_spark.stats.factors import as_number, number_text
from mshap_spark.text.numbers import NUMBER

_NUMERIC = ["ByteType", "ShortType", "IntegerType", "LongType", "FloatType", "DoubleType", "DecimalType"]
_NUMERIC += ["BooleanType", "NullType"]
_NAMES_ONE, _NAMES_MANY = ("column", "column_A", "column_B"), ("column_list", "column_set")
_VALUES = "min_value", "max_value", "value_set"
_ORDERS_VALUES = re.compile(
    r"column_(values|min|max|mean|median|sum|stdev)_to_be_between|z_scores|creasing|greater|_sum_"
)


class _Frame:
    """The frame to validate: each column under a name that needs no quoting, plus those that rules add."""

    def __init__(self, columns: Columns, numbers: set[str]) -> None:
        self.source, self.numbers = columns, numbers
        taken = [name.lower() for name in columns.names]
        self.names: dict[str, str] = {}  # From the user's name to the frame's.
        for j, name in enumerate(columns.names):
            if columns.names.count(name) == 1:
                is_safe = re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII) and taken.count(name.lower()) == 1
                self.names[name] = name if is_safe else f"_{j}_"
        self.added: dict[str, Column] = {}

    def add(self, column: Column) -> str:
        name = f"_added_{len(self.added)}_"
        self.added[name] = column
        return name

    def build(self, *, with_added: bool) -> DataFrame:
        own = [
            self.source.checked(name, name in self.numbers).alias(safe) for name, safe in self.names.items()
        ]
        added = [column.alias(name) for name, column in self.added.items() if with_added]
        return self.source.frame.select(*own, *added)


def validate(
    columns: Columns, wanted: WantedColumns, exposure: str | None, own: Sequence[Expectation]
) -> list[Check]:
    """Return a check for each expectation, the derived ones first. Refuse one that cannot be built."""
    frame = _Frame(columns, set(wanted.numbers))
    rules = list(_derived_rules(frame, wanted, exposure))
    for position, expectation in enumerate(own):
        rules += (
            replace(rule, key=f"gates.expectations.{position}") for rule in _user_rules(frame, expectation)
        )
    # Rules on the table's columns must not see the added ones.
    of_table = [rule for rule in rules if rule.kind.startswith("expect_table_column")]
    others = [rule for rule in rules if rule not in of_table]
    checks = check_rules(of_table, frame.build(with_added=False), columns) if of_table else []
    return [*check_rules(others, frame.build(with_added=True), columns), *checks]


def _derived_rules(frame: _Frame, wanted: WantedColumns, exposure: str | None) -> Iterator[Rule]:
    columns = frame.source
    yield Rule("expect_table_row_count_to_be_between", {"min_value": 1}, "The portfolio has rows")
    for name in dict.fromkeys(wanted.needed):
        yield Rule(
            "expect_column_to_exist", {"column": frame.names.get(name, "_absent_")}, f"{name!r} exists", name
        )
        if name in wanted.numbers and name in frame.names:
            yield _holds_numbers(frame, name)
    if exposure in frame.names and exposure and columns.can_be_number(exposure):
        years = {"column": frame.add(columns.number(exposure))}  # NaN is null here; as NaN it would pass.
        between = "expect_column_values_to_be_between"
        yield Rule("expect_column_values_to_not_be_null", years, "Exposure is never null", exposure)
        yield Rule(
            between, years | {"min_value": 0, "max_value": LARGEST}, "Exposure is zero or more", exposure
        )
        about = f"Exposure is in years, so at most {MOST_YEARS}"
        yield Rule(between, years | {"max_value": MOST_YEARS}, about, exposure, blocking=False)


def _holds_numbers(frame: _Frame, name: str) -> Rule:
    about, columns = f"{name!r} holds numbers", frame.source
    if columns.is_text(name):
        kwargs = {"column": frame.add(columns.number_text(name)), "regex": f"{NUMBER}|^true$|^false$"}
        return Rule("expect_column_values_to_match_regex", kwargs, about, name)
    kwargs_of_type = {"column": frame.add(columns.raw(name)), "type_list": _NUMERIC}
    return Rule("expect_column_values_to_be_in_type_list", kwargs_of_type, about, name)


def _text_as_numbers(frame: _Frame, expectation: Expectation) -> list[str]:
    """Return the text columns that a rule must compare as numbers, since as text 9 sorts above 10."""
    columns, arguments = frame.source, expectation.arguments
    texts = [
        n for n in expectation.columns if n in frame.names and n not in frame.numbers and columns.is_text(n)
    ]
    if not texts or not _ORDERS_VALUES.search(expectation.type):
        return []
    if bounds := [arguments[key] for key in ("min_value", "max_value") if arguments.get(key) is not None]:
        return texts if all(as_number(str(bound)) is not None for bound in bounds) else []
    return [] if columns.frame.where(F.coalesce(*map(columns.number, texts)).isNotNull()).isEmpty() else texts


def _user_rules(frame: _Frame, expectation: Expectation) -> Iterator[Rule]:
    kwargs = dict(expectation.arguments)
    named = expectation.columns
    names = dict(frame.names)
    about = f"{expectation.type}({', '.join(f'{key}={value!r:.60}' for key, value in kwargs.items())})"
    converted = _text_as_numbers(frame, expectation)
    if not converted and (date_rules := list(_date_rules(frame, expectation, about))):
        yield from date_rules
        return
    for name in converted:
        names[name] = frame.add(frame.source.number(name))
        # Else text that is no number would pass as null.
        yield replace(_holds_numbers(frame, name), blocking=expectation.blocking)
    for key, value in kwargs.items():
        if key in _NAMES_ONE:
            kwargs[key] = names.get(str(value), str(value))
        elif key in _NAMES_MANY and isinstance(value, list):
            kwargs[key] = [names.get(str(name), str(name)) for name in value]
    if len(named) == 1 and named[0] in names:
        kind = frame.source.checked_kind(named[0], named[0] in {*frame.numbers, *converted})
        kwargs |= _typed_values(kwargs, kind)
    yield Rule(expectation.type, kwargs, about, named[0] if named else None, expectation.blocking)


def _date_rules(frame: _Frame, expectation: Expectation, about: str) -> Iterator[Rule]:
    """Yield the rules for an expectation on dates, one for each way to read them. Yield none for others."""
    kwargs, named = expectation.arguments, expectation.columns
    stated = {key: kwargs[key] for key in _VALUES if kwargs.get(key) is not None}
    spelt = {key: list(map(_as_time, v)) if isinstance(v, list) else _as_time(v) for key, v in stated.items()}
    times = [each for value in spelt.values() for each in (value if isinstance(value, list) else [value])]
    if None in times or not _may_compare_dates(frame, expectation, has_dates=bool(times)):
        return
    found = [dates.readings(frame.source, name) for name in named]
    if not all(
        readings or (times and frame.source.is_text(name))
        for name, readings in zip(named, found, strict=True)
    ):
        return
    for name, readings in zip(named, found, strict=True):
        if frame.source.is_text(name):  # Else text that is no date would pass as null.
            yield replace(_holds_dates(frame, name, readings), blocking=expectation.blocking)
    # A bound with no time of day takes in the whole of its day.
    kind = "date" if times and not any(isinstance(each, datetime) for each in times) else "timestamp_ntz"
    for orders in product(*(list(readings) or [""] for readings in found)):
        if len(chosen := set(orders) - {""}) < 2:
            read = {
                name: readings.get(order) for name, readings, order in zip(named, found, orders, strict=True)
            }
            own = {
                key: frame.add(F.lit(read[str(kwargs[key])]).cast(kind))
                for key in _NAMES_ONE
                if key in kwargs
            }
            how = f", with its dates read {chosen.pop()}" if chosen else ""
            yield Rule(expectation.type, kwargs | spelt | own, about + how, named[0], expectation.blocking)


def _may_compare_dates(frame: _Frame, expectation: Expectation, has_dates: bool) -> bool:
    columns, named = frame.source, expectation.columns
    if not named or "column_list" in expectation.arguments:
        return False
    if not set(named) <= set(frame.names) - frame.numbers:
        return False
    is_dated = [columns.dtypes()[name].startswith("date") for name in named]
    is_text = [columns.is_text(name) for name in named]
    if has_dates:
        is_integer = (columns.dtypes()[name].startswith("int") for name in named)
        return all(is_dated) or all(is_text) or all(is_integer)
    is_ordered = _ORDERS_VALUES.search(expectation.type) is not None
    is_either = (dated or text for dated, text in zip(is_dated, is_text, strict=True))
    return is_ordered and any(is_text) and all(is_either)


def _holds_dates(frame: _Frame, name: str, readings: Mapping[str, Column]) -> Rule:
    is_stray = frame.source.is_filled(name) & next(iter(readings.values()), F.lit(None)).isNull()
    kwargs = {"column": frame.add(F.when(is_stray, frame.source.raw(name)))}
    return Rule("expect_column_values_to_be_null", kwargs, f"{name!r} holds dates like 2026-01-31", name)


def _as_time(value: Any) -> date | None:
    if isinstance(value, date):
        return value
    if isinstance(value, str) and re.match(r"\d{4}-\d\d-\d\d", value):
        with suppress(ValueError):
            return datetime.fromisoformat(value) if len(value) > 10 else date.fromisoformat(value)
    return None


def _typed_values(kwargs: Mapping[str, Any], kind: str) -> dict[str, Any]:
    """Convert the bounds and the value set to the column's kind.

    YAML leaves 0.10 as text, and makes a number of the level 7.
    """

    def spell(value: Any) -> Any:
        if kind == "number" and isinstance(value, str | bool):
            number = as_number(str(value))
            return value if number is None else number
        if kind == "text" and isinstance(value, int | float):
            return str(value).lower() if isinstance(value, int) else number_text(value)
        return value

    typed = {}
    if kind == "number":
        typed = {key: spell(kwargs[key]) for key in ("min_value", "max_value") if key in kwargs}
    if isinstance(kwargs.get("value_set"), list):
        typed["value_set"] = list(map(spell, kwargs["value_set"]))
    return typed
