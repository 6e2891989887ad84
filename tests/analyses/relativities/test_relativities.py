"""The relativities stage and `export`, through the commands."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xgboost

from mshap_spark import run
from mshap_spark.analyses.registry import load_config, open_lake
from mshap_spark.report.export.command import export_factors
from mshap_spark.report.export.workbook import sheet_names
from tests import xgb
from tests.exported import assert_export_prices
from tests.motor import AWKWARD, FREQUENCY, command, read_table, succeed
from tests.rating import assert_balance, assert_relativities, factor, levels_of


def test_the_default_tables_are_pandas_own_against_the_level_with_most_exposure(motor):
    assert_relativities(motor.output, motor.portfolio, run_id="base")
    rows = motor.table("relativities")
    assert set(rows.query("part == 'frequency'").feature) == set(FREQUENCY)
    for _, levels in rows.groupby(["part", "feature"]):
        assert levels.exposure[levels.is_base].item() == levels.exposure.max()
    assert list(factor(rows, "zone").index) == ["3", "7", "11"]
    assert factor(rows, "age").n_obs["(missing)"] == motor.portfolio.age.isna().sum()
    assert rows.query("part != 'frequency'").glm_relativity.isna().all()  # No amounts are configured.
    sparse = motor.table("validation_log").query("check == 'sparse_levels' and not passed and part.isna()")
    assert list(sparse.message) == [
        "'area' has under 30 policies at '=mars'. Merge levels with relativities.groups."
    ]


@pytest.mark.slow
def test_bemtpl97_is_pandas_own_to_nine_digits(data_dir, spark, registry, tmp_path):
    book = pd.read_parquet(data_dir / "beMTPL97.parquet").sort_values("id", ignore_index=True)
    levels = {name: sorted(set(book[name])) for name in ("coverage", "fuel", "use", "fleet")}
    book = book.astype({name: pd.CategoricalDtype(known) for name, known in levels.items()})
    first, second = ["ageph", "bm", "coverage", "fuel", "long", "fleet"], ["coverage", "use", "agec", "ageph"]
    claimed = book[book.nclaims > 0]
    data = {
        "frequency": xgboost.DMatrix(
            book[first], book.nclaims, base_margin=np.log(book.expo), enable_categorical=True
        ),
        "severity": xgboost.DMatrix(
            claimed[second], claimed.average, weight=claimed.nclaims, enable_categorical=True
        ),
    }
    roles = {"id": "id", "exposure": "expo", "claim_count": "nclaims", "claim_amount": "amount"}
    config = {
        "name": "belgium",
        "portfolio": {"path": data_dir / "beMTPL97.parquet", **roles},
        "output": {"path": tmp_path},
        "mlflow": {"tracking_uri": registry.uri},
        "report": {"log": False},
        "relativities": {
            "bands": {"ageph": [22, 25, 30, 40, 55, 70], "bm": "values"},
            "base_levels": {"ageph": 30},
        },
    }
    for (role, matrix), objective in zip(data.items(), ["count:poisson", "reg:gamma"], strict=True):
        xgboost.train({"objective": objective, "max_depth": 3}, matrix, 40).save_model(
            tmp_path / f"{role}.ubj"
        )
        known = {} if xgb.STORES_LEVELS else {k: v for k, v in levels.items() if k in matrix.feature_names}
        config[role] = {"model": tmp_path / f"{role}.ubj", "levels": known}
    config["frequency"]["exposure_as"] = "offset"
    run(config, stages=["start", "parts", "combine", "relativities"])

    assert_relativities(tmp_path, book)
    rows = read_table(tmp_path, "relativities")
    ages = factor(rows, "ageph")
    assert list(ages.index[ages.is_base]) == ["[30, 40)"]
    assert list(ages.n_obs) == list(np.histogram(book.ageph, [0, 22, 25, 30, 40, 55, 70, 200])[0])
    assert list(factor(rows, "bm").index) == [str(level) for level in range(23)]
    assert ages.glm_relativity.is_monotonic_decreasing

    config["relativities"] |= {"fit": "balanced", "interactions": [["ageph", "coverage"], ["bm", "long"]]}
    run(config, stages=["relativities", "publish"])
    export_factors(
        settings := load_config(config), open_lake(settings), file := tmp_path / "table.json", None, None
    )
    assert_export_prices(file, book, lambda name: read_table(tmp_path, name), is_balanced=True)


OVERRIDES = [
    {"part": "frequency", "feature": "area", "level": "west", "relativity": 1.25, "reason": "=Capped"},
    {"feature": "age", "level": 60, "relativity": 0.5, "reason": "As the GLM has it"},
    {"feature": "zone", "level": 12, "relativity": 1.5, "reason": "New business", "new_level": True},
]
AGREED = {
    "confidence": 0.9,
    "base_levels": {"area": "007", "age": 40},
    "bands": {"age": [25, 35, 55]},
    "exclude": [AWKWARD],
    "overrides": OVERRIDES,
    "compare_runs": ["base"],
}


@pytest.fixture(scope="module")
def agreed(motor):
    """Publish a run without relativities, add them, and then change them."""
    config = motor.config("agreed", name="agreed", relativities={"normalise": "mean", "glm": False})
    succeed("run", config, "--run-id", "agreed", "--stages", "start,parts,combine,publish")
    seen = {"without": command("export", config, motor.folder / "no.csv")}
    per_policy = [path for path in motor.commits() if {"part_shap", "attributions"} & set(path.parts)]
    succeed("run", config, "--stages", "relativities")
    assert_relativities(motor.output, motor.portfolio, run_id="agreed", against_mean=True)

    config = motor.config("agreed", name="agreed", relativities=AGREED)
    seen["stale"] = command("export", config, motor.folder / "no.csv")
    seen["run"] = succeed("run", config, "--stages", "relativities")
    assert [path for path in motor.commits() if {"part_shap", "attributions"} & set(path.parts)] == per_policy
    return config, seen


@pytest.mark.slow
def test_new_bands_and_base_levels_need_only_their_own_stage(motor, agreed):
    assert list(motor.table("runs", "agreed").status) == ["complete"]
    assert_relativities(motor.output, motor.portfolio, run_id="agreed", confidence=0.9)
    rows = motor.table("relativities", "agreed")
    assert list(factor(rows, "age").index) == ["<25", "[25, 35)", "[35, 55)", ">=55", "(missing)"]
    assert (factor(rows, "age").relativity["[35, 55)"], factor(rows, "area").relativity["007"]) == (1, 1)
    skipped = motor.table("validation_log", "agreed").query("check == 'skipped_stages'")
    assert "published without drift." in skipped.message.item()
    spread = motor.table("relativity_spread", "agreed").query("n_runs == 2")  # The same models and book.
    assert len(spread) == len(rows) - 1
    np.testing.assert_allclose(spread.spread, 0, atol=1e-12)


@pytest.mark.slow
def test_overrides_stand_beside_the_extracted_values_and_the_agreed_table_balances(motor, agreed):
    rows, rates = motor.table("relativities", "agreed"), motor.table("base_rates", "agreed").set_index("part")
    changed = rows[rows.agreed_relativity != rows.relativity].set_index(["part", "feature", "level"])
    west = [factor(rows, "area", part).relativity["west"] for part in ("frequency", "premium")]
    assert {key: (row.agreed_relativity, row.override_reason) for key, row in changed.iterrows()} == {
        ("frequency", "area", "west"): (1.25, "=Capped"),
        ("premium", "area", "west"): (pytest.approx(west[1] * 1.25 / west[0]), "frequency: =Capped"),
        ("premium", "age", ">=55"): (0.5, "As the GLM has it"),
        ("premium", "zone", "12"): (1.5, "New business"),
    }
    product = np.prod(
        [
            each.set_index("level").agreed_relativity[levels_of(motor.portfolio[name], each)]
            for name, each in rows.query("part == 'premium'").groupby("feature")
        ],
        axis=0,
    )
    policies = motor.table("attributions", "agreed")
    assert_balance(rates.loc["premium"], policies.premium, product, policies.exposure, "agreed_")
    loose = motor.table("validation_log", "agreed").query("check == 'overrides_anchored' and not passed")
    assert list(loose.feature) == ["zone"]


@pytest.mark.slow
def test_a_feature_left_out_is_absorbed_on_the_record(motor, agreed):
    rates = motor.table("base_rates", "agreed").set_index("part").absorbed_features
    assert rates.map(list).to_dict() == {"frequency": [], "severity": [AWKWARD], "premium": [AWKWARD]}
    assert AWKWARD not in set(motor.table("relativities", "agreed").feature)
    assert f"it absorbs {AWKWARD}" in agreed[1]["run"].out


@pytest.mark.slow
def test_export_refuses_a_run_with_no_relativities_or_with_older_settings(motor, agreed):
    for case, message in (
        ("without", "has no relativities"),
        ("stale", "relativities.overrides changed after"),
    ):
        assert agreed[1][case].status == 2
        assert message in agreed[1][case].err
    assert not (motor.folder / "no.csv").exists()


def export(motor, file, *options, **factors):
    config = motor.config("engine", name="agreed", relativities=AGREED, export={"factors": factors})
    return command("export", config, motor.folder / file, *options)


@pytest.mark.slow
def test_radars_file_has_the_agreed_values_under_the_engines_names(motor, agreed):
    ages = {"name": "DriverAge", "levels": {"17-24": "<25", "25-34": 25, "35-54": 54.5, "55+": 55}}
    outcome = export(motor, "radar.csv", zone="Zone, rated", age=ages)
    found = pd.read_csv(motor.folder / "radar.csv", dtype={"Level": str}, keep_default_na=False)
    assert list(found.columns) == ["Factor", "Level", "Relativity"]
    assert list(found.Factor.unique()) == ["DriverAge", "area", "power", "Zone, rated"]
    rows, by_factor = (
        motor.table("relativities", "agreed"),
        found.set_index("Level").groupby("Factor").Relativity,
    )
    for theirs, ours in ("DriverAge", "age"), ("area", "area"), ("Zone, rated", "zone"):
        values = by_factor.get_group(theirs)
        np.testing.assert_allclose(
            values, factor(rows, ours, "premium").agreed_relativity[: len(values)], atol=5e-5
        )
    assert list(by_factor.get_group("area").index) == [
        "007",
        "'=mars",
        "None",
        "north",
        "south",
        "west",
        "(missing)",
    ]
    assert "no level for 'age' at '(missing)'" in outcome.err
    assert "run '=mars' as a formula" in outcome.err
    rate = motor.table("base_rates", "agreed").set_index("part").agreed_base_rate["premium"]
    assert f"Give the engine {rate:.10g}." in outcome.out


@pytest.mark.slow
def test_a_factor_that_the_chosen_part_lacks_is_one_at_every_engine_level(motor, agreed):
    outcome = export(motor, "severity.csv", "--part", "severity", zone={"levels": [3, 7]})
    assert "lacks the overrides of 'age 60', 'zone 12'" in outcome.err
    assert (motor.folder / "severity.csv").read_text().endswith("zone,3,1.0000\nzone,7,1.0000\n")


@pytest.mark.parametrize(
    ("arguments", "factors", "message"),
    [
        (["kept.csv"], {"zone": {"name": "Z", "levels": [3, 7, 8]}}, "factor 'Z' has no value at '8'"),
        (["kept.csv"], {"age": {"levels": [1, 2, 3, 4]}}, "no level for 'age' at '[25, 35)'"),
        (["kept.csv"], {"Zone": "Z"}, "The closest is 'zone'"),
        (["kept.csv"], {"zone": "area"}, "two factors would be named 'area'"),
        (["kept.csv"], {AWKWARD: "Value"}, "is absorbed into the base rate"),
        (["kept.csv", "--part", "premum"], {}, "The closest is 'premium'"),
        (["kept.xls"], {}, "End it in .csv"),
        (["absent/kept.csv"], {}, "there is no folder"),
    ],
)
@pytest.mark.slow
def test_a_bad_export_is_refused_and_the_old_file_stays(motor, agreed, arguments, factors, message):
    (motor.folder / "kept.csv").write_text("old")
    outcome = export(motor, *arguments, **factors)
    assert (outcome.status, (motor.folder / "kept.csv").read_text()) == (2, "old")
    assert message in outcome.err


@pytest.mark.slow
def test_the_workbook_has_a_sheet_for_each_factor_and_no_formula(motor, agreed):
    assert export(motor, "factors.xlsx").status == 0
    book = openpyxl.load_workbook(motor.folder / "factors.xlsx")
    assert book.sheetnames == ["Summary", *FREQUENCY, "Table against model"]
    assert not [cell for sheet in book for row in sheet for cell in row if cell.data_type == "f"]
    sheet = pd.read_excel(
        motor.folder / "factors.xlsx", "area", header=3, dtype={"Level": str}, keep_default_na=False
    )
    for part, found in sheet.groupby("Part"):
        rows = factor(motor.table("relativities", "agreed"), "area", part)
        assert list(found.Level) == list(rows.index)
        np.testing.assert_allclose(
            found[["Agreed", "Extracted", "90% data interval, from"]],
            rows[["agreed_relativity", "relativity", "lower_ci"]],
        )
    assert "Override: =Capped" in set(sheet.Note)


def test_sheet_names_are_ones_that_excel_takes():
    names = sheet_names(["history", "Age", "age", "a/b[1]'", "x" * 40, "x" * 41])
    assert list(names.values()) == ["history (2)", "Age", "age (2)", "a_b_1__", "x" * 31, "x" * 27 + " (2)"]


@pytest.mark.parametrize("file", ["protected.csv", "protected.xlsx"])
def test_export_warns_of_a_protected_factor_and_of_no_other_protected_column(motor, file):
    config = motor.config("protected", fairness={"protected": ["area", "cost"]})
    said = succeed("export", config, motor.folder / file, "--run-id", "base").err
    assert "Warning: The rating table has a factor for 'area', which fairness.protected lists" in said
    if file.endswith("xlsx"):
        sheets = openpyxl.load_workbook(motor.folder / file)
        warned = [each.title for each in sheets if any("for 'area'" in str(cell.value) for cell in each["A"])]
        assert warned == ["Summary", "area"]
