"""Respell a CSV's levels as the models know them, so that letter case and stray spaces make no new level.

In any source, a level listed in portfolio.null_values becomes null, unless a model knows it.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from mshap_spark.errors import InputError, listing
from mshap_spark.models.features import Feature
from mshap_spark.models.levels import TRUTH_VALUES, OpenLevels, level_text
from mshap_spark.portfolio.portfolio import Portfolio
from mshap_spark.text.cells import fold, tidy
from mshap_spark.text.numbers import plain_text


def respell_levels(book: Portfolio) -> Portfolio:
    """Respell levels as the models know them. This is done in Spark, so the tables get it too."""
    columns = book.columns
    if columns.decimal is None and not columns.null_values:
        return book
    book = book.counted()
    for name in filter(columns.is_text, sorted(book.categorical)):
        changes = level_changes(name, book.levels_of(name), book.inputs, columns.decimal, columns.null_values)
        if changes:
            columns = columns.recoded(name, changes)
    return book if columns is book.columns else replace(book, columns=columns, level_counts={})


def level_changes(
    name: str,
    found: Sequence[str],
    inputs: Iterable[Feature],
    decimal: str | None,
    null_values: Collection[str],
) -> dict[str, str | None]:
    """Return the new spelling, or None, of each level that changes. `decimal` is None unless it is a CSV."""
    vocabularies = [f.levels for f in inputs if f.column == name and f.levels]
    known = [level for each in vocabularies for level in each.spellings(sorted({*found, *map(tidy, found)}))]
    changes = respellings(name, found, known, decimal) if decimal else {}
    changes |= dict.fromkeys(missing_levels(found, known, null_values))
    if not known and any(isinstance(each, OpenLevels) for each in vocabularies):
        _require_only_blanks(name, changes)
    return changes


def missing_levels(found: Iterable[str], known: Iterable[Any], null_values: Collection[str]) -> list[str]:
    """Return the levels that mean missing. One that a model knows is kept: NA may be North America."""
    missing = set(map(fold, null_values)) - {fold(level) for level in known if isinstance(level, str)}
    return [level for level in found if fold(level) in missing]


def _require_only_blanks(name: str, changes: Mapping[str, str | None]) -> None:
    """Refuse to strip spaces from levels when the model does not list its own.

    Training may have had the spaces too, and the model would price the other spelling with no warning.
    """
    if padded := sorted(level for level, text in changes.items() if text is not None):
        raise InputError(
            f"{name!r} has stray spaces in {listing(padded)}, and its model does not say how it spells its "
            "levels. List them under `levels`, as they were in training."
        )


def respellings(
    name: str, found: Iterable[str], known: Iterable[Any], decimal: str = "."
) -> dict[str, str | None]:
    """Map each level that changes to its new spelling, or to None if blank. A known level never changes."""
    known = list(known)
    texts = {level for level in known if isinstance(level, str)}
    alike: dict[str, set[str]] = defaultdict(set)
    for level in texts:
        alike[fold(level)].add(level)
    has_numbers = len(texts) < len(set(known))

    def clean(level: str) -> str | None:
        near = sorted(alike.get(fold(level), ()))
        near = [other for other in near if tidy(other) == tidy(level)] or near
        if len(near) > 1:
            raise InputError(
                f"The level {level!r} of {name!r} could be any of {listing(near)}. "
                "Spell it as the model does."
            )
        if near:
            return near[0]
        text = tidy(level)
        if has_numbers and (plain := plain_text(text, decimal)) is not None:
            return level_text(float(plain) if "e" in plain else plain)
        if has_numbers and fold(level) in TRUTH_VALUES:
            return level_text(text)
        return text or None

    cleaned = {level: clean(level) for level in found if level not in texts}
    return {level: text for level, text in cleaned.items() if text != level}
