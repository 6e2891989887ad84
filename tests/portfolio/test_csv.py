"""CSV files as people save them give what the clean file gives, or a message that names the cause."""

import csv
import gzip
import io
from collections import Counter
from functools import reduce

import pandas as pd
import pytest
from pyspark.sql import functions as F
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.tree import DecisionTreeRegressor

from mshap_spark import InputError, load_part
from mshap_spark.config import PortfolioConfig
from mshap_spark.portfolio import source
from mshap_spark.portfolio.files import csv_rows
from mshap_spark.portfolio.files.csv_files import WantedColumns
from mshap_spark.portfolio.files.dialect import sniff
from mshap_spark.portfolio.files.listing import list_files
from mshap_spark.portfolio.portfolio import match
from mshap_spark.portfolio.profile import profile
from mshap_spark.portfolio.spelling import missing_levels, respell_levels, respellings
from mshap_spark.text.cells import wide_encoding

HEADER = ["id", "exposure", "Région", "car value"]
ROWS = [
    ["007", "0.5", "Cœur – Nord", "1234.5"],
    ["9223372036854775807", "1", "None", "12000"],
    ["8", "0.25", "NA", "-3.25"],
    ["9", "1", "Cœur – Nord", ""],
]
CLEAN = [(id_, float(years), level, float(value) if value else None) for id_, years, level, value in ROWS]


@pytest.fixture(scope="module")
def part():
    book = pd.DataFrame(CLEAN, columns=HEADER)
    front = make_column_transformer(
        (OneHotEncoder(sparse_output=False), ["Région"]), ("passthrough", ["car value"])
    )
    return load_part(make_pipeline(front, DecisionTreeRegressor()).fit(book[HEADER[2:]], book.exposure))


def text(header=HEADER, rows=ROWS, cell=lambda value: value, end="\n", **options):
    out = io.StringIO()
    changed = [[cell(value) if j in (1, 3) else value for j, value in enumerate(row)] for row in rows]
    csv.writer(out, lineterminator=end, **options).writerows([header, *changed])
    return out.getvalue()


def commas(value):
    return value.replace(".", ",")


def with_values(*values):
    return [[*row[:3], value] for row, value in zip(ROWS, values, strict=True)]


def levels(change):
    return [[*row[:2], change(row[2]), row[3]] for row in ROWS]


FORMS = {
    "clean": text().encode(),
    "byte-order mark and quotes": text(quoting=csv.QUOTE_ALL).encode("utf-8-sig"),
    "utf-16 with tabs": text(delimiter="\t", end="\r\n").encode("utf-16"),
    "utf-16 big-endian, no mark": text([*HEADER, "Počet"], [[*row, "1"] for row in ROWS]).encode("utf-16-be"),
    "windows-1252": text(end="\r\n").encode("cp1252"),
    "semicolons and decimal commas": text(cell=commas, delimiter=";").encode(),
    "quoted decimal commas": text(cell=commas).encode(),
    "thousands points": text(
        rows=with_values("1_234.5", "12\xa0000", "−3.25", ""),
        cell=lambda v: commas(v).replace("_", "."),
        delimiter=";",
    ).encode(),
    "thousands commas": text(rows=with_values("1,234.5", "12,000", "-3.25", " ")).encode(),
    "titles": f"sep=,\nMotor book; week 40\nExported,2026-10-05,,\n\n{text()}".encode(),
    "empty rows": text(rows=[ROWS[0], [""] * 4, *ROWS[1:3], ["  "], [], ROWS[3], [""] * 4]).encode(),
    "headers in other case, with spaces": text([" ID", "Exposure ", "RE\u0301GION", "Car  Value"]).encode(),
    "levels in other case, with spaces": text(rows=levels(lambda level: f" {level.swapcase()}\xa0")).encode(),
    "spaces after separators": text(quoting=csv.QUOTE_ALL).replace(",", ", ").encode(),
    "mixed line ends": text().replace("5\n", "5\r\n").encode(),
    "a separator after each row": text(rows=[[*row, ""] for row in ROWS]).encode(),
    "amounts and a row of totals": text(
        rows=[*with_values("$1,234.50 ", "$12,000 ", "($3.25)", ""), ["", "2.75", "", "$13,231.25"]]
    ).encode(),
}


