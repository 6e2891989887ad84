"""A Delta table in a local folder, read with no JVM: delta-rs reads its log, and pyarrow its files."""

import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from mshap_spark.errors import first_line
from mshap_spark.storage.damage import DamagedError
from mshap_spark.storage.rows import Wanted, arrow_schema
from mshap_spark.storage.table import Table

_BATCH_ROWS = 8_192
_MISREAD = re.compile(r"%[0-9a-fA-F]{2}|\\")  # delta-rs would open another folder.


class NeedsSpark(Exception):
    """Why a table cannot be read here."""


class LocalTable:
    """The table as it stands when this is made."""

    def __init__(self, table: Table, folder: Path) -> None:
        from deltalake import DeltaTable  # Only the `local` extra has it.

        self.table, self.folder = table, folder.resolve()
        if _MISREAD.search(self.folder.as_posix()):
            raise NeedsSpark("its path has a % or a backslash")
        try:
            log = DeltaTable(self.folder)
            actions = pa.table(log.get_add_actions(flatten=True))
        except Exception as error:
            raise NeedsSpark(first_line(error)) from error
        if log.protocol().min_reader_version > 1 or log.metadata().partition_columns != ["run_id"]:
            raise NeedsSpark("its partitions or its Delta features have been changed")
        self.columns = [each.name for each in log.schema().fields]
        self._files = sorted((row["partition.run_id"], unquote(row["path"])) for row in actions.to_pylist())

    def files_of(self, run_id: str) -> list[Path]:
        """Raises DamagedError if one of the run's files is lost."""
        files = [self.folder / name for own, name in self._files if own == run_id]
        if lost := [file.name for file in files if not file.exists()]:
            raise DamagedError(self.table.name, run_id, lost[0])
        return files

    def fetch(self, wanted: Wanted, passed_over: Collection[str] = ()) -> pa.Table:
        """Leave out the runs that are `passed_over`. Raises DamagedError if a file cannot be read."""
        schema, equal = arrow_schema(self.table, wanted.columns), dict(wanted.equal)
        only = equal.pop("run_id", None)
        found = schema.empty_table()
        for run_id, name in self._files:
            if only not in (None, run_id) or run_id in passed_over:
                continue
            try:
                for rows in _matches(self.folder / name, equal, schema):
                    found = pa.concat_tables([found, _in_schema(rows, schema, run_id)])
                    found = _first(found, wanted) if wanted.limit else found
                    if len(found) == wanted.limit and not wanted.order:
                        return found
            except PermissionError:
                raise
            except (OSError, pa.ArrowInvalid):
                raise DamagedError(self.table.name, run_id, Path(name).name) from None
        return _first(found, wanted)


def has_commits(table: Path) -> bool:
    return any((table / "_delta_log").glob("*.json"))


def lacks_partition(table: Path, run_id: str) -> bool:
    """Say whether no file was ever written for a run. False if the files are not kept in a folder per run."""
    # Folded, since a file system may not tell letter case apart.
    names = [unquote(entry.name).casefold() for entry in table.iterdir() if entry.name != "_delta_log"]
    return all(name.partition("=")[0] == "run_id" and name != f"run_id={run_id}".casefold() for name in names)


def latest_version(table: Path) -> int:
    """Return the number of the last commit in the table's log."""
    return max(int(commit.stem) for commit in (table / "_delta_log").glob(f"{'[0-9]' * 20}.json"))


def _matches(path: Path, equal: Mapping[str, str | None], schema: pa.Schema) -> Iterator[pa.RecordBatch]:
    """Yield a file's matching rows. A row group's other columns are read only if it has a match."""
    with pq.ParquetFile(path, coerce_int96_timestamp_unit="us") as file:
        held = file.schema_arrow.names
        if any(value is not None and name not in held for name, value in equal.items()):
            return
        equal = {name: value for name, value in equal.items() if name in held}
        read = [name for name in schema.names if name in held] or held[:1]
        # delta-rs may have rewritten the file with string_view, which pyarrow cannot filter.
        types = pa.schema(
            [(schema if name in schema.names else file.schema_arrow).field(name) for name in read]
        )
        for group in range(file.num_row_groups):
            is_match = _is_match(file, group, equal)
            left, start = pc.sum(is_match).as_py(), 0
            for batch in file.iter_batches(_BATCH_ROWS, [group], read) if left else ():
                rows = batch.select(read).cast(types).filter(is_match[start : start + len(batch)])
                yield rows
                left, start = left - len(rows), start + len(batch)
                if not left:
                    break


def _is_match(file: pq.ParquetFile, group: int, equal: Mapping[str, str | None]) -> pa.Array:
    facts = file.metadata.row_group(group)
    if any(_is_outside(facts.column(j), equal) for j in range(facts.num_columns) if equal):
        return pa.array([False])
    is_match = pa.repeat(True, facts.num_rows)
    for name, value in equal.items():
        column = file.read_row_group(group, [name])[0].combine_chunks().cast(pa.string())
        is_equal = column.is_null() if value is None else pc.equal(column, value).fill_null(False)
        is_match = pc.and_(is_match, is_equal)
    return is_match


def _is_outside(column: pq.ColumnChunkMetaData, equal: Mapping[str, str | None]) -> bool:
    """Say whether the wanted text is outside a column's range in one row group."""
    value, range_ = equal.get(column.path_in_schema), column.statistics
    has_range = value is not None and range_ is not None and range_.has_min_max
    return has_range and not range_.min_raw <= str(value).encode() <= range_.max_raw


def _in_schema(rows: pa.RecordBatch, schema: pa.Schema, run_id: str) -> pa.Table:
    """The run id is not in the file. Nor is a column that was added since it was written."""
    held = dict(zip(rows.column_names, rows.columns, strict=True)) | {"run_id": pa.repeat(run_id, len(rows))}
    return pa.table([held.get(name, pa.nulls(len(rows))) for name in schema.names], schema.names).cast(schema)


def _first(rows: pa.Table, wanted: Wanted) -> pa.Table:
    way = "descending" if wanted.is_descending else "ascending"
    return (rows.sort_by([(name, way) for name in wanted.order]) if wanted.order else rows)[: wanted.limit]
