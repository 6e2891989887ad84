"""Build a `Part` from a model and the user's options for it."""

import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike, fspath
from typing import Any

import pandas as pd
from pydantic import ValidationError

from mshap_spark.config import MOST_BACKGROUND, PartOptions, describe_errors
from mshap_spark.errors import InputError, closest, listing
from mshap_spark.models import blackbox, libraries
from mshap_spark.models.explainers import Explainer
from mshap_spark.models.features import (
    SOURCE_NUMBER,
    SOURCE_TYPE,
    Feature,
    are_positional,
    features_called,
    positional_names,
)
from mshap_spark.models.given_levels import Given, doubts, with_levels
from mshap_spark.models.inner_models import with_inner_features
from mshap_spark.models.levels import Vocabulary
from mshap_spark.models.overrides import matches_its_trees
from mshap_spark.models.part import ParsedModel, Part, Signature
from mshap_spark.models.source_types import with_signature_type
from mshap_spark.models.sources import Source, fetch, registered_version
from mshap_spark.models.user_predict import OwnPrediction, is_customised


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
) -> Part:
    """Make a part from a fitted model, a model file or an MLflow URI. No Spark is needed.

    `exposure` names the feature that holds exposure, if there is one. `background` holds typical policies:
    with it trees get interventional values, and a black box requires it. The other arguments are the keys of
    a part in the config file.
    """
    try:
        options = PartOptions.model_validate(
            {
                "exposure_as": exposure_as,
                "features": features,
                "link": link,
                "missing": missing,
                "levels": levels or {},
            }
        )
    except ValidationError as error:
        raise InputError(describe_errors("The call", error, PartOptions)) from None
    title, signature = "The model", Signature()
    if isinstance(model, str | PathLike):
        title = f"The model {fspath(model)}"
        with errors_prefixed(title):
            source = fetch(fspath(model))
        model, signature = source.model, source.signature
    columns = list(map(str, background.columns)) if isinstance(background, pd.DataFrame) else []
    part = build_part(model, options, exposure, title, signature, columns)
    part = part if background is None else _with_background(part, background)
    for doubt in part.doubts(background):
        warnings.warn(doubt, stacklevel=2)
    return part


def _with_background(part: Part, background: pd.DataFrame) -> Part:
    if not isinstance(background, pd.DataFrame) or background.empty:
        raise InputError("`background` must be a pandas DataFrame with at least one row.")
    part = part if part.explainer.background_rows else part.interventional(MOST_BACKGROUND)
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


def load_role(role: str, location: str, options: PartOptions, exposure: str | None) -> tuple[Part, Source]:
    """Load one of a config's models. Return its part, and its source with the version."""
    with errors_prefixed(f"The {role} model {location}"):
        source = fetch(location)
    version = f", version {source.version}" if registered_version(source.uri) else ""
    title = f"The {role} model ({source.name}{version})"
    part = build_part(source.model, options, exposure, title, source.signature)
    return replace(part, role=role), source


@contextmanager
def errors_prefixed(title: str) -> Iterator[None]:
    """Put the model's title before a reader's error, which has no subject: "has vector leaves"."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{title} {error}.") from error.__cause__


def build_part(
    model: Any,
    options: PartOptions,
    exposure: str | None,
    title: str,
    signature: Signature,
    columns: Sequence[str] = (),
) -> Part:
    """Read a fitted model, and apply the user's options to it."""
    model, signature = libraries.unwrapped(model, signature)

    def part_of(parsed: ParsedModel) -> Part:
        link = _link(parsed, options)
        inputs = _with_columns(with_inner_features(parsed.features, model), options.features, list(signature))
        inputs = [replace(feature, marker=options.missing) for feature in inputs]
        inputs, cautions = _with_levels(inputs, options.levels, parsed.explainer)
        inputs = [with_signature_type(f, signature.get(f.name, signature.get(f.column))) for f in inputs]
        inputs = _with_exposure(inputs, exposure, options.exposure_as)
        on_margin = parsed.predicts_margin or link != parsed.link
        parsed = replace(parsed, features=inputs, predicts_margin=on_margin)
        return Part(link, parsed, title, own=_own_prediction(model, inputs, options), cautions=cautions)

    with errors_prefixed(title):
        parsed = libraries.read(model, options, signature, columns)
        if not is_customised(model):
            return part_of(parsed)
        listed = list(signature) or (options.features if isinstance(options.features, list) else [])
        features = [
            replace(f, dtype=SOURCE_NUMBER) if not (f.levels or f.dtype) else f for f in parsed.features
        ]
        if len(listed) not in (0, len(features)):  # Its code derives the features from other columns.
            features = features_called(listed, dtype=SOURCE_TYPE)
        elif not parsed.explainer.slow_because and matches_its_trees(part := part_of(parsed)):
            return replace(part, is_overridden=True)
        fallback = blackbox.NoExactMethod(
            "has a predict of its own", features, _own_prediction(model, features, options)
        )
        link = options.link or ("log" if parsed.link == "log" else None)
        whole = options.model_copy(update={"link": link})
        with libraries.needing_extras():
            return part_of(blackbox.read(model, whole, signature, fallback))


