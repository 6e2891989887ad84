"""Parse numbers saved as text: decimal commas, thousands marks, currency signs, brackets and percentages.

Each pattern means the same in Python and in Java, so that the driver and Spark read a cell alike.
"""

import re
from collections.abc import Collection

# Stricter than Spark's cast, which also takes `1d`, `0x1p3` and `nan`.
NUMBER = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?$"
DASH = "[-–—−]"
CURRENCY = (  # In lower case. `fr` before a digit is no currency: FR10 is a region.
    r"(?:(?:us|ca?|au?|nz|hk|s|r|mx|nt)?\$|[£¥￥€₹₩₪₺₽₴₦₱฿₫]|(?:s?fr|kr|rs)(?:\.|(?![0-9]))|zł|kč|lei"
    r"|eur|usd|gbp|chf|cad|aud|nzd|jpy|cny|hkd|sgd|inr|sek|nok|dkk|pln|czk|huf|ron|zar|brl|mxn|aed)"
)
SPACES = " \t\r\n\xa0\u202f"
_GROUPERS = " \xa0\u202f'’"
OTHER_MARK = {".": ",", ",": "."}
_GAP = "[ \xa0\u202f]*"
_DIGITS = f"[0-9.,][0-9.,{_GROUPERS}]*"
BARE = "^[0-9.,-]*$"  # Most cells: none of the steps below would change them.
UNIT_REWRITES = [
    (f"^(?:{CURRENCY}{_GAP}{DASH}|{DASH}{_GAP}{CURRENCY})$", "0"),  # An accountant's zero.
    (f"^([-+−(]?){_GAP}{CURRENCY}{_GAP}(?=[-−(]?{_GAP}[0-9.,])", r"\1"),
    (rf"(?<=[0-9)-]){_GAP}{CURRENCY}(\)?)$", r"\1"),
    (rf"^\({_GAP}({_DIGITS}?){_GAP}(%?)\)$", r"-\1\2"),
    (f"(?<=[0-9]){_GAP}%$", "e-2"),  # Exact, where a division by 100 would not be.
]


def plain_text(cell: str, decimal: str) -> str | None:
    """Rewrite a number's text to match NUMBER. Return None if the cell is not a number."""
    text = _text_without_units(cell)
    groupers, grouped = grouping(decimal)
    digits = re.sub(f"[{groupers}]", "", text) if re.match(grouped, text) else text
    plain = digits.translate(str.maketrans(f"−{decimal}{OTHER_MARK[decimal]}", "-.,"))
    return plain if re.match(NUMBER, plain) else None


def _text_without_units(cell: str) -> str:
    text = cell.strip(SPACES).lower()
    for pattern, replacement in [] if re.match(BARE, text) else UNIT_REWRITES:
        text = re.sub(pattern, replacement, text)
    return text


def unit_of(cell: str) -> str | None:
    """Return a number's currency or percent sign, if it has one."""
    return found[0] if (found := re.search(f"%|{CURRENCY}", cell.lower())) else None


def grouping(decimal: str) -> tuple[str, str]:
    """Return the thousands separators, and the pattern of a number with them. It allows India's 1,00,000."""
    groupers = OTHER_MARK[decimal] + _GROUPERS
    whole = f"(?:[1-9][0-9]{{0,2}}(?:[{groupers}][0-9]{{3}})+|[1-9][0-9]?(?:,[0-9]{{2}})+,[0-9]{{3}})"
    return groupers, f"^[+−-]?{whole}(?:[{decimal}][0-9]*)?(?:e-2)?$"


def evidence_in(cells: Collection[str]) -> dict[str, str | None]:
    """Return an example of each kind in `evidence_patterns`, from all of a file's numbers."""
    lists = {"written": cells, "bare": list(map(_text_without_units, cells))}
    texts = {name: ";".join(["", *each, ""]) for name, each in lists.items()}
    found = {kind: re.search(pattern, texts[name]) for kind, (name, pattern) in evidence_patterns().items()}
    return {kind: match[1] if match else None for kind, match in found.items()}


def evidence_patterns() -> dict[str, tuple[str, str]]:
    """Return, by kind of evidence for the decimal mark, which list of numbers to search and the pattern.

    `sure.` can only have a decimal point. `open.` could have either mark, like 1.234. `money.` is an amount
    like $1,234, which suggests a point. `sure,`, `open,` and `money,` are the same for a decimal comma.
    """
    found = {}
    for mark, other in OTHER_MARK.items():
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
