"""Drop old runs' per-policy rows, and compact the tables that held them."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import UTC, datetime

from mshap_spark.config import Config
from mshap_spark.errors import InputError
from mshap_spark.runs.history import all_records, save_record
from mshap_spark.runs.records import Record, draft_id
from mshap_spark.runs.stage import Stage
from mshap_spark.runs.writer import promote_draft
from mshap_spark.spark import sql
from mshap_spark.storage.damage import DamagedError, naming_damage
from mshap_spark.storage.lake import Lake
from mshap_spark.storage.migration import migrate_if_older
from mshap_spark.storage.retries import retrying
from mshap_spark.storage.table import Table


@dataclass(frozen=True)
class Verdict:
    record: Record
    kept_because: str | None  # None if its per-policy rows are to be dropped.


def verdicts(config: Config, lake: Lake, keep: int, stages: Collection[Stage]) -> list[Verdict]:
    """Decide which of the book's runs stay whole. The newest comes first."""
    of_all_books = all_records(lake)
    records = [record for record in of_all_books if record.name == config.name]
    if not records:
        raise InputError(f"{lake.place} has no run of {config.name!r}. Use `mshap-spark run` first.")
    _require_named_runs(config, {*lake.damaged, *(record.run_id for record in records)})
    newest = [record for record in records if record.status == "complete"][:keep]
    reasons = {record.run_id: f"among the newest {keep}" for record in newest}
    for record in records:
        is_recent = not newest or record.place_in_time >= newest[-1].place_in_time
        if (record.status != "complete" and is_recent) or record.may_be_live:
            reasons.setdefault(record.run_id, "unfinished, and may yet go on")
    for section in config.analyses:
        reasons |= section.runs_to_keep()
    if config.attribution.reference_run:
        reasons[config.attribution.reference_run] = "the reference"
    others = {  # Each other book's newest run of each status.
        (record.name, record.status): record
        for record in reversed(of_all_books)
        if record.name != config.name
    }
    for record in [*(each for each in records if each.run_id in reasons), *others.values()]:
        for run_id in _runs_used(record, stages):
            reasons.setdefault(run_id, f"needed by {record.run_id}")
    return [Verdict(record, reasons.get(record.run_id)) for record in records]


def prune(lake: Lake, decided: list[Verdict]) -> None:
    """Drop the rows. Each run is first marked as pruned, so that no reader takes half a run for a whole."""
    migrate_if_older(lake)
    dropped = [verdict.record for verdict in decided if verdict.kept_because is None]
    for record in (each for each in dropped if each.pruned_at is None or each.state.draft):
        if record.state.held or record.state.draft:
            promote_draft(lake, record)
        record.pruned_at, record.state.draft = datetime.now(UTC), None
        save_record(lake, record)
    if run_ids := [each for record in dropped for each in (record.run_id, draft_id(record.run_id))]:
        lake.each(lambda table: lake.delete(table, run_ids), _per_policy(lake))


def compact(lake: Lake, decided: list[Verdict]) -> list[DamagedError]:
    """Merge finished runs' small files, and remove those past the table's retention: 7 days by default.

    A run with a lost file is left as it is. The errors for such runs are returned.
    """
    finished = [v.record.run_id for v in decided if v.record.status == "complete" and v.kept_because]

    def tidy(table: Table) -> list[DamagedError]:
        if not lake.exists(table):
            return []
        damage = _merge_files(lake, table, finished)
        retrying(lake.spark.sql, f"VACUUM {lake.sql_name(table)}")
        return damage

    # The other tables have one small file per run, and need no compacting.
    return [error for errors in lake.each(tidy, _per_policy(lake)) for error in errors]


def _merge_files(lake: Lake, table: Table, run_ids: list[str]) -> list[DamagedError]:
    try:
        with naming_damage(lake.tables):
            if run_ids:
                retrying(
                    lake.spark.sql, f"OPTIMIZE {lake.sql_name(table)} WHERE {sql.is_in('run_id', run_ids)}"
                )
    except DamagedError as error:
        if error.run_id not in run_ids:
            raise
        return [error, *_merge_files(lake, table, [each for each in run_ids if each != error.run_id])]
    return []


def _require_named_runs(config: Config, known: Collection[str]) -> None:
    """Refuse a misspelt id in the config, which would leave the intended run unprotected."""
    for section in config.analyses:
        for run_id, key in section.runs_required().items():
            if run_id not in known:
                raise InputError(f"{key}: {config.name!r} has no run {run_id!r}. Nothing was pruned.")


def _runs_used(record: Record, stages: Collection[Stage]) -> list[str]:
    """Return the other runs that a repeat of this one would read."""
    used = (run_id for stage in stages for run_id in stage.runs_used(record))
    return list(filter(None, [record.reference_run, record.state.background_run, *used]))


def _per_policy(lake: Lake) -> list[Table]:
    return [table for table in lake.tables if table.is_per_policy]
