"""Reading a local table with no JVM, against pandas and delta-rs's own reader."""

import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from deltalake import DeltaTable, WriterProperties, write_deltalake

from mshap_spark.storage.damage import DamagedError
from mshap_spark.storage.local_folder import LocalTable, NeedsSpark, lacks_partition, latest_version
from mshap_spark.storage.rows import Wanted
from mshap_spark.storage.table import COVERAGE, POLICY, Table

PRICED = Table("priced", "", (*POLICY, COVERAGE))
RUN_IDS = ["week 1", "a/b=c%20", "é~draft"]


def write_policies(folder, seed):
    """Many row groups and files. The first run was written before `coverage` was a column."""
    rng, written = np.random.default_rng(seed), []
    for k, run_id in enumerate([*RUN_IDS, RUN_IDS[-1]]):
        ids = rng.choice(["1", "10", "9", "é", "Z", "", None, *map(str, range(100, 160))], 300)
        rows = pd.DataFrame({"run_id": run_id, "policy_id": ids, "exposure": rng.random(300)})
        rows = rows.sort_values("policy_id") if seed % 2 else rows
        rows = rows.assign(coverage=rng.choice(["glass", None], 300)) if k else rows
        write_deltalake(
            folder,
            pa.Table.from_pandas(rows, preserve_index=False),
            partition_by=["run_id"],
            mode="append",
            schema_mode="merge",
            writer_properties=WriterProperties(max_row_group_size=40),
        )
        written.append(rows)
    return pd.concat(written, ignore_index=True)


@pytest.mark.parametrize("seed", range(4))
def test_fetches_the_rows_that_pandas_selects(tmp_path, seed, monkeypatch):
    monkeypatch.setattr("mshap_spark.storage.local_folder._BATCH_ROWS", 16)
    written, table = write_policies(tmp_path, seed), LocalTable(PRICED, tmp_path)
    rng, n_found = np.random.default_rng(seed), 0
    for _ in range(40):
        choices = {
            "run_id": RUN_IDS,
            "policy_id": ["1", "9", "é", "", "130", "no"],
            "coverage": ["glass", None],
        }
        equal = {name: each[rng.integers(len(each))] for name, each in choices.items() if rng.random() < 0.6}
        wanted = Wanted(equal, order=["exposure"], is_descending=seed > 1, limit=[None, 3][rng.integers(2)])
        rows = written
        for name, value in equal.items():
            rows = rows[rows[name].isna() if value is None else rows[name] == value]
        rows = rows.sort_values("exposure", ascending=seed < 2)[: wanted.limit]
        assert table.fetch(wanted).to_pylist() == pa.Table.from_pandas(rows, preserve_index=False).to_pylist()
        n_found += len(rows)
    assert n_found > 100


@pytest.mark.parametrize("harm", ["lost", "cut short"])
def test_a_damaged_file_names_its_run_and_spares_the_others(tmp_path, harm):
    write_policies(tmp_path, 0)
    [file] = tmp_path.glob("run_id=week*/*.parquet")
    file.unlink() if harm == "lost" else file.write_bytes(file.read_bytes()[:-20])
    table = LocalTable(PRICED, tmp_path)
    with pytest.raises(
        DamagedError, match=f"'week 1' has a lost or damaged file in the table priced: {file.name}"
    ):
        table.fetch(Wanted())
    assert len(table.fetch(Wanted(), passed_over=["week 1"])) == 900


def test_a_folder_that_delta_rs_would_mistake_for_another_is_left_to_spark(tmp_path):
    write_policies(tmp_path / "a b", 0)
    shutil.copytree(tmp_path / "a b", tmp_path / "a%20b")
    assert len(LocalTable(PRICED, tmp_path / "a b").fetch(Wanted(limit=5))) == 5
    with pytest.raises(NeedsSpark, match="%"):
        LocalTable(PRICED, tmp_path / "a%20b")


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
