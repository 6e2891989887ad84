"""A run's small tables, as the summary, the report and later stages read them."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import pyarrow as pa

from mshap_spark.errors import InputError, require_one_of
from mshap_spark.parts import KINDS, PREMIUM, RATED_PARTS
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

    def read_all(self) -> "Results":
        """Read the report's tables together, so that a repeat of the run cannot change only some of them."""
        shown = [t for t in self.lake.tables if (not t.is_per_policy if t.in_report is None else t.in_report)]
        self.lake.each(self._arrow, list(filter(self.has, shown)))
        return self

    def has(self, table: Table) -> bool:
        """Say whether the run has rows in a table. Those of an outdated stage do not count."""
        is_current = table in self._written or table.analysis in (None, *self.record.state.stages)
        is_pruned = self.record.pruned_at is not None and table.is_per_policy
        return self.record.has_rows(table) and is_current and not is_pruned

    def rows(self, table: Table) -> list[Any]:
        return self._arrow(table).to_pylist() if self.has(table) else []

    def row(self, table: Table, position: int = 0) -> dict[str, Any]:
        return self._arrow(table).slice(position, 1).to_pylist()[0]

    def frame(self, table: Table) -> pd.DataFrame:
        """Return a table for pandas, or raise an InputError that says why the run lacks it."""
        if self.has(table):
            return self._arrow(table).to_pandas()
        message = f"The run {self.record.run_id!r} has no rows in {table.name}."
        if table.analysis is None:
            message += " It was pruned."
        elif table.analysis not in self.record.state.stages:
            message += f" Add --stages {table.analysis}."
        raise InputError(message)

    def warnings(self, stage: str) -> list[str]:
        """Return the messages of a stage's checks that did not pass."""
        log = self.rows(VALIDATION_LOG)
        return sorted(row["message"] for row in log if row["stage"] == stage and not row["passed"])

    @property
    def drivers(self) -> list[dict[str, Any]]:
        """The premium's rows of feature_importance, largest first."""
        rows = (row for row in self.rows(FEATURE_IMPORTANCE) if row["part"] == PREMIUM)
        return sorted(rows, key=lambda row: -row["mean_abs"])

    def ranked(self, part: str = PREMIUM) -> pd.DataFrame:
        """Return the rows of feature_importance for the features that a part uses, largest first."""
        rows, traits = self.frame(FEATURE_IMPORTANCE), self.record.state.features
        require_one_of("part", part, RATED_PARTS)
        used = [name for name in traits if part in (PREMIUM, *traits[name].parts)]
        rows = rows[(rows["part"] == part) & rows["feature"].isin(used)]
        return rows.sort_values(["mean_abs", "feature"], ascending=[False, True])

    def unit(self, part: str = PREMIUM) -> str:
        """Return the unit of a part's price, such as "EUR a claim"."""
        return KINDS[part].unit.format(self.currency)

    def _arrow(self, table: Table) -> pa.Table:
        if table in self._written:
            return self._written[table]
        if table not in self._read:
            self._read[table] = self.record.read(self.lake, table).toArrow()
        return self._read[table]
