"""Parse numbers saved as text: decimal commas, thousands marks, currency signs, brackets and percentages.

Each pattern means the same in Python and in Java, so that the driver and Spark read a cell alike.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Literal

from mshap_spark.errors import InputError
from mshap_spark.spark.lazy import Column, F

# Stricter than Spark's cast, which also takes `1d`, `0x1p3` and `nan`.
NUMBER = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?$"
DASH = "[-–—−]"
CURRENCY = (  # In lower case. `fr` before a digit is no currency: FR10 is a region.
    r"(?:(?:us|ca?|au?|nz|hk|s|r|mx|nt)?\$|[£¥￥€₹₩₪₺₽₴₦₱฿₫]|(?:s?fr|kr|rs)(?:\.|(?![0-9]))|zł|kč|lei"
    r"|eur|usd|gbp|chf|cad|aud|nzd|jpy|cny|hkd|sgd|inr|sek|nok|dkk|pln|czk|huf|ron|zar|brl|mxn|aed)"
)

_SPACES = " \t\r\n\xa0\u202f"
_GROUPERS = " \xa0\u202f'’"
_OTHER = {".": ",", ",": "."}
_GAP = "[ \xa0\u202f]*"
_DIGITS = f"[0-9.,][0-9.,{_GROUPERS}]*"
_BARE = "^[0-9.,-]*$"  # Most cells: none of the steps below would change them.
_UNIT_REWRITES = [
    (f"^(?:{CURRENCY}{_GAP}{DASH}|{DASH}{_GAP}{CURRENCY})$", "0"),  # An accountant's zero.
    (f"^([-+−(]?){_GAP}{CURRENCY}{_GAP}(?=[-−(]?{_GAP}[0-9.,])", r"\1"),
    (rf"(?<=[0-9)-]){_GAP}{CURRENCY}(\)?)$", r"\1"),
    (rf"^\({_GAP}({_DIGITS}?){_GAP}(%?)\)$", r"-\1\2"),
    (f"(?<=[0-9]){_GAP}%$", "e-2"),  # Exact, where a division by 100 would not be.
]


def trimmed(column: Column) -> Column:
    return F.btrim(column, F.lit(_SPACES))


def plain_number(column: Column, decimal: str | None) -> Column:
    """Rewrite a number's text to match NUMBER.

    `decimal` is the file's decimal mark. With None, the text is only trimmed and lower-cased.
    """
    if decimal is None:
        return F.lower(trimmed(column))
    groupers, grouped = _grouping(decimal)
    # Drop thousands separators only from a well-grouped number. A `when` would strip the units twice.
    digits = F.regexp_replace(
        _without_units(column), rf"(?:(?={grouped})|\G(?!^))([^{groupers}]*)[{groupers}]", "$1"
    )
    return F.translate(digits, f"−{decimal}{_OTHER[decimal]}", "-.,")  # The wrong mark stays wrong.


def plain_text(cell: str, decimal: str) -> str | None:
    """The driver's version of `plain_number`. Return None if the cell is not a number."""
    text = _text_without_units(cell)
    groupers, grouped = _grouping(decimal)
    digits = re.sub(f"[{groupers}]", "", text) if re.match(grouped, text) else text
    plain = digits.translate(str.maketrans(f"−{decimal}{_OTHER[decimal]}", "-.,"))
    return plain if re.match(NUMBER, plain) else None


def _text_without_units(cell: str) -> str:
    text = cell.strip(_SPACES).lower()
    for pattern, replacement in [] if re.match(_BARE, text) else _UNIT_REWRITES:
        text = re.sub(pattern, replacement, text)
    return text


def unit_of(cell: str) -> str | None:
    """The driver's version of `unit`."""
    return found[0] if (found := re.search(f"%|{CURRENCY}", cell.lower())) else None


def is_dash(column: Column) -> Column:
    return trimmed(column).rlike(f"^{DASH}$")


def unit(column: Column) -> Column:
    """Extract a number's currency or percent sign, or null."""
    sign = F.regexp_extract(F.lower(column), f"%|{CURRENCY}", 0)
    return F.when(~column.rlike(_BARE), F.nullif(sign, F.lit("")))


def _without_units(column: Column) -> Column:
    text = F.lower(trimmed(column))
    for pattern, replacement in _UNIT_REWRITES:
        text = F.regexp_replace(text, pattern, replacement.replace("\\", "$"))
    return F.when(column.rlike(_BARE), column).otherwise(text)


def _grouping(decimal: str) -> tuple[str, str]:
    """Return the thousands separators, and the pattern of a number with them. It allows India's 1,00,000."""
    groupers = _OTHER[decimal] + _GROUPERS
    whole = f"(?:[1-9][0-9]{{0,2}}(?:[{groupers}][0-9]{{3}})+|[1-9][0-9]?(?:,[0-9]{{2}})+,[0-9]{{3}})"
    return groupers, f"^[+−-]?{whole}(?:[{decimal}][0-9]*)?(?:e-2)?$"


def number_lists(numbers: Sequence[Column]) -> dict[str, Column]:
    """Return the columns that `decimal_evidence` reads: a row's numbers as written, and without units."""
    lists = {"written": numbers, "bare": list(map(_without_units, numbers))}
    return {name: F.concat_ws(";", F.lit(""), *cells, F.lit("")) for name, cells in lists.items()}


def decimal_evidence() -> dict[str, Column]:
    """Return columns that find evidence of the decimal mark. Each holds a row's first number of one kind.

    `sure.` can only have a decimal point. `open.` could have either mark, like 1.234. `money.` is an amount
    like $1,234, which suggests a point. `sure,`, `open,` and `money,` are the same for a decimal comma.
    """
    return {kind: F.nullif(F.regexp_extract(*found, 1), F.lit("")) for kind, found in _evidence().items()}


def evidence_in(cells: Collection[str]) -> dict[str, str | None]:
    """The driver's version of `decimal_evidence`, for all of a file's numbers."""
    lists = {"written": cells, "bare": list(map(_text_without_units, cells))}
    texts = {name: ";".join(["", *each, ""]) for name, each in lists.items()}
    found = {kind: re.search(pattern, texts[name]) for kind, (name, pattern) in _evidence().items()}
    return {kind: match[1] if match else None for kind, match in found.items()}


def _evidence() -> dict[str, tuple[str, str]]:
    """Return, by kind, one of `number_lists` and the pattern to find in it."""
    found = {}
    for mark, other in _OTHER.items():
        either = rf"[1-9]\d{{0,2}}[{mark}]\d{{3}}"
        grouped = rf"[1-9]\d{{0,2}}(?:[{other}{_GROUPERS}]\d{{3}})+"
        with_decimals = rf"(?!{either};)(?:\d*|{grouped})[{mark}]\d+(?:[eE][+-]?\d+)?"
        sure = rf"{with_decimals}|[1-9]\d{{0,2}}(?:[{other}]\d{{3}}){{2,}}"
        for kind, pattern in ("sure", sure), ("open", either):
            found[kind + mark] = "bare", rf";([+−-]?(?:{pattern}));"
    return found | {
        "money.": ("written", r"([$£¥]\s*\(?[1-9]\d{0,2},\d{3}\b)"),
        "money,": ("written", rf"(\b[1-9]\d{{0,2}}\.\d{{3}}{_GAP}€)"),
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
