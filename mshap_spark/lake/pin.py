"""What a run records of its input, so that every stage reads the same rows in the same way."""

from pydantic import BaseModel

from mshap_spark.lake.dialect import Dialect


class InputPin(BaseModel):
    """The portfolio as it was at the start."""

    format: str
    delta_version: int | None = None
    delta_id: str | None = None  # A table that is made afresh has version 0 again.
    newest_file: int | None = None  # Microseconds. Files added since are not read.
    files_digest: str | None = None
    committed: int | None = None  # Microseconds, of the Delta version.
    dialect: Dialect | None = None  # For CSV.
    padded: list[str] = []  # Partition columns whose folders have leading zeros, as in dept=01.
