"""A rating table as people keep it. Each layout must give the prices that were worked out by hand."""

import csv
import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from mshap_spark import InputError, load_part
from tests.books import assert_prices
from tests.readers import GAPPY, TARIFF, tariff_price

POLICIES = pd.DataFrame({"age": [18, 24.5, 25, 64, 65, 90], "fuel": ["diesel", "petrol"] * 3})
PRICES = 200 * np.array([1.5, 1.5, 1, 1, 1.2, 1.2]) * ([1.1, 1] * 3)
PAIRED = PRICES * [1.3, 1, 0.9, 1, 0.9, 1]
LONG = "Factor,Level,Relativity\nBase rate,,200\nage,<25,1.5\nage,25-64,1\nage,65+,1.2\n"
LONG += "fuel,diesel,1.1\nfuel,petrol,1\n"
BLOCKS = (
    "Base rate,200\n\nage,Relativity\n<25,1.5\n25-64,1\n65+,1.2\n\nfuel,Relativity\ndiesel,1.1\npetrol,1\n"
)


@pytest.fixture
def load(tmp_path):
    def load(text, name="tariff.csv", encoding="utf-8", **options):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
        return load_part(tmp_path / name, **options)

    return load


def workbook(**sheets):
    book, out = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(out)
    return out.getvalue()


def one_factor(load, labels, ages):
    """Return which of the labels each age gets."""
    out = io.StringIO()
    csv.writer(out).writerows(
        [["Base rate", 1], ["age", "Relativity"], *([each, k + 1] for k, each in enumerate(labels))]
    )
    part, frame = load(out.getvalue()), pd.DataFrame({"age": ages})
    assert_prices(part, frame, part.predict(frame), rtol=1e-12)
    return list(part.predict(frame).round().astype(int) - 1)


@pytest.mark.parametrize(
    "text",
    [
        LONG,
        BLOCKS,
        "Motor tariff 2027\nApproved,in March\n\n" + LONG.replace("fuel,d", "\nfuel,d") + "\nNot for sale\n",
        LONG.replace(",", ";").replace(".", ",").replace(";200", ";200,00 €").replace("\n", "\r\n"),
        LONG.replace("age,65", "AGE,65"),
        LONG.replace("\n", ",0.9,1.7\n").replace("Relativity,0.9,1.7", "Relativity,Lower,Upper"),
        BLOCKS.replace(
            "age,Relativity\n<25,1.5\n25-64,1\n65+", "Min age,Max age,Relativity\n,24,1.5\n25,64,1\n65,+"
        ),
        LONG.replace(",", "\t").replace("1.5", "150%"),
        LONG.replace("age,25", ",25").replace("age,65", ",65").replace("fuel,p", ",p"),
        LONG.replace("Factor,Level,Relativity", " VARIABLE , Band , factor "),
        "Base premium\n200\n\nage\nLevel,Exposure,Relativity\n<25,10,1.5\n25-64,50,1\n65+,9,1.2\n"
        "fuel\nLevel,Relativity\ndiesel,1.1\npetrol,1\n",
        "Base rate,200,,age,Factor,,fuel,Factor\n,,,<25,1.5,,diesel,1.1\n"
        ",,,25-64,1,,petrol,1\n,,,65+,1.2,,,\n",
        "Factor,Level,From,To,Relativity\nBase,,,,200\nage,,,24,1.5\nage,,25,64,1\nage,,65,,1.2\n"
        "fuel,diesel,,,1.1\nfuel,petrol,,,1\n",
        BLOCKS.replace("age,Relativity\n<25,1.5\n25-64,1\n65+", "age from,Relativity\n17,1.5\n25,1\n65"),
        BLOCKS.replace(
            "age,Relativity\n<25,1.5\n25-64,1\n65+",
            'age_min,"age_max, not included",Relativity\n0,25,1.5\n25,65,1\n65,999',
        ),
    ],
)
def test_each_layout_of_a_csv_gives_the_same_prices(load, text):
    assert_prices(load(text), POLICIES, PRICES, rtol=1e-12)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_level_with_an_accent_survives_each_encoding(load, encoding):
    part = load(LONG.replace("diesel", "gazolé"), encoding=encoding)
    assert_prices(part, POLICIES.replace("diesel", "gazolé"), PRICES)


