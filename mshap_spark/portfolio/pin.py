"""What a run records of its input, so that every stage reads the same rows in the same way."""

from pydantic import BaseModel

from mshap_spark.portfolio.files.dialect import Dialect


class InputPin(BaseModel):
    """The portfolio as it was at the start."""

    format: str
    delta_version: int | None = None
    delta_id: str | None = None  # A table that is made afresh has version 0 again.
    newest_file: int | None = None  # Microseconds. Files added since are not read.
    files_digest: str | None = None
    committed: int | None = None  # Microseconds, of the Delta version.
    dialect: Dialect | None = None  # For CSV.
    delta_table: str | None = None  # Its folder, if the path is that of a partition.
    partition: dict[str, str | None] = {}  # What that path selects.
    left_out: list[str] = []  # Parquet columns that Spark could not read, and nothing needs.
    unread: list[str] = []  # The first of the files and folders that are not part of the book.
