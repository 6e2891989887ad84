"""Work out which column each of LightGBM's lists of pandas categories belongs to.

LightGBM stores the lists in order, without column names. An ordered category has a list but is split as a
number, and an integer column may be categorical with no list. So the lists are matched to columns by the
codes that training saw.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

from mshap_spark.errors import listing
from mshap_spark.models.errors import NeedsLevels
from mshap_spark.models.levels import level_text


def codes_seen(info: str) -> list[int]:
    """Parse one entry of feature_infos: a categorical feature's codes, or a number's minimum and maximum."""
    values = [] if info == "none" else [float(value) for value in info.strip("[]").split(":")]
    return [int(value) for value in values if value.is_integer()]


def category_columns(
    categories: list[list[Any]], infos: list[str], declared: set[int], given: Mapping[int, list[Any]]
) -> Sequence[int]:
    """Return the column position of each list, or () if the user's `levels` cover all the lists."""
    lists = [list(map(level_text, names)) for names in categories]
    users = {j: list(map(level_text, names)) for j, names in given.items()}
    guess = _guess(categories, infos, declared)
    if guess is not None and all(j in guess for j, names in users.items() if names in lists):
        return guess
    unused = list(users.values())
    for names, texts in zip(categories, lists, strict=True):
        if texts not in unused:
            raise NeedsLevels(
                f"does not say which feature has the levels {listing(names)}. "
                "List every pandas category's levels under `levels`"
            )
        unused.remove(texts)
    return ()


def _guess(categories: list[list[Any]], infos: list[str], declared: set[int]) -> Sequence[int] | None:
    """Match the lists to columns, or return None if unsure.

    Text levels in the wrong column fail loudly, so a guess is safe. Numeric levels would fail silently, so
    they need stronger evidence.
    """

    def is_safe(way: Sequence[int]) -> bool:
        return all(
            isinstance(names[0], str) or (j in declared and _spans(infos[j], names))
            for j, names in zip(way, categories, strict=True)
            if names
        )

    usual = sorted(declared)
    if (
        len(usual) == len(categories)
        and all(map(_could_hold, (infos[j] for j in usual), categories))
        and is_safe(usual)
    ):
        return usual
    for strictly in False, True:
        ways = list(islice(_assignments(categories, infos, declared if strictly else None, 0), 2))
        if len(ways) == 1 and (not strictly or is_safe(ways[0])):
            return ways[0]
    return None


def _assignments(
    categories: list[list[Any]], infos: list[str], declared: set[int] | None, start: int
) -> Iterator[tuple[int, ...]]:
    """Yield each way to assign the lists to columns, keeping their order.

    With `declared`, no categorical column may be skipped, and a numeric column must span its whole list.
    """
    if not categories:
        yield ()
        return
    for j in range(start, len(infos) - len(categories) + 1):
        is_close = declared is None or j in declared or _spans(infos[j], categories[0])
        if is_close and _could_hold(infos[j], categories[0]):
            yield from ((j, *rest) for rest in _assignments(categories[1:], infos, declared, j + 1))
        if declared and j in declared:
            return


def _spans(info: str, names: list[Any]) -> bool:
    return max(codes_seen(info), default=-1) == len(names) - 1


def _could_hold(info: str, names: list[Any]) -> bool:
    codes = codes_seen(info)
    if info.startswith("[") and (len(codes) < 2 or codes[0] < 0):
        return False
    return max(codes, default=0) < len(names)
