"""Radar's import file: Factor, Level, Relativity, under the engine's own names."""

import csv
import io
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from itertools import product
from typing import Any, NamedTuple

import pandas as pd

from mshap_spark.analyses.common.recorded import layouts, settings_used
from mshap_spark.config import EngineFactor, ExportConfig
from mshap_spark.display.files import as_text
from mshap_spark.errors import InputError, closest, listing, policies_have, raise_all
from mshap_spark.runs.records import Record
from mshap_spark.stats.factors import Spellings, as_number, banded

_MOST_UNRATED = 0.05

_Mapped = tuple[
    str, Mapping[str, str | None]
]  # A factor's name in the engine, and our level for each of its.


class Line(NamedTuple):
    factor: str
    level: str
    relativity: float | None  # None when the book has no such level.


def radar_csv(
    levels: pd.DataFrame,
    record: Record,
    rates: Mapping[str, Any],
    settings: ExportConfig,
    note: Callable[[str], None],
    cells: pd.DataFrame | None = None,
) -> bytes:
    """Return the CSV for one part's rows of `relativities`, and any `cells` of relativity_interactions.

    A level with no value is an error, since an engine must never default it to 1.
    """
    tables = dict(list(levels.groupby("feature", sort=False)))
    raise_all(list(_factor_problems(list(tables), record, rates, settings)))
    lines: list[Line] = []
    problems: list[str] = []
    mapped: dict[str, _Mapped] = {}
    for feature in record.feature_names:
        engine = settings.factors.get(feature, EngineFactor())
        if feature in tables:
            ours = _our_levels(tables[feature], engine, settings_used(record).groups.get(feature, {}))
            values = dict(zip(tables[feature]["level"], tables[feature]["agreed_relativity"], strict=True))
            own = [Line(engine.name or feature, theirs, values.get(level)) for theirs, level in ours.items()]
            problems += _gaps(feature, own, tables[feature], settings.decimals) or _left_out(
                tables[feature], ours, note
            )
            lines += own
            mapped[feature] = engine.name or feature, ours
            if engine.levels is None:
                _note_empty_bands(tables[feature], record, note)
        elif engine.levels:  # Only the other part's model has it, so every level is exactly 1.
            lines += [Line(engine.name or feature, level, 1.0) for level in engine.levels]
        elif feature in settings.factors:
            note(
                f"The {rates['part']} model does not use {feature!r}, so the file lacks it. "
                "List its levels to have 1 at each."
            )
    if not (problems or lines):
        problems.append("There are no factors to export. Exclude fewer features.")
    raise_all(problems)
    lines += [] if cells is None else _of_pairs(cells, mapped)
    require_distinct(lines)
    return as_csv(lines, settings.decimals, note)


def _of_pairs(cells: pd.DataFrame, mapped: Mapping[str, _Mapped]) -> Iterator[Line]:
    """Yield each two-way table as one more factor, such as `DrivAge x VehPower`."""
    for (first, second), rows in cells.groupby(["feature", "other_feature"], sort=False):
        values = rows.set_index(["level", "other_level"])["relativity"].to_dict()
        (name, levels), (other_name, other_levels) = mapped[first], mapped[second]
        for (a, ours), (b, our_other) in product(levels.items(), other_levels.items()):
            yield Line(f"{name} x {other_name}", f"{a} x {b}", values[ours, our_other])


def require_distinct(lines: list[Line]) -> None:
    if len({line[:2] for line in lines}) < len(lines):
        raise InputError(
            "Two factors or levels would have one name in the file. Rename one, or export a workbook."
        )


def as_csv(lines: list[Line], decimals: int, note: Callable[[str], None]) -> bytes:
    if guarded := [text for line in lines for text in line[:2] if as_text(text) != text]:
        note(
            f"A spreadsheet would run {listing(dict.fromkeys(guarded))} as a formula, "
            "so the file has a ' before it. "
            "To give the engine another name, use export.factors."
        )
    out = io.StringIO()
    cells = [(as_text(name), as_text(level), f"{value:.{decimals}f}") for name, level, value in lines]
    csv.writer(out).writerows([("Factor", "Level", "Relativity"), *cells])
    return out.getvalue().encode()