@pytest.mark.parametrize(
    "text",
    [
        LONG + "\nage \\ fuel,diesel,petrol\n<25,1.3,1\n25+,0.9,1\n",
        BLOCKS + "\nfuel by age\n,<25,25+\ndiesel,1.3,0.9\npetrol,1,1\n",
        BLOCKS + "\nage,fuel,Relativity\n<25,diesel,1.3\n<25,petrol,1\n25+,diesel,0.9\n25+,petrol,1\n",
        LONG + "\nage x fuel,<25 x diesel,1.3\nage x fuel,<25 x Other,1\nage x fuel,25+ x diesel,0.9\n"
        "age x fuel,25+ x Other,1\n",
    ],
)
def test_each_layout_of_a_two_way_table_gives_the_same_prices(load, text):
    assert_prices(load(text), POLICIES, PAIRED, rtol=1e-12)


def test_a_workbook_may_have_a_sheet_for_each_factor(load):
    content = workbook(
        Cover=[["Motor tariff"], [], ["Base rate", 200]],
        age=[["Level", "Relativity"], ["Under 25", 1.5], ["25 to 64", 1], ["65 and over", 1.2]],
        Fuel=[[], [None, "fuel", "Multiplier"], [None, "diesel", 1.1], [None, "petrol", 1]],
        Pairs=[["age × fuel", "diesel", "petrol"], ["<25", 1.3, 1], ["≥25", 0.9, 1]],
    )
    assert_prices(load(content, "tariff.xlsx"), POLICIES, PAIRED, rtol=1e-12)


def test_the_shared_table_has_the_same_prices_as_a_workbook(load):
    rows = [
        [float(cell) if cell[-2:-1] == "." and cell[0].isdigit() else cell for cell in row]
        for row in csv.reader(TARIFF.splitlines())
    ]
    assert_prices(load(workbook(Tariff=rows), "tariff.xlsx"), GAPPY, tariff_price(GAPPY), rtol=1e-12)


@pytest.mark.parametrize(
    ("labels", "ages", "expected"),
    [
        (["[18, 25)", "[25, 30]", "(30, inf)"], [18, 24.99, 25, 30, 30.01], [0, 0, 1, 1, 2]),
        (["up to 24", "25–29 years", "over 29"], [24, 24.5, 25, 29, 29.5], [0, 0, 1, 1, 2]),
        (["18-25", "25-30", "30+"], [18, 25, 30], [0, 1, 2]),
        (["<=18", "18-25", "25-30"], [18, 25, 30], [0, 1, 2]),
        (["0", "1", "2 or more"], [0, 1, 1.5, 2], [0, 1, 1, 2]),
        (["-5 to -1", "0 to <0.5", "0.5-0.99", "1.0+"], [-5, -0.5, 0.49, 0.995, 1], [0, 0, 1, 2, 3]),
        (["£0 - £9,999", "£10,000+", "Unknown"], [9999.5, 10000, np.nan], [0, 1, 2]),
        (["18-20", "40-50", "Other"], [20, 30, 99], [0, 2, 2]),
        (
            ["18 years - 24 years", "25 <= x < 30", ">=30 & <65", "65 or greater"],
            [24, 25, 30, 65],
            [0, 1, 2, 3],
        ),
        (["(0,1e+03]", "(1e+03,Inf]"], [1000, 1001], [0, 1]),
        (["0", "1, 2", "3+"], [0, 2, 3], [0, 1, 2]),
        (["A,B", "2A", "75", "Other"], ["B", "2A", "75", "13"], [0, 1, 2, 3]),
        (["1", "2, 3", "4"], [1, 2, 3, 4], [0, 1, 1, 2]),
        (["18-25", "25-30"], ["25-30", "18-25"], [1, 0]),
        (["<0.7", ">=0.7"], np.array([0.6, 0.7], np.float32), [0, 1]),
    ],
)
def test_bands_hold_what_their_labels_say(load, labels, ages, expected):
    assert one_factor(load, labels, ages) == expected


