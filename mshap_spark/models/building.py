"""Build a `Part` from one fitted model and the user's options for it."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from mshap_spark.config import PartOptions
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
from mshap_spark.models.user_predict import OwnPrediction, is_customised


@contextmanager
def errors_prefixed(title: str) -> Iterator[None]:
    """Put the model's title before a reader's error, which has no subject: "has vector leaves"."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{title} {str(error).removeprefix('The model ').rstrip('.')}.") from error.__cause__


def build_part(
    model: Any,
    options: PartOptions,
    exposure: str | None,
    title: str,
    signature: Signature,
    columns: Sequence[str] = (),
    is_on_offset: bool = False,
) -> Part:
    """Read a fitted model, and apply the user's options to it.

    `is_on_offset` says that another model's prediction was its offset in training.
    """
    with errors_prefixed(title):
        model, signature = libraries.unwrapped(model, signature)
    exposure_as = options.exposure_as
    options = options.model_copy(update={"exposure_as": "offset"}) if is_on_offset else options

    def part_of(parsed: ParsedModel) -> Part:
        link = _link(parsed, options.link, exposure_as)
        inputs, given = with_inner_features(parsed.features, model), options.features
        if parsed.is_by_name and isinstance(given, list) and {each.name for each in inputs} <= set(given):
            given = None
        inputs = _with_columns(inputs, given, list(signature))
        inputs = [replace(feature, marker=options.missing) for feature in inputs]
        inputs, cautions = _with_levels(inputs, options.levels, parsed.explainer)
        inputs = [with_signature_type(f, signature.get(f.name, signature.get(f.column))) for f in inputs]
        inputs = with_exposure(inputs, exposure, exposure_as)
        on_margin = parsed.predicts_margin or link != parsed.link
        parsed = replace(parsed, features=inputs, predicts_margin=on_margin)
        own = _own_prediction(model, inputs, options)
        return Part(link, parsed, title, own=own, cautions=(*parsed.cautions, *cautions))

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


def _link(parsed: ParsedModel, given: str | None, exposure_as: str) -> str:
    """Choose the link. The user's may replace an unknown link, or identity (for a model of the log, say)."""
    link = given or parsed.link
    if link is None:
        raise InputError(f"has the objective {parsed.objective}, whose link is not known. Give `link`")
    may_differ = parsed.link is None or (parsed.link == "identity" and not parsed.link_is_certain)
    if link != parsed.link and not may_differ:
        raise InputError(
            f"has the objective {parsed.objective}, whose link is {parsed.link}. Leave `link` out"
        )
    if exposure_as == "offset" and link not in ("log", "logit"):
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


def with_exposure(inputs: list[Feature], exposure: str | None, exposure_as: str) -> list[Feature]:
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
