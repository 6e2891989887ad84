"""A rating table as one JSON file that holds all that is needed to price with it."""

import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mshap_spark.analyses.common.recorded import groups_of, layouts
from mshap_spark.analyses.relativities.tables import RELATIVITIES, RELATIVITY_INTERACTIONS
from mshap_spark.analyses.surrogate.tariff import base_rate_in, credibility_of, terms_in
from mshap_spark.errors import InputError
from mshap_spark.models.dates import DAYS_A_YEAR, FIRST_YEAR
from mshap_spark.parts import KINDS, split_role
from mshap_spark.report.export.rated import RatedTable
from mshap_spark.runs.records import Record

Json = dict[str, Any]

_FIT = "within_5", "within_10", "dearest_bias"
_HOW = [
    "A price is a part's base_rate, times the policy's relativity in each factor and in each interaction.",
    "A band holds its `from` and not its `to`. Null is an open end.",
    "`members` are text. A whole number has no decimals, and a boolean is true or false.",
    "A blank, or a number in `missing_markers`, has the level with `is_missing`.",
    "With `is_float32`, read a value as it prints, so that 0.7 is 0.7. With `dates_as`, convert a date so.",
    "A value that no level holds has the level with `is_other`, if there is one. Otherwise it has no price.",
]


def table_json(table: RatedTable, currency: str | None) -> bytes:
    record, levels, cells = table.record, table.rows(RELATIVITIES), table.rows(RELATIVITY_INTERACTIONS)
    parts = {}
    for rates in table.rates:
        part, own = rates["part"], levels[levels["part"] == rates["part"]]
        if rates["agreed_base_rate"] is None or not (own["agreed_relativity"] >= 0).all():
            raise InputError(
                f"The {part}'s table has no base rate, or a relativity that is blank or below zero. "
                "See the run's warnings, and merge or override those levels."
            )
        pairs = cells[cells["part"] == part].groupby(["feature", "other_feature"], sort=False)
        parts[part] = {
            "base_rate": rates["agreed_base_rate"],
            "unit": KINDS[part].unit.format(currency or "currency units"),
            "factors": [_factor(record, name, rows) for name, rows in own.groupby("feature", sort=False)],
            "interactions": [_interaction(pair, rows, "relativity") for pair, rows in pairs],
            "absorbed_features": list(rates["absorbed_features"]),
            "against_model": {"r2": rates["agreed_r2"]} | {name: rates[name] for name in _FIT},
        }
    about = {"prices": "model" if table.removed is None else "fair", "protected": table.removed or []}
    return _file(
        record, about | {"fit": "balanced" if table.rates[0]["method"] == "balanced" else "shap"}, parts
    )


def surrogate_json(glms: Mapping[str, pd.DataFrame], record: Record, currency: str | None) -> bytes:
    parts = {}
    for part, rows in glms.items():
        terms = dict(terms_in(rows, record.feature_names))
        parts[part] = {
            "base_rate": base_rate_in(rows),
            "unit": KINDS[part].unit.format(currency or "currency units"),
            "factors": [_glm_factor(record, term[0], own) for term, own in terms.items() if len(term) == 1],
            "interactions": [
                _interaction(term, own, "factor") for term, own in terms.items() if len(term) == 2
            ],
        }
    return _file(record, {"prices": "surrogate", "credibility": credibility_of(record)}, parts)


def _file(record: Record, about: Json, parts: Json) -> bytes:
    models = [
        {"coverage": record.coverage or split_role(role)[0], "part": split_role(role)[1]}
        | {"name": record.of(role, "model"), "version": record.of(role, "version")}
        for role in record.roles
    ]
    run = {
        "run_id": record.run_id,
        "name": record.name,
        "as_of": str(record.as_of),
        "coverage": record.coverage,
    }
    whole = {"format": "mshap-spark rating table", "version": 1, **run, "models": models, **about}
    whole |= {"how_to_price": _HOW, "parts": parts}
    return (json.dumps(whole, indent=1, ensure_ascii=False, allow_nan=False, default=_plain) + "\n").encode()


def _plain(value: np.generic) -> Any:
    return value.item()


def _about(record: Record, name: str, kind: str) -> Json:
    """Say how to read a feature's values."""
    traits, about = record.state.features[name], {"feature": name, "label": record.label(name), "kind": kind}
    if kind == "levels":
        return about
    dates = f"{FIRST_YEAR} + days since {FIRST_YEAR}-01-01 / {DAYS_A_YEAR}" if traits.is_date else None
    numbers = {"missing_markers": traits.markers, "is_float32": traits.is_float32, "dates_as": dates}
    return about | ({"closed": "left"} if kind == "bands" else {}) | numbers


def _factor(record: Record, name: str, rows: pd.DataFrame) -> Json:
    kind = "values" if layouts(record)[name].edges is None else "bands"
    kind = "levels" if record.state.features[name].is_categorical else kind
    return _about(record, name, kind) | {"levels": list(_levels(rows, kind, groups_of(record, name)))}


def _levels(rows: pd.DataFrame, kind: str, groups: Mapping[str, list[str | None]]) -> Iterator[Json]:
    for row in rows.itertuples():
        members = groups.get(row.level, [] if row.is_missing else [row.level])
        level = {"level": row.level, "label": row.level_label, "relativity": row.agreed_relativity}
        level["is_missing"] = row.is_missing or None in members
        if kind == "levels":
            level["members"] = [each for each in members if each is not None]
        elif not row.is_missing:
            level |= _band(row) if kind == "bands" else {"value": row.level_from}
        reason = row.override_reason if isinstance(row.override_reason, str) else None
        yield level | {"is_base": row.is_base, "n_policies": row.n_obs, "override_reason": reason}


def _glm_factor(record: Record, name: str, rows: pd.DataFrame) -> Json:
    is_text, levels = record.state.features[name].is_categorical, []
    for row in rows.itertuples():
        level = {"level": row.level, "label": record.level_label(name, row.level), "relativity": row.factor}
        level["is_missing"] = row.level_kind == "missing"
        if is_text:
            level["members"] = list(row.members) if row.level_kind == "members" else []
            level["is_other"] = row.level_kind == "other"
        levels.append(level | (_band(row) if row.level_kind == "band" else {}))
    return _about(record, name, "levels" if is_text else "bands") | {"levels": levels}


def _band(row: Any) -> Json:
    ends = {"from": row.level_from, "to": row.level_to}
    return {key: None if math.isnan(edge) else edge for key, edge in ends.items()}


def _interaction(features: tuple[str, ...], rows: pd.DataFrame, value: str) -> Json:
    cells = zip(rows["level"], rows["other_level"], rows[value], strict=True)
    return {
        "features": list(features),
        "cells": [{"levels": [a, b], "relativity": each} for a, b, each in cells],
    }
