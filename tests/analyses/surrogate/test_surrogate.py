"""The surrogate stage, through the job, on a book with planted steps and one planted interaction.

The book is smaller than the background, so the oracles need not know how that is drawn.
"""

import html
import json
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.stats import pearsonr, spearmanr
from sklearn.linear_model import GammaRegressor, LinearRegression, PoissonRegressor
from sklearn.metrics import brier_score_loss, mean_tweedie_deviance, r2_score
from sklearn.tree import DecisionTreeRegressor

from mshap_spark import load_report
from mshap_spark.analyses.surrogate import checks, values
from tests import xgb
from tests.analyses.project import CORE, Project
from tests.exported import price
from tests.motor import command, succeed

pytestmark = pytest.mark.slow

N = 6_000
FEATURES = {"frequency": ["age", "make", "noise", "cover"], "severity": ["value", "cover"]}
LEVELS = {"make": ["=cheap", "fast", "family", "hot"], "cover": ["basic", "middle", "full"]}
ROLES = {"id": "id", "exposure": "exposure", "claim_count": "claims", "claim_amount": "cost"}
ODD = {
    "portfolio": {"path": "odd.parquet", "partitions": 1, **ROLES},
    "frequency": {"model": "chance.json", "exposure_as": "none"},
    "xper": {"metric": "brier", "segments": 1, "permutations": 2},
}


def planted_book(n):
    rng = np.random.default_rng(3)
    book = pd.DataFrame({name: pd.Categorical(rng.choice(each, n), each) for name, each in LEVELS.items()})
    book["age"] = np.where(rng.random(n) < 0.05, np.nan, 2 * rng.integers(9, 40, n))
    book["noise"], book["value"] = rng.integers(4, size=n) + 0.0, rng.uniform(0, 2, n).astype(np.float32)
    book["exposure"], book["id"] = rng.uniform(0.1, 1, n), np.arange(n)
    is_young, is_quick = ~(book.age >= 30), book.make.isin(["fast", "hot"])
    risk = 0.5 * is_young + 0.4 * is_quick + 0.7 * (is_young & is_quick) + 0.3 * (book.cover == "middle")
    book["claims"] = rng.poisson(book.exposure * np.exp(risk))
    book["cost"] = rng.gamma(4 * book.claims, 250 * np.exp(0.6 * (book.value >= 1.2)))
    return book


class Planted(Project):
    def __init__(self, folder, registry):
        super().__init__(
            folder,
            registry,
            name="planted",
            portfolio={"path": "policies.parquet", "partitions": 1, **ROLES},
            frequency={"model": "frequency.json", "exposure_as": "offset", "levels": LEVELS},
            severity={"model": "severity.json", "levels": {"cover": LEVELS["cover"]}},
            relativities={"surrogate_groups": True, "glm": False},
            surrogate={"ordered": {"cover": LEVELS["cover"]}},
        )
        history = planted_book(100_000)
        paid = history[history.claims > 0].assign(mean=lambda x: x.cost / x.claims)
        self.models = {
            "frequency": xgb.train(history, FEATURES["frequency"], rounds=60, offset=True, max_depth=2),
            "severity": xgb.train(paid, FEATURES["severity"], "mean", 30, objective="reg:gamma", max_depth=1),
        }
        for part, model in self.models.items():
            model.save_model(folder / f"{part}.json")
        self.book = history[:N].copy()
        self.book.loc[:9, "claims"], self.book.loc[10:19, "exposure"] = np.nan, 0
        self.book.to_parquet(folder / "policies.parquet")
        self.said = self.run("whole", f"{CORE},surrogate,relativities,publish").out

    def table(self, name, part=None, run_id="whole"):
        rows = super().table(name, run_id)
        return rows if part is None else rows[rows.part == part]

    def predict(self, part, rows):
        margin = np.zeros(len(rows)) if part == "frequency" else None
        return self.models[part].predict(xgb.matrix(rows, FEATURES[part], base_margin=margin)).astype(float)

    def outcome(self, part):
        """Return the policies whose outcome is known, with their rates and weights."""
        book = self.book
        total, weight = (book.claims, book.exposure) if part == "frequency" else (book.cost, book.claims)
        is_known = book.claims.notna() & (weight > 0)
        return is_known.to_numpy(), (total / weight)[is_known], weight[is_known]


@pytest.fixture(scope="module")
def planted(spark, registry, tmp_path_factory):
    return Planted(tmp_path_factory.mktemp("surrogate"), registry)


