"""An export that stands alone, the table of the fair prices, and what a person reads."""

import json
from functools import partial

import numpy as np
import openpyxl
import pandas as pd
import pytest

from mshap_spark import load_report
from tests.analyses.gendered import RATING
from tests.analyses.project import CORE
from tests.browser import layout_faults, opened
from tests.covers import DAMAGE, INJURY
from tests.exported import assert_export_prices, levels_in, price
from tests.motor import AWKWARD, command, succeed

REFITTED = {
    "fit": "balanced",
    "glm": False,
    "bands": {"age": [21, 22, 40, 60]},
    "base_levels": {"age": "40–59", "area": "north", "zone": 3},
    "groups": {"area": {"odd": ["=mars", "007"]}, "zone": {"far": ["7.0", 11]}},
    "interactions": [["age", "area"], [AWKWARD, "zone"]],
    "overrides": [{"feature": "zone", "level": 12, "relativity": 1.5, "reason": "New", "new_level": True}],
}


@pytest.fixture(scope="module")
def refitted(motor):
    own = motor.with_own_output("refitted")
    own.path = own.config("refitted", relativities=REFITTED)
    own.said = succeed("run", own.path, "--run-id", "next").out
    own.next = partial(own.table, run_id="next")
    return own


def exported(config, file, *options):
    succeed("export", config, file, *options)
    return json.loads(file.read_text("utf-8"))


def test_the_default_tables_file_prices_every_policy_and_names_its_run(motor, tmp_path):
    found = exported(motor.path, file := tmp_path / "table.json", "--run-id", "base")
    assert_export_prices(file, motor.portfolio, motor.table, is_balanced=False)
    assert (found["run_id"], found["fit"], found["prices"]) == ("base", "shap", "model")
    assert [(each["name"], each["version"]) for each in found["models"]] == [
        ("motor_frequency", "1"),
        ("motor_severity", "1"),
    ]


@pytest.mark.slow
def test_the_json_the_csv_and_the_workbook_give_the_same_prices_with_groups_and_pairs(refitted, tmp_path):
    book, table = (
        refitted.portfolio,
        exported(refitted.path, file := tmp_path / "table.json")["parts"]["premium"],
    )
    assert_export_prices(file, book, refitted.next, is_balanced=True)
    levels = {each["feature"]: levels_in(each, book[each["feature"]]) for each in table["factors"]}
    levels |= {f"{a} x {b}": levels[a] + " x " + levels[b] for a, b in REFITTED["interactions"]}
    succeed("export", refitted.path, tmp_path / "radar.csv")
    lines = pd.read_csv(tmp_path / "radar.csv", dtype={"Level": str}, keep_default_na=False).set_index(
        "Level"
    )
    found = np.prod([own.Relativity[levels[name]] for name, own in lines.groupby("Factor")], axis=0)
    np.testing.assert_allclose(table["base_rate"] * found, price(table, book), rtol=5e-4)

    succeed("export", refitted.path, file := tmp_path / "table.xlsx")
    read = partial(
        pd.read_excel,
        file,
        header=3,
        dtype={"Level": str, "Reads": str},
        keep_default_na=False,
        na_values=[""],
    )
    ages = read("age").query("Part == 'premium'")
    assert list(ages.Reads) == ["<21", "21", "22–39", "40–59", ">=60", "(missing)"]
    assert (list(ages["From, included"][1:5]), list(ages.Level[:2])) == (
        [21, 22, 40, 60],
        ["<21", "[21, 22)"],
    )
    assert ages["Table against model"].abs().max() < 1e-3
    assert read("area").set_index("Level").Holds["odd"].iloc[0] == "=mars, 007"
    assert len(read("Interactions")) == len(refitted.next("relativity_interactions"))
    assert len(read("Table against model")) == 30
    assert not [
        cell
        for sheet in openpyxl.load_workbook(file)
        for row in sheet
        for cell in row
        if cell.data_type == "f"
    ]


@pytest.mark.slow
def test_no_warning_asks_for_bands_or_base_levels_that_are_set(refitted):
    warnings = refitted.next("validation_log").query("not passed and feature in ('age', 'area', 'zone')")
    assert not [each for each in warnings.message if "relativities.bands" in each or "base_levels" in each]


