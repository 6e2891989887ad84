"""Save a run's record while other processes save theirs, as when its analyses run side by side.

Each process applies only its own changes to the newest saved record. It commits them only if that record is
still the newest, and otherwise tries again.
"""

from typing import Any

from mshap_spark.errors import InputError, MshapError
from mshap_spark.runs.history import find_record, row_of
from mshap_spark.runs.records import Record
from mshap_spark.storage.lake import Lake
from mshap_spark.storage.rows import Wanted
from mshap_spark.storage.tables import RUNS

_ATTEMPTS = 30
_SETS = "stages", "stale", "tables", "failed_gates"  # Lists of names, to which each process adds its own.
_ABSENT = object()


def save_changes(lake: Lake, before: Record, after: Record) -> None:
    """Save what differs between two states of a record."""
    for _ in range(_ATTEMPTS):
        # The text is read first. If the record then proves newer, the commit fails and is tried again.
        states = lake.fetch(RUNS, Wanted({"run_id": after.run_id}, ["state"]))[0].to_pylist()
        saved = find_record(lake, after.run_id)
        if saved is None or saved.status == "complete" or saved.state.input != before.state.input:
            raise InputError(
                f"The run {after.run_id!r} was published or started again while this stage ran. "
                "Run the stage again."
            )
        old, new, newest = (each.model_dump(mode="json") for each in (before, after, saved))
        record = Record.model_validate(merged(old, new, newest))
        if saved.status == "failed" and record.status == "running" and record.failed_gates:
            record.status, record.error, record.finished_at = saved.status, saved.error, saved.finished_at
        if lake.swap(RUNS, lake.small_frame(RUNS, [row_of(record)]), after.run_id, "state", states[0]):
            return
    raise MshapError(f"Other processes keep changing the run {after.run_id!r}. Run this stage again.")


def merged(before: Any, after: Any, saved: Any, key: str = "") -> Any:
    """Return `saved`, changed as `before` was changed to make `after`."""
    if before == after:
        return saved
    if key in _SETS and all(isinstance(each, list) for each in (before, after, saved)):
        kept = [name for name in saved if name in after or name not in before]
        return kept + [name for name in after if name not in before and name not in kept]
    if not (isinstance(after, dict) and isinstance(saved, dict)):
        return after
    before = before if isinstance(before, dict) else {}
    found = {
        name: merged(before.get(name, _ABSENT), after.get(name, _ABSENT), saved.get(name, _ABSENT), name)
        for name in saved | after
    }
    return {name: value for name, value in found.items() if value is not _ABSENT}
