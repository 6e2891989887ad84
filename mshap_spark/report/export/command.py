"""The `export` command: write the file, and say what it holds."""

import math
from pathlib import Path
from typing import Any

import pandas as pd

from mshap_spark.analyses.fairness.config import FairnessConfig
from mshap_spark.analyses.fairness.tables import FAIR_CALIBRATION
from mshap_spark.analyses.relativities.config import RelativitiesConfig
from mshap_spark.analyses.relativities.summary import rating_lines
from mshap_spark.analyses.relativities.tables import RELATIVITIES, RELATIVITY_INTERACTIONS
from mshap_spark.analyses.surrogate.config import SurrogateConfig
from mshap_spark.analyses.surrogate.tables import SURROGATE_DECISIONS, SURROGATE_FACTORS
from mshap_spark.analyses.surrogate.tariff import base_rate_in, require_one_coverage, surrogate_rows
from mshap_spark.config import Config, ExportConfig
from mshap_spark.display.files import write_whole
from mshap_spark.display.sheets import workbook
from mshap_spark.display.terminal import note, show
from mshap_spark.errors import InputError, listing
from mshap_spark.parts import PREMIUM, parts_of
from mshap_spark.report.export import filing
from mshap_spark.report.export.notes import (
    note_other_tables,
    note_premium_overrides,
    note_unseen_levels,
    protected_features,
    warn_of_protected,
)
from mshap_spark.report.export.radar import radar_csv
from mshap_spark.report.export.rated import RatedTable
from mshap_spark.report.export.request import check_request, narrowed, require_part, require_stage
from mshap_spark.report.export.standalone import surrogate_json, table_json
from mshap_spark.report.export.workbook import add_sheets
from mshap_spark.runs.coverage_record import chosen
from mshap_spark.runs.history import published_record
from mshap_spark.runs.records import Record
from mshap_spark.storage.lake import Lake


def export_factors(
    config: Config,
    lake: Lake,
    path: Path,
    part: str | None,
    run_id: str | None,
    surrogate: bool = False,
    coverage: str | None = None,
    fair: bool = False,
) -> None:
    check_request(config, path, part)
    if fair and surrogate:
        raise InputError(
            "--fair is for the table of the fair prices, and --surrogate for the GLM. Give only one."
        )
    whole = published_record(lake, config, run_id)
    record = chosen(whole, coverage)
    require_part(record, part)
    if whole.state.coverages:
        config = narrowed(config, whole, record)
    if surrogate:
        require_one_coverage(record)
        had = record.state.notes.get("surrogate", {})
        require_stage(record, "surrogate", config.find(SurrogateConfig), had, run_id)
        _export_surrogate(config, lake, record, path, part)
    else:
        had = record.state.notes.get("given_relativities", {})
        require_stage(record, "relativities", config.section(RelativitiesConfig), had, run_id)
        _export_relativities(config, lake, record, path, part, fair)
        note_other_tables(whole, record)


def _export_relativities(
    config: Config, lake: Lake, record: Record, path: Path, part: str | None, fair: bool
) -> None:
    kind = path.suffix.lower()
    parts = [part or PREMIUM] if part or kind == ".csv" else list(dict.fromkeys([PREMIUM, *record.parts]))
    table = _fair_table(config, lake, record, parts) if fair else RatedTable.stored(lake, record, parts)
    levels, protected = table.rows(RELATIVITIES), protected_features(config, lake, record)
    glms = surrogate_rows(lake, record, SURROGATE_FACTORS, part) if kind == ".xlsx" and not fair else {}
    if kind == ".csv":
        content = radar_csv(
            levels, record, table.rates[0], _engine(config, table), note, table.rows(RELATIVITY_INTERACTIONS)
        )
    elif kind == ".json":
        content = table_json(table, config.report.currency)
    else:
        content = workbook(
            lambda book: add_sheets(book, table, protected),
            lambda book: _add_surrogate(book, lake, record, glms, protected),
        )
    write_whole(path, content)
    warn_of_protected(protected, [levels], "relativities")
    if len(free := levels[levels["agreed_relativity"] == 0]):
        named = dict.fromkeys(free["feature"] + " " + free["level_label"])
        note(f"Warning: the relativity is 0 at {listing(named)}, so the table charges nothing there.")
    warn_of_protected(protected, glms.values(), "surrogate")
    if PREMIUM not in parts:
        note_premium_overrides(record)
    note_unseen_levels(lake, record, set(levels["feature"]))
    show(f"{path} has the {', '.join(parts)} factors of {_of(record)}. They are for risk only.")
    if table.removed is not None:
        show(f"They are balanced to the fair prices, without {listing(table.removed, 20)}.")
    for rates in table.rates:
        show(*(f"  {'' if j else rates['part']:<11}{text}" for j, text in enumerate(rating_lines(rates))))
    if glms:
        show(f"Its last sheets have the GLM surrogate of {' and '.join(glms)}.")
    if kind == ".csv" and (base_rate := table.rates[0]["agreed_base_rate"]) is not None:
        show(f"The file has no base rate. Give the engine {base_rate:.10g}.")


def _fair_table(config: Config, lake: Lake, record: Record, parts: list[str]) -> RatedTable:
    again = f"Run it with --run-id {record.run_id} --stages fairness."
    has_prices = "fairness" in record.state.stages and record.has_rows(FAIR_CALIBRATION)
    if not (has_prices and len(rows := record.fetch(lake, FAIR_CALIBRATION))):
        key = "" if config.find(FairnessConfig) else " Add `fairness: {protected: [COLUMN]}` to the config."
        raise InputError(f"The {_of(record)} has no fair prices.{key} {again}")
    [protected] = rows["protected"].to_pylist()
    if added := set(protected_features(config, lake, record)) - set(protected):
        raise InputError(
            f"The fair prices of the {_of(record)} do not leave out {listing(sorted(added))}. {again}"
        )
    table, warnings = RatedTable.fair(lake, record, parts, protected)
    for warning in warnings:
        note(f"Warning: {warning}")
    return table


def _engine(config: Config, table: RatedTable) -> ExportConfig:
    """The engine's names serve both tables, so the fair one passes over those of the protected features."""
    factors = {
        name: each for name, each in config.export.factors.items() if name not in (table.removed or ())
    }
    return config.export.model_copy(update={"factors": factors})


def _export_surrogate(config: Config, lake: Lake, record: Record, path: Path, part: str | None) -> None:
    is_csv = path.suffix.lower() == ".csv"
    glms = surrogate_rows(lake, record, SURROGATE_FACTORS, part)
    if not surrogate_rows(lake, record, SURROGATE_FACTORS):
        raise InputError(
            f"The run {record.run_id!r} could fit no surrogate{' there' if record.coverage else ''}. "
            "The check surrogate_fitted, in its report and in validation_log, says why."
        )
    protected = protected_features(config, lake, record)
    if part and len(glms) < len(parts_of(part, record.parts)):
        raise InputError(f"The run {record.run_id!r} has no surrogate of the {part}. Leave out --part.")
    if is_csv:
        write_whole(path, filing.surrogate_csv(glms, record, config.export, note))
    elif path.suffix.lower() == ".json":
        write_whole(path, surrogate_json(glms, record, config.report.currency))
    else:
        write_whole(path, workbook(lambda book: _add_surrogate(book, lake, record, glms, protected)))
    warn_of_protected(protected, glms.values(), "surrogate")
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
