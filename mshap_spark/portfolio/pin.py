"""What a run records of its input, so that every stage reads the same rows in the same way."""

from pydantic import BaseModel

from mshap_spark.portfolio.files.dialect import Dialect


class InputPin(BaseModel):
    """The portfolio's state when the run started."""

    format: str
    delta_version: int | None = None
    delta_id: str | None = None  # Tells a recreated table apart, since its versions restart at 0.
    newest_file: int | None = None  # Microseconds. Files added since are not read.
    files_digest: str | None = None
    committed: int | None = None  # When the Delta version was committed, in microseconds.
    dialect: Dialect | None = None  # For CSV.
    delta_table: str | None = None  # The table's folder, if portfolio.path names one of its partitions.
    partition: dict[str, str | None] = {}  # That partition's values.
    left_out: list[str] = []  # Parquet columns that Spark could not read, and nothing needs.
    unread: list[str] = []  # Files and folders at the path that were not read. A long list is cut short.