# These differ from the clean file only outside the cells, which are all that respelling and profiling see.
SAME_CELLS = [
    "byte-order mark and quotes",
    "utf-16 with tabs",
    "utf-16 big-endian, no mark",
    "windows-1252",
    "titles",
    "empty rows",
    "headers in other case, with spaces",
    "mixed line ends",
    "a separator after each row",
]


def opened(spark, part, path, **options):
    section = PortfolioConfig(path=str(path), id="id", exposure="exposure", **options)
    with source.reading(section):
        pin = source.pin(spark, section, WantedColumns(HEADER, ["exposure", "car value"]))
        columns = source.read(spark, section, pin)
    return match(columns, {"frequency": part, "severity": part}, {"id": "id", "exposure": "exposure"})


def policies_of(book, *more):
    return list(
        map(tuple, book.policies(book.policy_id(), *more).drop("claim_count", "claim_amount").collect())
    )


def read(spark, part, path, **options):
    book = respell_levels(opened(spark, part, path, **options))
    profile(book)
    return policies_of(book)


@pytest.mark.slow
@pytest.mark.parametrize("form", SAME_CELLS)
def test_each_layout_and_encoding_gives_the_clean_files_cells_and_policies(spark, part, tmp_path, form):
    (tmp_path / "p.csv").write_bytes(FORMS[form])
    book = opened(spark, part, tmp_path / "p.csv")
    found = policies_of(book, *map(book.columns.raw, HEADER))
    assert [row[:4] for row in found] == CLEAN
    assert [[cell or "" for cell in row[4:]] for row in found] == ROWS


@pytest.mark.parametrize("form", [form for form in FORMS if form not in SAME_CELLS])
def test_each_way_to_write_a_cell_gives_the_clean_files_policies(spark, part, tmp_path, form):
    (tmp_path / "p.csv").write_bytes(FORMS[form])
    assert read(spark, part, tmp_path / "p.csv") == CLEAN


@pytest.mark.slow
def test_the_driver_parses_every_form_as_spark_does(spark, tmp_path):
    def rows(path, dialect):
        return csv_rows.raw_rows(spark, list_files(spark, str(path)), dialect)

    frames = []
    for j, content in enumerate(FORMS.values()):
        encoding = wide_encoding(content) or ("cp1252" if b"\x9c" in content else "utf-8")
        dialect = sniff(content.decode(encoding), HEADER, "p.csv", encoding)
        for name in f"{j}.csv", f"_{j}.csv":
            (tmp_path / name).write_bytes(content)
            policies = csv_rows.policies(rows(tmp_path / name, dialect), dialect)
            frames.append(policies.select(F.lit(name), *csv_rows.positions(dialect)[:4]))
    found = reduce(lambda one, other: one.union(other), frames).collect()
    by_spark = Counter(tuple(row) for row in found if row[0][0] != "_")
    assert by_spark == Counter((row[0][1:], *row[1:]) for row in found if row[0][0] == "_")
    assert by_spark.total() == len(FORMS) * len(ROWS) + 1


def test_the_config_settles_what_a_file_leaves_open(spark, part, tmp_path):
    rows = [["1", "1", "None", "1.250"], ["2", "1", "NA", "NA"]]
    (tmp_path / "p.csv.gz").write_bytes(gzip.compress(text(rows=rows, delimiter=";").encode("iso8859-15")))
    found = read(spark, part, tmp_path / "p.csv.gz", decimal=",", null_values=["NA"], encoding="latin9")
    assert found == [("1", 1, "None", 1250), ("2", 1, "NA", None)]


