"""A run's small tables, as the summary, the report and later stages read them."""

import copy
from collections.abc import Mapping
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mshap_spark.errors import InputError, require_one_of
from mshap_spark.parts import KINDS, PREMIUM
from mshap_spark.runs.coverage_record import CoverageRecord, chosen
from mshap_spark.runs.labelled import labelled, with_label
from mshap_spark.runs.records import Record
from mshap_spark.storage.lake import Lake
from mshap_spark.storage.table import Table
from mshap_spark.storage.tables import FEATURE_IMPORTANCE, VALIDATION_LOG


class Results:
    """Each table is read at most once. `written` holds those that this process has just written."""

    def __init__(
        self,
        lake: Lake,
        record: Record,
        currency: str | None,
        written: Mapping[Table, pa.Table] | None = None,
    ) -> None:
        self.lake, self.record, self.currency = lake, record, currency or "currency units"
        self._written = {} if written is None else written
        self._read: dict[Table, pa.Table] = {}

    def of_coverage(self, name: str | None) -> "Results":
        """Return one coverage's results, as those of a book of its own."""
        narrow = copy.copy(self)
        narrow.record = chosen(self.record, name)
        return narrow

    @property
    def coverages(self) -> dict[str, "Results"]:
        """The results of each coverage that has buyers."""
        return {
            name: self.of_coverage(name)
            for name, each in self.record.state.coverages.items()
            if each.has_buyers
        }

    def read_all(self) -> "Results":
        """Read the report's tables together, so that a repeat of the run cannot change only some of them."""
        shown = [table for table in self.lake.tables if table.is_in_report]
        self.lake.each(self._whole, list(filter(self._run_has, shown)))
        return self

    def has(self, table: Table) -> bool:
        """Say whether there are rows in a table. Those of an outdated stage do not count."""
        is_part_of_run = self.record.coverage or (self.record.state.coverages and table.is_by_coverage)
        return self._run_has(table) and not (is_part_of_run and not len(self._own(table)))

    def _run_has(self, table: Table) -> bool:
        is_current = table in self._written or table.analysis in (None, *self.record.state.stages)
        is_pruned = self.record.pruned_at is not None and table.is_per_policy
        return self.record.has_rows(table) and is_current and not is_pruned

    def rows(self, table: Table) -> list[Any]:
        return self._arrow(table).to_pylist() if self.has(table) else []

    def labelled(self, table: Table) -> list[Any]:
        """Return the rows for display, with labels in place of the features' names."""
        return [labelled(self.record, row) for row in self.rows(table)]

    def row(self, table: Table, position: int = 0) -> dict[str, Any]:
        return self._arrow(table).slice(position, 1).to_pylist()[0]

    def frame(self, table: Table) -> pd.DataFrame:
        """Return a table for pandas, or raise an InputError that says why the run lacks it."""
        if self.has(table):
            return self._arrow(table).to_pandas()
        message = f"The run {self.record.run_id!r} has no rows in {table.name}."
        if self._run_has(table):
            message = f"{message[:-1]} for {self.record.coverage or 'the total'}. Name another coverage."
        elif table.analysis is None:
            message += " It was pruned."
        elif table.analysis not in self.record.state.stages:
            message += f" Add --stages {table.analysis}."
        raise InputError(message)

    @property
    def checks(self) -> list[dict[str, Any]]:
        """The rows of validation_log, for display."""
        rows = self.rows(VALIDATION_LOG)
        return [row | {"message": with_label(self.record, row["feature"], row["message"])} for row in rows]

    def warnings(self, stage: str) -> list[str]:
        """Return the messages of a stage's checks that did not pass."""
        own = (row for row in self.checks if row["coverage"] == self.record.coverage)
        return sorted(row["message"] for row in own if row["stage"] == stage and not row["passed"])

    @property
    def drivers(self) -> list[dict[str, Any]]:
        """The premium's rows of feature_importance, largest first, each with its `label`."""
        rows = (row for row in self.rows(FEATURE_IMPORTANCE) if row["part"] == PREMIUM)
        rows = (row | {"label": self.record.label(row["feature"])} for row in rows)
        return sorted(rows, key=lambda row: -row["mean_abs"])

    def ranked(self, part: str = PREMIUM) -> pd.DataFrame:
        """Return the rows of feature_importance for the features that a part uses, largest first."""
        rows, traits = self.frame(FEATURE_IMPORTANCE), self.record.state.features
        require_one_of("part", part, self.record.rated_parts)
        used = [name for name in traits if part in (PREMIUM, *traits[name].parts)]
        rows = rows[(rows["part"] == part) & rows["feature"].isin(used)]
        return rows.sort_values(["mean_abs", "feature"], ascending=[False, True])

    def unit(self, part: str = PREMIUM) -> str:
        """Return the unit of a part's price, such as "EUR a claim"."""
        return KINDS[part].unit.format(self.currency)

    def _arrow(self, table: Table) -> pa.Table:
        rows = self._own(table)
        return self.record.narrowed_rows(table, rows) if isinstance(self.record, CoverageRecord) else rows

    def _own(self, table: Table) -> pa.Table:
        rows, name = self._whole(table), self.record.coverage
        if name:
            return rows.filter(pc.equal(rows["coverage"], name)) if "coverage" in table.columns else rows[:0]
        return rows.filter(rows["coverage"].is_null()) if table.is_by_coverage else rows

    def _whole(self, table: Table) -> pa.Table:
        if table in self._written:
            return self._written[table]
        if table not in self._read:
            self._read[table] = self.record.fetch_all(self.lake, table)
        return self._read[table]
