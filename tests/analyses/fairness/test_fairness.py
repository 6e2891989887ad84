"""The fairness stage, through the job, against XGBoost's own predictions."""

import numpy as np
import pandas as pd
import pytest

from tests import xgb
from tests.analyses.gendered import FROM_CSV, PROTECTED, N
from tests.analyses.project import CORE
from tests.motor import FREQUENCY, SEVERITY, read_table, succeed
from tests.oracles import crossed

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("gendered")]


def test_debiased_prices_follow_the_paper_and_keep_the_total(gendered):
    prices, factors = gendered.table("fair_prices"), gendered.table("fair_calibration").iloc[0]
    f, g = (np.exp(margins.mean(axis=1)) for margins in gendered.across(["gender"]))
    c = prices.premium.sum() / (f * g).sum()
    e = c * f.sum() * g.sum() / prices.frequency.sum() / prices.severity.sum()
    np.testing.assert_allclose(prices.premium, gendered.table("attributions").premium, rtol=1e-12)
    np.testing.assert_allclose(prices.fair_premium, c * f * g, rtol=1e-5)
    np.testing.assert_allclose(prices.fair_severity, g * prices.severity.sum() / g.sum() * e**0.5, rtol=1e-5)
    assert prices.fair_premium.sum() == pytest.approx(prices.premium.sum(), rel=1e-12)
    assert factors.c == pytest.approx(c, rel=1e-6)
    assert factors.c == pytest.approx(factors.c_frequency * factors.c_severity, rel=1e-14)
    assert (list(factors.removed), factors.n_profiles, factors.weighted_by) == (["gender"], 2, "rows")

    even, odd = prices[::2].reset_index(), prices[1::2].reset_index()
    assert (even.premium != odd.premium).mean() > 0.8
    assert (even.fair_premium == odd.fair_premium).all()
    metrics = gendered.registry.client.get_run(gendered.table("runs").mlflow_run_id[0]).data.metrics
    assert metrics["fair_c"] == factors.c
    shown = succeed("explain", gendered.config(), 7, "--run-id", "whole").out
    assert float(shown.split("protected features: ")[1].split()[0].replace(",", "")) == pytest.approx(
        prices.fair_premium[7], rel=1e-3
    )


def test_the_impact_is_by_group_also_of_columns_that_no_model_uses(gendered):
    prices, impact = (
        gendered.table("fair_prices"),
        gendered.table("fair_impact").set_index(["protected", "level"]),
    )
    for name, labels in (
        ("gender", gendered.book.gender.astype(int)),
        (PROTECTED[1], gendered.book[PROTECTED[1]]),
    ):
        for level, group in prices.groupby(labels.fillna("(missing)").astype(str)):
            row, changes = impact.loc[name, level], group.fair_premium / group.premium - 1
            before, after = group.premium.mean(), group.fair_premium.mean()
            assert list(row["n_policies":"change"]) == pytest.approx(
                [len(group), group.exposure.sum(), before, after, after / before - 1]
            )
            expected = np.quantile(changes, [0, 0.05, 0.5, 0.95, 1], method="inverted_cdf")
            assert list(row["change_min":"change_max"]) == pytest.approx(expected, abs=2e-4)
    assert set(impact.groupby("protected").n_policies.sum()) == {N}
    assert 2 < len(impact.loc["income"]) < 10
    assert f"({impact.change['gender', '1']:+.1%})" in gendered.said


def test_the_planted_proxy_is_flagged_and_innocent_features_are_not(gendered):
    proxies, log = gendered.table("proxies"), gendered.table("validation_log")
    strong = proxies[proxies.is_strong]
    assert {*zip(strong.protected, strong.feature, strict=True)} == {(PROTECTED[1], "engine")}
    assert (set(strong.part), set(strong.highest_level)) == ({"frequency", "severity", "premium"}, {"b"})
    assert set(proxies.feature) == {"age", "engine", "parking"}
    checks = log[log.check == "proxy"]
    assert (list(checks.feature[~checks.passed]), len(checks), checks.blocking.any()) == (
        ["engine"],
        3,
        False,
    )
    assert "'engine' may be a proxy" in gendered.said

    phi = pd.Series(gendered.margin("frequency", gendered.book, pred_contribs=True)[:, 2])
    row, faith = strong[strong.part == "frequency"].iloc[0], gendered.book[PROTECTED[1]]
    assert row.shap_association == pytest.approx(epsilon(phi, faith), abs=1e-5)
    assert row.association == pytest.approx(epsilon(phi, faith), abs=0.05)

    phi = pd.Series(gendered.margin("severity", gendered.book, pred_contribs=True)[:, 2])
    own = phi.groupby(gendered.book.parking).transform("mean")
    for name, groups in (PROTECTED[1], faith), ("gender", gendered.book.gender):
        row = proxies.set_index(["protected", "part", "feature"]).loc[name, "severity", "parking"]
        gap = np.ptp(own.groupby(groups).mean()[groups.value_counts() >= 30])
        assert (row.association, row.gap) == pytest.approx((epsilon(own, groups), gap), abs=1e-5)


