"""One run of a two-part coverage, a Tweedie coverage that only some buy, and four loadings."""

import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
import yaml
from sklearn.linear_model import TweedieRegressor

from mshap_spark import InputError, attribute, load_part, load_report, query
from mshap_spark.api import pricing
from tests.covers import DAMAGE, INJURY, LOADINGS, NAMES
from tests.motor import command, succeed
from tests.rating import assert_balance, by_pandas, levels_of
from tests.report.test_report import read_page


def assert_explained(rows, expected):
    """To float32, in which XGBoost works."""
    np.testing.assert_allclose(rows.premium, expected.premium, rtol=1e-5)
    np.testing.assert_allclose(np.stack(rows.contributions), expected.contributions, rtol=1e-4, atol=5e-3)


def test_every_policy_has_the_oracles_total_coverages_and_loadings(covers):
    run, expected = covers.table("runs").iloc[0], covers.expected()
    assert (list(run.feature_names), list(run.coverage_names)) == (NAMES, [DAMAGE, INJURY])
    assert run.expected_value == pytest.approx(expected[None].expected_value, rel=1e-6)
    total = covers.table("attributions")
    assert_explained(total, expected[None])
    assert total[["frequency", "severity"]].isna().all(axis=None)
    np.testing.assert_allclose(run.expected_value + total.contributions.map(sum), total.premium, rtol=1e-12)
    for name in DAMAGE, INJURY:
        own = covers.table("coverage_attributions", coverage=name)
        assert_explained(own, expected[name])
        np.testing.assert_allclose(own.expected_value, expected[name].expected_value, rtol=1e-6)
    assert list(own.is_covered) == list(covers.book.has_injury)
    assert not np.stack(own.contributions)[~own.is_covered, :-1].any()

    prices, steps = covers.table("prices"), covers.steps()
    np.testing.assert_allclose(np.stack(prices.loadings), np.diff(steps), rtol=1e-5, atol=2e-3)
    np.testing.assert_allclose(prices.price, steps[:, -1], rtol=1e-5)
    loadings = covers.table("run_loadings").sort_values("position")
    means = np.average(np.diff(steps), axis=0, weights=covers.book.exposure)
    np.testing.assert_allclose(loadings.mean_amount, means, rtol=1e-5)
    assert 0 < loadings.n_policies.iloc[-1] == (steps[:, -2] < 900).sum() < len(steps)


def test_a_coverages_importances_and_claims_are_among_its_buyers(covers):
    book, expected = covers.book, covers.expected()
    for name, rows in (INJURY, book.has_injury), (DAMAGE, book.index), (None, book.index):
        found = covers.table("feature_importance", coverage=name).query("part == 'premium'")
        sizes = np.average(abs(expected[name].contributions[rows]), axis=0, weights=book.exposure[rows])
        np.testing.assert_allclose(found.mean_abs, sizes[list(map(NAMES.index, found.feature))], rtol=1e-4)
    assert set(found.feature) == set(NAMES)
    injury = book.injury_amount.sum() / (book.exposure @ expected[INJURY].premium)
    total = (book.injury_amount + book.amount).sum() / (book.exposure @ expected[None].premium)
    assert f"{INJURY}: Actual over expected: premium {injury:.3f}" in covers.outcome.out
    assert f"Claims        Actual over expected: premium {total:.3f}" in covers.outcome.out


@pytest.mark.parametrize("name", [DAMAGE, INJURY, None])
def test_the_relativities_are_those_of_pandas(covers, name):
    book = covers.book[covers.book.has_injury] if name == INJURY else covers.book
    frequency, severity, tweedie = covers.contribs(book)
    explained = covers.expected()[name]
    phi = {DAMAGE: frequency + severity, INJURY: tweedie, None: explained.contributions}[name]
    rows, product = covers.table("relativities", coverage=name), 1.0
    assert set(rows.part) == ({"frequency", "severity", "premium"} if name == DAMAGE else {"premium"})
    for feature, own in rows[(rows.part == "premium") & (rows.n_obs > 0)].groupby("feature"):
        levels, base = levels_of(book[feature].astype(float), own), own.level[own.is_base].item()
        start = None if name else explained.expected_value
        table = by_pandas(phi[:, NAMES.index(feature)], levels, book.exposure, base, start)
        np.testing.assert_allclose(own.set_index("level").loc[table.index, table.columns], table, 1e-4, 1e-4)
        product = product * own.set_index("level").relativity[levels].to_numpy()
    premium = covers.table("coverage_attributions", coverage=name) if name else covers.table("attributions")
    rates = covers.table("base_rates", coverage=name).set_index("part").loc["premium"]
    assert_balance(rates, premium.premium[book.index], product, book.exposure)


