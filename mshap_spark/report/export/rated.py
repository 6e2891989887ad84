"""The rating table that an export writes: a run's own, or that of its fair prices."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from mshap_spark.analyses.common.recorded import settings_used
from mshap_spark.analyses.relativities import tables as t
from mshap_spark.errors import InputError, listing
from mshap_spark.runs.labelled import with_label, with_level_labels
from mshap_spark.runs.records import Record
from mshap_spark.storage.lake import Lake
from mshap_spark.storage.rows import arrow_schema
from mshap_spark.storage.table import Table

_TABLES = t.RELATIVITIES, t.RELATIVITY_INTERACTIONS, t.RELATIVITY_SPREAD, t.TABLE_FIT, t.TABLE_FIT_BY_PRICE


@dataclass(frozen=True)
class RatedTable:
    record: Record
    rates: list[Mapping[str, Any]]  # The rows of base_rates for the parts that are exported, in order.
    tables: Mapping[Table, pd.DataFrame]
    removed: list[str] | None = None  # For the fair prices, the protected columns.

    @classmethod
    def stored(cls, lake: Lake, record: Record, parts: list[str]) -> "RatedTable":
        rates = {row["part"]: row for row in record.fetch(lake, t.BASE_RATES).to_pylist()}
        found = {each: record.fetch(lake, each).to_pandas() for each in _TABLES if record.has_rows(each)}
        return cls(record, [rates[part] for part in parts], found)

    @classmethod
    def fair(
        cls, lake: Lake, record: Record, parts: list[str], protected: list[str]
    ) -> tuple["RatedTable", list[str]]:
        """Return the table, and any warnings about it."""
        from mshap_spark.analyses.relativities.fair import fair_rating  # Only this export needs Spark.

        if not record.state.notes.get("fair_features"):
            raise InputError(
                f"An older release wrote the fair prices of the run {record.run_id!r}, with no features. "
                f"Run it with --run-id {record.run_id} --stages fairness."
            )
        rating = fair_rating(lake, record, [name for name in protected if name in record.feature_names])
        rates = {row["part"]: row for row in rating.base_rates}
        warnings = [
            with_label(record, each.feature, each.message)
            for each in rating.checks
            if not each.passed and each.part in parts
        ]
        if dropped := [each.feature for each in settings_used(record).overrides if each.feature in protected]:
            warnings.append(
                f"The table lacks the overrides of {listing(dict.fromkeys(dropped))}, which it leaves out."
            )
        return cls(record, [rates[part] for part in parts], rating.rows, protected), warnings

    @property
    def parts(self) -> list[str]:
        return [row["part"] for row in self.rates]

    def rows(self, table: Table) -> pd.DataFrame:
        """Return the exported parts' rows, sorted by feature, part and level. A run may have none."""
        empty = arrow_schema(table).empty_table().to_pandas()
        rows = self.tables[table].reindex(columns=table.columns) if len(self.tables.get(table, ())) else empty
        places = {
            "feature": self.record.feature_names,
            "other_feature": self.record.feature_names,
            "part": self.parts,
        }

        def place(column: pd.Series) -> pd.Series:
            return column.map(places[column.name].index) if column.name in places else column

        keys = "feature", "other_feature", "part", "level_order", "other_level_order", "tenth"
        rows = rows[rows["part"].isin(self.parts)].sort_values(
            [key for key in keys if key in rows], key=place
        )
        return rows.assign(**with_level_labels(self.record, rows))