def test_seeded_bands_agree_with_pandas_cut(load):
    rng = np.random.default_rng(0)
    for closed in ["left", "right"] * 10:
        edges = np.unique(rng.normal(0, 50, 6).round(rng.integers(0, 3)))
        bands = pd.IntervalIndex.from_breaks([-np.inf, *edges, np.inf], closed)
        ages = np.concatenate(
            [edges, np.nextafter(edges, 1e9), np.nextafter(edges, -1e9), rng.normal(0, 60, 20)]
        )
        assert one_factor(load, list(map(str, bands)), ages) == list(pd.cut(ages, bands).codes)


@pytest.mark.parametrize(
    ("labels", "ages", "message"),
    [
        (["18-25", "25-30"], [20], "'18-25' and '25-30', which overlap or share an edge"),
        (["<18", "18-25", "25-65", ">65"], [20], "overlap or share an edge"),
        (["18-30", "25-40"], [20], "overlap"),
        (["30-18", "31+"], [40], "runs backwards"),
        (["18-20", "30+"], [17, 25, 30], "no price where 'age' is '17', '25'"),
        (["18-20", "21+"], [np.nan], "'age' holds a null"),
        (["a", "(missing)"], ["a", "b"], "no price where 'age' is 'b'"),
        (["<10k", "10k+"], [5000], "holds 5000, which the model cannot price"),
        (["<10k", "10k+", "Other"], [5000], "at '5000' as 'Other', though its table has '<10k'"),
        (["18-24", "25-64", "elderly", "Other"], [20], "'elderly' among its bands"),
        (["up to 1 million", "over 1 million", "Other"], [5000], "though its table has 'up to 1 million'"),
        (["<=50%", ">50%"], [50], "with no % sign"),
        (["Diesel", "Other"], ["diesel"], "at 'diesel' as 'Other', though its table has 'Diesel'"),
        (["01", "Other"], [1], "though its table has '01'"),
        (["Y", "Other"], [True], "though its table has 'Y'"),
        (["A, B", "B, C", "Other"], ["A"], "though its table has 'A, B'"),
        (["C/D", "Other"], ["D"], "though its table has 'C/D'"),
    ],
)
def test_a_policy_that_no_one_row_holds_is_refused(load, labels, ages, message):
    with pytest.raises(InputError, match=message):
        one_factor(load, labels, ages)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LONG.replace("Base rate,,200\n", ""), "has no base rate. Add a row"),
        (LONG + "Base rate,,210\n", "a base rate in row 2, and another in row 8"),
        (LONG + "fuel,diesel,1.2\n", "'fuel' at 'diesel' twice: in row 6 and row 8"),
        (LONG.replace("1.1", ""), "has nothing in row 6"),
        (BLOCKS.replace("diesel,1.1", "diesel"), "has nothing in row 9"),
        (LONG.replace("1.1", "+10%"), r"'\+10%' in row 6.*multiplies the price"),
        (LONG.replace("1.1", "-0.2"), "needs a number above zero"),
        (LONG.replace("1.1", '"1,1"'), "decimal point in row 3, and a decimal comma in row 6"),
        (LONG.replace("25-64", "05-Sep"), "If Excel made it from a band"),
        (LONG.replace("diesel", ""), "does not give a factor and a level in row 6"),
        (
            LONG + "age x fuel,<25 x diesel,2\nage x fuel,25+ x petrol,2\n",
            "Add it, as 1 if it changes nothing",
        ),
        ("zone,Loading\nA,1.2\n\n" + LONG, "numbers in row 2 that are in no table"),
        (BLOCKS + "\nzone,Loading\nA,1.2\n", "numbers in row 13 that are in no table"),
        (BLOCKS + "\nzone\nA,1.2\n", "numbers in row 13 that are in no table"),
        (BLOCKS + "\nzone,2026\nA,1.5\n", "numbers in row 13 that are in no table"),
        (BLOCKS + "\nOff-balance factor,1.25\n", "numbers in row 12 that are in no table"),
        (LONG.replace(",200", ",1,250"), "'250' in row 2, in a column with no header"),
        (LONG.replace("25-64", "0-9,999"), "in a column with no header"),
        ("Variable,Level,Frequency,Factor\n", "two columns of relativities"),
        ("Factor,Level,Coefficient,Exp(coef)\n", "two columns of relativities"),
        ("Factor,Level,Current relativity,Proposed relativity\n", "two columns of relativities"),
        ("Coverage,Factor,Level,Relativity\n", "a column 'Coverage' in row 1, which may split the table"),
        ("fuel,Age from,Age to,Relativity\n", "a column 'fuel'"),
        ("Base rate;1.250 €\nfuel;Relativity\ndiesel;110%\n", "could have decimals or thousands"),
        ("Base rate,1\nFrequency\nage,Relativity\n1,2\nSeverity\nfuel,Relativity\nx,2\n", "Give `part`"),
        ("age,fuel\n18,diesel\n", "has no table of relativities"),
        ("", "has no table of relativities"),
        ("Factor,Level,Relativity,Multiplier\n", "two columns of relativities"),
    ],
)
def test_a_table_that_could_be_misread_is_refused_with_its_row(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([datetime.datetime(2027, 9, 5), 1.5], "the date 2027-09-05"),
        (["5-9", "=1+0.5"], r"'=1\+0.5' in row 3"),
    ],
)
def test_a_band_that_became_a_date_and_a_formula_with_no_result_are_refused(load, row, message):
    with pytest.raises(InputError, match=message):
        load(workbook(Tariff=[["Base rate", 1], ["age", "Relativity"], row]), "tariff.xlsx")