def test_a_single_models_benchmark_is_scikit_learns_tweedie_glm(covers):
    book, rows = covers.book[covers.book.has_injury], covers.table("relativities", coverage=INJURY)
    others = rows[~rows.is_base & (rows.n_obs > 0)]
    levels = {name: levels_of(book[name], own) for name, own in rows.groupby("feature")}
    design = np.column_stack([levels[row.feature] == row.level for row in others.itertuples()])
    glm = TweedieRegressor(power=1.5, alpha=0, solver="newton-cholesky", tol=1e-10)
    glm.fit(design, book.injury_amount / book.exposure, sample_weight=book.exposure)
    np.testing.assert_allclose(others.glm_relativity, np.exp(glm.coef_), rtol=1e-5)


def test_every_model_is_in_the_lineage_and_is_tagged(covers):
    run, models = covers.table("runs").iloc[0], covers.table("run_models").sort_values("position")
    assert list(models.model) == ["damage_frequency", "damage_severity", "injury_premium"]
    assert run.model_names == "damage_frequency v1 × damage_severity v1 + injury_premium v1"
    assert [tags["mshap_mlflow_run_id"] for tags in covers.model_tags] == [run.mlflow_run_id] * 3
    logged = covers.registry.client.get_run(run.mlflow_run_id).data
    assert [value for key, value in logged.params.items() if key.endswith("_version") and "." in key] == [
        "1"
    ] * 3
    mean_price = np.average(covers.steps()[:, -1], weights=covers.book.exposure)
    assert logged.metrics["mean_price"] == pytest.approx(mean_price, rel=1e-5)


def test_the_long_views_add_up_to_the_price(covers):
    statement = """
        SELECT any_value(price) AS price, any_value(models) AS models, sum(amount) + (
          SELECT sum(contribution) + sum(DISTINCT expected_value) FROM latest_coverage_attributions_long
          WHERE policy_id = '7') AS added
        FROM latest_prices_long WHERE policy_id = '7'"""
    [row] = query(covers.path, statement).collect()
    assert (row.price, row.added) == pytest.approx([covers.steps()[7, -1]] * 2, rel=1e-5)
    assert row.models.endswith("+ injury_premium v1")


def test_explain_shows_the_coverages_and_the_loadings(covers):
    def last_number(label, text):
        return float(
            re.search(rf"^{re.escape(label)} .*?([\d,]+\.\d\d)[ █]*$", text, re.M)[1].replace(",", "")
        )

    buyer, other = covers.book.has_injury.idxmax(), covers.book.has_injury.idxmin()
    shown = succeed("explain", covers.path, other).out
    for label, step in zip(
        ["Premium", *(each["name"] for each in LOADINGS)], covers.steps()[other], strict=True
    ):
        assert last_number(label, shown) == pytest.approx(step, abs=0.02)
    assert re.search(rf"has_injury +no .*{INJURY} +not bought", shown, re.S)
    own = succeed("explain", covers.path, buyer, "--coverage", INJURY).out
    assert last_number("Premium", own) == pytest.approx(covers.expected()[INJURY].premium[buyer], abs=0.01)
    assert ("Buyers' mean" in own, "power" in own) == (True, False)
    assert "that bought" in command("explain", covers.path, other, "--coverage", INJURY).err
    assert "It has 'property damage'" in command("explain", covers.path, 1, "--coverage", "property").err
    assert "Name a coverage with --coverage" in command("explain", covers.path, 1, "--surrogate").err


def test_the_export_has_the_total_or_one_coverage(covers, tmp_path):
    for name, flags in (None, []), (INJURY, ["--coverage", INJURY]):
        succeed("export", covers.path, tmp_path / "factors.csv", *flags)
        written, rows = pd.read_csv(tmp_path / "factors.csv"), covers.table("relativities", coverage=name)
        np.testing.assert_allclose(sorted(written.Relativity), sorted(rows.relativity), atol=5e-5)
        succeed("export", covers.path, tmp_path / "factors.xlsx", *flags)
        book = openpyxl.load_workbook(tmp_path / "factors.xlsx")
        assert set(book.sheetnames) == {"Summary", *rows.feature, "Table against model"}
    assert book["Summary"]["A1"].value == f"Rating factors for motor, {INJURY}"
    assert (
        "Name one with --coverage"
        in command("export", covers.path, tmp_path / "a.csv", "--part", "severity").err
    )