def level_orders(levels, column):
    """Place each value by the columns of one feature's rows alone."""
    found = pd.Series(0, column.index)
    for row in levels.itertuples():
        if row.level_kind == "band":
            found[column.notna() & ~(column < row.level_from) & ~(column >= row.level_to)] = row.level_order
        elif row.level_kind != "other":
            found[column.isna() if row.level_kind == "missing" else column.isin(row.members)] = (
                row.level_order
            )
    return found


def terms_of(factors, book):
    """Return each policy's row in each term."""
    mains = factors[factors.kind == "main"].groupby("feature")
    orders = {name: level_orders(rows, book[name]) for name, rows in mains}
    found = [rows.set_index("level_order").loc[orders[name]] for name, rows in mains]
    for (a, b), rows in factors[factors.kind == "pair"].groupby(["feature", "other_feature"]):
        found.append(
            rows.set_index(["level_order", "other_level_order"]).loc[
                [*zip(orders[a], orders[b], strict=True)]
            ]
        )
    return found


def test_the_planted_groups_and_interaction_are_found(planted):
    groups = planted.table("surrogate_groups", "frequency").set_index(["feature", "level"]).group_id
    make, age = groups["make"], groups["age"]
    assert make["=cheap"] == make["family"] != make["fast"] == make["hot"]
    assert age["<20"] == age["[28, 30)"] == age["(missing)"] != age["[30, 32)"] == age[">=78"]
    assert (set(groups["noise"]), groups["cover"][LEVELS["cover"]].tolist()) == ({1}, [1, 2, 3])
    pairs = planted.table("surrogate_interactions", "frequency")
    assert pairs[pairs.n_groups > 1][["feature", "other_feature"]].to_numpy().tolist() == [["age", "make"]]
    severity, value = planted.table("surrogate_prices").severity, planted.book.value
    is_clear = abs(value - 1.2) > 0.06
    np.testing.assert_allclose(severity[is_clear], 1000 * np.exp(0.6 * (value[is_clear] > 1.2)), rtol=0.1)
    assert "Frequency: 3 features and 1 pair" in planted.said
    assert planted.said.count("than the model's, on the claims that the GLM was fitted to") == 2
    for _, trials in planted.table("surrogate_tuning").groupby(["part", "kind"]):
        assert trials.deviance[trials.is_chosen].item() == pytest.approx(trials.deviance.min(), rel=1e-8)
        assert trials.sort_values("penalty").n_terms.iloc[-1] == 0


def test_partial_dependence_and_h_are_xgboosts_own(planted):
    book, table = planted.book, planted.table("surrogate_groups", "frequency")
    for name in "age", "make":
        rows = table[table.feature == name].set_index("level_order")
        orders = level_orders(rows.reset_index(), book[name])
        for order, first in orders.drop_duplicates().reset_index().set_index(0)["index"].items():
            alike = book.assign(**{name: book[name].iloc[[first] * N].to_numpy()}).astype(book.dtypes)
            assert rows.partial_dependence[order] == pytest.approx(
                planted.predict("frequency", alike).mean(), rel=1e-6
            )
        np.testing.assert_allclose(rows.weight.sort_index(), orders.value_counts(normalize=True).sort_index())

    # H is taken on samples of the book, so an independent sample comes only near it.
    points, rest = book[:300], book[300:700]

    def dependence(names):
        taken = {name: points[name].repeat(len(rest)).to_numpy() for name in names}
        hybrids = pd.concat([rest] * len(points)).assign(**taken).astype(book.dtypes)
        return np.log(planted.predict("frequency", hybrids).reshape(len(points), -1).mean(axis=1))

    joint = dependence(["age", "make"])
    pure = joint - dependence(["age"]) - dependence(["make"])
    pair = planted.table("surrogate_interactions").query("feature == 'age' and other_feature == 'make'")
    assert pair.strength.item() == pytest.approx(pure.std(), rel=0.15)
    assert pair.h_squared.item() == pytest.approx(pure.var() / joint.var(), rel=0.3)


