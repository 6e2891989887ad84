"""Files that Spark alone would misread or refuse give the rows that were saved in them."""

import gzip
import zipfile
from datetime import date, time
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from deltalake import DeltaTable, write_deltalake
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.tree import DecisionTreeRegressor

from mshap_spark import InputError, load_part
from mshap_spark.config import PortfolioConfig
from mshap_spark.portfolio import dates
from mshap_spark.portfolio import source as portfolio
from mshap_spark.portfolio.files import delta_paths, listing
from mshap_spark.portfolio.files.csv_files import WantedColumns
from mshap_spark.portfolio.pin import InputPin
from mshap_spark.portfolio.portfolio import match
from mshap_spark.portfolio.profile import profile
from mshap_spark.portfolio.spelling import respell_levels

BOOK = pd.DataFrame({"n": range(1, 13), "code": ["01", "Cœur", "1"] * 4, "years": np.arange(12) / 8})


def opened(spark, path, needed=(), numbers=(), **options):
    """Read through a pin that has been stored, as a later stage does."""
    section = PortfolioConfig(path=str(path), **options)
    with portfolio.reading(section):
        pin = portfolio.pin(spark, section, WantedColumns([*needed, *numbers], numbers))
        return portfolio.read(spark, section, InputPin.model_validate_json(pin.model_dump_json())), pin


def rows(columns, *wanted):
    return sorted(map(tuple, columns.frame.select(*wanted).collect()))


def assert_is_the_book(columns):
    found = rows(
        columns, columns.number("n"), columns.text("code"), columns.number("years"), columns.row_number()
    )
    assert found == [(*row, str(row[0])) for row in BOOK.itertuples(index=False)]


def test_a_folder_of_every_kind_of_text_file_gives_each_row_once_and_in_order(spark, tmp_path):
    def text(j):
        return BOOK[2 * j : 2 * j + 2].to_csv(index=False, sep="\t", decimal=",").encode()

    (tmp_path / "_0.csv").write_bytes(text(0))
    (tmp_path / "a [1] {x}.tsv.gz").write_bytes(gzip.compress(text(1)))
    (tmp_path / "b 10:30.dat").write_bytes(text(2))
    with zipfile.ZipFile(tmp_path / "c.zip", "w") as archive:
        archive.writestr("export/c.csv", text(3))
    BOOK[8:10].to_excel(tmp_path / "d.xlsx", index=False)
    (folder := tmp_path / "e f=10:30+50%25").mkdir()
    (folder / "e.csv").write_bytes(text(5))
    (tmp_path / "desktop.ini").write_text("[.ShellClassInfo]")
    columns, pin = opened(spark, tmp_path, ["code"], ["n", "years"])
    assert_is_the_book(columns)
    assert rows(columns, columns.number("n"), columns.text("e f"))[-3:] == [
        (10, None),
        (11, "10:30+50%"),
        (12, "10:30+50%"),
    ]
    assert pin.unread == []


def test_a_workbooks_own_numbers_do_not_decide_how_its_text_is_read(spark, tmp_path):
    cells = BOOK.assign(cost=["1.204,50 €", "1.250"] * 6)
    with pd.ExcelWriter(tmp_path / "b.xlsx") as writer:
        pd.DataFrame({"Notes": ["Motor"]}).to_excel(writer, sheet_name="Cover")
        pd.concat([cells, cells[["years"]].sum().to_frame().T]).to_excel(
            writer, startrow=2, startcol=1, index=False
        )
    columns, _ = opened(spark, tmp_path / "b.xlsx", ["code"], ["n", "years", "cost"], exposure="years")
    assert_is_the_book(columns)
    assert set(rows(columns, columns.number("cost"))) == {(1204.5,), (1250,)}


