"""One run's writes, ordered so that a kill at any point does no harm.

A new run writes under its own id, and no view shows it until its record says complete. A repeat of a
complete run is a draft: it writes under another id, and its record waits inside the published one. Delta has
no commit across tables, so the draft is published in steps. One commit to `runs` points every reader at
the draft's rows. They are then copied to the run's own id, the pointer is cleared, and they are deleted.
"""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime

import pyarrow as pa
from pyspark.sql import DataFrame

from mshap_spark.display.progress import doing
from mshap_spark.runs.history import save_record
from mshap_spark.runs.labelled import with_level_labels
from mshap_spark.runs.merging import save_changes
from mshap_spark.runs.records import Record, draft_id, new_run_id
from mshap_spark.spark.sql import is_in
from mshap_spark.storage.damage import DamagedError
from mshap_spark.storage.lake import Lake
from mshap_spark.storage.rows import Rows, Wanted, as_arrow
from mshap_spark.storage.table import Table
from mshap_spark.storage.tables import FORMAT_VERSION, RUNS


class RunWriter:
    record: Record  # Set by the start stage, or taken from `earlier`.

    def __init__(self, lake: Lake, run_id: str | None, saved: Record | None, earlier: Record | None) -> None:
        """`saved` is the run's row in `runs`. `earlier` is the record to resume: `saved`, or its draft."""
        self.lake, self.run_id, self.earlier = lake, run_id or new_run_id(), earlier
        self._is_id_generated = run_id is None
        self.published = saved if saved and saved.status == "complete" else None
        self.has_written = False
        self.written: dict[Table, pa.Table] = {}  # The small tables just written, which need no reading back.
        # True if `runs` shows no unfinished attempt. A table's folders then tell whether it has our rows.
        self._is_first_attempt = saved is None or (self.published is not None and saved.state.draft is None)
        self._committed: set[Table] = set()
        self.may_have_company = False  # Other processes may be running other analyses of this run.
        self._as_saved = earlier
        if earlier:
            self.record = earlier.model_copy(deep=True)
            self.record.state.draft, self.record.format_version = None, FORMAT_VERSION

    @property
    def has_company(self) -> bool:
        """A repeat of a published run never has: it reruns and publishes all that it outdates."""
        return self.may_have_company and self.published is None

    def read(self, table: Table) -> DataFrame:
        return self.record.read(self.lake, table)

    def write(self, table: Table, frame: DataFrame) -> None:
        """Replace this run's rows."""
        self._before_writing()
        if table.on_demand:
            self.lake.create_tables([table])
        self.written.pop(table, None)
        with doing(f"writing {table.name}"):
            self._commit(table, frame)
        self._record_tables([table], {table: True})

    def add(self, table: Table, frame: DataFrame) -> None:
        """Add to the rows that this attempt has written."""
        self.lake.add(table, frame, self.record.rows_id(table))

    def write_rows(self, rows: Mapping[Table, Rows]) -> None:
        """Replace this run's rows in small tables. An empty list removes an earlier attempt's rows."""
        found = {table: self._labelled(as_arrow(table, each)) for table, each in rows.items()}

        def write(table: Table) -> bool:
            if len(rows[table]) and table.on_demand:
                self.lake.create_tables([table])
            if not len(rows[table]) and not (self.earlier and self._has_rows(table)):
                return False
            self._commit(table, self.lake.small_frame(table, found[table]))
            return True

        self._before_writing()
        written = [
            table for table, wrote in zip(rows, self.lake.each(write, list(rows)), strict=True) if wrote
        ]
        self._record_tables(written, {table: len(each) > 0 for table, each in rows.items()})
        self.written |= found

    def _labelled(self, rows: pa.Table) -> pa.Table:
        if "level_label" not in rows.column_names:
            return rows
        for name, labels in with_level_labels(self.record, rows.to_pydict()).items():
            rows = rows.set_column(rows.column_names.index(name), name, pa.array(labels, pa.string()))
        return rows

    def extend_rows(self, table: Table, rows: Rows, n_kept: int) -> None:
        """As `write_rows`, when the table holds just the first `n_kept` of the rows. It appends the rest."""
        is_published_copy = self.published and table.name not in self.record.state.held
        if not n_kept or is_published_copy:
            return self.write_rows({table: rows})
        self._before_writing()
        if len(rows) > n_kept:
            self.add(table, self.lake.small_frame(table, rows[n_kept:]))
        self.written[table] = as_arrow(table, rows)
        return None

    def replace_some(self, table: Table, rows: Rows, column: str, values: Sequence[str]) -> None:
        """Replace the rows that have these values, and leave those that other processes write."""
        self._before_writing()
        self.lake.delete(table, [self.run_id], is_in(column, values))
        if len(rows):
            self.add(table, self.lake.small_frame(table, rows))
            self._record_tables([table], {table: True})

    def save(self) -> None:
        """Save the record. Readers see a run only as its record describes it."""
        self.has_written = True
        if self.published and self.record.status != "complete":
            holder = self.published.model_copy(deep=True)
            holder.state.draft, self.record.state.saved_at = self.record, datetime.now(UTC)
            holder.error = self.record.error and f"A repeat failed, and this run stands. {self.record.error}"
            save_record(self.lake, holder)
            return
        if self.has_company and self._as_saved:
            save_changes(self.lake, self._as_saved, self.record)
            self._as_saved = self.record.model_copy(deep=True)
            return
        # Two processes may be given one id, and two appends would not conflict.
        is_new = self._is_id_generated and RUNS not in self._committed
        self._committed.add(RUNS)
        save_record(self.lake, self.record, is_new)
        if self.published:
            promote_draft(self.lake, self.record, self._is_first_attempt)

    def _commit(self, table: Table, frame: DataFrame) -> None:
        """Append where there is surely nothing to replace, which takes a third of the time."""
        rows_id = draft_id(self.run_id) if self.published else self.run_id
        is_new = self._is_id_generated or (self._is_first_attempt and self.lake.is_new_to(table, rows_id))
        is_first = is_new and table not in self._committed
        self._committed.add(table)
        (self.lake.add if is_first else self.lake.replace)(table, frame, rows_id)

    def _has_rows(self, table: Table) -> bool:
        try:
            return (
                len(self.record.fetch_all(self.lake, table, Wanted(columns=table.columns[:2], limit=1))) > 0
            )
        except DamagedError:  # This attempt may be the repair.
            return True

    def _before_writing(self) -> None:
        """Save the record first if it still says that this stage is done, since the stage may be killed."""
        if self.earlier and not self.has_written and _standing(self.record) != _standing(self.earlier):
            self.save()
        self.has_written = True

    def _record_tables(self, written: Sequence[Table], has_rows: Mapping[Table, bool]) -> None:
        state = self.record.state
        known = dict.fromkeys(state.tables, True) | {table.name: has for table, has in has_rows.items()}
        state.tables = sorted(name for name, has in known.items() if has)
        if self.published:
            state.held = sorted({*state.held, *(table.name for table in written)})


def _standing(record: Record) -> tuple[object, ...]:
    return record.status, record.progress, record.format_version


def forget(lake: Lake, run_id: str) -> None:
    """Delete a run whose record is lost, so that none of its rows is taken for the next attempt's."""
    ids = [run_id, draft_id(run_id)]
    lake.each(lambda table: lake.delete(table, ids), [table for table in lake.tables if table is not RUNS])
    lake.delete(RUNS, ids)
    del lake.damaged[run_id]


def promote_draft(lake: Lake, record: Record, is_first_attempt: bool = False) -> None:
    """Move a published draft's rows under the run's own id. If this is killed, it can be repeated."""
    held = [table for table in lake.tables if table.name in record.state.held]
    if held:
        lake.each(lambda table: lake.replace(table, record.read_all(lake, table), record.run_id), held)
        record.state.held = []
        save_record(lake, record)
    # An abandoned draft may have left rows in any table.
    draft = draft_id(record.run_id)
    used = [table for table in lake.tables if table is not RUNS]
    if is_first_attempt:
        used = [table for table in used if table in held or not lake.is_new_to(table, draft)]
    lake.each(lambda table: lake.delete(table, [draft]), used)
