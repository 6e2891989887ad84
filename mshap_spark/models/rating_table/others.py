"""Keep a table's row for `Other` from hiding a level that was meant to have a row of its own."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from mshap_spark.arrays import Array
from mshap_spark.errors import listing
from mshap_spark.models.errors import NoPrice
from mshap_spark.models.levels import level_text
from mshap_spark.models.rating_table.labels import Side
from mshap_spark.text.cells import fold

_TRUTHS = {"y": "1", "yes": "1", "true": "1", "n": "0", "no": "0", "false": "0"}


def require_bands(side: Side) -> None:
    if side.problem:
        raise NoPrice(f"The model cannot band {side.feature!r}: it {side.problem}.")


def require_truly_other(side: Side, values: Iterable[Any]) -> None:
    """Refuse a value that would be priced as `Other`, though a row seems to be for it."""
    rows = [level for level in side.levels if not (level.is_other or level.is_missing or level.band)]
    near = {
        _loose(piece): level.label
        for level in rows
        for piece in (level.label, *re.split("[,;/]", level.label))
    }
    with_digits = [level.label for level in rows if re.search(r"\d", level.label)]
    for value in values:
        key = _loose(level_text(value))
        is_lone_number = _is_number(key) and with_digits and not any(map(_is_number, near))
        if key in near or is_lone_number:
            meant = near.get(key) or with_digits[0]
            raise NoPrice(
                f"The model would price {side.feature!r} at {level_text(value)!r} as "
                f"{side.levels[side.other].label!r}, though its table has {meant!r}. "
                "Spell each level as the portfolio does, in one row only, and write a band as in 18-24."
            )


def unused_rows(side: Side, places: Array) -> Iterator[str]:
    """Warn if `Other` holds policies while some level holds none. The sample has every level."""
    used = set(np.unique(places))
    unused = [
        level.label
        for k, level in enumerate(side.levels)
        if k not in used and not (level.is_missing or level.is_other or level.band)
    ]
    if unused and side.other in used:
        yield (
            f"prices some policies' {side.feature!r} as {side.levels[side.other].label!r}, while no policy "
            f"was found at {listing(unused)}. Check that those are spelt as in the portfolio"
        )


def _loose(text: str) -> str:
    folded = fold(text)
    return _TRUTHS.get(folded, re.sub(r"^0+(?=\d)", "", folded))


def _is_number(text: str) -> bool:
    return re.fullmatch(r"-?\d+(\.\d+)?", text) is not None