@pytest.mark.parametrize("part", FEATURES)
def test_the_factors_are_a_row_level_glm_and_give_every_price(planted, part):
    factors, (is_known, rates, weights) = planted.table("surrogate_factors", part), planted.outcome(part)
    terms, prices = terms_of(factors, planted.book), planted.table("surrogate_prices")[part]
    base = factors[factors.kind == "base"].iloc[0]
    np.testing.assert_allclose(
        prices, base.factor * np.prod([each.factor for each in terms], axis=0), rtol=1e-12
    )
    x = np.hstack(
        [pd.get_dummies(each.group_id.where(each.lower_ci.notna())).to_numpy(float) for each in terms]
    )
    family = PoissonRegressor if part == "frequency" else GammaRegressor
    model = family(alpha=0, solver="newton-cholesky", tol=1e-12).fit(x[is_known], rates, weights)
    np.testing.assert_allclose(prices, model.predict(x), rtol=1e-6)
    assert (base.n_policies, base.weight, base.actual) == pytest.approx(
        (len(rates), weights.sum(), rates @ weights)
    )
    for each in terms:
        assert set(each.group_id[each.is_base.astype(bool)]) == set(each.group_id[is_known].mode())

    decisions = planted.table("surrogate_decisions", part)
    labels = {each.feature.iloc[0]: each.level for each in terms if each.kind.iloc[0] == "main"}
    by_levels = dict(zip(map(tuple, decisions.levels), decisions.price, strict=True))
    own = zip(*(labels[name] for name in decisions.features.iloc[0]), strict=True)
    np.testing.assert_allclose([by_levels[each] for each in own], prices, rtol=1e-12)


@pytest.mark.parametrize("part", FEATURES)
def test_the_measures_are_scikit_learns(planted, part):
    book, (is_known, rates, weights) = planted.book, planted.outcome(part)
    box, rows = planted.predict(part, book), book[FEATURES[part]]
    design = pd.get_dummies(rows).astype(float).fillna(0).assign(missing=rows.isna().any(axis=1))
    ranked = rows.apply(
        lambda x: x if x.dtype.kind == "f" else pd.Series(box).groupby(x.cat.codes).transform("mean")
    )
    ranked["cover"] = book.cover.cat.codes
    models = {
        "black_box": box,
        "surrogate": planted.table("surrogate_prices")[part].to_numpy(),
        "linear": LinearRegression().fit(design, box).predict(design).clip(min=box.min()),
        "tree": DecisionTreeRegressor(max_depth=4).fit(ranked, box).predict(ranked),
    }
    table, years = (
        planted.table("surrogate_measures", part).set_index("model"),
        book.exposure if part == "frequency" else 1,
    )
    for name, prices in models.items():
        row, power = table.loc[name], 1 if part == "frequency" else 2
        deviance = (
            mean_tweedie_deviance(rates, prices[is_known], sample_weight=weights, power=power)
            * weights.mean()
        )
        expected = deviance, deviance / table.deviance["black_box"] - 1, r2_score(box * years, prices * years)
        assert (row.deviance, row.deviance_loss, row.r2) == pytest.approx(expected, abs=1e-5)
        assert row.pearson == pytest.approx(pearsonr(box * years, prices * years)[0], abs=1e-5)
        if part == "frequency":  # Severity's prices tie, so rounding would decide their ranks.
            expected = r2_score(box, prices), spearmanr(box * years, prices * years)[0]
            assert (row.r2_per_year, row.spearman) == pytest.approx(expected, abs=1e-5)


def test_the_relativities_take_the_groups(planted):
    rows = (
        planted.table("relativities", "premium")
        .sort_values("level_order")
        .groupby("feature")["level"]
        .agg(list)
    )
    assert (rows["age"], rows["make"][:2]) == (["<30", ">=30", "(missing)"], ["=cheap, family", "fast, hot"])
    assert rows["noise"][:4] == ["0", "1", "2", "3"]


def test_an_engine_prices_any_policy_from_the_csv_as_explain_does(planted, tmp_path):
    path, config = tmp_path / "glm.csv", planted.config()
    said = succeed("export", config, path, "--surrogate").out
    engine = pd.read_csv(path, keep_default_na=False).set_index(["Factor", "Level"]).Relativity
    policy, prices = (
        planted.book.query("age < 30 and make == 'hot' and value < 1").iloc[0],
        planted.table("surrogate_prices"),
    )
    wanted = {"age": "<30", "make": "hot", "cover": policy.cover, "age x make": "<30 x hot"}
    found = [engine[f"frequency: {name}", level] for name, level in wanted.items()]
    premium = float(said.split()[-1].rstrip(".")) * np.prod(found) * engine["severity: value"].iloc[0]
    assert premium == pytest.approx(prices.premium[policy.id], rel=5e-4)
    assert {"'=cheap", "(missing)", "(other)"} <= set(engine["frequency: make"].index)
    assert engine["frequency: make", "(other)"] == engine["frequency: cover", "(missing)"] == 1

    shown = succeed("explain", config, policy.id, "--surrogate").out
    assert f"Premium {prices.premium[policy.id]:,.2f}; the models give" in shown
    assert "age × make" in shown


