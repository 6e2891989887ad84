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
    data_version: int | None = None  # The last Delta version, up to the pinned one, that changed any row.
    committed: int | None = None  # When that was committed, in microseconds.
    dialect: Dialect | None = None  # For CSV.
    delta_table: str | None = None  # The table's folder, if portfolio.path names one of its partitions.
    partition: dict[str, str | None] = {}  # That partition's values.
    left_out: list[str] = []  # Parquet columns that Spark could not read, and nothing needs.
    unread: list[str] = []  # Files and folders at the path that were not read. A long list is cut short.

    def has_rows_of(self, other: "InputPin") -> bool:
        """Say whether two pins are of the same rows, even if the table was compacted between them."""
        if self.delta_version is None or other.delta_version is None:
            return self.files_digest is not None and self == other
        older, newer = sorted([self, other], key=lambda pin: pin.delta_version or 0)
        last_change = newer.delta_version if newer.data_version is None else newer.data_version
        is_same_table = (self.delta_id, self.partition) == (other.delta_id, other.partition)
        return is_same_table and (last_change or 0) <= (older.delta_version or 0)
