"""Reading the input: types, row numbers and pins."""

import shutil
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pytest
from deltalake import write_deltalake

from mshap_spark import InputError
from mshap_spark.config import PortfolioConfig
from mshap_spark.portfolio import source
from mshap_spark.portfolio.columns import Columns
from mshap_spark.portfolio.files.csv_files import WantedColumns
from mshap_spark.spark import sql


def read(spark, path, **options):
    section = PortfolioConfig(path=str(path), **options)
    with source.reading(section):
        columns = source.read(spark, section, source.pin(spark, section, WantedColumns()))
        wanted = [columns.text(name) for name in columns.names] + (
            [] if section.id else [columns.row_number()]
        )
        return [tuple(row) for row in columns.frame.select(*wanted).collect()]


def test_every_type_becomes_the_text_and_the_number_that_a_person_would_write(spark):
    data = {
        "double": [17.0, 1e15, 0.5, float("nan")],
        "long": [2**63 - 1, -1, 0, None],
        "decimal": [Decimal("17.00"), Decimal("0.25"), Decimal(0), None],
        "flag": [True, False, None, None],
        "text": ["007", " 1e3 ", "1d", ""],
    }
    columns = Columns(spark.createDataFrame(pa.table(data)), "the frame")
    wanted = [
        *map(columns.text, data),
        *map(columns.number, ["decimal", "flag", "text"]),
        columns.stray("text"),
    ]
    assert list(zip(*columns.frame.select(*wanted).collect(), strict=True)) == [
        ("17", "1000000000000000", "0.5", None),
        ("9223372036854775807", "-1", "0", None),
        ("17", "0.25", "0", None),
        ("true", "false", None, None),
        ("007", " 1e3 ", "1d", ""),
        (17, 0.25, 0, None),
        (1, 0, None, None),
        (7, 1000, None, None),
        (None, None, "1d", None),
    ]


@pytest.mark.parametrize("kind", ["parquet", "csv", "delta"])
def test_rows_without_an_id_are_numbered_by_position_however_spark_splits_them(spark, tmp_path, kind):
    rows = pd.DataFrame({"n": range(1, 901), "same": "x"})
    for name, piece in ("a", rows[:100]), ("b", rows[100:]):  # Spark reads the larger file first.
        if kind == "csv":
            piece.to_csv(tmp_path / f"{name}.csv", index=False)
        else:
            piece.to_parquet(tmp_path / f"{name}.parquet", index=False, row_group_size=200)
    if kind == "delta":
        spark.sql(f"CONVERT TO DELTA parquet.`{tmp_path}`")
    spark.conf.set("spark.sql.files.maxPartitionBytes", 2000)
    try:
        assert sorted(read(spark, tmp_path)) == sorted((str(n), "x", str(n)) for n in rows.n)
    finally:
        spark.conf.unset("spark.sql.files.maxPartitionBytes")


def test_a_view_has_no_files_but_its_rows_are_numbered_the_same_each_time(spark):
    section, seen = PortfolioConfig(table="a_view"), []
    for n_partitions in 1, 3:
        spark.range(50, numPartitions=n_partitions).createOrReplaceTempView("a_view")
        columns = source.read(spark, section, source.pin(spark, section, WantedColumns()))
        seen.append(dict(columns.frame.select(columns.row_number(), columns.text("id")).collect()))
    assert seen[0] == seen[1]
    assert len(seen[0]) == 50


def test_csv_files_must_agree_on_their_header_but_one_may_have_an_unnamed_column(spark, tmp_path):
    (tmp_path / "a.csv").write_text(",id,age\n0,1,30\n")
    assert read(spark, tmp_path, id="id") == [("0", "1", "30")]
    (tmp_path / "a.csv").write_text("id,age\n1,30\n")
    (tmp_path / "b.csv").write_text("age,id\n40,2\n")
    with pytest.raises(InputError, match="lacks the header"):
        read(spark, tmp_path, id="id")