def epsilon(values, groups):
    values = values[groups.notna()]
    within = ((values - values.groupby(groups).transform("mean")) ** 2).sum() / (
        len(values) - groups.nunique()
    )
    return np.sqrt(max(1 - within / values.var(), 0))


def test_discrimination_free_prices_by_exposure_from_a_csv_with_repeated_ids(gendered, csv_run):
    book, prices = gendered.book, gendered.table("fair_prices", csv_run).sort_values("exposure")
    free = np.average(np.exp(sum(gendered.across(["age", "gender"]))), axis=1, weights=book.exposure)
    c = (prices.exposure @ prices.premium) / (book.exposure @ free)
    np.testing.assert_allclose(prices.fair_premium, c * free[book.exposure.argsort()], rtol=1e-5)
    assert prices.exposure @ prices.fair_premium == pytest.approx(prices.exposure @ prices.premium, rel=1e-12)
    sizes = gendered.table("fair_impact", csv_run).set_index(["protected", "level"]).n_policies
    assert (
        sizes["faith"].to_dict() == gendered.book[PROTECTED[1]].fillna("(missing)").value_counts().to_dict()
    )
    assert sizes["income"].to_dict() == {"<30": (book.income < 30).sum(), ">=30": (book.income >= 30).sum()}


def test_a_column_of_text_has_no_bands_and_one_that_no_model_uses_moves_no_price(gendered, csv_run, tmp_path):
    own = gendered.copy(tmp_path)
    banded = {"protected": "faith", "bands": {"faith": [1]}}
    assert "portfolio.null_values" in own.attempt(csv_run, "fairness", **FROM_CSV, fairness=banded).err
    own.run(csv_run, "fairness", **FROM_CSV, fairness={"protected": "faith"})
    prices = own.table("fair_prices", csv_run)
    np.testing.assert_allclose(prices.fair_premium, prices.premium, rtol=1e-14)
    assert (len(prices), set(own.table("fair_impact", csv_run).protected)) == (N, {"faith"})


def test_a_protected_category_with_an_unseen_level_is_averaged_as_the_models_read_it(motor, tmp_path):
    config = motor.config("fair", output={"path": str(tmp_path)}, fairness={"protected": ["area"]})
    succeed("run", config, "--run-id", "area", "--stages", f"{CORE},fairness")
    book, shares = motor.book, motor.book.area.value_counts(normalize=True, dropna=False)
    others = book.drop_duplicates("area").set_index("area", drop=False).loc[shares.index]

    def margin(rows):
        a_year = xgb.matrix(rows, FREQUENCY, base_margin=np.zeros(len(rows)))
        return np.log(motor.frequency.predict(a_year) * motor.severity.predict(xgb.matrix(rows, SEVERITY)))

    fair = np.exp(crossed(margin, book, others, ["area"]) @ shares.to_numpy())
    prices = read_table(tmp_path, "fair_prices")
    np.testing.assert_allclose(prices.fair_premium, fair * np.exp(margin(book)).sum() / fair.sum(), rtol=1e-5)
    sizes = read_table(tmp_path, "fair_impact").set_index("level").n_policies
    assert sizes.to_dict() == motor.portfolio.area.fillna("(missing)").value_counts().to_dict()


def test_a_black_box_gets_fair_prices(gendered, black_box_run):
    assert "average over those of 12 policies" in black_box_run
    assert "'income' has under two known groups" in black_box_run
    prices = gendered.table("fair_prices", "box")
    assert set(prices.fair_severity.round(6).groupby(gendered.book.parking[:40]).nunique()) == {1}
    assert prices.fair_premium.sum() == pytest.approx(prices.premium.sum(), rel=1e-12)

    constant = gendered.table("proxies", "box").query("feature == 'age' and protected == 'gender'")
    assert constant.shap_association.min() > 0.5  # By its interaction with gender.
    assert (constant.association.max(), constant.is_strong.any()) == (0, False)


@pytest.mark.parametrize(
    ("section", "words"),
    [
        ({"protected": ["Gender"]}, "The closest is 'gender'"),
        ({"protected": PROTECTED, "bands": {PROTECTED[1]: [1]}}, "is categorical"),
        ({"protected": ["id"], "bands": {"id": "values"}}, "Give its edges"),
        ({"protected": ["age"], "bands": {"income": [1]}}, "which protected lacks"),
        (None, "fairness.protected"),
    ],
)
def test_bad_settings_are_refused_before_any_shap(gendered, section, words):
    refused = gendered.attempt("refused", f"{CORE},fairness", fairness=section)
    assert (refused.status, words in refused.err, "parts" in refused.err) == (2, True, False), refused.err
    assert gendered.table("runs", "refused").empty