def test_the_workbook_has_the_surrogate_too(planted, tmp_path):
    succeed("export", planted.config(), path := tmp_path / "all.xlsx")
    book = openpyxl.load_workbook(path)
    assert book.sheetnames[-4:] == [
        "GLM frequency",
        "GLM frequency prices",
        "GLM severity",
        "GLM severity prices",
    ]
    factors = [row[3] for row in book["GLM frequency"].iter_rows(min_row=7, values_only=True)]
    assert sorted(factors) == pytest.approx(sorted(planted.table("surrogate_factors", "frequency").factor))
    assert not [cell for sheet in book for row in sheet.iter_rows() for cell in row if cell.data_type == "f"]
    config = planted.config(fairness={"protected": "make"})
    for file in "glm.csv", "glm.xlsx":
        said = succeed("export", config, tmp_path / file, "--surrogate").err
        assert "Warning: The GLM surrogate has a factor for 'make'" in said
    sheets = openpyxl.load_workbook(tmp_path / "glm.xlsx")
    warned = [sheet.title for sheet in sheets if any("for 'make'" in str(cell.value) for cell in sheet["A"])]
    assert warned == ["GLM frequency", "GLM frequency prices"]
    refused = command("export", planted.config(surrogate={"max_groups": 3}), path, "--surrogate")
    assert (refused.status, "surrogate.max_groups" in refused.err) == (2, True)


def test_settings_that_do_not_fit_are_refused_before_any_shap(planted):
    settings = {"exclude": ["Age"], "ordered": {"age": [1], "cover": ["full"]}}
    refused = planted.attempt("refused", f"{CORE},surrogate", surrogate=settings)
    assert (refused.status, len(planted.table("part_shap", run_id="refused"))) == (2, 0)
    for said in "The closest is 'age'", "'age' is numeric", "at 'basic', 'middle'":
        assert said in refused.err


@pytest.fixture(scope="module")
def fixed(planted):
    """The config of the run `fixed`: another book's name, other partitions and the chosen penalties."""
    chosen = planted.table("surrogate_tuning", "frequency").query("is_chosen").set_index("kind").penalty
    settings = {"parts": "frequency", "ordered": {"cover": LEVELS["cover"]}}
    settings |= {f"lambda_{kind}": penalty for kind, penalty in chosen.items()}
    config = planted.config(
        name="fixed",
        portfolio={"path": "policies.parquet", "partitions": 5, **ROLES},
        surrogate=settings,
        relativities={"surrogate_groups": "whole", "glm": False},
    )
    succeed("run", config, "--run-id", "fixed", "--stages", f"{CORE},surrogate,relativities,publish")
    return config


def test_other_partitions_and_the_chosen_penalties_give_the_same_glm(planted, fixed, tmp_path):
    prices, tuned = planted.table("surrogate_prices", run_id="fixed"), planted.table("surrogate_prices")
    np.testing.assert_allclose(prices.frequency, tuned.frequency, rtol=1e-9)
    assert prices[["severity", "premium"]].isna().all(axis=None)
    assert len(planted.table("surrogate_tuning", run_id="fixed")) == 2
    assert {*planted.table("relativities", run_id="fixed").level} == {*planted.table("relativities").level}
    refused = command("export", fixed, tmp_path / "none.csv", "--surrogate", "--part", "severity")
    assert "no surrogate of the severity" in refused.err


def test_limits_warn_and_a_repeat_brings_the_relativities_that_took_its_groups(
    planted, tmp_path, monkeypatch
):
    planted = planted.copy(tmp_path)
    for module in values, checks:
        monkeypatch.setattr(module, "MOST_LEVELS", 3)
    settings = {"exclude": ["value", "cover"], "max_cells": 100, "max_groups": 30, "lambda_main": 1e-12}
    said = planted.run("whole", "surrogate", surrogate=settings)
    assert "✓ relativities" in said.err
    assert "Severity: no features and no pairs" in said.out
    log = planted.table("validation_log").query("stage == 'surrogate' and not passed")
    assert set(log.check) == {"surrogate_levels", "surrogate_cells", "surrogate_follows_model"}
    _, rates, weights = planted.outcome("severity")
    prices = planted.table("surrogate_prices")
    np.testing.assert_allclose(prices.severity, np.average(rates, weights=weights))
    assert (prices.frequency > 0).sum() == N


