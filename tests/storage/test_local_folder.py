"""What a local table's folder tells, against delta-rs."""

import pyarrow as pa
from deltalake import DeltaTable, write_deltalake

from mshap_spark.storage.local_folder import lacks_partition, latest_version


def test_a_run_with_rows_is_never_taken_for_a_new_one(tmp_path):
    ids = ["week 1", "a/b=c%20", "é~draft", "W2"]
    for run_id in ids:
        rows = pa.table({"run_id": [run_id], "x": [1]})
        write_deltalake(tmp_path, rows, partition_by=["run_id"], mode="append")
    assert not any(lacks_partition(tmp_path, run_id) for run_id in [*ids, "w2"])
    assert lacks_partition(tmp_path, "week 2")
    assert latest_version(tmp_path) == DeltaTable(tmp_path).version() == 3


def test_files_outside_the_runs_folders_may_be_any_runs(tmp_path):
    write_deltalake(tmp_path, pa.table({"run_id": ["week 1"], "x": [1]}))  # A copy with no partitions.
    assert not lacks_partition(tmp_path, "week 1")
