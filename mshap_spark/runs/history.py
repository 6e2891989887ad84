"""Save a run's record in `runs`, and find it or an earlier one there."""

from collections.abc import Sequence
from datetime import UTC, date, datetime
from typing import Any

from pydantic import ValidationError

from mshap_spark.config import Config
from mshap_spark.display.terminal import note
from mshap_spark.errors import InputError, closest
from mshap_spark.runs.records import Record, State
from mshap_spark.storage.lake import Lake
from mshap_spark.storage.rows import Wanted
from mshap_spark.storage.tables import FORMAT_VERSION, NEWEST_FIRST, RUNS


def save_record(lake: Lake, record: Record, is_new: bool = False) -> None:
    """`is_new` says that `runs` surely has no row with this id."""
    (lake.add if is_new else lake.replace)(RUNS, lake.small_frame(RUNS, [row_of(record)]), record.run_id)


def row_of(record: Record) -> dict[str, Any]:
    return record.model_dump() | {"state": record.state.model_dump_json(), "format_version": FORMAT_VERSION}


def find_record(lake: Lake, run_id: str) -> Record | None:
    return _newest(lake, run_id=run_id)


def require_record(lake: Lake, name: str | None, run_id: str | None, *, complete: bool) -> Record:
    """Return the run with this id, or raise InputError. With no `name`, it may be of any book.

    With no id, return the book's latest complete run or, if `complete` is false, the last to start.
    """
    if run_id is None:
        assert name is not None
        record = (
            _newest(lake, name=name, status="complete")
            if complete
            else _newest(lake, NEWEST_FIRST[1:], name=name)
        )
        if record is None:
            wanted = "complete run" if complete else "run"
            raise InputError(f"{lake.place} has no {wanted} of {name!r}. Use `mshap-spark run` first.")
        return record
    record = find_record(lake, run_id)
    if record is None and run_id in lake.damaged:
        raise lake.damaged[run_id]
    if record is None:
        known = lake.fetch(RUNS, Wanted(columns=["run_id"]))[0].to_pylist()
        raise InputError(f"{lake.place} has no run {run_id!r}.{closest(run_id, known)}")
    if name not in (None, record.name):
        raise InputError(
            f"The run {run_id!r} belongs to the book {record.name!r}, not {name!r}. Name another run."
        )
    if complete and record.status != "complete":
        raise InputError(f"The run {run_id!r} has the status {record.status}. Name a complete run.")
    return record


def published_record(lake: Lake, config: Config, run_id: str | None) -> Record:
    """Return a complete run of a config's book, by default the latest, with the config's labels."""
    record = require_record(lake, config.name, run_id, complete=True)
    unnamed = set(record.feature_names) - set(config.features)
    for name in config.features:  # One that is like no feature may be another run's.
        if name not in record.feature_names and (hint := closest(name, unnamed)):
            note(f"Warning: features has {name!r}, which is no feature of the run {record.run_id!r}.{hint}")
    return record.named_by(config.features)


def previous_record(lake: Lake, record: Record) -> Record | None:
    """Return the book's last complete run before this one, even when this one is a backfill."""
    return record_before(lake, record.name, record.place_in_time, record.run_id)


def record_before(lake: Lake, name: str, place_in_time: tuple[date, datetime], run_id: str) -> Record | None:
    """Do the same for a run that has no record yet."""
    complete = Wanted({"name": name, "status": "complete"}, NEWEST_FIRST, NEWEST_FIRST, True)
    for row in lake.fetch(RUNS, complete).to_pylist():
        # A repeat may move a run to a later day.
        if (row["as_of"], row["started_at"]) < place_in_time and row["run_id"] != run_id:
            return find_record(lake, row["run_id"])
    return None


def all_records(lake: Lake) -> list[Record]:
    """Return every book's runs, newest first."""
    return list(map(_as_record, lake.fetch(RUNS, Wanted(order=NEWEST_FIRST, is_descending=True)).to_pylist()))


def _newest(lake: Lake, order: Sequence[str] = NEWEST_FIRST, **equal: str) -> Record | None:
    rows = lake.fetch(RUNS, Wanted(equal, order=order, is_descending=True, limit=1))
    return next(map(_as_record, rows.to_pylist()), None)


def _as_record(row: dict[str, Any]) -> Record:
    row["failed_gates"], row["method"] = row["failed_gates"] or [], row["method"] or "mshap"
    times = {key: value.astimezone(UTC) for key, value in row.items() if isinstance(value, datetime)}
    try:
        return Record.model_validate(row | times | {"state": State.model_validate_json(row["state"])})
    except ValidationError:
        raise InputError(
            f"The row of {row['run_id']!r} in `runs` is not as a release of mshap-spark writes it. "
            "Delete that row, or choose another output."
        ) from None
