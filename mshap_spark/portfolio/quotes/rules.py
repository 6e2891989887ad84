"""Apply to quotes those of `gates.expectations` that judge one value at a time.

Great Expectations itself takes a hundred times as long as a quote. Rules about a whole book do not apply.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mshap_spark.arrays import Array, Vector
from mshap_spark.checks import Check
from mshap_spark.config import Expectation
from mshap_spark.errors import listing
from mshap_spark.models import dates
from mshap_spark.models.levels import level_text

_PREFIX = "expect_column_values_to_"
_KINDS = "be_between", "be_in_set", "not_be_in_set", "not_be_null"


class Rule(NamedTuple):
    kind: str
    column: str
    arguments: Mapping[str, Any]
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
                margin = sign * (numbers - _number(bound))
                is_inside &= margin > 0 if self.arguments.get(f"strict_{end}") else margin >= 0
        return is_inside

    def _is_listed(self, values: Array) -> Array:
        listed = self.arguments["value_set"]
        if values.dtype.kind == "f":
            return np.isin(values.astype(np.float32), _numbers(listed).astype(np.float32))
        texts = set(map(level_text, listed))
        return np.array([level_text(value) in texts for value in values])


def rules_for(expectations: Iterable[Expectation], columns: Iterable[str]) -> list[Rule]:
    """Return the rules on these columns. One that allows a book some exceptions, by `mostly`, only warns."""
    rules, columns = [], set(columns)
    for each in expectations:
        kind, arguments = each.type.removeprefix(_PREFIX), each.arguments
        bounds = [arguments[key] for key in ("min_value", "max_value") if arguments.get(key) is not None]
        is_plain = not (arguments.get("row_condition") or np.isnan(_numbers(bounds)).any())
        if kind in _KINDS and is_plain and columns.issuperset(each.columns):
            is_strict = float(arguments.get("mostly", 1)) == 1
            rules.append(Rule(kind, each.columns[0], arguments, each.blocking and is_strict))
    return rules


def broken_rules(rules: Iterable[Rule], columns: Mapping[str, Array]) -> Iterator[Check]:
    for rule in rules:
        values = columns[rule.column]
        if count := int((is_broken := rule.is_broken(values)).sum()):
            about = ", ".join(f"{key}={value!r:.60}" for key, value in rule.arguments.items())
            examples = listing(
                dict.fromkeys(None if pd.isna(v) else v for v in values[is_broken].tolist()), 3
            )
            message = f"The expectation ({about}) does not hold: {count:,} of {len(values):,} rows break it"
            yield Check(_PREFIX + rule.kind, count, 0, f"{message}, such as {examples}.", rule.blocking)


def _numbers(values: Iterable[Any]) -> Vector:
    return np.array(list(map(_number, values)), np.float64)


def _number(value: Any) -> float:
    """Read a number, or a date as the job holds it. Anything else is NaN."""
    with suppress(TypeError, ValueError):
        return float(value)
    with suppress(TypeError, ValueError):
        return float(dates.to_numbers(pd.Series([value]))[0])
    return np.nan
