"""Check an export's request against the config and the run, before anything is written."""

from pathlib import Path
from typing import Any

from pydantic import BaseModel

from mshap_spark.config import Config
from mshap_spark.display.files import require_folder
from mshap_spark.display.terminal import note
from mshap_spark.errors import InputError, closest
from mshap_spark.parts import RATED_PARTS
from mshap_spark.runs.records import Record


def check_request(config: Config, path: Path, part: str | None) -> None:
    if path.suffix.lower() not in (".csv", ".xlsx", ".json"):
        raise InputError(
            f"Cannot tell what to write to {path}. "
            "End it in .csv for Radar, .xlsx for people, or .json for a program."
        )
    if part is not None and part not in RATED_PARTS:
        raise InputError(
            f"There is no part {part!r}.{closest(part, RATED_PARTS)} The parts are {', '.join(RATED_PARTS)}."
        )
    if config.portfolio.path and path.resolve() == Path(config.portfolio.path).resolve():
        raise InputError(f"{path} is the portfolio. Name another file.")
    require_folder(path)


def require_part(record: Record, part: str | None) -> None:
    if part not in (None, *record.rated_parts):
        if record.state.coverages:
            raise InputError(f"The total of the coverages has no {part}. Name one with --coverage.")
        raise InputError(f"One model gives this premium, so it has no {part}. Leave out --part.")


def require_stage(
    record: Record, stage: str, settings: BaseModel | None, had: dict[str, Any], run_id: str | None
) -> None:
    """Refuse a run that lacks the stage or, unless it was named, that ran with other settings."""
    again = f"Run it with --run-id {record.run_id} --stages {stage}."
    if stage not in record.state.stages:
        key = f" Add `{stage}: {{}}` to the config." if settings is None else ""
        raise InputError(f"The run {record.run_id!r} has no {stage}.{key} {again}")
    wanted = had if settings is None else settings.model_dump(mode="json", exclude_defaults=True)
    if changed := sorted(key for key in {*wanted, *had} if wanted.get(key) != had.get(key)):
        keys = ", ".join(f"{stage}.{key}" for key in changed)
        if run_id is None:  # An override that was just agreed must not be left out in silence.
            raise InputError(
                f"The config's {keys} changed after the run {record.run_id!r}. {again} "
                "To export that run as it stands, name it with --run-id."
            )
        note(f"The config's {keys} changed after this run. The file has the run as it stands.")


def narrowed(config: Config, whole: Record, record: Record) -> Config:
    """Return the settings of one coverage or of the total. The engine's names are shared by them all."""
    if record.coverage is None:
        return config.of_coverage(None)
    if record.coverage not in config.coverages:
        raise InputError(
            f"The config no longer has the coverage {record.coverage!r}. Use that run's own config."
        )
    others = set(whole.feature_names) - set(record.feature_names)
    factors = {name: each for name, each in config.export.factors.items() if name not in others}
    narrow = config.of_coverage(record.coverage, record.feature_names)
    return narrow.model_copy(update={"export": config.export.model_copy(update={"factors": factors})})
