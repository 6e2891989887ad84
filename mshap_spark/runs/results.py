"""What the report is made from: a complete run's tables that do not grow with the book."""

from typing import Any

import pandas as pd
import pyarrow as pa

from mshap_spark.errors import InputError
from mshap_spark.runs.records import Record
from mshap_spark.storage import all_tables as t
from mshap_spark.storage.lake import Lake
from mshap_spark.storage.table import Table

_BOUNDED = [table for table in t.TABLES if table is t.POLICY_SAMPLE or "policy_id" not in table.columns]
# Opening a Delta table takes about a second, however small it is.
_NOT_SHOWN = t.SURROGATE_GROUPS, t.SURROGATE_INTERACTIONS, t.SURROGATE_DECISIONS, t.XPER_SEGMENT_FEATURES


class Results:
    def __init__(self, lake: Lake, record: Record, currency: str | None) -> None:
        """They are read at once, so that a repeat of the run cannot change some and not others."""
        self.lake, self.record, self.currency = lake, record, currency or "currency units"
        filled = [table for table in _BOUNDED if table not in _NOT_SHOWN and self._is_filled(table)]
        read = lake.each(lambda table: record.read(lake, table).toArrow(), filled)
        self._tables: dict[Table, pa.Table] = dict(zip(filled, read, strict=True))

    def has(self, table: Table) -> bool:
        return len(self._tables.get(table, ())) > 0

    def rows(self, table: Table) -> list[Any]:
        return self._tables[table].to_pylist() if self.has(table) else []

    def row(self, table: Table, position: int = 0) -> dict[str, Any]:
        return self._tables[table].slice(position, 1).to_pylist()[0]

    @property
    def protected(self) -> list[str]:
        return [name for row in self.rows(t.FAIR_CALIBRATION) for name in row["protected"]]

    def warnings(self, stage: str) -> list[str]:
        """Give them for the stage's own section, since they qualify its figures."""
        log = self.rows(t.VALIDATION_LOG)
        return sorted(row["message"] for row in log if row["stage"] == stage and not row["passed"])

    def unit(self, part: str) -> str:
        return (
            "claims a year"
            if part == "frequency"
            else f"{self.currency} a {'claim' if part == 'severity' else 'year'}"
        )

    def frame(self, table: Table) -> pd.DataFrame:
        """Refuse a table that the run lacks, saying why."""
        if self.has(table):
            return self._tables[table].to_pandas()
        run_id, is_done = self.record.run_id, table.analysis in self.record.state.stages
        why = (
            "It was pruned."
            if table.analysis is None
            else ""
            if is_done
            else f"Add --stages {table.analysis}."
        )
        raise InputError(f"The run {run_id!r} has no rows in {table.name}. {why}".strip())

    def _is_filled(self, table: Table) -> bool:
        is_pruned = self.record.pruned_at and "policy_id" in table.columns
        return table.name in self.record.state.tables and not is_pruned
