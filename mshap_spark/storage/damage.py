"""An output table that has lost a file, or holds one that is cut short."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import unquote

from mshap_spark.errors import InputError
from mshap_spark.storage.all_tables import TABLES

_UNREADABLE = re.compile(r"FAILED_READ_FILE|FileNotFoundException|CANNOT_READ_FILE_FOOTER")
_FILE = re.compile(rf"/({'|'.join(table.name for table in TABLES)})/run_id=([^/\s]+)/([^/\s]+\.parquet)")


class DamagedError(InputError):
    """One run's rows of one table cannot be read."""

    def __init__(self, table: str, run_id: str, file: str) -> None:
        self.table, self.run_id = table, run_id
        self.finding = f"The run {run_id!r} has a lost or damaged file in the table {table}: {file}."
        super().__init__(
            f"{self.finding} Restore the file, or run that id again from the start. "
            "The runbook has the steps, under 'A lost file'."
        )


@contextmanager
def naming_damage() -> Iterator[None]:
    """Turn Spark's complaint about an output file into one that names the run and the table."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        found = _UNREADABLE.search(text := str(error)) and _FILE.search(text)
        if not found:
            raise
        # Spark prints a URI, and the folder's name is itself an escaped run id.
        raise DamagedError(found[1], unquote(unquote(found[2])), found[3]) from None
