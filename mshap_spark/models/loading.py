"""Load a `Part`, from a call in Python or from a section of the config."""

import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike, fspath
from typing import Any

import pandas as pd
from pydantic import ValidationError

from mshap_spark.config import MOST_BACKGROUND, PartConfig, describe_errors
from mshap_spark.errors import InputError
from mshap_spark.models.assembly import assemble, joint_source
from mshap_spark.models.blackbox import BACKGROUND_ROWS
from mshap_spark.models.building import errors_prefixed
from mshap_spark.models.part import Part
from mshap_spark.models.sources import Source, fetch
from mshap_spark.parts import split_role


def load_part(
    model: Any,
    exposure_as: str = "none",
    *,
    exposure: str | None = None,
    features: Sequence[str] | Mapping[str, str] | None = None,
    link: str | None = None,
    missing: float | None = None,
    levels: Mapping[str, Sequence[Any] | Mapping[Any, int]] | None = None,
    background: pd.DataFrame | None = None,
    offset_model: Any = None,
    mean_of: str | None = None,
    part: str | None = None,
) -> Part:
    """Make a part from a fitted model, a model file or an MLflow URI, or from a list to average.

    No Spark is needed. `exposure` names the feature that holds exposure, if there is one. `background` holds
    typical policies: with it trees get interventional values, and a black box requires it. `part` says which
    to take from a rating table that has several. The other arguments are the keys of a part in the config.
    """
    given: dict[str, Any] = {}  # The config holds only text, so each model gets a name to stand for it.

    def named(each: Any) -> Any:
        if isinstance(each, list | tuple):
            return list(map(named, each))
        if isinstance(each, Mapping) and "model" in each:
            return {**each, "model": named(each["model"])}
        given[name := str(len(given) + 1)] = each
        return name

    def source_of(name: str) -> Source:
        if not isinstance(given[name], str | PathLike):
            return Source(given[name], name, f"number {name}" if len(given) > 1 else "", "")
        with errors_prefixed(f"The model {(location := fspath(given[name]))}"):
            return replace(fetch(location, part), name=location)

    keys: dict[str, Any] = {
        "exposure_as": exposure_as,
        "features": features,
        "link": link,
        "missing": missing,
    }
    keys |= {"levels": levels or {}, "mean_of": mean_of, "model": named(model)}
    try:
        section = PartConfig.model_validate(
            keys | {"offset_model": None if offset_model is None else named(offset_model)}
        )
    except ValidationError as error:
        raise InputError(describe_errors("The call", error, PartConfig)) from None
    sources = list(map(source_of, section.locations))
    titles = [f"The model {source.name}".rstrip() for source in sources]
    columns = list(map(str, background.columns)) if isinstance(background, pd.DataFrame) else []
    made = assemble(section, sources, titles, "The model", exposure, columns)
    made = made if background is None else _with_background(made, background)
    for doubt in made.doubts(background):
        warnings.warn(doubt, stacklevel=2)
    return made


def load_role(role: str, section: PartConfig, exposure: str | None) -> tuple[Part, Source]:
    """Load one of a config's parts. Return it, and its source with the version."""
    sources = []
    for location in section.locations:
        with errors_prefixed(f"The {role} model {location}"):
            sources.append(fetch(location, split_role(role)[1]))
    titles = [f"The {role} model ({each.label})" for each in sources]
    source = joint_source(section, sources)
    made = assemble(section, sources, titles, f"The {role} model ({source.name})", exposure)
    return replace(made, role=role), source


def _with_background(part: Part, background: pd.DataFrame) -> Part:
    if not isinstance(background, pd.DataFrame) or background.empty:
        raise InputError("`background` must be a pandas DataFrame with at least one row.")
    if not all(each.explainer.background_rows for each in part.members):
        is_slow = part.explainer.slow_because and part.explainer.background_rows
        part = part.interventional(BACKGROUND_ROWS if is_slow else MOST_BACKGROUND)
    wanted = part.explainer.background_rows
    part = part.with_background(
        background.sample(wanted, random_state=0) if len(background) > wanted else background
    )
    if part.explainer.slow_because:
        warnings.warn(slow_warning(part, background, 1_000), stacklevel=3)
    return part


def slow_warning(part: Part, sample: pd.DataFrame, n_policies: int) -> str:
    """Time a few rows, and return a warning with the expected time for `n_policies`."""
    part.shap_values(sample[:1])  # Warm up: shap compiles its maskers on first use.
    began, rows = time.perf_counter(), sample[:5]
    part.shap_values(rows)
    seconds = (time.perf_counter() - began) / len(rows) * n_policies
    return (
        f"{part.title} {part.explainer.slow_because}. "
        f"Expect about {_duration(seconds)} on one core for {n_policies:,} policies."
    )


def _duration(seconds: float) -> str:
    for unit, length in ("hours", 3600), ("minutes", 60):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(seconds, 2):.0f} seconds"