@pytest.mark.slow
def test_the_report_has_the_total_or_one_coverage(covers, tmp_path):
    succeed("report", covers.path, tmp_path / "total.html")
    sections = read_page(tmp_path / "total.html")
    assert f"{covers.expected()[INJURY].expected_value:,.2f}" in sections["coverages"]
    said = re.findall(r"The mean price is ([\d,.]+) ", sections["loadings"])[0].replace(",", "")
    assert float(said) == pytest.approx(
        np.average(covers.steps()[:, -1], weights=covers.book.exposure), abs=0.01
    )
    succeed("report", covers.path, tmp_path / "own.html", "--coverage", INJURY)
    own = read_page(tmp_path / "own.html")
    assert ("coverages" in own, "power" in own["drivers"], "limit" in own["drivers"]) == (False, False, True)
    assert load_report(covers.path, coverage=DAMAGE).beeswarm("severity").axes


@pytest.mark.parametrize("most_kept", [pricing.MOST_KEPT, 0])
def test_attribute_gives_the_same_sum(covers, spark, monkeypatch, most_kept):
    monkeypatch.setattr(pricing, "MOST_KEPT", most_kept)
    coverages = {
        DAMAGE: {"frequency": load_part(covers.frequency, "offset"), "severity": covers.severity},
        INJURY: {"premium": load_part(covers.tweedie, "weight"), "covered": "has_injury"},
    }
    frame = spark.read.parquet(str(covers.folder / "policies.parquet"))
    found = attribute(frame, coverages=coverages, loadings=LOADINGS, mean="exposure", exposure="exposure")
    rows, expected = found.toArrow().to_pandas().sort_values("id"), covers.expected()[None]
    assert_explained(rows, expected)
    np.testing.assert_allclose(rows.expected_value, expected.expected_value, rtol=1e-6)
    np.testing.assert_allclose(rows.price, covers.steps()[:, -1], rtol=1e-5)


def test_attribute_explains_quotes_as_the_reference_run_did(covers, spark):
    quotes = spark.read.parquet(str(covers.folder / "policies.parquet")).where("id < 9")
    rows = attribute(quotes, reference=covers.path).toArrow().to_pandas().sort_values("id")
    np.testing.assert_allclose(
        np.stack(rows.contributions), np.stack(covers.table("attributions").contributions[:9])
    )
    np.testing.assert_allclose(rows.price, covers.table("prices").price[:9])
    with pytest.raises(InputError, match="other coverages or parts"):
        attribute(quotes, premium=covers.tweedie, reference=covers.path)
    with pytest.raises(InputError, match=r"loadings\.0: 'fee' has the share 1\."):
        attribute(quotes, premium=covers.tweedie, loadings=[{"name": "fee", "share": 1}])


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("has_injury", 2, "has_injury"),
        ("has_injury", None, "has_injury"),
        ("commission_rate", None, "commission_rate"),
        ("commission_rate", 15, "A share is from 0 to under 1"),
    ],
)
def test_a_bad_flag_or_loading_is_refused_before_any_shap(covers, column, value, message):
    book = covers.book.astype({column: float})
    book.loc[3, column] = value
    outcome = command("check", covers.config("bad", book))
    assert (outcome.status, message in outcome.err) == (2, True), outcome.err


def test_init_writes_coverages_that_check_reads_from_a_spreadsheets_flags(covers, tmp_path):
    book = covers.book.assign(has_injury=np.where(covers.book.has_injury, "Yes", "no"))
    book.to_csv(tmp_path / "book.csv", index=False)
    path, two = tmp_path / "config.yml", "models:/damage_frequency/1,models:/damage_severity/1"
    coverages = "--coverage", f"{DAMAGE}={two}", "--coverage", f"{INJURY}=models:/injury_premium/1"
    wrote = succeed(
        "init", tmp_path / "book.csv", *coverages, "--config", path, "--tracking-uri", covers.registry.uri
    )
    assert wrote.out.count("Say how training used exposure") == 2
    settings = yaml.safe_load(path.read_text())
    settings["coverages"][DAMAGE]["frequency"]["exposure_as"] = "offset"
    settings["coverages"][INJURY]["premium"]["exposure_as"] = "weight"
    settings["coverages"][INJURY]["covered"] = "has_injury"
    path.write_text(yaml.safe_dump(settings | {"loadings": LOADINGS}))
    shown, bought = succeed("check", path).out, covers.book.has_injury
    mean = covers.premiums(covers.book)[INJURY][bought].mean()
    assert f"{INJURY}: {mean:,.2f} a year on its {bought.sum():,} buyers" in shown
    assert "commission: the share in commission_rate" in shown
