"""Labels, groups, kept columns and segments, in the views and in `explain`."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from openpyxl import load_workbook

from mshap_spark import InputError, load_report, query
from mshap_spark.analyses.registry import load_config
from tests.covers import INJURY
from tests.motor import AWKWARD, NAMES, command, succeed
from tests.oracles import from_log_scale
from tests.renewed import AGE, BROKER, CAR, FEATURES, by_reason, todays_premium, todays_price

LABELS = {
    "age": {"label": "Driver's age"},
    "area": {"group": "Where"},
    "zone": {"label": "=Zone", "group": "Where"},
}


def answer(*arguments):
    return json.loads(succeed("explain", *arguments, "--json").out)


def amounts(found, key="amount"):
    return {each["reason"]: each[key] for each in found["reasons"]}


@pytest.fixture(scope="module")
def labelled(motor):
    """Labels that came after the run."""
    return motor.config("labelled", features=LABELS)


def test_a_group_is_the_sum_of_its_members_and_the_shares_make_the_whole_price(motor, labelled):
    (values, mean), [found] = motor.expected(), answer(labelled, 10_000_017, "--run-id", "base")["policies"]
    own = dict(zip(NAMES, values[17], strict=True))
    expected = {
        "Driver's age": own["age"],
        "Where": own["area"] + own["zone"],
        "power": own["power"],
        AWKWARD: own[AWKWARD],
    }
    assert amounts(found) == pytest.approx(expected, abs=0.01)
    assert list(amounts(found)) == sorted(expected, key=lambda name: -abs(expected[name]))
    assert sum(amounts(found, "share").values()) == pytest.approx(1 - mean / found["price"], abs=1e-5)
    out, policy = succeed("explain", labelled, 10_000_017, "--run-id", "base").out, motor.book.loc[17]
    share = expected["Where"] / found["price"]
    assert re.search(
        rf"Where +area \(missing\), =Zone {policy.zone} +\{expected['Where']:+,.2f} .*\{share:+.1%}", out
    )


def test_a_line_says_how_much_works_through_frequency_and_how_much_through_severity(motor):
    (a, mu_f), (b, mu_g) = map(from_log_scale, motor.contribs())
    a, b, [found] = a[17], b[17], answer(motor.path, 10_000_017, "--run-id", "base")["policies"]
    through, terms = amounts(found, "through"), np.array([a * (mu_g + b.sum() / 2), b * (mu_f + a.sum() / 2)])
    assert (through["power"]["severity"], through[AWKWARD]["frequency"]) == (0, 0)
    for j, name in enumerate(NAMES):
        rest = amounts(found)[name] - terms[:, j].sum()
        expected = terms[:, j] + rest * abs(terms[:, j]) / abs(terms[:, j]).sum()
        assert list(through[name].values()) == pytest.approx([*expected, 0], abs=0.01)


def test_labels_show_in_the_plots_and_the_workbook_but_radar_keeps_the_columns_names(labelled, tmp_path):
    report = load_report(labelled, run_id="base")
    for chart, wanted in (report.importance(), "=Zone"), (report.waterfall(10_000_017), "Where"):
        assert wanted in [tick.get_text() for tick in chart.axes[0].get_yticklabels()]
    for name in "factors.xlsx", "factors.csv":
        succeed("export", labelled, tmp_path / name, "--run-id", "base")
    cells = [cell for sheet in load_workbook(tmp_path / "factors.xlsx") for row in sheet for cell in row]
    assert {cell.data_type for cell in cells if "=Zone" in str(cell.value)} == {"s"}
    assert "Zone" not in (tmp_path / "factors.csv").read_text()


@pytest.mark.parametrize(
    ("features", "message"),
    [
        ({"age": {"label": "A"}, "area": {"label": "A"}}, "would both be called 'A'"),
        ({"age": {"label": "A"}, "area": {"group": "A"}}, "would stand for both 'age' and a group"),
        ({"age": {"label": "two\nlines"}}, "one line of plain text"),
        ({"age": {"group": "New rates"}}, "is a reason of its own"),
    ],
)
def test_labels_that_a_reader_could_confuse_are_refused(features, message):
    settings = {
        "name": "m",
        "portfolio": {"path": "p"},
        "premium": {"model": "m", "exposure_as": "none"},
        "output": {"path": "o"},
    }
    with pytest.raises(InputError, match=message):
        load_config(settings | {"features": features})


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"features": {"agee": {"label": "Age"}}}, "no feature 'agee'. The closest is 'age'"),
        ({"features": {"age": {"label": "power"}}}, "would both be called 'power'"),
        ({"portfolio": {"keep": ["sinse"]}}, "The closest is 'since'. Correct portfolio.keep"),
    ],
)
def test_a_label_or_a_kept_column_that_fits_no_column_is_refused(motor, sections, message):
    outcome = command("check", motor.config("misnamed", **sections))
    assert (outcome.status, message in outcome.err) == (2, True), outcome.err


def test_a_misspelt_label_gets_a_warning_from_a_command_that_only_reads(motor):
    config = motor.config("misspelt", features={"agee": {"label": "Age"}})
    assert "The closest is 'age'" in succeed("explain", config, 10_000_017, "--run-id", "base").err


def test_a_segment_is_its_mean_contributions_less_the_books(motor, labelled):
    (values, mean), book = motor.expected(), motor.book
    is_in = (book.area == "west") & (book.age < 40) & (book.power == 0.7)
    condition = "area = 'west' AND `Driver's age` < 40 AND power = 0.7"
    found = answer(labelled, condition, "--run-id", "base")["segment"]
    gaps = values[is_in].mean(axis=0) - values.mean(axis=0)
    assert (found["n_policies"], found["book_premium"]) == (is_in.sum(), pytest.approx(mean))
    assert found["premium"] == pytest.approx(mean + gaps.sum(), abs=0.01)
    assert (amounts(found)["Where"], amounts(found)["power"]) == pytest.approx(
        (gaps[[1, 3]].sum(), gaps[2]), abs=0.01
    )
    out = succeed("explain", labelled, "--where", condition, "--run-id", "base").out
    assert re.search(
        rf"Driver's age +{book.age[is_in].mean():.3g} +{book.age.mean():.3g} +\{gaps[0]:+,.2f}", out
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["aeg < 30"], "It can name 'age', 'area'"),
        (["area = west"], "Put a level in single quotes"),
        (["area = 3"], "The condition area = 3 failed"),
        (["age < 30; DROP TABLE runs"], "Syntax error"),
        (["age > 200"], "No policy of the run base meets the condition"),
        (["--where", "age"], "The condition age failed"),
        (["age < 30", "--exact"], "--exact is for one policy"),
        (["17", "--where", "age < 30"], "An id names one policy"),
        ([], "Name a policy by its id"),
    ],
)
def test_a_bad_condition_says_what_is_wrong(motor, arguments, message):
    outcome = command("explain", motor.path, *arguments, "--run-id", "base")
    assert (outcome.status, message in outcome.err) == (2, True), outcome.err


@pytest.mark.slow
def test_the_reasons_view_ranks_each_policys_reasons_and_carries_the_kept_columns(renewed):
    def shown(sql):
        return query(renewed.path, sql).toArrow().to_pandas()

    book, stored = (
        renewed.next_book.dropna(subset="id"),
        renewed.table("attributions", "next").dropna(subset="policy_id"),
    )
    book, stored = book.drop_duplicates("id", keep=False), stored.drop_duplicates("policy_id", keep=False)
    rows = shown("SELECT * FROM latest_reasons ORDER BY int(policy_id), rank").query(
        "policy_id in @stored.policy_id"
    )
    expected = by_reason(np.stack(stored.contributions)).set_index(stored.policy_id.astype(int)).stack()
    expected = expected[expected != 0].rename("amount").reset_index()
    expected = expected.assign(size=-expected.amount.abs()).sort_values(["policy_id", "size"])
    assert list(rows.reason) == list(expected.level_1)
    assert list(rows["rank"]) == list(expected.groupby("policy_id").cumcount() + 1)
    np.testing.assert_allclose(rows.amount, expected.amount)
    for view in (
        "latest_attributions",
        "latest_attributions_long",
        "latest_prices",
        "latest_coverage_attributions",
    ):
        kept = shown(f"SELECT * FROM {view} ORDER BY int(policy_id)").query("policy_id in @stored.policy_id")
        kept = kept.drop_duplicates("policy_id")[[BROKER, "since", "fleet", "kept_price"]]
        assert kept.to_numpy().tolist() == book[[BROKER, "since", "fleet", "price"]].to_numpy().tolist()
    assert shown("SELECT count(fleet) AS n FROM reasons WHERE run_id = 'base'").n.item() == 0
    assert re.search(rf"^{AGE} +\d", renewed.outcome.out, re.MULTILINE)


@pytest.mark.slow
def test_a_segment_of_kept_columns_has_the_runs_weights_loadings_and_coverages(renewed):
    book, broker = renewed.next_book, "`" + BROKER.replace("`", "``") + "`"
    is_in = (book[BROKER] == "=Süd") & (pd.to_datetime(book.since) >= "2027-01-01")
    condition, premium = (
        f"{broker} = '=Süd' AND since >= '2027-01-01' AND kept_price = 0.7",
        todays_premium(renewed, book),
    )
    found = answer(renewed.path, condition)["segment"]
    expected = [
        np.average(each, weights=book.exposure * is_in) for each in (premium, todays_price(premium, book))
    ]
    assert [found["premium"], found["price"]] == pytest.approx(expected, abs=0.005)
    assert found["book_premium"] + sum(amounts(found).values()) == pytest.approx(found["premium"])
    own = answer(renewed.path, condition, "--coverage", INJURY)["segment"]
    assert (own["n_policies"], set(amounts(own))) == ((is_in & book.has_injury).sum(), {AGE, "male", "limit"})


@pytest.mark.slow
def test_with_coverages_each_line_still_adds_up_over_its_routes(renewed):
    buyer = renewed.next_book.query("has_injury").id.iloc[0]
    [found] = answer(renewed.path, buyer)["policies"]
    through = amounts(found, "through")
    assert {name: sum(each.values()) for name, each in through.items()} == pytest.approx(amounts(found))
    assert (through[CAR]["other"], through["has_injury"]["frequency"], through["limit"]["severity"]) == (
        0,
        0,
        0,
    )
    assert sum(each["premium"] for each in found["coverages"]) == pytest.approx(found["premium"])
    assert set(FEATURES) < {one["feature"] for each in found["reasons"] for one in each["features"]}