def test_a_csv_keeps_its_text_and_drops_empty_rows(spark, tmp_path):
    (tmp_path / "p.csv").write_bytes(
        'id,n,level\r\n007,1,None\r\n,,\r\n8,2,"a ""b"",\nc\\"\r\n9,3,NA\r\n'.encode("utf-8-sig")
    )
    assert [row[::2] for row in read(spark, tmp_path / "p.csv", id="id")] == [
        ("007", "None"),
        ("8", 'a "b",\nc\\'),
        ("9", "NA"),
    ]


def test_a_parquet_file_that_lacks_a_column_is_named(spark, tmp_path):
    rows = pd.DataFrame({"n": range(100), "a.b": 1.0, "never": float("nan")})
    rows.to_parquet(tmp_path / "1.parquet")
    rows.drop(columns="a.b").to_parquet(tmp_path / "2.parquet")
    section = PortfolioConfig(path=str(tmp_path))
    pinned = source.pin(spark, section, WantedColumns())
    assert source.blank_in_a_file(spark, section, pinned, list(rows)) == {"a.b": "2.parquet"}


def test_a_pin_ignores_added_files_and_notices_rewritten_ones(spark, tmp_path):
    section = PortfolioConfig(path=str(tmp_path), id="n")
    pd.DataFrame({"n": [1, 2]}).to_parquet(tmp_path / "a.parquet")
    pinned = source.pin(spark, section, WantedColumns())
    pd.DataFrame({"n": [3]}).to_parquet(tmp_path / "b.parquet")
    source.require_unchanged(spark, section, pinned)
    assert source.read(spark, section, pinned).frame.count() == 2
    pd.DataFrame({"n": [1, 9]}).to_parquet(tmp_path / "a.parquet")
    with pytest.raises(InputError, match="has changed since this run started"):
        source.require_unchanged(spark, section, pinned)


def test_a_delta_table_made_afresh_is_another_input_though_its_version_is_the_same(spark, tmp_path):
    section, pins = PortfolioConfig(path=str(tmp_path / "t")), []
    for _ in range(2):
        shutil.rmtree(tmp_path / "t", ignore_errors=True)
        write_deltalake(tmp_path / "t", pd.DataFrame({"n": [1]}))
        pins.append(source.pin(spark, section, WantedColumns()))
    assert [pin.delta_version for pin in pins] == [0, 0]
    with pytest.raises(InputError, match="has changed since this run started"):
        source.require_unchanged(spark, section, pins[0])


def test_users_text_stays_text_where_spark_substitutes_variables(spark):
    text = "a' OR '1'='1 \\ ${env:HOME} é"
    spark.conf.set("spark.sql.variable.substitute", "true")
    try:
        assert spark.sql(f"SELECT {sql.literal(text)}").first()[0] == text
    finally:
        spark.conf.set("spark.sql.variable.substitute", "false")
    assert sql.dotted("main.`a.b``c`.x; DROP") == "`main`.`a.b``c`.`x; DROP`"
    for name in "a..b", "${x}.b", "a.b.c.d":
        with pytest.raises(InputError):
            sql.dotted(name)


@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_a_partitions_leading_zeros_stay(spark, tmp_path, kind):
    for n, dept in enumerate(["01", "75", "__HIVE_DEFAULT_PARTITION__"]):
        (folder := tmp_path / f"n=09/dept={dept}").mkdir(parents=True)
        getattr(pd.DataFrame({"n": [n]}), f"to_{kind}")(folder / f"a.{kind}", index=False)
    assert sorted(read(spark, tmp_path / "n=09")) == [("0", "01", "1"), ("1", "75", "2"), ("2", None, "3")]


def test_a_folder_that_spark_passes_over_is_named(spark, tmp_path):
    for name in "broker", "_tmp", "empty":
        (tmp_path / name).mkdir()
    for name in "a", "broker/b", "_tmp/c":
        pd.DataFrame({"n": [name]}).to_parquet(tmp_path / f"{name}.parquet")
    section = PortfolioConfig(path=str(tmp_path))
    assert read(spark, tmp_path, id="n") == [("a",)]
    assert source.pin(spark, section, WantedColumns()).unread == ["_tmp/", "broker/"]
