"""Apply to quotes those of `gates.expectations` that judge one value at a time.

Great Expectations itself takes a hundred times as long as a quote. Rules about a whole book do not apply.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mshap_spark.arrays import Array, Vector
from mshap_spark.checks import Check
from mshap_spark.config import Expectation
from mshap_spark.errors import listing
from mshap_spark.models.levels import level_text
from mshap_spark.portfolio.features import FeatureTraits
from mshap_spark.portfolio.flags import read_flag
from mshap_spark.portfolio.quotes.cells import time_of
from mshap_spark.stats.factors import as_number

_PREFIX = "expect_column_values_to_"
_KINDS = "be_between", "be_in_set", "not_be_in_set", "not_be_null"


class Rule(NamedTuple):
    kind: str
    column: str
    stated: Mapping[str, Any]  # Its arguments, as the config has them.
    arguments: Mapping[str, Any]  # The same, for the values as they are held.
    blocking: bool

    def is_broken(self, values: Array) -> Array:
        is_null = pd.isna(values)
        if self.kind == "not_be_null":
            return is_null
        if self.kind == "be_between":
            return ~is_null & ~self._is_between(values if values.dtype.kind == "f" else _numbers(values))
        return ~is_null & (self._is_listed(values) != (self.kind == "be_in_set"))

    def _is_between(self, numbers: Vector) -> Array:
        is_inside = ~np.isnan(numbers)
        for end, sign in ("min", 1), ("max", -1):
            if (bound := self.arguments.get(f"{end}_value")) is not None:
                margin = sign * (numbers - bound)
                is_inside &= margin > 0 if self.arguments.get(f"strict_{end}") else margin >= 0
        return is_inside

    def _is_listed(self, values: Array) -> Array:
        listed = self.arguments["value_set"]
        if values.dtype.kind == "f":
            return np.isin(values.astype(np.float32), _numbers(listed).astype(np.float32))
        texts = set(map(level_text, listed))
        return np.array([level_text(value) in texts for value in values])


def rules_for(
    expectations: Iterable[Expectation], columns: Iterable[str], traits: Mapping[str, FeatureTraits]
) -> list[Rule]:
    """Return the rules on these columns. One that allows a book some exceptions, by `mostly`, only warns."""
    rules, columns = [], set(columns)
    for each in expectations:
        kind = each.type.removeprefix(_PREFIX)
        if kind in _KINDS and columns.issuperset(each.columns) and not each.arguments.get("row_condition"):
            is_strict = float(each.arguments.get("mostly", 1)) == 1
            if (held := _as_held(each.arguments, traits.get(each.columns[0]))) is not None:
                rules.append(Rule(kind, each.columns[0], each.arguments, held, each.blocking and is_strict))
    return rules


def _as_held(arguments: Mapping[str, Any], traits: FeatureTraits | None) -> dict[str, Any] | None:
    """Restate a rule for the values as a quote holds them. Return None if that cannot be done."""
    held = {key: value for key, value in arguments.items() if value is not None}
    ends = [key for key in ("min_value", "max_value") if key in held]
    if traits and traits.is_flag and not traits.is_categorical and "value_set" in held:
        flags = (read_flag(str(each)) for each in held["value_set"])
        held["value_set"] = [float(flag) for flag in flags if flag is not None]
    if traits and traits.is_date:
        return None if "value_set" in held else _in_years(held, ends)
    stated = [*(held[key] for key in ends), *held.get("value_set", ())]
    is_level = traits is not None and traits.is_categorical and not ends
    if not is_level and np.isnan(_numbers(stated)).any():
        return None
    narrow = np.float32 if traits and traits.is_float32 and not traits.is_categorical else np.float64
    return held | {key: float(narrow(_number(held[key]))) for key in ends}


def _in_years(held: dict[str, Any], ends: Iterable[str]) -> dict[str, Any] | None:
    """A bound with no time of day takes in the whole of its day."""
    for key in ends:
        text, strict = str(held[key]), f"strict_{key[:3]}"
        if len(text) == len("2026-01-31") and (key == "max_value") != bool(held.get(strict)):
            text += " 23:59:59.999"
        if (years := time_of(text)) is None:
            return None
        held[key] = years
    return held


def broken_rules(rules: Iterable[Rule], columns: Mapping[str, Array]) -> Iterator[Check]:
    for rule in rules:
        values = columns[rule.column]
        if count := int((is_broken := rule.is_broken(values)).sum()):
            about = ", ".join(f"{key}={value!r:.60}" for key, value in rule.stated.items())
            examples = listing(
                dict.fromkeys(None if pd.isna(v) else v for v in values[is_broken].tolist()), 3
            )
            message = f"The expectation ({about}) does not hold: {count:,} of {len(values):,} rows break it"
            yield Check(_PREFIX + rule.kind, count, 0, f"{message}, such as {examples}.", rule.blocking)


def _numbers(values: Iterable[Any]) -> Vector:
    return np.array(list(map(_number, values)), np.float64)


def _number(value: Any) -> float:
    number = as_number(str(value))
    return np.nan if number is None else number