@pytest.fixture(scope="module")
def odd(planted):
    """The book and model of the unpublished run `odd`. Some claims have no cost, or no exposure."""
    book = planted.book[20:2_000].copy()
    book.loc[book.id % 8 == 0, "cost"], book.loc[book.id % 20 == 0, "exposure"] = 0, 0
    book.to_parquet(planted.folder / "odd.parquet")
    chance = xgb.train(book.assign(any=book.claims > 0), ["age"], "any", objective="binary:logistic")
    chance.save_model(planted.folder / "chance.json")
    planted.run(
        "odd", f"{CORE},surrogate,xper", **ODD, surrogate={"lambda_main": 1e-6, "interaction_share": 0}
    )
    return book, chance


def test_claims_that_a_glm_cannot_take_and_a_chance_held_to_counts_warn_in_each_stage(planted, odd):
    book, chance = odd
    log = planted.table("validation_log", run_id="odd").query("not passed").set_index("check")
    lost = {"frequency": book.claims[book.exposure == 0], "severity": book.claims[book.cost == 0]}
    assert dict(log.loc["surrogate_claims", ["part", "value"]].to_numpy()) == pytest.approx(
        {part: claims.sum() / book.claims.sum() for part, claims in lost.items()}
    )
    assert dict(log.loc["chance_against_counts", ["stage", "value"]].to_numpy()) == dict.fromkeys(
        ["surrogate", "xper"], (book.claims > 1).sum()
    )
    known = book[book.exposure > 0]
    within = 1 - (1 - chance.predict(xgb.matrix(known, ["age"]))) ** known.exposure
    assert planted.table("xper", run_id="odd").value.sum() == pytest.approx(
        brier_score_loss(known.claims > 0, within), rel=1e-5
    )


def test_too_few_claims_are_a_warning_and_leave_no_earlier_prices(planted, odd, tmp_path):
    planted = planted.copy(tmp_path)
    planted.run("odd", "surrogate", **ODD, surrogate={"lambda_main": 1e-6, "min_claims": 1_000_000})
    log = planted.table("validation_log", run_id="odd").query("check == 'surrogate_fitted'")
    assert (log.message.str.contains("needs 1,000,000 claims") & ~log.blocking).tolist() == [True, True]
    assert planted.table("surrogate_prices", run_id="odd").empty


def test_the_exported_file_alone_gives_the_surrogates_prices(planted, tmp_path):
    succeed("export", planted.config(), file := tmp_path / "glm.json", "--surrogate")
    for part, table in json.loads(file.read_text())["parts"].items():
        np.testing.assert_allclose(
            price(table, planted.book), planted.table("surrogate_prices")[part], rtol=1e-12
        )


def test_the_report_says_who_is_in_each_group_of_a_pair(planted):
    page = html.unescape(load_report(planted.config(), run_id="whole").html())
    rows = page.partition("Who is in each group of")[2].partition("</table>")[0]
    dearest = re.findall(r"<td>(.*?)</td>", rows)[0]
    assert "age <30, (missing) with make fast, hot" in dearest.split("; ")


@pytest.mark.slow
def test_the_users_bands_and_pairs_are_kept_and_credibility_blends_the_claims_with_the_model(
    planted, tmp_path
):
    own = planted.copy(tmp_path)
    settings = {"parts": ["frequency"], "bands": {"age": [25, 30.5, 30.7, 61]}, "credibility": 0.25}
    settings |= {"interactions": [["make", "age"], ["noise", "cover"]], "interaction_share": 0}
    said = own.run("whole", "surrogate", surrogate=settings, relativities={"glm": False}).out
    factors = own.table("surrogate_factors", "frequency")
    ages = factors.query("kind == 'main' and feature == 'age' and level_kind == 'band'").sort_values(
        "level_order"
    )
    assert list(ages.drop_duplicates("group_id").level_from[1:]) == [
        25,
        30.5,
        61,
    ]  # No age is between two edges.
    pairs = {
        frozenset(each) for each in factors.query("kind == 'pair'")[["feature", "other_feature"]].to_numpy()
    }
    assert {"make", "age"} in pairs
    assert pairs <= {frozenset(each) for each in settings["interactions"]}
    is_known, rates, weights = own.outcome("frequency")
    blend = 0.25 * rates + 0.75 * own.predict("frequency", own.book)[is_known]
    gaps = weights * (own.table("surrogate_prices").frequency[is_known] - blend)
    for term in terms_of(factors, own.book):  # Those are a Poisson GLM's equations.
        np.testing.assert_allclose(gaps.groupby(term.group_id.to_numpy()[is_known]).sum(), 0, atol=0.01)
    assert "fitted to 25% this book's claims and 75% the model's prices" in " ".join(said.split())
