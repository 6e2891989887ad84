"""The performance stage, on a book whose champion cannot see that fleets claim more."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from mshap_spark import load_report, query
from mshap_spark.analyses.performance.dislocation import Move, bands
from tests import xgb
from tests.analyses.performance import oracle
from tests.analyses.project import CORE, Project
from tests.books import AREAS
from tests.browser import layout_faults, opened
from tests.covers import DAMAGE, INJURY, NAMES, TWEEDIE, train_tweedie
from tests.motor import read_table, succeed
from tests.oracles import from_log_scale, paper_mshap

N, CAP = 30_000, 3_000
FREQUENCY, SEVERITY, RIVAL = ["age", "area"], ["value", "age"], ["fleet", "age", "area"]
FEATURES = ["age", "area", "value", "fleet"]
BROKER, WEAK = "Broker's <b>", "=Süd"
PORTFOLIO = {"path": "policies.parquet", "id": "id", "exposure": "exposure"}
PORTFOLIO |= {"claim_count": "claims", "claim_amount": "amount", "keep": [BROKER, "sum", "since", "plate"]}
LEVELS = xgb.levels_for(FREQUENCY)
CHALLENGER = {
    "frequency": {"model": "models:/rival_frequency@champion", "exposure_as": "offset", "levels": LEVELS}
}
CHALLENGED = {"holdout": "is_test", "challenger": CHALLENGER}
BY = {
    "area": lambda rows: rows.area.astype(str),
    "age": lambda rows: pd.cut(
        rows.age, [0, 25, 60, 99], right=False, labels=["<25", "[25, 60)", ">=60"]
    ).astype(str),
    BROKER: lambda rows: rows[BROKER].fillna("(missing)"),
    "since": lambda rows: rows.since.astype(str).str[:7],
}


def planted_book():
    rng = np.random.default_rng(0)
    book = pd.DataFrame(
        {
            "id": np.arange(N),
            "exposure": rng.uniform(0.1, 1, N),
            "age": rng.integers(18, 80, N).astype(float),
            "area": pd.Categorical(rng.choice(AREAS, N), AREAS),
            "value": rng.normal(size=N).round(2),
            BROKER: rng.choice(np.array([WEAK, "Nord", "Ost", "West", "Mitte", None]), N),
            "sum": rng.lognormal(9, 1, N).round(2),
            "since": (pd.Timestamp("2025-01-01") + pd.to_timedelta(rng.integers(0, 90, N), "D")).date,
            "plate": [f"P{k}" for k in range(N)],
            "is_test": rng.random(N) < 0.5,
        }
    )
    book["fleet"] = 1.0 * (book[BROKER] == WEAK)
    rate = 0.25 * np.exp(0.7 * (book.age < 30) + 0.15 * book.area.cat.codes + 0.5 * book.fleet)
    book["claims"] = rng.poisson(book.exposure * rate)
    book["amount"] = rng.gamma(2 * book.claims, 500 * np.exp(0.3 * book.value))
    book["tariff"] = (1.4 * rate * 1_000 * np.exp(0.3 * book.value)).round(2)  # The truth, with loadings.
    book.loc[book.index[book.claims > 0][:40], "amount"] = np.nan
    return book


class Planted(Project):
    def __init__(self, folder, registry):
        parts = {"frequency": {"model": "frequency.json", "exposure_as": "offset", "levels": LEVELS}}
        parts |= {"severity": {"model": "severity.json"}}
        rating = {"glm": False, "bands": {"age": [25, 60]}}
        super().__init__(folder, registry, name="planted", portfolio=PORTFOLIO, relativities=rating, **parts)
        self.book = book = planted_book()
        book.to_parquet(folder / "policies.parquet")
        seen = book[~book.is_test]
        paid = seen[seen.amount > 0].assign(cost=lambda rows: rows.amount / rows.claims)
        self.models = {
            "frequency": (xgb.train(seen, FREQUENCY, offset=True, rounds=40, max_depth=2), FREQUENCY),
            "rival": (xgb.train(seen, RIVAL, offset=True, rounds=40, max_depth=2), RIVAL),
            "severity": (xgb.train(paid, SEVERITY, "cost", objective="reg:gamma", max_depth=2), SEVERITY),
        }
        for name, (model, _) in self.models.items():
            model.save_model(folder / f"{name}.json")
        registry.add("rival_frequency", self.models["rival"][0])
        self.plain = self.run("plain", f"{CORE},performance,relativities,publish", performance={}).out
        self.path = self.config(performance=CHALLENGED, features={"fleet": {"label": "In a fleet"}})
        self.said = succeed(
            "run", self.path, "--run-id", "whole", "--stages", f"{CORE},performance,publish"
        ).out

    def predicted(self, name, **options):
        model, features = self.models[name]
        margin = None if name == "severity" else np.zeros(N)
        return model.predict(xgb.matrix(self.book, features, base_margin=margin), **options).astype(float)

    def judged(self, part, cap=np.inf, **prices):
        frequency, rival, severity = map(self.predicted, self.models)
        both = {"frequency": (frequency, rival), "severity": (severity, severity)}
        both["premium"] = frequency * severity, rival * severity
        prices = dict(zip(("champion", "challenger"), both[part], strict=True)) | prices
        book = self.book
        return oracle.judged(book, part, prices, book.exposure, book.claims, book.amount, cap, severity)

    def contributions(self, name, rule="absolute"):
        """By the paper's formula, from XGBoost's own values."""

        def wide(name):
            values = pd.DataFrame(
                self.predicted(name, pred_contribs=True), columns=[*self.models[name][1], "base"]
            )
            return from_log_scale(values.reindex(columns=[*FEATURES, "base"], fill_value=0).to_numpy(float))

        (a, mu_f), (b, mu_g) = wide(name), wide("severity")
        return paper_mshap(a, b, mu_f, mu_g, rule, None)

    def warnings(self, run_id):
        rows = self.table("validation_log", run_id).query("stage == 'performance' and not passed")
        return dict(zip(rows.check, rows.message, strict=True))


@pytest.fixture(scope="module")
def planted(spark, registry, tmp_path_factory):
    return Planted(tmp_path_factory.mktemp("performance"), registry)


@pytest.fixture
def own(planted, tmp_path):
    return planted.copy(tmp_path)


def words(text):
    return " ".join(text.split())


@pytest.mark.parametrize("part", oracle.POWERS)
def test_without_a_holdout_every_policy_is_judged_as_a_full_sort_would(planted, part):
    oracle.assert_tables(lambda name: planted.table(name, "plain"), planted.judged(part), part, by=BY)


@pytest.mark.parametrize("part", oracle.POWERS)
def test_with_a_holdout_both_models_are_judged_on_it_alone(planted, part):
    by = BY | {"fleet": lambda rows: rows.fleet.astype(int).astype(str)}
    oracle.assert_tables(
        planted.table, planted.judged(part).query("is_test"), part, ("champion", "challenger"), by
    )


def test_actual_over_expected_is_the_runs_own_and_the_bands_are_the_rating_tables(planted):
    ratios = (
        planted.table("model_metrics", "plain")
        .query("metric == 'actual_over_expected'")
        .set_index("part")
        .value
    )
    assert all(f"{part} {ratio:.3f}" in planted.plain for part, ratio in ratios.items())
    for run_id in "plain", "whole":
        found = planted.table("actual_vs_expected", run_id).query(
            "part == 'frequency' and model == 'champion'"
        )
        rated = planted.table("relativities", "plain").query("part == 'premium' and feature == 'value'")
        levels = found.sort_values("level_order").groupby("feature")["level"].agg(list)
        assert levels["value"] == list(rated.sort_values("level_order").level)
        assert 8 <= len(levels["sum"]) <= 12
        assert "leave out 'plate', with over 2,000 levels" in planted.warnings(run_id)["too_many_levels"]


def test_the_planted_weak_segment_is_flagged_and_the_challenger_mends_it(planted):
    rows = planted.table("actual_vs_expected").query("part == 'frequency' and is_flagged")
    surest = rows.sort_values("z_score")[-2:]
    assert set(zip(surest.feature, surest.level, strict=True)) == {(BROKER, WEAK), ("fleet", "1")}
    assert (set(rows.feature), set(rows.model)) == ({BROKER, "fleet"}, {"champion"})
    weak = planted.judged("frequency").query("fleet == 1")
    ratio = weak.actual.sum() / (weak.weight @ weak.champion)
    assert f"{BROKER} {WEAK} (frequency {ratio:.2f} times expected)" in words(planted.plain)


def test_the_planted_better_model_is_found_and_said_in_a_sentence(planted):
    rows = planted.table("model_comparison").query("decides").set_index("part")
    assert dict(rows.verdict) == {"frequency": "better", "severity": "the same", "premium": "better"}
    share = -rows.difference["frequency"] / rows.champion["frequency"]
    assert f"The challenger's frequency is better: its deviance is {share:.1%} lower (" in words(planted.said)


def test_a_paired_interval_is_that_of_the_policies_own_differences(planted):
    rows = planted.judged("frequency").query("is_test")
    gaps = 2 * (
        rows.actual * np.log(rows.champion / rows.challenger)
        + rows.weight * (rows.challenger - rows.champion)
    )
    error = (
        np.sqrt(len(rows)) * (gaps - rows.weight * gaps.sum() / rows.weight.sum()).std() / rows.weight.sum()
    )
    found = planted.table("model_comparison").query("part == 'frequency' and metric == 'deviance'").iloc[0]
    assert found.upper_ci - found.lower_ci == pytest.approx(2 * 1.96 * error, rel=0.25)


def test_everything_shown_without_a_holdout_says_that_it_may_be_in_sample(planted):
    for name in "model_metrics", "lift", "lorenz_curve", "actual_vs_expected":
        assert set(planted.table(name, "plain").measured_on) == {"may be in-sample"}
        assert set(planted.table(name).measured_on) == {"holdout"}
    assert ("may be in-sample" in words(planted.plain), "in-sample" in planted.said) == (True, False)
    report = load_report(planted.path, run_id="plain")
    for chart in report.lift(), report.actual_vs_expected(BROKER):
        assert "May be in-sample" in chart.svg()
    assert "in-sample" not in load_report(planted.path, run_id="whole").html()


def test_the_metrics_go_to_mlflow_and_no_alias_moves(planted):
    runs = {
        each: planted.registry.client.get_run(planted.table("runs", each).mlflow_run_id[0]).data
        for each in ("plain", "whole")
    }
    found = (
        planted.table("model_metrics").query("part == 'frequency' and metric == 'gini'").set_index("model")
    )
    logged = runs["whole"].metrics
    assert logged["holdout_frequency_gini_lower"] == found.lower_ci["champion"]
    assert logged["holdout_challenger_frequency_gini"] == found.value["challenger"]
    assert logged["holdout_difference_frequency_gini"] == pytest.approx(
        found.value["challenger"] - found.value["champion"]
    )
    assert {name for name in runs["plain"].metrics if name.endswith("_gini")} >= {"in_sample_premium_gini"}
    assert runs["whole"].tags["challenger_premium_verdict"] == "better"
    assert runs["whole"].params["performance_challenger"].startswith("rival_frequency v1 × severity.json")
    assert planted.registry.client.get_model_version("rival_frequency", "1").tags == {}


def test_dislocation_is_of_the_whole_book(planted):
    rows = planted.judged("premium")
    oracle.assert_dislocation(
        planted.table, rows, *(rows[name].to_numpy() for name in ("exposure", "champion", "challenger")), BY
    )
    assert f"raises {(rows.challenger >= 1.1 * rows.champion).mean():.1%} of the policies" in words(
        planted.said
    )


def test_a_policys_difference_is_that_of_the_two_models_contributions(planted):
    found, rows = planted.table("challenger_prices"), planted.judged("premium")
    (before, mean_before), (after, mean_after) = map(planted.contributions, ("frequency", "rival"))
    np.testing.assert_allclose(
        found[["premium", "challenger_premium"]], rows[["champion", "challenger"]], rtol=1e-5
    )
    np.testing.assert_allclose(np.stack(found.contributions), after - before, atol=0.01)
    assert (found.mean_change[0], list(found.added_features[0])) == (
        pytest.approx(mean_after - mean_before, abs=1e-3),
        ["fleet"],
    )
    sql = "SELECT * FROM latest_challenger_prices_long WHERE policy_id = '3'"
    long = query(planted.path, sql).toArrow().to_pandas().set_index("feature")
    assert list(long.contribution[FEATURES]) == list(found.contributions[3])
    assert long.value["fleet"] == str(int(rows.fleet[3]))


def test_explain_shows_the_steps_to_the_challengers_premium(planted):
    prices, is_fleet = planted.table("challenger_prices"), planted.book.fleet == 1
    row = prices[is_fleet].iloc[0]
    said = succeed("explain", planted.path, row.policy_id).out.partition("Under the challenger")[2]
    steps = [words(line.strip("█ ")) for line in said.splitlines()]
    running = row.premium + row.mean_change + row.contributions[-1]
    assert f"In a fleet 1 {row.contributions[-1]:+,.2f} {running:,.2f}" in steps
    assert f"Challenger's premium {row.challenger_premium:,.2f}" in steps
    found = json.loads(succeed("explain", planted.path, f"`{BROKER}` = '{WEAK}'", "--json").out)["segment"][
        "challenger"
    ]
    assert found["challenger_premium"] == pytest.approx(prices.challenger_premium[is_fleet].mean())
    total = found["premium"] + found["mean_change"] + sum(each["amount"] for each in found["reasons"])
    assert (total, found["reasons"][0]["reason"]) == (
        pytest.approx(found["challenger_premium"]),
        "In a fleet",
    )


@pytest.mark.slow
def test_the_report_shows_it_all_and_keeps_text_as_text(planted, tmp_path):
    succeed("report", planted.path, path := tmp_path / "report.html")
    with opened(path) as (page, trouble):
        titles = page.locator("#performance h3, #challenger h3").all_inner_texts()
        assert f"{BROKER}: {WEAK}" in page.locator("#performance").inner_text()
        assert (layout_faults(page), trouble) == ([], [])
    wanted = (
        "Metrics",
        "Lift",
        "Lorenz",
        "Where the model misses",
        "Double lift",
        "Dislocation, at the same",
        "Who would pay more",
    )
    assert all(any(title.startswith(each) for title in titles) for each in wanted)


@pytest.mark.slow
def test_a_tariff_column_is_judged_at_the_claims_level_on_capped_claims(own):
    settings = {"challenger": {"column": "tariff", "in_force": True}, "claim_cap": CAP, "bins": 5}
    said = words(own.run("whole", "performance", performance=settings).out)
    rows = own.judged("premium", CAP, challenger=own.book.tariff)
    oracle.assert_tables(own.table, rows, "premium", ("champion", "challenger"))
    oracle.assert_tables(own.table, own.judged("severity", CAP), "severity")
    oracle.assert_dislocation(
        own.table, rows, *(rows[name].to_numpy() for name in ("exposure", "challenger", "champion")), BY
    )
    found = own.table("model_comparison").set_index("metric")
    assert (found.decides.idxmax(), found.verdict["balanced_deviance"], found.verdict["deviance"]) == (
        "balanced_deviance",
        "better",
        None,
    )
    assert "so it may have loadings" in own.warnings("whole")["challenger_loadings"]
    assert not own.table("actual_vs_expected").query("model == 'challenger'").is_flagged.any()
    assert "claims capped at 3,000" in said
    assert "Moving from the column tariff to the champion changes the total risk premium by -2" in said
    assert own.table("challenger_prices").contributions.isna().all()
    assert "cannot be split by feature" in succeed("explain", own.config(), "3").out
    own.run("whole", "performance", performance={})
    assert own.table("challenger_prices").empty
    logged = own.registry.client.get_run(own.table("runs").mlflow_run_id[0]).data
    assert not [name for name in (*logged.tags, *logged.metrics) if name.startswith("challenger_premium")]
    assert "challenger" not in succeed("explain", own.config(), "3").out


@pytest.mark.slow
def test_a_gate_fails_the_run_and_leaves_its_figures(own):
    swapped = {"frequency": {"model": "rival.json", "exposure_as": "offset", "levels": LEVELS}}
    gates = [
        {"part": "frequency", "challenger_is": "not_worse"},
        {"metric": "actual_over_expected", "at_least": 0.9, "at_most": 1.1},
        {"metric": "gini", "model": "challenger", "at_least": 0.9, "blocking": False},
    ]
    settings = {
        "holdout": "is_test",
        "challenger": {"frequency": own.settings()["frequency"]},
        "gates": gates,
    }
    failed = own.attempt(
        "gated",
        f"{CORE},performance,publish",
        **swapped,
        performance=settings,
        attribution={"alpha": "centred"},
    )
    assert (failed.status, "The challenger's frequency is worse" in words(failed.err)) == (3, True)
    assert list(
        own.table("validation_log", "gated")
        .query("check == 'performance_gate'")
        .sort_values("message")
        .passed
    ) == [False, False, True]
    run = own.table("runs", "gated").iloc[0]
    logged = own.registry.client.get_run(run.mlflow_run_id)
    assert (run.status, logged.info.status, logged.data.tags["challenger_frequency_verdict"]) == (
        "failed",
        "FAILED",
        "worse",
    )
    order = [FEATURES.index(name) for name in run.feature_names]
    (before, _), (after, _) = (own.contributions(name, "centred") for name in ("rival", "frequency"))
    np.testing.assert_allclose(
        np.stack(own.table("challenger_prices", "gated").contributions), (after - before)[:, order], atol=0.01
    )


@pytest.mark.slow
def test_a_csv_gives_the_same_though_the_challenger_spells_a_level_otherwise(own):
    shouted = own.book.assign(area=own.book.area.cat.rename_categories(str.upper))
    seen = shouted[~shouted.is_test]
    xgb.train(seen, RIVAL, offset=True, rounds=40, max_depth=2).save_model(own.folder / "shouted.json")
    saved = own.book.assign(is_test=np.where(own.book.is_test, " Yes", ""))
    saved.to_csv(own.folder / "policies.csv", sep=";", decimal=",", index=False)
    levels = {name: [each.upper() for each in known] for name, known in LEVELS.items()}
    challenger = {"frequency": {"model": "shouted.json", "exposure_as": "offset", "levels": levels}}
    portfolio = PORTFOLIO | {"path": "policies.csv", "keep": []}
    own.run(
        "csv", f"{CORE},performance", portfolio=portfolio, performance=CHALLENGED | {"challenger": challenger}
    )
    found, expected = (
        own.table("model_metrics", each).sort_values(["model", "part", "metric"]) for each in ("csv", "whole")
    )
    np.testing.assert_allclose(
        found[["value", "lower_ci", "upper_ci"]], expected[["value", "lower_ci", "upper_ci"]], atol=5e-4
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"holdout": "is_tset"}, "The closest is 'is_test'. Correct performance.holdout."),
        ({"holdout": "area"}, "which is neither yes nor no"),
        ({"holdout": "never"}, "the holdout is empty, since 'never' is yes for no policy"),
        (
            {"challenger": {"column": "amount"}},
            "policies have no price of zero or more in 'amount', such as '(blank)'",
        ),
        ({"challenger": {"column": "since"}}, "holds dates"),
        (
            {"challenger": CHALLENGER},
            "challenger: The frequency model (rival_frequency, version 1) needs the column 'fleet'",
        ),
        ({"challenger": {"severity": {"model": "none.json"}}}, "performance.challenger: The severity model"),
    ],
)
def test_an_unusable_holdout_or_challenger_is_refused_before_any_shap(planted, settings, message):
    planted.book[:2_000].drop(columns="fleet").assign(never=False).to_parquet(planted.folder / "few.parquet")
    portfolio = PORTFOLIO | {"path": "few.parquet", "keep": []}
    outcome = planted.attempt("refused", "start", portfolio=portfolio, performance=settings)
    assert (outcome.status, message in words(outcome.err)) == (2, True), outcome.err


@pytest.mark.slow
def test_a_book_with_no_claims_gets_a_message_and_fails_a_gate(own):
    book = own.book[:2_000].assign(claims=0, amount=0.0, earned=lambda rows: rows.tariff * rows.exposure)
    book.to_parquet(own.folder / "quiet.parquet")
    portfolio, stages = PORTFOLIO | {"path": "quiet.parquet"}, f"{CORE},performance,publish"
    said = own.run("quiet", stages, portfolio=portfolio, performance={"challenger": {"column": "earned"}}).out
    assert "The frequency has no lift, Gini or actual over expected, since the book has no claims." in words(
        said
    )
    assert "divide it by the exposure" in own.warnings("quiet")["challenger_for_a_year"]
    assert (
        own.table("model_metrics", "quiet").empty,
        own.table("dislocation", "quiet").n_policies.sum(),
    ) == (True, 2_000)
    assert "Dislocation" in load_report(own.config(), run_id="quiet").html()
    failed = own.attempt(
        "quiet", "performance", portfolio=portfolio, performance={"gates": [{"metric": "gini", "at_most": 1}]}
    )
    assert (failed.status, "Gini for the premium has no value" in words(failed.err)) == (3, True)


@pytest.mark.slow
def test_each_coverage_is_judged_among_its_buyers_and_the_total_on_their_sum(covers):
    own, book = covers.with_own_output("challenged"), covers.book
    (rival := train_tweedie(book, rounds=3)).save_model(own.folder / "short injury.txt")
    prices, k = covers.premiums(book), book.has_injury.to_numpy()
    injury = {"champion": prices[INJURY], "challenger": rival.predict(book[TWEEDIE])}
    total = {model: prices[DAMAGE] + k * each for model, each in injury.items()}
    challenger = {"coverages": {INJURY: {"premium": {"model": "short injury.txt", "exposure_as": "weight"}}}}
    for settings, cap in ({}, np.inf), ({"challenger": challenger, "claim_cap": 700}, 700):
        path = own.config("challenged", performance=settings)
        succeed("run", path, "--run-id", "base", "--stages", "performance")
        costs = {
            DAMAGE: book.amount.clip(upper=cap * book.claims.clip(lower=1)),
            INJURY: book.injury_amount.clip(upper=cap),
        }
        wanted = {
            None: book.assign(actual=costs[DAMAGE] + costs[INJURY], **total),
            DAMAGE: book.assign(actual=costs[DAMAGE], champion=prices[DAMAGE], challenger=prices[DAMAGE]),
            INJURY: book.assign(actual=costs[INJURY], **injury)[k],
        }
        for name, rows in wanted.items():
            by = {"has_injury": lambda rows: rows.has_injury.map({True: "yes", False: "no"})}
            models = ("champion", "challenger") if settings else ("champion",)
            table = lambda table, name=name: own.table(table, coverage=name)  # noqa: E731
            # In XGBoost's single precision, two policies at a bin's edge change places.
            oracle.assert_tables(table, rows.assign(weight=rows.exposure), "premium", models, by, 1e-3)
    own.tweedie = rival
    changes = own.expected()[None].contributions - covers.expected()[None].contributions
    found = np.stack(read_table(own.output, "challenger_prices", "base").contributions)
    np.testing.assert_allclose(found, changes, atol=1e-6)
    assert not found[:, NAMES.index("power")].any()
    assert f"Double lift: {DAMAGE}" not in (page := load_report(path).html())
    assert f"Lift: {DAMAGE}" in page
    assert "Lorenz curves" in load_report(path, coverage=INJURY).html()


@pytest.mark.parametrize(("factor", "band"), [(1.1, (0.1, 0.2)), (0.9, (-0.2, -0.1)), (1, (-0.01, 0.01))])
def test_a_flat_change_falls_in_one_band(factor, band, spark):
    old = np.random.default_rng(0).lognormal(5, 1, 1_000)
    batch = pa.record_batch({"exposure": np.ones(1_000), "premium": old, "challenger_premium": factor * old})
    measure = bands(Move("champion", "challenger", 1 / factor))
    rows = pd.DataFrame(measure.result(measure.of_batch(batch))).set_index(["change_from", "change_to"])
    assert (rows.n_policies[band], rows.n_policies_same_total[-0.01, 0.01]) == (1_000, 1_000)
