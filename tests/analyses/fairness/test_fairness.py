"""The decomposition and fairness stages, through the job, against XGBoost's own predictions.

The book is smaller than the background, so the oracles need not know how that is drawn.
"""

import numpy as np
import pandas as pd
import pytest
import yaml
from sklearn.svm import SVR

from mshap_spark.analyses.decomposition import stage as decomposition
from mshap_spark.analyses.fairness import stage as fairness
from tests import xgb
from tests.motor import FREQUENCY, SEVERITY, command, read_table, succeed
from tests.oracles import components, crossed

pytestmark = pytest.mark.slow

N = 400
FEATURES = {"frequency": ["gender", "age", "engine", "parking"], "severity": ["engine", "gender", "parking"]}
PROTECTED = ["gender", "faith's `x`", "income"]
STAGES = "start,parts,combine,decomposition,fairness,publish"


def planted_book(n):
    """Engine size stands in for a faith that no model sees. Rows come in twins, but for gender."""
    rng = np.random.default_rng(0)
    faith = rng.choice(["a", "b", None], n // 2, p=[0.5, 0.4, 0.1])
    half = {
        PROTECTED[1]: faith,
        "income": rng.normal(30, 5, n // 2),
        "age": np.where(rng.random(n // 2) < 0.1, np.nan, rng.integers(18, 80, n // 2)),
        "engine": (rng.normal(size=n // 2) + 2 * (faith == "b")).round(1),
        "parking": rng.integers(3, size=n // 2).astype(float),
    }
    book = pd.DataFrame(half).iloc[np.arange(n) // 2].reset_index(drop=True)
    book["gender"] = np.where(rng.random(n) < 0.1, 1.0, np.arange(n) % 2)
    book["exposure"], book["id"] = rng.uniform(0.1, 1, n), np.arange(n)
    risk = 0.4 * book.gender + 0.3 * book.engine + 0.2 * book.parking + 0.8 * book.gender * (book.age < 40)
    book["claims"] = rng.poisson(book.exposure * np.exp(risk))
    book["cost"] = rng.gamma(9, 100 * np.exp(0.2 * book.engine - 0.2 * book.gender + 0.1 * book.parking))
    return book


class Planted:
    def __init__(self, folder, registry):
        self.folder, self.registry, history = folder, registry, planted_book(6_000)
        self.models = {
            "frequency": xgb.train(history, FEATURES["frequency"], offset=True),
            "severity": xgb.train(
                history, FEATURES["severity"], "cost", 40, objective="reg:gamma", max_depth=2
            ),
        }
        for part, model in self.models.items():
            model.save_model(folder / f"{part}.json")
        self.book = history[:N]
        self.book.to_parquet(folder / "policies.parquet")
        stages = STAGES.replace("combine", "combine,relativities")
        self.said = succeed("run", self.config(), "--run-id", "whole", "--stages", stages).out

    def config(self, **changes):
        settings = {
            "name": "planted",
            "portfolio": {"path": "policies.parquet", "id": "id", "exposure": "exposure"},
            "frequency": {"model": "frequency.json", "exposure_as": "offset"},
            "severity": {"model": "severity.json"},
            "output": {"path": "out"},
            "mlflow": {"tracking_uri": self.registry.uri},
            "report": {"log": False},
            "relativities": {"bands": {"age": [40], "engine": [0, 2]}, "exclude": ["parking"]},
            "decomposition": None,
            "fairness": {"protected": PROTECTED},
        }
        path = self.folder / "config.yml"
        path.write_text(yaml.safe_dump(settings | changes))
        return path

    def table(self, name, run_id="whole"):
        return read_table(self.folder / "out", name, run_id)

    def margin(self, part, rows, **kind):
        data = xgb.matrix(
            rows, FEATURES[part], base_margin=np.zeros(len(rows)) if part == "frequency" else None
        )
        return self.models[part].predict(data, **(kind or {"output_margin": True})).astype(float)

    def across(self, protected):
        """Give each part's (policies, policies) margins, with the protected values of every policy."""
        return [crossed(lambda x, p=p: self.margin(p, x), self.book, self.book, protected) for p in FEATURES]


@pytest.fixture(scope="module")
def planted(spark, registry, tmp_path_factory):
    return Planted(tmp_path_factory.mktemp("planted"), registry)


@pytest.fixture(scope="module")
def truth(planted):
    """By part and set of features, with all higher orders under one key."""
    rows, found = planted.book[FEATURES["frequency"]], {}
    for part in FEATURES:
        terms = components(lambda frame, part=part: planted.margin(part, frame), rows, rows)
        found[part] = {term: values for term, values in terms.items() if len(term) <= 2}
        found[part]["remainder"] = sum(values for term, values in terms.items() if len(term) > 2)
    return found | {"premium": {term: x + found["severity"][term] for term, x in found["frequency"].items()}}


def term_of(row):
    return (
        "remainder" if row.kind == "remainder" else tuple(filter(pd.notna, [row.feature, row.other_feature]))
    )


def test_the_strengths_are_those_of_the_components_by_brute_force(planted, truth):
    weights, table = planted.book.exposure, planted.table("decomposition")
    assert {*zip(table.scale, table.n_background, strict=True)} == {("log", N)}
    for part, terms in truth.items():
        rows, margin = {term_of(r): r for r in table[table.part == part].itertuples()}, sum(terms.values())
        assert {term for term, values in terms.items() if np.abs(values).max() > 1e-5} <= set(rows)
        for term, row in rows.items():
            (variance, covariance), (_, total) = np.cov(terms[term], margin, aweights=weights, ddof=0)
            mean, size = np.average([terms[term], np.abs(terms[term])], axis=1, weights=weights)
            expected = mean, size, np.sqrt(variance), covariance / total
            assert (row.mean, row.mean_abs, row.strength, row.share) == pytest.approx(expected, abs=1e-5)
    assert "Strongest: gender × age" in planted.said


def test_the_effects_are_means_on_the_rating_levels(planted, truth):
    book, table = planted.book, planted.table("decomposition_effects")
    levels = {name: book[name].astype(int).astype(str) for name in ("gender", "parking")}
    levels["age"] = np.select([book.age < 40, book.age >= 40], ["<40", ">=40"], "(missing)")
    levels["engine"] = np.select([book.engine < 0, book.engine < 2], ["<0", "[0, 2)"], ">=2")
    for row in table.itertuples():
        here = (levels[row.feature] == row.level) & (
            row.kind == "main" or levels[row.other_feature] == row.other_level
        )
        effect = np.average(truth[row.part][term_of(row)][here], weights=book.exposure[here])
        expected = effect, np.exp(effect), here.sum(), book.exposure[here].sum()
        assert (row.effect, row.factor, row.n_policies, row.exposure) == pytest.approx(expected, abs=1e-5)
    counts = table.groupby(["part", "feature", "other_feature"], dropna=False).n_policies.sum()
    assert (set(counts), len(counts)) == ({N}, planted.table("decomposition").feature.count())
    orders = table.merge(planted.table("relativities"), on=["part", "feature", "level"])
    assert len(orders) == (table.feature != "parking").sum()
    assert (orders.level_order_x == orders.level_order_y).all()


def test_debiased_prices_follow_the_paper_and_keep_the_total(planted):
    prices, factors = planted.table("fair_prices"), planted.table("fair_calibration").iloc[0]
    f, g = (np.exp(margins.mean(axis=1)) for margins in planted.across(["gender"]))
    c = prices.premium.sum() / (f * g).sum()
    e = c * f.sum() * g.sum() / prices.frequency.sum() / prices.severity.sum()
    np.testing.assert_allclose(prices.premium, planted.table("attributions").premium, rtol=1e-12)
    np.testing.assert_allclose(prices.fair_premium, c * f * g, rtol=1e-5)
    np.testing.assert_allclose(prices.fair_severity, g * prices.severity.sum() / g.sum() * e**0.5, rtol=1e-5)
    assert prices.fair_premium.sum() == pytest.approx(prices.premium.sum(), rel=1e-12)
    assert factors.c == pytest.approx(c, rel=1e-6)
    assert factors.c == pytest.approx(factors.c_frequency * factors.c_severity, rel=1e-14)
    assert (list(factors.removed), factors.n_profiles, factors.weighted_by) == (["gender"], 2, "rows")

    even, odd = prices[::2].reset_index(), prices[1::2].reset_index()
    assert (even.premium != odd.premium).mean() > 0.8
    assert (even.fair_premium == odd.fair_premium).all()
    metrics = planted.registry.client.get_run(planted.table("runs").mlflow_run_id[0]).data.metrics
    assert metrics["fair_c"] == factors.c
    shown = succeed("explain", planted.config(), 7, "--run-id", "whole").out
    assert float(shown.split("protected features: ")[1].split()[0].replace(",", "")) == pytest.approx(
        prices.fair_premium[7], rel=1e-3
    )


def test_the_impact_is_by_group_also_of_columns_that_no_model_uses(planted):
    prices, impact = (
        planted.table("fair_prices"),
        planted.table("fair_impact").set_index(["protected", "level"]),
    )
    for name, labels in (
        ("gender", planted.book.gender.astype(int)),
        (PROTECTED[1], planted.book[PROTECTED[1]]),
    ):
        for level, group in prices.groupby(labels.fillna("(missing)").astype(str)):
            row, changes = impact.loc[name, level], group.fair_premium / group.premium - 1
            before, after = group.premium.mean(), group.fair_premium.mean()
            assert list(row["n_policies":"change"]) == pytest.approx(
                [len(group), group.exposure.sum(), before, after, after / before - 1]
            )
            expected = np.quantile(changes, [0, 0.05, 0.5, 0.95, 1], method="inverted_cdf")
            assert list(row["change_min":]) == pytest.approx(expected, abs=2e-4)
    assert set(impact.groupby("protected").n_policies.sum()) == {N}
    assert 2 < len(impact.loc["income"]) < 10
    assert f"({impact.change['gender', '1']:+.1%})" in planted.said


def test_the_planted_proxy_is_flagged_and_innocent_features_are_not(planted):
    proxies, log = planted.table("proxies"), planted.table("validation_log")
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
    assert "'engine' may be a proxy" in planted.said

    phi = pd.Series(planted.margin("frequency", planted.book, pred_contribs=True)[:, 2])
    row, faith = strong[strong.part == "frequency"].iloc[0], planted.book[PROTECTED[1]]
    assert row.shap_association == pytest.approx(epsilon(phi, faith), abs=1e-5)
    assert row.association == pytest.approx(epsilon(phi, faith), abs=0.05)

    phi = pd.Series(planted.margin("severity", planted.book, pred_contribs=True)[:, 2])
    own = phi.groupby(planted.book.parking).transform("mean")
    for name, groups in (PROTECTED[1], faith), ("gender", planted.book.gender):
        row = proxies.set_index(["protected", "part", "feature"]).loc[name, "severity", "parking"]
        gap = np.ptp(own.groupby(groups).mean()[groups.value_counts() >= 30])
        assert (row.association, row.gap) == pytest.approx((epsilon(own, groups), gap), abs=1e-5)


def epsilon(values, groups):
    values = values[groups.notna()]
    within = ((values - values.groupby(groups).transform("mean")) ** 2).sum() / (
        len(values) - groups.nunique()
    )
    return np.sqrt(max(1 - within / values.var(), 0))


def test_discrimination_free_prices_by_exposure_from_a_csv_with_repeated_ids(planted, monkeypatch):
    book = planted.book.assign(id=np.arange(N) // 4, faith=planted.book[PROTECTED[1]])
    book.loc[book.index[book.faith == "b"][:5], "faith"] = " B"
    book.to_csv(planted.folder / "policies.csv", index=False, sep=";", decimal=",")
    monkeypatch.setattr(decomposition, "MOST_CELLS", 10)
    config = planted.config(
        portfolio={"path": "policies.csv", "id": "id", "exposure": "exposure", "partitions": 3},
        attribution={"mean": "exposure", "background": 50},
        decomposition={"pairs": 5},
        fairness={
            "protected": ["age", "gender", "faith", "income"],
            "method": "discrimination_free",
            "bands": {"income": [30]},
        },
    )
    succeed("run", config, "--run-id", "free", "--stages", STAGES)
    prices = planted.table("fair_prices", "free").sort_values("exposure")
    free = np.average(np.exp(sum(planted.across(["age", "gender"]))), axis=1, weights=book.exposure)
    c = (prices.exposure @ prices.premium) / (book.exposure @ free)
    np.testing.assert_allclose(prices.fair_premium, c * free[book.exposure.argsort()], rtol=1e-5)
    assert prices.exposure @ prices.fair_premium == pytest.approx(prices.exposure @ prices.premium, rel=1e-12)
    sizes = planted.table("fair_impact", "free").set_index(["protected", "level"]).n_policies
    assert sizes["faith"].to_dict() == planted.book[PROTECTED[1]].fillna("(missing)").value_counts().to_dict()
    assert sizes["income"].to_dict() == {"<30": (book.income < 30).sum(), ">=30": (book.income >= 30).sum()}

    effects, log = planted.table("decomposition_effects", "free"), planted.table("validation_log", "free")
    assert set(planted.table("decomposition", "free").n_background) == {50}
    assert set(effects.feature[effects.kind == "pair"]) == {"gender"}
    assert "relativities.groups" in log.message[log.check == "pair_table"].iloc[0]

    settings = yaml.safe_load(config.read_text())
    banded = planted.config(**settings | {"fairness": {"protected": "faith", "bands": {"faith": [1]}}})
    assert "portfolio.null_values" in command("run", banded, "--run-id", "free", "--stages", "fairness").err
    unused = settings | {"fairness": {"protected": "faith"}}
    succeed("run", planted.config(**unused), "--run-id", "free", "--stages", "fairness")
    prices = planted.table("fair_prices", "free")
    np.testing.assert_allclose(prices.fair_premium, prices.premium, rtol=1e-14)
    assert (len(prices), set(planted.table("fair_impact", "free").protected)) == (N, {"faith"})


def test_a_protected_category_with_an_unseen_level_is_averaged_as_the_models_read_it(motor):
    config = motor.config("fair", output={"path": "fair"}, fairness={"protected": ["area"]})
    succeed("run", config, "--run-id", "area", "--stages", "start,parts,combine,fairness")
    book, shares = motor.book, motor.book.area.value_counts(normalize=True, dropna=False)
    others = book.drop_duplicates("area").set_index("area", drop=False).loc[shares.index]

    def margin(rows):
        a_year = xgb.matrix(rows, FREQUENCY, base_margin=np.zeros(len(rows)))
        return np.log(motor.frequency.predict(a_year) * motor.severity.predict(xgb.matrix(rows, SEVERITY)))

    fair = np.exp(crossed(margin, book, others, ["area"]) @ shares.to_numpy())
    prices = read_table(motor.folder / "fair", "fair_prices")
    np.testing.assert_allclose(prices.fair_premium, fair * np.exp(margin(book)).sum() / fair.sum(), rtol=1e-5)
    sizes = read_table(motor.folder / "fair", "fair_impact").set_index("level").n_policies
    assert sizes.to_dict() == motor.portfolio.area.fillna("(missing)").value_counts().to_dict()


def test_a_black_box_gets_fair_prices_but_no_components(planted, monkeypatch):
    rows = planted.book[FEATURES["severity"]]
    model = SVR(C=100).fit(rows, planted.book.cost)
    planted.registry.add("planted_severity", model, "sklearn", serialization_format="cloudpickle")
    planted.book[:40].assign(age=25.0, income=np.nan).to_parquet(planted.folder / "few.parquet")
    monkeypatch.setattr(fairness, "MOST_PROFILES", 12)
    black_box = {"severity": {"model": "models:/planted_severity/1"}, "portfolio": {"path": "few.parquet"}}
    config = planted.config(**black_box, fairness={"protected": ["gender", "engine", "income"]})
    said = succeed("run", config, "--run-id", "box", "--stages", STAGES).out
    assert "has no exact components" in said
    assert "average over those of 12 policies" in said
    assert "'income' has under two known groups" in said
    assert set(planted.table("decomposition", "box").part) == {"frequency"}
    prices = planted.table("fair_prices", "box")
    assert set(prices.fair_severity.round(6).groupby(rows.parking[:40]).nunique()) == {1}
    assert prices.fair_premium.sum() == pytest.approx(prices.premium.sum(), rel=1e-12)

    constant = planted.table("proxies", "box").query("feature == 'age' and protected == 'gender'")
    assert constant.shap_association.min() > 0.5  # By its interaction with gender.
    assert (constant.association.max(), constant.is_strong.any()) == (0, False)

    both = planted.config(**black_box, frequency=black_box["severity"] | {"exposure_as": "none"})
    refused = command("run", both)
    assert (refused.status, "Leave the key out" in refused.err) == (2, True)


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
def test_bad_settings_are_refused_before_any_shap(planted, section, words):
    refused = command("run", planted.config(fairness=section), "--run-id", "refused")
    assert (refused.status, words in refused.err, "parts" in refused.err) == (2, True, False), refused.err
    assert planted.table("runs", "refused").empty


def test_new_levels_bring_the_decomposition_and_other_rating_settings_do_not(planted):
    settings = yaml.safe_load(planted.config().read_text())["relativities"]
    for changes, is_redone in ({"confidence": 0.9}, False), ({"bands": {"age": [30]}}, True):
        config = planted.config(relativities=settings | changes)
        said = succeed("run", config, "--run-id", "whole", "--stages", "relativities").err
        assert ("✓ decomposition" in said) == is_redone
    for name in "relativities", "decomposition_effects":
        assert set(planted.table(name).query("feature == 'age'").level) == {"<30", ">=30", "(missing)"}
