"""`RatingTable`, and how it is put together from a file's entries."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from mshap_spark.arrays import Array, Vector
from mshap_spark.errors import InputError, listing
from mshap_spark.models.axes import no_price
from mshap_spark.models.levels import Levels
from mshap_spark.models.rating_table.bands import Cell
from mshap_spark.models.rating_table.labels import Label, Level, Side, side_of, text_of
from mshap_spark.models.rating_table.others import require_bands, require_truly_other
from mshap_spark.text.cells import fold
from mshap_spark.text.numbers import evidence_in, plain_text


class Entry(NamedTuple):
    """One number in a file. The base rate has no factors."""

    part: str | None
    factors: tuple[str, ...]
    labels: tuple[Label, ...]
    value: Cell
    where: str


class Table(NamedTuple):
    sides: tuple[Side, ...]
    relativities: Array


@dataclass(frozen=True)
class RatingTable:
    reader: ClassVar[str] = "rating_table"

    base_rate: float
    tables: list[Table]
    dates: frozenset[str] = frozenset()  # The features that are dates, banded as years.
    cautions: tuple[str, ...] = ()

    def predict(self, frame: pd.DataFrame) -> Vector:
        """Price policies plainly, a level at a time. The price gate holds the explainer to this."""
        prices = np.full(len(frame), self.base_rate)
        for sides, relativities in self.tables:
            prices *= relativities[tuple(_places(side, frame[side.feature]) for side in sides)]
        return prices


def _places(side: Side, column: pd.Series) -> Array:
    positions, distinct = pd.factorize(column, use_na_sentinel=False)
    values = pd.Series(distinct)
    if values.dtype.kind == "M":
        values = (
            1970
            + (pd.to_datetime(values, utc=True) - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
            / 86_400
            / 365.2425
        )
    as_printed = values.astype(str).astype(float) if values.dtype == np.float32 else values.astype(object)
    numbers = pd.to_numeric(as_printed, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    places = np.full(len(values), side.other)
    if side.is_numeric and values.dtype.kind in "iuf":
        require_bands(side)
    for k, level in enumerate(side.levels):
        if band := level.band:
            above = (numbers > band.low) | ((numbers == band.low) & band.has_low)
            places[above & ((numbers < band.high) | ((numbers == band.high) & band.has_high))] = k
    if not (side.is_numeric and values.dtype.kind in "iuf"):
        owners = {member: k for k, level in enumerate(side.levels) for member in level.members}
        codes = Levels(tuple(owners)).codes(list(values))
        places[codes >= 0] = np.array(list(owners.values()), int)[codes[codes >= 0]]
    places[values.isna().to_numpy() | np.isin(numbers, side.markers)] = side.missing
    if side.other >= 0:
        require_truly_other(side, values[places == side.other])
    if (places < 0).any():
        lacking = [None if pd.isna(each) else each for each in values[places < 0]]
        way_out = f"It {side.problem}." if side.problem else "Add a row for those policies to its table."
        raise no_price(side.feature, lacking, way_out)
    return places[positions]


def choose_part(parts: Iterable[str | None], wanted: str | None) -> str | None:
    """Return the one of a file's parts to use. None is for a file that names none."""
    named = [each for each in dict.fromkeys(parts) if each]
    if wanted in named or not named:
        return wanted if named else None
    if wanted:
        raise InputError(f"has a table for {listing(named)}, but none for the {wanted}. Name another file")
    if named[1:]:
        raise InputError(f"has a table for each of {listing(named)}. Give `part` to say which")
    return named[0]


def table_of(entries: Sequence[Entry], wanted: str | None, mark: str | None) -> RatingTable:
    """Check a part's entries and make them a table. `mark` is the decimal mark of labels, if it is known."""
    part = choose_part((each.part for each in entries), wanted)
    if len({each.part for each in entries} - {None}) > 1:
        for each in (each for each in entries if each.part is None and not each.factors):
            raise InputError(
                f"has several parts, and one base rate for them all in {each.where}. Give each its own"
            )
    entries = [each for each in entries if each.part in (None, part)]
    by_factors: dict[tuple[str, ...], list[Entry]] = {}
    spellings: dict[str, str] = {}  # `Age` and `age` are one factor, named as it first appears.
    for entry in entries:
        factors = tuple(spellings.setdefault(fold(name), name) for name in entry.factors)
        by_factors.setdefault(factors, []).append(entry._replace(factors=factors))
    bases = by_factors.pop((), [])
    if not by_factors:
        raise InputError(
            "has no table of relativities. Give it the columns Factor, Level and Relativity, "
            "or a block for each factor with the headers of its name and Relativity"
        )
    mark = _decimal_mark([each for own in by_factors.values() for each in own]) or mark
    tables: list[Table] = []
    for own in sorted(by_factors.values(), key=lambda own: len(own[0].factors)):
        tables.append(
            _table(
                own, mark, {table.sides[0].feature: table.sides[0] for table in tables if not table.sides[1:]}
            )
        )
    return RatingTable(_base_rate(bases, mark), tables)


