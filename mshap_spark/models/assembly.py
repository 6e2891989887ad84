"""Put a part together from the models that its section of the config names."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace

from mshap_spark.config import PartConfig, PartOptions
from mshap_spark.config.premium import Member
from mshap_spark.errors import InputError
from mshap_spark.models import ensembles
from mshap_spark.models.building import build_part, errors_prefixed, with_exposure
from mshap_spark.models.part import Part
from mshap_spark.models.sources import Source

_MOST_NAMED = 3


def assemble(
    section: PartConfig,
    sources: Sequence[Source],
    titles: Sequence[str],
    title: str,
    exposure: str | None,
    columns: Sequence[str] = (),
) -> Part:
    """`sources` and `titles` follow `section.locations`. `title` is for a part of several models."""
    options, n_offsets = _options(section), len(section.offset_model or ())
    n_own = len(options) - n_offsets
    if section.mean_of and isinstance(section.model, str) and n_offsets < 2:
        raise InputError(
            f"{titles[0]} is one model, so `mean_of` does not apply. List several, or leave it out."
        )
    if n_offsets not in (0, 1, n_own) and n_own > 1:
        raise InputError(
            f"{title} has {n_own} models and {n_offsets} offset models. Give one for all, or one each."
        )

    def built(k: int) -> Part:
        source, is_on_offset = sources[k], k < n_own < len(options)
        part = build_part(
            source.model, options[k], exposure, titles[k], source.signature, columns, is_on_offset
        )
        if part.is_overridden and len(options) > 1:
            raise InputError(
                f"{titles[k]} has a predict of its own. Log it as an MLflow pyfunc to combine it."
            )
        return replace(part, lookups=source.lookups)

    def mean(parts: list[Part]) -> Part:
        return ensembles.mean_of(parts, section.mean_of or "predictions", title) if parts[1:] else parts[0]

    parts = list(map(built, range(len(options))))
    if len(parts) == 1:
        return parts[0]
    parts = [replace(part, title=source.label) for part, source in zip(parts, sources, strict=True)]
    own, offsets = parts[:n_own], parts[n_own:]
    if n_offsets == n_own:
        whole = mean([ensembles.on_offset(*pair, title) for pair in zip(own, offsets, strict=True)])
    elif offsets and (section.mean_of == "margins" or {part.link for part in own} <= {"log"} or n_own == 1):
        whole = ensembles.on_offset(mean(own), mean(offsets), title)  # The offset is a common factor.
    else:
        whole = mean([ensembles.on_offset(part, offsets[0], title) for part in own] if offsets else own)
    with errors_prefixed(title):
        held = "feature" if section.exposure_as == "feature" else "none"
        return whole.with_inputs(with_exposure(whole.inputs, exposure, held))


def _options(section: PartConfig) -> list[PartOptions]:
    """Return each model's options. One under `model` has the part's, unless it has its own.

    An offset model shares only `exposure_as`. The exposure feature is sought in the whole part, afterwards.
    """
    if len(section.locations) == 1 and isinstance(section.model, str):
        return [section]
    exposure_as = "none" if section.exposure_as == "feature" else section.exposure_as
    shared = {key: getattr(section, key) for key in PartOptions.model_fields}
    shared["exposure_as"] = "none" if section.offset_model else exposure_as

    def of(member: Member, inherited: dict) -> PartOptions:
        own = {key: getattr(member, key) for key in member.model_fields_set - {"model"}}
        return PartOptions(**inherited | own)

    members = [Member(model=section.model)] if isinstance(section.model, str) else section.model
    offsets = [of(each, {"exposure_as": exposure_as}) for each in section.offset_model or ()]
    return [*(of(each, shared) for each in members), *offsets]


def joint_source(section: PartConfig, sources: Sequence[Source]) -> Source:
    """Return one name and version for all of a part's models. They change if any model does."""
    if len(sources) == 1:
        return sources[0]
    n_own = len(sources) - len(section.offset_model or ())
    name = " on ".join(_name(each, section) for each in (sources[:n_own], sources[n_own:]) if each)
    version = "+".join(each.version for each in sources)
    if len(sources) > _MOST_NAMED or not all(each.version.isdigit() for each in sources):
        listed = repr([(each.name, each.version) for each in sources])
        version = f"sha256:{hashlib.sha256(listed.encode()).hexdigest()[:16]}"
    return Source(None, "\n".join(each.uri for each in sources), name, version)


def _name(sources: Sequence[Source], section: PartConfig) -> str:
    if len(sources) == 1:
        return sources[0].name
    names = list(dict.fromkeys(each.name for each in sources))
    shown = ", ".join(names[:_MOST_NAMED]) + ("…" if names[_MOST_NAMED:] else "")
    return f"mean {'margin ' if section.mean_of == 'margins' else ''}of {len(sources)} ({shown})"
