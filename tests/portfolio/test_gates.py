"""Great Expectations on the input, with its known gaps."""

import pandas as pd
import pyarrow as pa
import pytest

from mshap_spark import InputError
from mshap_spark.config import Expectation
from mshap_spark.portfolio.columns import Columns
from mshap_spark.portfolio.expectations import validate
from mshap_spark.portfolio.files.csv_files import WantedColumns
from tests import xgb
from tests.motor import command

BETWEEN = "expect_column_values_to_be_between"


@pytest.fixture(scope="module")
def columns(spark):
    data = {
        "years": [1.0, float("nan"), -1.0, 12.0],
        "a.`b` é": ["9", "10", "200", None],
        "zone": ["7", "7", "north", "old"],
        "from": ["2026-01-05"] * 4,
        "to": ["2025-12-31"] * 4,
        "since": pa.array([1, 2, 3, 4], pa.date32()),
    }
    table = pa.table(data)
    return Columns(spark.createDataFrame(table.rename_columns(list("abcdef"))).toDF(*data), "the book")


def test_the_derived_suite_finds_each_fault(columns):
    names = ["years", "a.`b` é", "zone", "since", "Zones"]
    checks = validate(columns, WantedColumns(names, names[:4]), "years", [])
    assert [
        (check.message.partition(":")[0], check.value, check.blocking) for check in checks if not check.passed
    ] == [
        ("'zone' holds numbers", 2, True),
        ("'since' holds numbers", None, True),
        ("'Zones' exists", None, True),
        ("Exposure is never null", 1, True),  # NaN, which it would let through.
        ("Exposure is zero or more", 1, True),
        ("Exposure is in years, so at most 5", 1, False),
    ]
    assert sum(check.passed for check in checks) == 7


def test_the_users_own_expectations_keep_their_order_and_their_columns_meaning(columns):
    own = [
        {"type": BETWEEN, "column": "a.`b` é", "min_value": "8.50", "max_value": 100, "blocking": False},
        {
            "type": "expect_column_values_to_be_in_set",
            "kwargs": {"column": "zone", "value_set": [7, "north"]},
        },
        {"type": "expect_column_values_to_not_be_null", "column": "years", "mostly": 0.7},
        {"type": BETWEEN, "column": "Zone", "min_value": 0},
        {"type": BETWEEN, "column": "since", "min_value": "1970-01-03"},
        {"type": "expect_column_mean_to_be_between", "column": "years", "max_value": 3},
        {"type": "expect_column_pair_values_a_to_be_greater_than_b", "column_A": "to", "column_B": "from"},
        {"type": BETWEEN, "column": "zone", "min_value": 0},
        {
            "type": "expect_column_proportion_of_unique_values_to_be_between",
            "column": "zone",
            "min_value": 0.7,
        },
        {"type": "expect_table_columns_to_match_set", "column_set": columns.names},
    ]
    checks = validate(columns, WantedColumns(), None, [Expectation(**each) for each in own])[2:]
    assert [(check.passed, check.value) for check in checks] == [
        (False, 1),
        (False, 1),
        (True, 1),
        (False, None),
        (False, 1),
        (False, 4),
        (True, 0),  # Both columns hold dates.
        (True, 0),
        (False, 4),  # Text is compared as dates.
        (False, 2),  # Text that is no number fails a rule of its own.
        (True, 0),
        (True, 0.75),
        (True, None),
    ], [check.message for check in checks]
    assert [check.blocking for check in checks[:2]] == [False, True]
    assert "1 of 4 rows break it, such as 200.0" in checks[0].message
    assert "has no column 'Zone'. The closest is 'zone'" in checks[3].message


def test_a_date_expectation_counts_the_same_rows_however_the_dates_were_saved(spark):
    days = pd.to_datetime(
        ["2019-12-31 23:00", "2020-01-01 00:00", "2020-12-31 14:30", "2021-02-03 00:00", None]
    )
    forms = [
        "%Y-%m-%d",
        "%Y-%m-%dT%H:%M:%S",
        "%d.%m.%Y",
        "%m/%d/%Y %I:%M %p",
        "%d%b%Y",
        "%B %d, %Y",
        "%Y%m%d",
    ]
    data = {f"text{j}": days.strftime(form) for j, form in enumerate(forms)}
    data |= {"time": days, "day": days.date, "open": ["01/02/2020", "03/04/2020", "soon", None, None]}
    table = pa.Table.from_pandas(pd.DataFrame(data))
    columns = Columns(spark.createDataFrame(table), "the book")
    own = [
        Expectation(type=BETWEEN, column=name, min_value="2020-01-01", max_value="2020-12-31")
        for name in data
    ]
    own += [Expectation(type="expect_column_min_to_be_between", column="text2", min_value="2019-12-31")]
    own += [Expectation(type=BETWEEN, column="time", max_value="2020-12-31 12:00:00")]
    checks = validate(columns, WantedColumns(), None, own)
    found = [(check.feature, check.value) for check in checks if not check.passed]
    assert found == [*((name, 2) for name in list(data)[:-1]), ("open", 1), ("time", 2)], checks
    assert "'open' holds dates" in "".join(check.message for check in checks if not check.passed)
    assert [check.passed for check in checks if "with its dates read" in check.message] == [True, True]


def test_an_expectation_that_cannot_run_fails_alone(columns):
    broken = Expectation(type="expect_column_values_to_match_regex", column="zone", regex="(", blocking=False)
    sound = Expectation(type="expect_column_values_to_not_be_null", column="zone")
    checks = validate(columns, WantedColumns(["zone"]), None, [broken, sound])
    assert [check.passed for check in checks] == [True, True, False, True]
    assert "could not run" in checks[2].message


def test_an_expectation_with_wrong_arguments_is_bad_input(columns):
    with pytest.raises(InputError, match=r"gates\.expectations\.0: .*minimum"):
        validate(columns, WantedColumns(), None, [Expectation(type=BETWEEN, column="years", minimum=1)])


def test_bad_input_goes_on_the_record_and_a_failed_expectation_stops_the_run_before_any_shap(motor):
    motor.portfolio.assign(exposure=-1.0).to_parquet(motor.folder / "gated.parquet")
    own = [{"type": BETWEEN, "column": "age", "max_value": 70}]
    config = motor.config(
        "gated", name="gated", portfolio={"path": "gated.parquet"}, gates={"expectations": own}
    )

    def failures():
        assert list(motor.table("runs", "gated").status) == ["failed"]
        assert motor.table("part_shap", "gated").empty
        log = motor.table("validation_log", "gated")
        return {(row.check, row.feature, row.blocking): row.value for row in log[~log.passed].itertuples()}

    assert command("run", config, "--run-id", "gated").status == 2
    assert failures()[BETWEEN, "exposure", True] == 3000

    motor.portfolio.assign(id=motor.portfolio.id.clip(lower=1e7 + 2)).to_parquet(
        motor.folder / "gated.parquet"
    )
    outcome = command("run", config, "--run-id", "gated")
    assert outcome.status == 3
    assert "max_value='70'): does not hold" in outcome.err
    # For XGBoost 3.0 the config lists zone's levels, and quotes them as text.
    respelt = {} if xgb.STORES_LEVELS else {("training_types", None, False): 1}
    assert failures() == respelt | {
        (BETWEEN, "age", True): (motor.portfolio.age > 70).sum(),
        ("repeated_ids", None, False): 3,
        ("unseen_levels", "area", False): 6 / 3000,
    }