REFUSED = {
    "could have decimals or thousands": text(rows=[["1", "1", "NA", "1.250"]], delimiter=";").encode(),
    "and with a decimal comma, such as '3,25'": text(rows=with_values("1", "2", "3,25", "")).encode(),
    "no number, such as 'NA'": text(rows=with_values("1", "NA", "3", "")).encode(),
    "partly UTF-8 and partly not": text().encode() + "10,1,Cœur – Nord,1\n".encode("cp1252"),
    "a quote before it is not closed": text(
        [*HEADER, "note"], [[*row, "@" * (row[0] == "007")] for row in ROWS]
    )
    .replace("@", '"see file')
    .encode(),
    "a title among its policies": f"{text()}Second region,,,\n".encode(),
    "more or fewer values than its header: '10,1,NA,1,5'": f"{text()}10,1,NA,1,5\n".encode(),
    "which is no policy: 'North Total": f"{text()}North Total,2.5,,1\n".encode(),
    "a row like a policy's above its header": f"10,1,NA,1\n{text()}".encode(),
    "either could be 'exposure'": text([*HEADER[:3], "Exposure"]).replace("exposure", "EXPOSURE").encode(),
    "is damaged or cut short": b"PK\x03\x04\x14\x00",
    "is empty": b"",
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_file_that_could_be_misread_is_refused_with_the_cause(spark, part, tmp_path, message):
    (tmp_path / "p.csv").write_bytes(REFUSED[message])
    with pytest.raises(InputError, match=message):
        read(spark, part, tmp_path / "p.csv")


def test_a_level_that_the_model_knows_as_it_stands_is_never_respelt():
    assert respellings("x", ["a", "A", "a ", " B", "b ", " new ", " "], ["a", "A", "B "]) == {
        "a ": "a",
        " B": "B ",
        "b ": "B ",
        " new ": "new",
        " ": None,
    }
    assert respellings("x", ["3,0", "1,5", "TRUE", "7"], [3, 1.5, True], ",") == {
        "3,0": "3",
        "1,5": "1.5",
        "TRUE": "true",
    }
    assert respellings("x", ["1.000", "2 500", "250"], [250, 1000, 2500], ",") == {
        "1.000": "1000",
        "2 500": "2500",
    }
    with pytest.raises(InputError, match="'AB' of 'x' could be any of 'Ab', 'ab'"):
        respellings("x", ["AB"], ["ab", "Ab"])


def test_a_level_may_be_an_amount_or_stand_for_missing():
    assert respellings("x", ["$1,000", "10%", "$250.00"], [0.1, 250, 1000]) == {
        "$1,000": "1000",
        "10%": "0.1",
        "$250.00": "250",
    }
    assert missing_levels(["NA", " na", "EU", "."], ["EU", 7], ["na", "."]) == ["NA", " na", "."]
    assert missing_levels(["NA", "EU", "."], ["EU", "NA"], ["na", "."]) == ["."]


@pytest.mark.parametrize("one_hot", [2, 10])
def test_catboosts_hashed_levels_are_found_in_another_case(one_hot):
    import catboost

    book = pd.DataFrame({"area": ["North", "SOUTH", "west"] * 20})
    model = catboost.CatBoostRegressor(20, one_hot_max_size=one_hot, silent=True, allow_writing_files=False)
    (feature,) = load_part(model.fit(book, [1, 5, 9] * 20, cat_features=["area"])).inputs
    found = ["NORTH", "south", "West"]
    assert list(respellings("area", found, feature.levels.spellings(found)).values()) == [
        "North",
        "SOUTH",
        "west",
    ]


def test_a_column_that_lightgbm_respelt_counts_towards_the_decimal_mark(spark, tmp_path):
    (tmp_path / "p.csv").write_text("id;car value\n1;42.500\n")
    with pytest.raises(InputError, match="could have decimals or thousands"):
        source.pin(spark, PortfolioConfig(path=str(tmp_path / "p.csv")), WantedColumns(["id"], ["car_value"]))


class ByFuel:
    """A model that stores no levels, trained on padded ones."""

    n_features_in_, feature_names_in_ = 1, ("Région",)

    def predict(self, frame):
        return 100.0 + 100 * (frame["Région"] == "Diesel  ").to_numpy()


def test_stray_spaces_are_mended_only_if_the_models_spelling_is_known(spark, tmp_path):
    (tmp_path / "p.csv").write_text(text(rows=[["1", "1", "Diesel  ", ""], ["2", "1", "Petrol ", ""]]))
    blind = load_part(ByFuel()).matched({"Région": "object"})
    with pytest.raises(InputError, match="stray spaces in 'Diesel  ', 'Petrol '"):
        read(spark, blind, tmp_path / "p.csv")
    told = load_part(ByFuel(), levels={"Région": ["Diesel  ", "Petrol"]})
    assert [row[2] for row in read(spark, told, tmp_path / "p.csv")] == ["Diesel  ", "Petrol"]