def unknown_factors(record: Record, settings: ExportConfig) -> list[str]:
    return [
        f"export.factors: the run has no feature {name!r}.{closest(name, record.feature_names)}"
        for name in settings.factors
        if name not in record.feature_names
    ]


def _factor_problems(
    features: list[str], record: Record, rates: Mapping[str, Any], settings: ExportConfig
) -> Iterator[str]:
    yield from unknown_factors(record, settings)
    for feature in settings.factors:
        if feature in rates["absorbed_features"]:
            yield (
                f"export.factors: {feature!r} is absorbed into the base rate, so it has no values. "
                "Take it out of the map, or put it in the rating structure."
            )
    names = [
        settings.factors.get(f, EngineFactor()).name or f
        for f in dict.fromkeys([*features, *settings.factors])
    ]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        yield f"export.factors: two factors would be named {listing(repeated)}. Rename one."


def _our_levels(
    rows: pd.DataFrame, engine: EngineFactor, groups: Mapping[str, list[str]]
) -> dict[str, str | None]:
    """Map each of the engine's levels to ours: by its label, by a group's member or by a number in a band."""
    labels = {level: level for level in rows["level"]}
    if engine.levels is None:
        return dict(labels)
    named = {member: group for group, members in groups.items() for member in members} | labels
    spellings = Spellings(named)
    return {
        theirs: _level_containing(typed, rows) if (found := spellings.find(typed)) is None else named[found]
        for theirs, typed in engine.levels.items()
    }


def _note_empty_bands(rows: pd.DataFrame, record: Record, note: Callable[[str], None]) -> None:
    feature = rows["feature"].iloc[0]
    edges = layouts(record)[feature].edges
    if empty := [
        name for name in banded(feature, edges or ()).names if edges and name not in set(rows["level"])
    ]:
        note(
            f"No policy has {feature!r} at {listing(empty)}, so the file has no value there. If the engine "
            "needs one, give it an override with new_level: true, or map it under export.factors."
        )


def _level_containing(typed: str, rows: pd.DataFrame) -> str | None:
    if (number := as_number(typed)) is None:
        return None
    start, end = rows["level_from"], rows["level_to"]
    holds = (start.notna() | end.notna()) & ~(start > number) & (~(end <= number) | (start == number))
    return next(iter(rows["level"][holds]), None)


def _left_out(rows: pd.DataFrame, ours: Mapping[str, str | None], note: Callable[[str], None]) -> list[str]:
    """Report our levels that the engine lacks: as a note if few policies have them, else as a problem."""
    left = rows[~rows["level"].isin(list(ours.values())) & (rows["n_obs"] > 0)]
    if not len(left):
        return []
    message = (
        f"The engine has no level for {rows['feature'].iloc[0]!r} at {listing(left['level'])}, "
        f"which {policies_have(left['n_obs'].sum())}."
    )
    if left["n_obs"][~left["is_missing"]].sum() > _MOST_UNRATED * rows["n_obs"].sum():
        return [f"{message} Map the engine's levels to ours under export.factors."]
    note(message)
    return []


def _gaps(feature: str, lines: list[Line], rows: pd.DataFrame, decimals: int) -> list[str]:
    problems = []
    if absent := [line.level for line in lines if line.relativity is None]:
        problems.append(
            f"The engine's factor {lines[0].factor!r} has no value at {listing(absent, 20)}. "
            f"{feature!r} has the levels {listing(rows['level'], 12)}. "
            "Map each to one of them under export.factors, or give it an override with new_level: true."
        )
    if unusable := [
        level for _, level, value in lines if value is not None and not round(value, decimals) > 0
    ]:
        problems.append(
            f"{feature!r} has no relativity above zero, to {decimals} decimals, at {listing(unusable)}. "
            "Merge or override those levels, or raise export.decimals."
        )
    return problems
