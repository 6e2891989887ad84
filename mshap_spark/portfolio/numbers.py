"""Parse a portfolio's numbers in Spark, by the patterns that `text/numbers.py` has for the driver."""

from collections.abc import Mapping, Sequence
from typing import Literal

from mshap_spark.errors import InputError
from mshap_spark.spark.lazy import Column, F
from mshap_spark.text.numbers import (
    BARE,
    CURRENCY,
    DASH,
    OTHER_MARK,
    SPACES,
    UNIT_REWRITES,
    evidence_patterns,
    grouping,
)


def trimmed(column: Column) -> Column:
    return F.btrim(column, F.lit(SPACES))


def plain_number(column: Column, decimal: str | None) -> Column:
    """Rewrite a number's text to match NUMBER.

    `decimal` is the file's decimal mark. With None, the text is only trimmed and lower-cased.
    """
    if decimal is None:
        return F.lower(trimmed(column))
    groupers, grouped = grouping(decimal)
    # Drop thousands separators only from a well-grouped number. A `when` would strip the units twice.
    digits = F.regexp_replace(
        _without_units(column), rf"(?:(?={grouped})|\G(?!^))([^{groupers}]*)[{groupers}]", "$1"
    )
    return F.translate(digits, f"−{decimal}{OTHER_MARK[decimal]}", "-.,")  # The wrong mark stays wrong.


def is_dash(column: Column) -> Column:
    return trimmed(column).rlike(f"^{DASH}$")


def unit(column: Column) -> Column:
    """Extract a number's currency or percent sign, or null."""
    sign = F.regexp_extract(F.lower(column), f"%|{CURRENCY}", 0)
    return F.when(~column.rlike(BARE), F.nullif(sign, F.lit("")))


def _without_units(column: Column) -> Column:
    text = F.lower(trimmed(column))
    for pattern, replacement in UNIT_REWRITES:
        text = F.regexp_replace(text, pattern, replacement.replace("\\", "$"))
    return F.when(column.rlike(BARE), column).otherwise(text)


def number_lists(numbers: Sequence[Column]) -> dict[str, Column]:
    """Return the columns that `decimal_evidence` reads: a row's numbers as written, and without units."""
    lists = {"written": numbers, "bare": list(map(_without_units, numbers))}
    return {name: F.concat_ws(";", F.lit(""), *cells, F.lit("")) for name, cells in lists.items()}


def decimal_evidence() -> dict[str, Column]:
    """Return columns that find evidence of the decimal mark. Each holds a row's first number of one kind."""
    return {
        kind: F.nullif(F.regexp_extract(*found, 1), F.lit("")) for kind, found in evidence_patterns().items()
    }


def decimal_mark(examples: Mapping[str, str | None], separator: str, name: str) -> Literal[".", ","]:
    """Choose the portfolio's decimal mark, from one example of each kind in `decimal_evidence`."""
    point, comma = examples["sure."], examples["sure,"]
    if separator == ",":  # Such a file has decimal points, unless it has no point at all.
        point = point or (examples["open."] if comma else None)
    if point and comma:
        raise InputError(
            f"{name} has numbers with a decimal point, such as {point!r}, and with a decimal comma, "
            f"such as {comma!r}. Use one mark throughout."
        )
    if not (point or comma) and bool(examples["money."]) != bool(examples["money,"]):
        return "." if examples["money."] else ","  # Money never has three decimals.
    doubtful = examples["open,"] or (examples["open."] if separator != "," else None)
    if doubtful and not (point or comma):
        raise InputError(
            f"In {name}, {doubtful!r} could have decimals or thousands, and no other number tells which. "
            "Set portfolio.decimal to '.' or ','."
        )
    return "," if comma else "."