def test_parquet_files_of_every_make_give_each_row_once_and_in_order(spark, tmp_path):
    (tmp_path / "year=2025").mkdir()
    BOOK[:2].assign(year=2024, note=np.nan).to_parquet(tmp_path / "_late.parquet")
    BOOK[2:4].astype({"n": float}).assign(year=2024).to_parquet(tmp_path / "b.parquet", compression="brotli")
    BOOK[:0].astype({"code": "string"}).assign(year=0).to_parquet(tmp_path / "_none.parquet")
    odd = {"at": time(9), "half": np.float16(1), "small": np.uint8(200), "list": [[1]] * 2, "note": "x"}
    BOOK[4:6].assign(**odd, since=pd.Timestamp(2026, 1, 5)).to_parquet(tmp_path / "c.parquet")
    BOOK[6:8].astype({"years": "float16"})[["years", "code", "n"]].to_parquet(
        tmp_path / "year=2025/d.parquet"
    )
    BOOK[8:].assign(n=[Decimal(n) for n in range(9, 13)]).to_parquet(tmp_path / "year=2025/e.parquet")
    columns, pin = opened(spark, tmp_path, ["code"], ["n", "years"])
    assert_is_the_book(columns)
    assert [year for _, year in rows(columns, columns.number("n"), columns.number("year"))] == [
        *[2024] * 4,
        None,
        None,
        *[2025] * 6,
    ]
    assert (pin.left_out, columns.dtypes()["note"]) == (["at", "half"], "object")
    lacking = portfolio.blank_in_a_file(spark, PortfolioConfig(path=str(tmp_path)), pin, ["n", "year"])
    assert lacking == {"year": "c.parquet"}


@pytest.mark.parametrize("codec", ["snappy", "brotli"])
def test_times_keep_their_types_and_are_never_numbers(spark, tmp_path, codec):
    moments = pd.to_datetime(["1969-12-31 23:59:59.5", "2026-03-29 02:30:00.0"])
    saved = pd.DataFrame(
        {
            "naive": moments,
            "zoned": moments.tz_localize("Asia/Tokyo"),
            "coarse": moments.as_unit("ms"),
            "day": [date(2026, 1, 5)] * 2,
            "span": pd.to_timedelta([-1.5, 640], "D"),
            "seconds": pd.to_timedelta([1, 2], "D").as_unit("s"),
            "month": pd.period_range("2026-01", periods=2, freq="M"),
            "level": pd.Categorical(["01", "b"]),
            "zone": pd.Categorical([3, 7]),
        }
    )
    saved.to_parquet(tmp_path / "p.parquet", compression=codec)
    spark.conf.set("spark.sql.session.timeZone", "Europe/Paris")  # There, 02:30 on that day never was.
    try:
        columns, _ = opened(spark, tmp_path / "p.parquet", id="level")
        days = rows(columns, dates.readings(columns, "zoned")[""])
        found = columns.frame.toArrow().rename_columns(columns.names)
    finally:
        spark.conf.unset("spark.sql.session.timeZone")
    assert [day for (day,) in days] == list(moments)
    for name in saved.columns.drop("month"):
        assert found[name].to_pylist() == list(saved[name]), name
    assert list(columns.dtypes().values()) == [
        *(
            "datetime64[us]",
            "datetime64[us, Asia/Tokyo]",
            "datetime64[us]",
            "date",
            "timedelta64",
            "timedelta64",
        ),
        *("period[M]", "category", str(pd.read_parquet(tmp_path / "p.parquet").zone.dtype)),
    ]
    for name in saved.columns[:7]:
        with pytest.raises(
            InputError, match=f"'{name}' of p.parquet is read as a number, but holds .* Save it as"
        ):
            columns.number(name)


def test_nanoseconds_need_no_setting_that_serverless_lacks(spark, tmp_path):
    moments = pd.to_datetime(["2026-01-05 06:30"])
    pd.DataFrame({"n": [1], "since": moments}).to_parquet(tmp_path / "p.parquet")
    spark.conf.set("spark.sql.legacy.parquet.nanosAsLong", "false")
    try:
        unused, used = (opened(spark, tmp_path, needed, id="n")[0] for needed in ([], ["since"]))
        assert (rows(unused, "*"), rows(used, "*")) == ([(1,)], [(1, moments[0])])
    finally:
        spark.conf.set("spark.sql.legacy.parquet.nanosAsLong", "true")


