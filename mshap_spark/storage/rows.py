"""A few rows of a table on the driver, as Arrow, and how to ask for them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import pandas as pd
import pyarrow as pa

from mshap_spark.storage.table import Table

Rows: TypeAlias = Sequence[Mapping[str, Any]] | pd.DataFrame | pa.Table

_FILLED_BY_THE_WRITER = "run_id", "coverage", "level_label", "other_level_label"
_ARROW = {
    "string": pa.string(),
    "double": pa.float64(),
    "int": pa.int32(),
    "bigint": pa.int64(),
    "boolean": pa.bool_(),
    "binary": pa.binary(),
    "date": pa.date32(),
    "timestamp": pa.timestamp("us", "UTC"),
    "array<string>": pa.list_(pa.string()),
    "array<double>": pa.list_(pa.float64()),
    "array<array<double>>": pa.list_(pa.list_(pa.float64())),
}


@dataclass(frozen=True)
class Wanted:
    """Which rows and columns to fetch. By default, all."""

    equal: Mapping[str, str | None] = field(default_factory=dict)  # By text column. None matches null.
    columns: Sequence[str] | None = None
    order: Sequence[str] = ()  # Some of the columns.
    is_descending: bool = False
    limit: int | None = None

    def having(self, **equal: str | None) -> "Wanted":
        return replace(self, equal={**self.equal, **equal})


EVERYTHING = Wanted()


def arrow_schema(table: Table, columns: Sequence[str] | None = None) -> pa.Schema:
    types = {each.name: _ARROW[each.type] for each in table.fields}
    return pa.schema([(name, types[name]) for name in columns or types])


def as_arrow(table: Table, rows: Rows) -> pa.Table:
    """Convert rows to the table's own columns and types. pandas' NaN becomes null."""
    schema = arrow_schema(table)
    if isinstance(rows, pa.Table):
        return rows
    if isinstance(rows, pd.DataFrame) and len(rows):
        filled = rows.assign(**dict.fromkeys(_FILLED_BY_THE_WRITER))
        return pa.Table.from_pandas(filled, schema, preserve_index=False).replace_schema_metadata()
    return pa.Table.from_pylist(list(rows) if len(rows) else [], schema)
