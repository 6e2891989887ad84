"""An output table that has lost a file, or holds one that is cut short."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from urllib.parse import unquote

from mshap_spark.errors import InputError
from mshap_spark.storage.table import Table

_UNREADABLE = re.compile(r"FAILED_READ_FILE|FileNotFoundException|CANNOT_READ_FILE_FOOTER")


class DamagedError(InputError):
    """One run's rows of one table cannot be read."""

    def __init__(self, table: str, run_id: str, file: str) -> None:
        self.table, self.run_id = table, run_id
        self.finding = f"The run {run_id!r} has a lost or damaged file in the table {table}: {file}."
        super().__init__(
            f"{self.finding} Restore the file, or run that id again from the start. "
            "The runbook has the steps, under 'A lost file'."
        )


def damage_in(error: Exception, tables: Iterable[Table]) -> DamagedError | None:
    """Return the damage, if this is Spark failing to read a file of one of these tables."""
    if isinstance(error, InputError) or not _UNREADABLE.search(text := str(error)):
        return None
    names = "|".join(table.name for table in tables)
    found = re.search(rf"/({names})/run_id=([^/\s]+)/([^/\s]+\.parquet)", text)
    # Unquoted twice: Spark prints a URI, and the folder's name is itself an escaped run id.
    return DamagedError(found[1], unquote(unquote(found[2])), found[3]) if found else None


@contextmanager
def naming_damage(tables: Iterable[Table]) -> Iterator[None]:
    """Replace Spark's error about an unreadable output file with one that names the run and the table."""
    try:
        yield
    except Exception as error:
        if damage := damage_in(error, tables):
            raise damage from None
        raise
