"""Load a run's models. A run id keeps the versions that it started with, even if an alias has moved."""

from mshap_spark.config import Config, PartConfig
from mshap_spark.errors import InputError, raise_all
from mshap_spark.models.loading import load_role
from mshap_spark.models.part import Part
from mshap_spark.models.sources import Source
from mshap_spark.portfolio.portfolio import require_small_enough
from mshap_spark.runs.records import Record


def load_models(config: Config, earlier: Record | None) -> dict[str, tuple[Part, Source]]:
    """Load every model by role, or raise one InputError for them all. `earlier` is the run's saved record."""
    problems, loaded = [], {}
    for role in config.models:
        try:
            part, source = _load(role, config, earlier)
            loaded[role] = part.interventional(config.attribution.background), source
        except InputError as error:
            problems.append(str(error))
    raise_all(problems)
    require_small_enough(part for part, _ in loaded.values())
    return loaded


def recorded_part(record: Record, role: str) -> Part:
    """As `recorded_model`, ready for a background of the size that the run had."""
    return recorded_model(record, role).interventional(record.background)


def recorded_model(record: Record, role: str) -> Part:
    """Load the version that a finished run had, with the options that it had."""
    settings, uri = record.state.settings, record.state.model_uris[role]
    part, origin = load_role(role, pinned_section(record, role), settings["portfolio"].get("exposure"))
    if (origin.name, origin.version) != record.model(role):
        raise InputError(
            f"{' or '.join(uri.splitlines())} has changed since the run {record.run_id!r}. "
            "Put that model back, or make a new run."
        )
    return part


def pinned_section(record: Record, role: str) -> PartConfig:
    """Return a part's settings as the run had them, with each alias replaced by its version."""
    section = PartConfig.model_validate(record.state.settings[role])
    return section.at(record.state.model_uris[role].split("\n"))


def _load(role: str, config: Config, earlier: Record | None) -> tuple[Part, Source]:
    section, exposure = config.models[role], config.portfolio.exposure
    # An attempt that failed at its start pins nothing: it priced nothing, and the model may be at fault.
    if earlier is None or (earlier.status == "failed" and not earlier.state.stages):
        return load_role(role, section, exposure)
    if set(earlier.roles) != set(config.models):
        raise InputError(f"The run {earlier.run_id!r} has other coverages or parts. Use a new run id.")
    pinned, named = pinned_section(earlier, role), PartConfig.model_validate(earlier.state.settings[role])
    is_same = section.locations in (pinned.locations, named.locations)
    part, source = load_role(role, section.at(pinned.locations) if is_same else section, exposure)
    if (source.name, source.version) != earlier.model(role):
        raise InputError(
            f"The run {earlier.run_id!r} has the {role} model {earlier.of(role, 'model')}, version "
            f"{earlier.of(role, 'version')}, not {source.name}, version {source.version}. "
            "Use a new run id."
        )
    return part, source
