"""A copy of the output that format 1 wrote: two complete weeks, and one that drift held back."""

import shutil
import tarfile
from pathlib import Path

from deltalake import DeltaTable

from mshap_spark.analyses.registry import all_tables
from mshap_spark.config import OutputConfig
from mshap_spark.storage.lake import Lake
from tests.motor import read_table

ARCHIVE = Path(__file__).with_name("releases") / "format-1" / "frozen.tar.gz"
MADE_IN = "/tmp/format-1"
DAYS = {"week1": "2026-01-05", "week2": "2026-01-12", "week3": "2026-01-19"}


def lake_at(spark, **output):
    return Lake(OutputConfig.model_validate(output), all_tables(), lambda: spark)


class Frozen:
    def __init__(self, folder):
        with tarfile.open(ARCHIVE) as archive:
            archive.extractall(folder, filter="data")
        self.folder, self.output, self.config = folder, folder / "out", folder / "config.yml"

    def settle_in(self, spark):
        """A run goes on only with the paths that it started with, so give its record this folder's."""
        spark.sql(
            f"UPDATE delta.`{self.output}/runs` SET state = replace(state, '{MADE_IN}', '{self.folder}')"
        )
        return self

    def settle_without_spark(self):
        state = f"replace(state, '{MADE_IN}', '{self.folder}')"
        DeltaTable(self.output / "runs").update({"state": state})
        return self

    def without_optional_stages(self):
        self.config.write_text(self.config.read_text().partition("fidelity:")[0])
        return self

    def without_their_tables(self, but):
        """Remove the optional stages' tables, since each one costs a run a second or two."""
        for table in self.tables:
            if table.on_demand and table.name != but:
                shutil.rmtree(self.output / table.name)
        return self

    @property
    def tables(self):
        return [table for table in all_tables() if (self.output / table.name).exists()]

    def table(self, name, run_id=None):
        return read_table(self.output, name, run_id)

    def files(self):
        return {path: path.stat().st_mtime_ns for path in self.output.rglob("*")}