def test_a_partition_of_a_delta_table_is_read_through_its_log(spark, tmp_path):
    write_deltalake(tmp_path, BOOK.assign(area=["a b", "c"] * 6), partition_by="area")
    DeltaTable(tmp_path).delete("n > 6")
    columns, pin = opened(spark, next(tmp_path.glob("area=a*")), id="n")
    assert rows(columns, columns.number("n")) == [(1,), (3,), (5,)]
    assert pin.delta_version == 1


def test_files_that_only_spark_can_reach_are_read_or_refused_alike(spark, tmp_path, monkeypatch):
    for module in listing, delta_paths:
        monkeypatch.setattr(module, "local_roots", lambda path: [])
    (tmp_path / "year=2025").mkdir()
    BOOK[:6].assign(span=pd.Timedelta(days=1)).to_parquet(tmp_path / "late.parquet")
    BOOK[6:].assign(span=pd.Timedelta(days=1)).to_parquet(tmp_path / "year=2025/a b.parquet")
    columns, _ = opened(spark, tmp_path.as_uri())
    assert_is_the_book(columns)
    assert not columns.can_be_number("span")
    BOOK.to_parquet(tmp_path / "_later.parquet")
    with pytest.raises(InputError, match="holds a data file whose name starts with '_'"):
        opened(spark, tmp_path.as_uri())


@pytest.mark.parametrize(
    ("ids", "expected"), [("100.0 100.1 100", "100 100.0 100.1"), ("100.0 7.0", "100 7")]
)
def test_ids_stay_as_written_unless_all_were_doubles(spark, tmp_path, ids, expected):
    (tmp_path / "p.csv").write_text("\n".join(["id", *ids.split()]))
    columns, _ = opened(spark, tmp_path / "p.csv", ["id"], id="id")
    assert [row[0] for row in rows(columns, columns.identifier("id"))] == expected.split()


def test_a_dash_is_zero_only_in_accounts_and_na_is_a_missing_level(spark, tmp_path):
    (tmp_path / "p.csv").write_text(
        'season,age,value,padded,claims\nSummer,,"$14,230 ", -   ,-\nNA,-,-,0,2\nWinter,40,$5,1,1\n'
    )
    numbers = ["age", "value", "padded", "claims"]
    columns, _ = opened(
        spark, tmp_path / "p.csv", ["season"], numbers, claim_count="claims", null_values=["NA"]
    )
    trained = pd.DataFrame({"season": ["Summer", "Winter", None], "age": 30})
    front = make_column_transformer(
        (OneHotEncoder(sparse_output=False), ["season"]), ("passthrough", ["age"])
    )
    part = load_part(make_pipeline(front, DecisionTreeRegressor()).fit(trained, [1, 2, 3]))
    book = respell_levels(match(columns, {"frequency": part, "severity": part}, {}))
    found = rows(book.columns, *map(columns.number, numbers[1:]), columns.text("season"))
    assert found == [(0, 0, 2, None), (5, 1, 1, "Winter"), (14230, 0, 0, "Summer")]
    with pytest.raises(InputError, match=r"'age' of p\.csv holds '-', which could be zero or missing"):
        profile(book)


def test_a_damaged_file_is_named_in_plain_words(spark, tmp_path):
    noise = pd.DataFrame({"n": np.random.default_rng(0).random(20_000)})
    (tmp_path / "a.parquet").write_bytes(noise.to_parquet()[:-9])
    lines = "".join(f"{n},{'x' * 80}\n" for n in noise.n)
    (tmp_path / "b.csv.gz").write_bytes(gzip.compress(f"n,m\n{lines}".encode())[:-99])
    for name in "a.parquet", "b.csv.gz":
        with pytest.raises(InputError, match=f"{name} is damaged or cut short"):
            opened(spark, tmp_path / name)
