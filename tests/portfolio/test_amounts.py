"""Amounts as people write them, on the driver and in Spark."""

import pyarrow as pa
import pytest

from mshap_spark.portfolio.column_sums import column_problems, column_sums, percentages
from mshap_spark.portfolio.columns import Columns
from mshap_spark.spark.scan import scan
from mshap_spark.text.numbers import plain_text

POINTS = {
    "$14,230 ": 14230,
    "€1,204.00": 1204,
    "-£1,204.5": -1204.5,
    "$-12": -12,
    " $(1,204.50)": -1204.5,
    "($1,204.50)": -1204.5,
    "(7)": -7,
    "USD 1,000,000": 1e6,
    "CHF 1'204.50": 1204.5,
    "₹12,34,567": 1234567,
    "R$ 5": 5,
    " $-   ": 0,
    "12.3%": 0.123,
    "(5%)": -0.05,
    "1,250 %": 12.5,
    "1e3": 1000,
    **dict.fromkeys(
        ["-", "$", "%", "1,20", "$12k", "12 km", "FR10", "1$2", "(-1)", "(1", "1-2", "12,34.5", "5%%"]
    ),
}
COMMAS = {
    "1.204,50 €": 1204.5,
    "-1\xa0204\xa0€": -1204,
    "- €": 0,
    "12,5 %": 0.125,
    "(3,5 zł)": -3.5,
    "1.5": None,
}


@pytest.mark.parametrize(("mark", "cases"), [(".", POINTS), (",", COMMAS)])
def test_the_driver_reads_each_amount(mark, cases):
    assert {text: (plain := plain_text(text, mark)) and float(plain) for text in cases} == cases


@pytest.mark.parametrize(("mark", "cases"), [(".", POINTS), (",", COMMAS)])
def test_spark_reads_each_amount(spark, mark, cases):
    columns = Columns(spark.createDataFrame(pa.table({"x": list(cases)})), "the book", decimal=mark)
    assert dict(columns.frame.select(columns.raw("x"), columns.number("x")).collect()) == cases


def test_what_only_a_whole_column_shows_is_refused_in_any_source(spark):
    data = {
        "years": [1.0, 1.0, 0.9, 1.0, 1.0, 0.7, 5.6],
        "one claim of many": [1, 1, 1, 1, 1, 1, 7],
        "mixed": ["$1", "€1", "1", "1", "1", "1", "1"],
        "euros": ["EUR 1", "€1", "1", "1", "1", "1", "1"],
        "doubtful": ["5%", "50", "1%", "1%", "1%", "1%", "1%"],
        "rate": ["5%", "0.5", "0", "1%", "1%", "1%", "1%"],
    }
    columns = Columns(spark.createDataFrame(pa.table(data)), "the book", mark=".")
    parsed = columns.with_numbers(list(data))
    measures = [column_sums(parsed, name, "number", parsed.number(name)) for name in data]
    found = dict(zip(data, scan(parsed.frame, *measures), strict=True))
    total, currencies, percent = column_problems(columns.title, found, "years")
    assert "its 'years' is 5.6, the sum of all the other rows" in total
    assert "'mixed' of the book mixes the currencies '$', '€'" in currencies
    assert "'doubtful' of the book has percentages, and also 50" in percent
    assert [check.feature for check in percentages(found, ["euros", "rate"])] == ["rate"]
