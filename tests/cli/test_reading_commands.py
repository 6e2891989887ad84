import io
import re
import subprocess
import sys
from datetime import date

import numpy as np
import pandas as pd
import pytest

import mshap_spark
from tests.motor import AWKWARD, NAMES, command, succeed


def query(motor, text, *options):
    return pd.read_csv(
        io.StringIO(succeed("sql", motor.path, text, "--csv", *options).out), keep_default_na=False
    )


@pytest.mark.slow
def test_explain_walks_from_the_mean_to_the_premium(motor):
    row, mean = motor.table("attributions").iloc[2], motor.table("runs").expected_value[0]
    # In a process of its own, which must start Spark and keep its log off the screen.
    arguments = ["-m", "mshap_spark", "explain", motor.path, "10000002", "--run-id", "base"]
    reply = subprocess.run([sys.executable, *arguments], capture_output=True, text=True)
    assert (reply.returncode, reply.stderr) == (0, "")
    out = reply.stdout
    assert re.search(rf"Portfolio mean +{mean:,.2f}\n", out)
    assert re.search(rf"Premium +{row.premium:,.2f}\n", out)
    assert re.search(rf"area +=mars +{re.escape(f'{row.contributions[1]:+,.2f}')}", out)
    by_size = [NAMES[j] for j in np.argsort(-abs(row.contributions))]
    assert sorted(NAMES, key=lambda name: out.index(f"\n{name} ")) == by_size


def test_the_long_view_has_a_row_for_each_policy_and_feature(motor):
    rows = query(
        motor, "SELECT * FROM latest_attributions_long WHERE policy_id = '10000002'", "--run-id", "base"
    )
    rows, policy = rows.set_index("feature").loc[NAMES], motor.portfolio.iloc[2]
    np.testing.assert_allclose(rows.contribution, motor.table("attributions").contributions[2], rtol=1e-13)
    assert (rows.value["area"], rows.value["zone"]) == ("'=mars", str(policy.zone))  # Not a formula.
    assert (rows.value["age"], float(rows.value[AWKWARD])) == (f"{policy.age:.0f}", policy[AWKWARD])
    assert set(rows.frequency_version) == set(rows.severity_version) == {1}


def test_sql_prints_a_table_and_says_when_it_is_cut(motor):
    outcome = succeed(
        "sql", motor.path, "-- ids\nSELECT policy_id, '[red]x' FROM attributions;", "--run-id", "base"
    )
    assert outcome.out.count("[red]x") == 201
    assert "first 200 rows" in outcome.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["explain", "1' OR '1'='1"], "has no policy"),
        (["explain", "1", "--run-id", "bse"], "The closest is 'base'"),
        (["sql", "SELECT * FROM atributions"], "There are runs, part_shap"),
        (["sql", "SELECT nothing FROM runs"], "`nothing` cannot be resolved"),
        (["sql", "DELETE FROM runs"], "only reads"),
        (["sql", "WITH r AS (SELECT * FROM runs) INSERT INTO runs SELECT * FROM r"], "only reads"),
        (["sql", "SELECT CAST(name AS INT) FROM runs", "--csv"], "CAST_INVALID_INPUT"),
    ],
)
def test_a_bad_request_gets_status_2_and_changes_nothing(motor, arguments, message):
    before = motor.commits()
    outcome = command(arguments[0], motor.path, *arguments[1:])
    assert (outcome.status, outcome.out, motor.commits()) == (2, "", before)
    assert message in outcome.err
    assert len(outcome.err.splitlines()) <= 2


def test_parameters_stay_values_and_a_result_is_not_changed_by_a_later_query(motor, spark):
    values = {"text": "'${x}\\", "n": -2, "x": 0.1, "yes": True, "day": date(2026, 3, 9), "nothing": None}
    found = mshap_spark.query(
        motor.path, f"SELECT ':text', {', '.join(f':{name}' for name in values)}", values
    )
    assert tuple(found.first()) == (":text", *values.values())

    views = spark.sql("SHOW VIEWS").collect()
    base = mshap_spark.query(motor.path, "SELECT DISTINCT run_id FROM base_rates", run_id="base")
    mshap_spark.query(motor.path, "SELECT * FROM base_rates, relativity_spread WHERE false")
    assert ([row.run_id for row in base.collect()], spark.sql("SHOW VIEWS").collect()) == (["base"], views)
