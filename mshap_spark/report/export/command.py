"""The `export` command: check the request, write the file, and say what it holds."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import BaseModel

from mshap_spark.analyses.common.protected import protected_warnings
from mshap_spark.analyses.common.recorded import settings_used
from mshap_spark.analyses.fairness.config import FairnessConfig
from mshap_spark.analyses.fairness.tables import FAIR_CALIBRATION
from mshap_spark.analyses.relativities.config import RelativitiesConfig
from mshap_spark.analyses.relativities.summary import rating_lines, unseen_warnings
from mshap_spark.analyses.relativities.tables import BASE_RATES, RELATIVITIES, RELATIVITY_SPREAD
from mshap_spark.analyses.surrogate.config import SurrogateConfig
from mshap_spark.analyses.surrogate.tables import SURROGATE_DECISIONS, SURROGATE_FACTORS
from mshap_spark.analyses.surrogate.tariff import base_rate_in, require_one_coverage, surrogate_rows
from mshap_spark.config import Config
from mshap_spark.display.files import require_folder, write_whole
from mshap_spark.display.sheets import workbook
from mshap_spark.display.terminal import note, show
from mshap_spark.errors import InputError, closest, listing
from mshap_spark.parts import PREMIUM, RATED_PARTS, TOTAL, parts_of
from mshap_spark.report.export import filing
from mshap_spark.report.export.radar import radar_csv
from mshap_spark.report.export.workbook import add_sheets
from mshap_spark.runs.coverage_record import chosen
from mshap_spark.runs.records import Record, published_record
from mshap_spark.storage.lake import Lake
from mshap_spark.storage.table import Table
from mshap_spark.storage.tables import VALIDATION_LOG


def export_factors(
    config: Config,
    lake: Lake,
    path: Path,
    part: str | None,
    run_id: str | None,
    surrogate: bool = False,
    coverage: str | None = None,
) -> None:
    is_csv = _check_request(config, path, part)
    whole = published_record(lake, config, run_id)
    record = chosen(whole, coverage)
    _require_part(record, part)
    if whole.state.coverages:
        config = _narrowed(config, whole, record)
    if surrogate:
        require_one_coverage(record)
        had = record.state.notes.get("surrogate", {})
        _require_stage(record, "surrogate", config.find(SurrogateConfig), had, run_id)
        _export_surrogate(config, lake, record, path, part, is_csv)
    else:
        had = record.state.notes.get("given_relativities", {})
        _require_stage(record, "relativities", config.section(RelativitiesConfig), had, run_id)
        _export_relativities(config, lake, record, path, part, is_csv)
        _note_other_tables(whole, record)


def _require_part(record: Record, part: str | None) -> None:
    if part not in (None, *record.rated_parts):
        if record.state.coverages:
            raise InputError(f"The total of the coverages has no {part}. Name one with --coverage.")
        raise InputError(f"One model gives this premium, so it has no {part}. Leave out --part.")


def _narrowed(config: Config, whole: Record, record: Record) -> Config:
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


def _note_other_tables(whole: Record, record: Record) -> None:
    """Say what else there is, since an override changes only the table that it names."""
    if not whole.state.coverages:
        return
    coverages = [name for name, own in whole.state.coverages.items() if own.has_buyers]
    if record.coverage is None:
        show(f"They are of the total. For a coverage's own, add --coverage: {listing(coverages, 30)}.")
    for name in [TOTAL] if record.coverage else coverages:
        if overrides := settings_used(chosen(whole, name)).overrides:
            lacking = listing(f"{each.feature} {each.level}" for each in overrides)
            note(f"The file lacks the overrides of {lacking}, which apply only to {name!r}.")


def _export_relativities(
    config: Config, lake: Lake, record: Record, path: Path, part: str | None, is_csv: bool
) -> None:
    parts = [part or PREMIUM] if part or is_csv else list(dict.fromkeys([PREMIUM, *record.parts]))
    levels = _rows(lake, RELATIVITIES, record, parts)
    rates = {row["part"]: row for row in record.fetch(lake, BASE_RATES).to_pylist()}
    glms = {} if is_csv else surrogate_rows(lake, record, SURROGATE_FACTORS, part)
    protected = _protected(config, lake, record)
    if is_csv:
        content = radar_csv(levels, record, rates[parts[0]], config.export, note)
    else:
        has_spread = record.has_rows(RELATIVITY_SPREAD)
        spread = _rows(lake, RELATIVITY_SPREAD, record, parts) if has_spread else None
        content = workbook(
            lambda book: add_sheets(book, levels, record, [rates[name] for name in parts], spread, protected),
            lambda book: _add_surrogate(book, lake, record, glms, protected),
        )
    write_whole(path, content)
    _warn_of_protected(protected, [levels], "relativities")
    _warn_of_protected(protected, glms.values(), "surrogate")
    if PREMIUM not in parts:
        _note_premium_overrides(record)
    _note_unseen_levels(lake, record, set(levels["feature"]))
    show(f"{path} has the {', '.join(parts)} factors of {_of(record)}. They are for risk only.")
    for name in parts:
        show(*(f"  {'' if j else name:<11}{text}" for j, text in enumerate(rating_lines(rates[name]))))
    if glms:
        show(f"Its last sheets have the GLM surrogate of {' and '.join(glms)}.")
    if is_csv and (base_rate := rates[parts[0]]["agreed_base_rate"]) is not None:
        show(f"The file has no base rate. Give the engine {base_rate:.10g}.")


def _export_surrogate(
    config: Config, lake: Lake, record: Record, path: Path, part: str | None, is_csv: bool
) -> None:
    glms = surrogate_rows(lake, record, SURROGATE_FACTORS, part)
    if not surrogate_rows(lake, record, SURROGATE_FACTORS):
        raise InputError(
            f"The run {record.run_id!r} could fit no surrogate{' there' if record.coverage else ''}. "
            "The check surrogate_fitted, in its report and in validation_log, says why."
        )
    protected = _protected(config, lake, record)
    if part and len(glms) < len(parts_of(part, record.parts)):
        raise InputError(f"The run {record.run_id!r} has no surrogate of the {part}. Leave out --part.")
    if is_csv:
        write_whole(path, filing.surrogate_csv(glms, record, config.export, note))
    else:
        write_whole(path, workbook(lambda book: _add_surrogate(book, lake, record, glms, protected)))
    _warn_of_protected(protected, glms.values(), "surrogate")
    show(f"{path} has the GLM surrogate of {' and '.join(glms)} in {_of(record)}. It is for risk only.")
    if is_csv:
        show(
            f"The file has no base rate. Give the engine {math.prod(map(base_rate_in, glms.values())):.10g}."
        )


def _of(record: Record) -> str:
    return f"run {record.run_id}, for {record.coverage}" if record.coverage else f"run {record.run_id}"


def _add_surrogate(
    book: Any, lake: Lake, record: Record, glms: dict[str, pd.DataFrame], protected: list[str]
) -> None:
    filing.add_sheets(book, record, glms, surrogate_rows(lake, record, SURROGATE_DECISIONS), protected)


def _protected(config: Config, lake: Lake, record: Record) -> list[str]:
    """Return the features that the config or the run protects.

    Both count: the fairness stage may not have run yet, or its key may since have been removed.
    """
    names = list(fairness.protected) if (fairness := config.find(FairnessConfig)) else []
    if record.has_rows(FAIR_CALIBRATION):
        names += record.fetch_all(lake, FAIR_CALIBRATION)["protected"].combine_chunks().flatten().to_pylist()
    return names


def _warn_of_protected(protected: list[str], tables: Iterable[pd.DataFrame], key: str) -> None:
    for warning in protected_warnings(protected, [name for rows in tables for name in rows["feature"]], key):
        note(f"Warning: {warning}")


def _note_unseen_levels(lake: Lake, record: Record, features: set[str]) -> None:
    unseen = unseen_warnings(record.fetch(lake, VALIDATION_LOG).to_pylist())
    for name, warnings in unseen.items():
        if name in features:
            note(f"{warnings[0]} So any relativity extracted there was not learned from claims.")


def _note_premium_overrides(record: Record) -> None:
    overrides = settings_used(record).overrides
    if lacking := [f"{each.feature} {each.level}" for each in overrides if each.part == PREMIUM]:
        note(
            f"The file lacks the overrides of {listing(lacking)}, which are of the premium. "
            "For an engine that loads the parts, give each a `part`."
        )


def _check_request(config: Config, path: Path, part: str | None) -> bool:
    """Refuse a bad path or part, and return whether a CSV is wanted."""
    if path.suffix.lower() not in (".csv", ".xlsx"):
        raise InputError(
            f"Cannot tell what to write to {path}. End it in .csv for Radar, or .xlsx for people."
        )
    if part is not None and part not in RATED_PARTS:
        raise InputError(
            f"There is no part {part!r}.{closest(part, RATED_PARTS)} The parts are {', '.join(RATED_PARTS)}."
        )
    if config.portfolio.path and path.resolve() == Path(config.portfolio.path).resolve():
        raise InputError(f"{path} is the portfolio. Name another file.")
    require_folder(path)
    return path.suffix.lower() == ".csv"


def _require_stage(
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


def _rows(lake: Lake, table: Table, record: Record, parts: list[str]) -> pd.DataFrame:
    """Return the parts' rows, sorted by feature, part and level."""
    rows = record.fetch(lake, table).to_pandas()
    places = {"feature": record.feature_names, "part": parts}

    def place(column: pd.Series) -> pd.Series:
        return column.map(places[column.name].index) if column.name in places else column

    return rows[rows["part"].isin(parts)].sort_values(["feature", "part", "level_order"], key=place)