@pytest.mark.slow
def test_the_report_shows_the_tables_error_and_reads_whole_numbers_as_such(refitted, tmp_path):
    rates = refitted.next("base_rates").set_index("part").loc["premium"]
    assert f"{rates.within_5:.0%} of the policies are within 5% of the model" in " ".join(
        refitted.said.split()
    )
    (path := tmp_path / "report.html").write_text(load_report(refitted.path).html(), "utf-8")
    with opened(path) as (page, trouble):
        text = page.locator("body").text_content()
        assert (layout_faults(page), trouble) == ([], [])
    assert all(
        each in text for each in ("22–39", "age × area", "by tenth of premium", f"{rates.within_10:.1%}")
    )
    assert "[22, 40)" not in text
    assert "[22, 40)" in set(refitted.next("relativities").level)


@pytest.mark.slow
def test_the_fair_table_has_no_protected_factor_and_balances_to_the_fair_prices(gendered, tmp_path):
    own, book = gendered.copy(tmp_path), gendered.book
    override = {"feature": "gender", "level": 1, "relativity": 2, "reason": "Must not reach the fair table"}
    rating = RATING | {"interactions": [["gender", "age"], ["age", "engine"]], "overrides": [override]}
    own.run("whole", "relativities", relativities=rating)
    config = own.config(relativities=rating, export={"factors": {"gender": "Sex"}})
    found, fair = exported(config, tmp_path / "fair.json", "--fair"), own.table("fair_prices")
    assert (found["prices"], "gender" in json.dumps(found["parts"]["premium"]["factors"])) == ("fair", False)
    for part in "premium", "frequency":
        table = found["parts"][part]
        gaps = book.exposure * (price(table, book) - fair[f"fair_{part}"])
        cells = gaps.groupby([levels_in(each, book[each["feature"]]) for each in table["factors"]]).sum()
        np.testing.assert_allclose(cells / (book.exposure @ fair[f"fair_{part}"]), 0, atol=1e-5)
    assert "protected lists" not in succeed("export", config, tmp_path / "fair.csv", "--fair").err
    assert set(pd.read_csv(tmp_path / "fair.csv").Factor) == {"age", "engine", "age x engine"}
    succeed("export", config, tmp_path / "fair.xlsx", "--fair")
    assert "gender" not in openpyxl.load_workbook(tmp_path / "fair.xlsx").sheetnames
    wider = own.config(relativities=rating, fairness={"protected": ["gender", "age"]})
    assert "do not leave out 'age'" in command("export", wider, tmp_path / "no.json", "--fair").err


def test_the_fair_table_needs_fair_prices(motor, tmp_path):
    outcome = command("export", motor.path, tmp_path / "no.json", "--fair", "--run-id", "base")
    assert (outcome.status, "has no fair prices. Add `fairness:" in outcome.err) == (2, True)


@pytest.mark.slow
def test_each_coverage_and_the_total_get_a_balanced_table_and_a_fair_one(covers, tmp_path):
    own, book = covers.with_own_output("balanced", is_empty=True), covers.book
    rating = {"fit": "balanced", "glm": False, "interactions": [["age", "male"], ["power", "limit"]]}
    path = own.config(
        "balanced", relativities=rating, fairness={"protected": ["male"], "coverages": [INJURY]}
    )
    succeed("run", path, "--run-id", "base", "--stages", f"{CORE},relativities,fairness,publish")
    prices, buyers = covers.premiums(book), book[book.has_injury]
    wanted = {DAMAGE: prices[DAMAGE], INJURY: prices[INJURY], "total": covers.expected()[None].premium}
    for name, model in wanted.items():
        table, rows = (
            exported(path, tmp_path / "t.json", "--coverage", name)["parts"]["premium"],
            buyers if name == INJURY else book,
        )
        assert len(table["interactions"]) == 1 + (name == "total")
        totals = pd.DataFrame({"table": price(table, rows), "model": model[rows.index]}, rows.index).mul(
            rows.exposure, axis=0
        )
        for each in table["factors"]:
            sums = totals.groupby(levels_in(each, rows[each["feature"]])).sum()
            np.testing.assert_allclose(sums.table, sums.model, rtol=1e-3)
    table = exported(path, tmp_path / "t.json", "--coverage", INJURY, "--fair")["parts"]["premium"]
    fair = own.table("fair_prices", coverage=INJURY).fair_premium.to_numpy()
    gaps = (
        (buyers.exposure * (price(table, buyers) - fair))
        .groupby(levels_in(table["factors"][0], buyers.age))
        .sum()
    )
    np.testing.assert_allclose(gaps / (buyers.exposure @ fair), 0, atol=1e-5)
