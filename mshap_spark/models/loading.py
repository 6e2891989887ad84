"""From a model and what the user says of it, to a Part."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike, fspath
from typing import Any

from pydantic import ValidationError

from mshap_spark.config import PartOptions, describe_errors
from mshap_spark.errors import InputError, closest, listing
from mshap_spark.models import libraries
from mshap_spark.models.features import Feature, positional_names
from mshap_spark.models.levels import Vocabulary, level_text
from mshap_spark.models.part import Part, Reading
from mshap_spark.models.sources import Source, fetch, registered_version


def load_part(
    model: Any,
    exposure_as: str = "none",
    *,
    exposure: str | None = None,
    features: Sequence[str] | Mapping[str, str] | None = None,
    link: str | None = None,
    missing: float | None = None,
    levels: Mapping[str, Sequence[Any]] | None = None,
) -> Part:
    """Make a part from a fitted model, a model file or an MLflow URI. No Spark is needed.

    `exposure` names the feature that holds exposure, if there is one. The other arguments are the
    keys of a part in the config file.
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
    if not isinstance(model, str | PathLike):
        return build_part(model, options, exposure, "The model")
    title = f"The model {fspath(model)}"
    with speaking_of(title):
        source = fetch(fspath(model))
    return build_part(source.model, options, exposure, title, source.signature_names)


def load_role(role: str, location: str, options: PartOptions, exposure: str | None) -> tuple[Part, Source]:
    """Load the frequency or severity model of a config, and say which version it is."""
    with speaking_of(f"The {role} model {location}"):
        source = fetch(location)
    version = f", version {source.version}" if registered_version(source.uri) else ""
    title = f"The {role} model ({source.name}{version})"
    part = build_part(source.model, options, exposure, title, source.signature_names)
    return replace(part, role=role), source


@contextmanager
def speaking_of(title: str) -> Iterator[None]:
    """Readers complain without a subject ("has vector leaves"); say which model is meant."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{title} {error}.") from error.__cause__


def build_part(
    model: Any, options: PartOptions, exposure: str | None, title: str, signature_names: Sequence[str] = ()
) -> Part:
    """Read a fitted model, and apply the user's options to it."""
    with speaking_of(title):
        reading = libraries.read(model, options)
        link = _link(reading, options)
        inputs = _with_columns(reading.features, options.features, signature_names)
        inputs = _with_levels([replace(f, marker=options.missing) for f in inputs], options.levels)
        inputs = _with_exposure(inputs, exposure, options.exposure_as)
    on_margin = reading.predicts_margin or link != reading.link
    return Part(link, replace(reading, features=inputs, predicts_margin=on_margin), title)


def _link(reading: Reading, options: PartOptions) -> str:
    """The user's link may stand in for an unknown one, or for identity: a model of the log, say."""
    link = options.link or reading.link
    if link is None:
        raise InputError(f"has the objective {reading.objective}, whose link is not known. Give `link`")
    if reading.link not in (None, "identity", link):
        raise InputError(
            f"has the objective {reading.objective}, whose link is {reading.link}. Leave `link` out"
        )
    if options.exposure_as == "offset" and link == "identity":
        raise InputError(
            f"has no log link (its objective is {reading.objective}), so log exposure cannot have been its "
            "offset. Correct `exposure_as`"
        )
    return link


def _with_columns(
    inputs: list[Feature], given: list[str] | dict[str, str] | None, signature_names: Sequence[str]
) -> list[Feature]:
    names = [feature.name for feature in inputs]
    if isinstance(given, dict):
        for name in given.keys() - names:
            raise InputError(
                f"has no feature {name!r}, which `features` maps.{closest(name, names)} Check it"
            )
        columns = [given.get(name, name) for name in names]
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


def _with_levels(inputs: list[Feature], given: Mapping[str, list[Any]]) -> list[Feature]:
    inputs = list(inputs)
    positions = {f.name: j for j, f in enumerate(inputs)} | {f.column: j for j, f in enumerate(inputs)}
    for key, names in given.items():
        if key not in positions:
            raise InputError(
                f"has no feature {key!r}, which `levels` names.{closest(key, positions)} Check it"
            )
        if not names or None in names or len(set(map(level_text, names))) < len(names):
            raise InputError(f"is given an empty, null or repeated level for {key!r}. Correct `levels`")
        feature = inputs[positions[key]]
        with _about(feature):
            inputs[positions[key]] = replace(feature, levels=(feature.levels or Vocabulary()).given(names))
    if nameless := [feature.column for feature in inputs if type(feature.levels) is Vocabulary]:
        raise InputError(
            f"stores no level names for {listing(nameless, 20)}. List each one's levels under `levels`, "
            "in the order of training's codes"
        )
    return inputs


@contextmanager
def _about(feature: Feature) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"has the feature {feature.column!r}, and {error}") from None


def _with_exposure(inputs: list[Feature], exposure: str | None, exposure_as: str) -> list[Feature]:
    """A price is for a year, so a feature that holds exposure is always read as 1."""
    held = [exposure in (f.name, f.column) for f in inputs]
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