def _own_prediction(model: Any, features: list[Feature], options: PartOptions) -> OwnPrediction:
    by_name = not are_positional(feature.name for feature in features)
    return OwnPrediction(model, by_name, has_offset=options.exposure_as == "offset")


def _link(parsed: ParsedModel, options: PartOptions) -> str:
    """Choose the link. The user's may replace an unknown link, or identity (for a model of the log, say)."""
    link = options.link or parsed.link
    if link is None:
        raise InputError(f"has the objective {parsed.objective}, whose link is not known. Give `link`")
    may_differ = parsed.link is None or (parsed.link == "identity" and not parsed.link_is_certain)
    if link != parsed.link and not may_differ:
        raise InputError(
            f"has the objective {parsed.objective}, whose link is {parsed.link}. Leave `link` out"
        )
    if options.exposure_as == "offset" and link not in ("log", "logit"):
        raise InputError(
            f"has no log link (its objective is {parsed.objective}), so log exposure cannot have been its "
            "offset. Correct `exposure_as`"
        )
    return link


def _with_columns(
    inputs: list[Feature], given: list[str] | dict[str, str] | None, signature_names: Sequence[str]
) -> list[Feature]:
    names = [feature.name for feature in inputs]
    if isinstance(given, dict):
        columns = list(names)
        for name, column in given.items():
            columns[_position(inputs, name, "features")] = column
    elif given is not None:
        columns = _checked_list(given, names)
    else:
        unnamed = names == positional_names(len(signature_names))
        columns = list(signature_names) if unnamed else names
    if len(set(columns)) < len(columns):
        raise InputError("would read one column as two features. Give each its own under `features`")
    return [replace(feature, column=column) for feature, column in zip(inputs, columns, strict=True)]


def _checked_list(columns: list[str], names: list[str]) -> list[str]:
    if len(columns) != len(names):
        raise InputError(
            f"has {len(names)} features, but `features` lists {len(columns)}. List each, in order"
        )
    if any(column in names and column != name for column, name in zip(columns, names, strict=True)):
        raise InputError(f"has its features in the order {listing(names, 12)}. List them so under `features`")
    return columns


def _position(inputs: list[Feature], name: str, key: str) -> int:
    found = [j for j, f in enumerate(inputs) if f.column == name]
    found = found or [j for j, f in enumerate(inputs) if f.answers_to(name)]
    if not found:
        raise InputError(
            f"has no feature {name!r}, "
            f"which `{key}` names.{closest(name, (f.column for f in inputs))} Check it"
        )
    return found[0]


def _with_levels(
    inputs: list[Feature], given: Mapping[str, Given], explainer: Explainer
) -> tuple[list[Feature], tuple[str, ...]]:
    inputs, cautions = list(inputs), list[str]()
    for key, levels in given.items():
        j = _position(inputs, key, "levels")
        stated = with_levels(inputs[j], levels, explainer, j)
        cautions += doubts(inputs[j], levels)
        inputs[j] = stated
    if nameless := [feature.column for feature in inputs if type(feature.levels) is Vocabulary]:
        raise InputError(
            f"stores no level names for {listing(nameless, 20)}. List each one's levels under `levels`, "
            "in the order of training's codes"
        )
    return inputs, tuple(cautions)


def _with_exposure(inputs: list[Feature], exposure: str | None, exposure_as: str) -> list[Feature]:
    """Mark the feature that holds exposure. Prices are for a year, so it is always read as 1."""
    held = [f.answers_to(exposure) for f in inputs]
    if exposure_as == "feature" and exposure is None:
        held = [f.column.casefold() in ("exposure", "expo") for f in inputs]
    if exposure_as == "feature" and sum(held) != 1:
        found = f"no feature {exposure!r}" if exposure else "no one feature that is plainly exposure"
        raise InputError(
            f"has {found}, though `exposure_as` is 'feature'. Name it as `exposure`, or map it under "
            f"`features`. Its features are {listing((f.column for f in inputs), 20)}"
        )
    return [
        replace(f, is_exposure=True, levels=None) if hold else f for f, hold in zip(inputs, held, strict=True)
    ]