def test_a_whole_number_outside_any_table_is_warned_of(load):
    with pytest.warns(UserWarning, match="in no price: in row 1"):
        load("Minimum premium,150\n\n" + LONG)


@pytest.mark.parametrize(
    "text",
    [
        "Factor,Level,Frequency,Severity\nBase rate,,0.1,900\nfuel,diesel,1.2,1.1\nfuel,petrol,1,1\n",
        "Frequency\nBase rate,0.1\nage,Relativity\n18+,2\n\nSeverity\nBase rate,900\n"
        "fuel,Relativity\ndiesel,1.1\npetrol,1\n",
        "Part,Factor,Level,Relativity\nfrequency,Base rate,,0.1\nseverity,Base rate,,900\n"
        "frequency,fuel,diesel,1.2\nfrequency,fuel,petrol,1\nseverity,fuel,diesel,1.1\nseverity,fuel,petrol,1\n",
    ],
)
def test_one_file_may_hold_both_parts(load, text):
    assert_prices(load(text, part="severity"), POLICIES[:2], np.array([990, 900]))
    with pytest.raises(InputError, match="Give `part`"):
        load(text)
    with pytest.raises(InputError, match="but none for the premium"):
        load(text, part="premium")


def test_a_file_past_the_limit_is_refused(load):
    with pytest.raises(InputError, match="over 20 MB"):
        load(b" " * 20_000_001)


def test_a_row_that_holds_no_policy_is_warned_of_when_other_holds_some(load):
    with pytest.warns(UserWarning, match="as 'Other', while no policy was found at 'gasoil'"):
        load(LONG.replace("diesel", "gasoil").replace("petrol", "Other"), background=POLICIES)


def test_an_edge_that_is_no_number_is_not_taken_for_an_open_end(load):
    with pytest.raises(InputError, match="'50k' in a band"):
        load("Base rate,1\nage from,age to,Relativity\n0,9,1\n10,50k,2\n").predict(POLICIES)


def test_a_workers_copy_of_a_banded_table_takes_a_background_as_the_decomposition_gives_it(load):
    part = load(LONG).matched(dict(POLICIES.dtypes)).interventional(6).for_workers().with_background(POLICIES)
    assert part.base_value == pytest.approx(np.log(PRICES).mean())