def _decimal_mark(relativities: Sequence[Entry]) -> str | None:
    """A relativity has no thousands, so its mark is the file's decimal mark."""
    texts = [
        each for each in relativities if isinstance(each.value, str) and any(map(str.isdigit, each.value))
    ]
    found = {mark: each for each in reversed(texts) for mark in ".," if mark in str(each.value)}
    if len(found) > 1:
        raise InputError(
            f"has a decimal point in {found['.'].where}, "
            f"and a decimal comma in {found[','].where}. Use one mark throughout"
        )
    return next(iter(found), None)


def _positive(entry: Entry, mark: str | None) -> float:
    value, plain = entry.value, entry.value
    if isinstance(value, str):
        if mark is None and evidence_in([value])["open."] and not entry.factors:
            raise InputError(
                f"has {value!r} in {entry.where}, which could have decimals or thousands. Write it plainly"
            )
        plain = "0" if value.startswith("+") else plain_text(value, mark or ".") or "0"
    if not 0 < float(plain) < np.inf:
        what = (
            "A relativity multiplies the price, as 1.15 does for 15% more"
            if entry.factors
            else "Give the base rate"
        )
        found = "nothing" if value == "" else repr(text_of(value))
        raise InputError(f"has {found} in {entry.where}, where it needs a number above zero. {what}")
    return float(plain)


def _base_rate(bases: Sequence[Entry], mark: str | None) -> float:
    if not bases:
        raise InputError(
            "has no base rate. Add a row with `Base rate` in its first cell, and the rate after it"
        )
    if len({_positive(each, mark) for each in bases}) > 1:
        raise InputError(f"has a base rate in {bases[0].where}, and another in {bases[-1].where}. Keep one")
    return _positive(bases[0], mark)


def _table(entries: Sequence[Entry], mark: str | None, one_way: dict[str, Side]) -> Table:
    factors, name = entries[0].factors, " x ".join(entries[0].factors)
    if len(set(factors)) < len(factors):
        raise InputError(f"has a table of {name!r} in {entries[0].where}. Name two different factors")
    labels = [{text_of(each.labels[k]): each.labels[k] for each in entries} for k in range(len(factors))]
    cells: dict[tuple[str, ...], Entry] = {}
    for entry in entries:
        if (earlier := cells.setdefault(key := tuple(map(text_of, entry.labels)), entry)) is not entry:
            raise InputError(
                f"has {name!r} at {' x '.join(key)!r} twice: in {earlier.where} and {entry.where}. Keep one"
            )
    if lacking := next((key for key in product(*labels) if key not in cells), None):
        raise InputError(
            f"has no relativity for {name!r} at {' x '.join(lacking)!r}. Add it, as 1 if it changes nothing"
        )
    sides = tuple(
        _side(factor, own, mark, one_way.get(factor)) for factor, own in zip(factors, labels, strict=True)
    )
    values = [_positive(cells[key], mark) for key in product(*labels)]
    return Table(sides, np.reshape(values, list(map(len, labels))))


def _side(factor: str, labels: dict[str, Label], mark: str | None, own: Side | None) -> Side:
    """A two-way table that has the labels of the factor's own table means the same by them."""
    known: dict[str, Level] = {level.label: level for level in own.levels} if own else {}
    if own and labels.keys() <= known.keys():
        return replace(own, levels=tuple(known[text] for text in labels))
    side = side_of(factor, list(labels.values()), mark, has_bands=bool(own and own.is_numeric))
    for trait, kind in ("is_missing", "missing values"), ("is_other", "all other levels"):
        if len(found := [level.label for level in side.levels if getattr(level, trait)]) > 1:
            raise InputError(f"has {listing(found)} in {factor!r}, which each stand for {kind}. Keep one")
    return side
