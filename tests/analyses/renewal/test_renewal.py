"""The renewal stage through the job, against brute force on the libraries' own prices."""

import copy
import json
import re
import shutil

import lightgbm
import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.linear_model import PoissonRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from mshap_spark import query
from tests import xgb
from tests.analyses.project import CORE, Project
from tests.books import small_book
from tests.bundle import ROOT
from tests.covers import DAMAGE, INJURY, NAMES
from tests.frozen import Frozen
from tests.jobs.test_dashboard import DATASETS, statement
from tests.motor import command, succeed
from tests.oracles import between_records
from tests.renewed import (
    AGE,
    BROKER,
    CAR,
    N_LAPSED,
    N_NEW,
    TWICE,
    UNLIKE,
    by_reason,
    todays_premium,
    todays_price,
)
from tests.report.test_report import read_page

pytestmark = pytest.mark.slow

CENT = {"rtol": 0, "atol": 0.005}
FIRST, SECOND = f"{CORE},publish", f"{CORE},renewal"


def warnings_of(project, run_id):
    return project.table("validation_log", run_id).query("stage == 'renewal' and not passed")


def assert_adds_up(rows):
    steps = rows.rate_change + np.stack(rows.contributions).sum(axis=1)
    np.testing.assert_allclose(rows.premium_before + steps, rows.premium, **CENT)
    np.testing.assert_allclose(
        np.stack(rows.rate_contributions).sum(1) + rows.base_change, rows.rate_change, **CENT
    )


def test_renewals_equal_brute_force_on_bemtpl97(data_dir, spark, registry, tmp_path):
    names = ["ageph", "bm", "agec", "power", "long", "lat"]
    before = pd.read_parquet(data_dir / "beMTPL97.parquet").sort_values("id", ignore_index=True)
    bm = np.where(before.nclaims > 0, before.bm + 5 * before.nclaims, before.bm - 1).clip(0, 22)
    now = before.assign(ageph=before.ageph + 1, agec=before.agec + 1, bm=bm)
    claims = before[before.nclaims > 0]
    models = {
        "old": xgb.train(before.assign(exposure=before.expo)[::2], names, "nclaims", 40, offset=True),
        "new": xgb.train(before.assign(exposure=before.expo), names, "nclaims", 60, offset=True),
        "severity": xgb.train(claims, names[:3], "average", 30, weight=claims.nclaims, objective="reg:gamma"),
    }
    for name, model in models.items():
        model.save_model(tmp_path / f"{name}.json")
    project = Project(tmp_path, registry, name="be", severity={"model": "severity.json"}, renewal={})
    for name, book, stages in ("old", before, FIRST), ("new", now, SECOND):
        book.to_parquet(tmp_path / f"{name}.parquet")
        portfolio = {"path": f"{name}.parquet", "id": "id", "exposure": "expo"}
        project.run(
            name, stages, portfolio=portfolio, frequency={"model": f"{name}.json", "exposure_as": "offset"}
        )

    def price(rows, model="new"):
        frequency = models[model].predict(xgb.matrix(rows, names, base_margin=np.zeros(len(rows))))
        return frequency.astype(float) * models["severity"].predict(xgb.matrix(rows, names[:3]))

    rows = project.table("renewal_changes", "new")
    values = np.stack(rows.contributions)
    assert (len(rows), set(rows.against_run_id), rows.std_errors.isna().all()) == (163_212, {"old"}, True)
    np.testing.assert_allclose(values, between_records(price, before[names], now[names]), **CENT)
    np.testing.assert_allclose(rows.rate_change, price(before) - price(before, "old"), **CENT)
    assert not values[(before[names] == now[names]).to_numpy()].any()
    assert values[before.nclaims > 0, 1].mean() > 10 * abs(values[:, 0].mean())
    assert_adds_up(rows)


@pytest.fixture(scope="module")
def truth(renewed):
    """A row for each renewal, with its steps by brute force."""
    now = renewed.next_book.dropna(subset="id").drop_duplicates("id").query(f"id < 10_000 and id != {UNLIKE}")
    now = now.reset_index(drop=True)
    before = renewed.book.iloc[now.id.astype(int)].reset_index(drop=True)
    # Only a buyer has a limit, so the other record's stands in.
    old, new = (
        before.assign(limit=before.limit.fillna(now.limit)),
        now.assign(limit=now.limit.fillna(before.limit)),
    )
    steps = renewed.steps()[before.id]
    rows = by_reason(between_records(lambda x: todays_premium(renewed, x), old[NAMES], new[NAMES]))
    rows["New rates"] = todays_premium(renewed, before) - steps[:, 0]
    premium = todays_premium(renewed, now)
    price = todays_price(premium, now)
    rows["Loadings"] = (price - premium) - (steps[:, -1] - steps[:, 0])
    return rows, now.assign(price_before=steps[:, -1], price=price, age_before=before.age)


def test_coverages_bought_and_dropped_and_new_loadings_equal_brute_force(renewed, truth):
    (steps, book), rows = truth, renewed.table("renewal_changes", "next")
    assert list(rows.policy_id) == list(book.id.astype(str))
    np.testing.assert_allclose(by_reason(np.stack(rows.contributions)), steps.iloc[:, :-2], **CENT)
    np.testing.assert_allclose(rows[["rate_change", "loading_change"]], steps.iloc[:, -2:], **CENT)
    np.testing.assert_allclose(rows[["price_before", "price"]], book[["price_before", "price"]], **CENT)
    assert_adds_up(rows)
    assert not np.stack(rows.rate_contributions)[:, [1, 3]].any()  # Only the unchanged models read the car.
    assert rows.exposure[book.id == TWICE].item() == pytest.approx(renewed.book.exposure[TWICE] + 0.25)


def test_every_policy_is_counted_and_what_is_left_out_is_said(renewed, truth):
    groups = renewed.table("renewal_groups", "next").query("grouped_by == 'status'")
    counts = {"renewed": len(truth[1]), "new business": N_NEW, "lapsed": N_LAPSED, "left out": 2}
    assert dict(zip(groups.level, groups.n_policies, strict=True)) == counts
    found = warnings_of(renewed, "next")
    assert sorted(found.check) == ["renewal_makeup", "renewal_missing_ids", "renewal_repeated_ids"]
    assert "This run lacks the loading 'expenses'" in " ".join(found.message)
    assert f"; {N_NEW} new, {N_LAPSED} lapsed, 2 left out" in renewed.outcome.out


def test_the_groups_and_the_drivers_are_the_means_of_their_policies(renewed, truth):
    (steps, book), groups = truth, renewed.table("renewal_groups", "next").sort_values("level_order")
    book = book.assign(rate_change=steps["New rates"], is_rising=book.price > book.price_before + 0.005)
    ratio = (book.price / book.price_before - 1).round(6)
    bands = pd.cut(ratio, [-np.inf, -0.2, -0.1, -0.05, -1e-9, 1e-9, 0.05, 0.1, 0.2, np.inf])
    edges = [float(re.search(r"\d+", level)[0]) for level in groups.query("feature == 'age'").level[1:]]
    for rows, keys in (
        (groups.query("grouped_by == 'change'"), bands),
        (groups[groups.feature == BROKER], book[BROKER].fillna("~").str.lower()),
        (groups.query("feature == 'age'"), np.digitize(book.age, edges)),
    ):
        by = book.groupby(keys, observed=True)
        assert (list(rows.n_policies), list(rows.n_rising)) == (list(by.size()), list(by.is_rising.sum()))
        means = ["price_before", "price", "rate_change"]
        np.testing.assert_allclose(rows[means], by[means].mean(), **CENT)
    months = book.since.astype(str).str[:7].value_counts()
    assert dict(groups.query("feature == 'since'").set_index("level").n_policies) == dict(months)
    drivers = renewed.table("renewal_drivers", "next").query("feature == 'age'")
    everyone, top = drivers[drivers.band.isna()], drivers[drivers.band == "Up over 20%"]
    assert everyone.n_changed.item() == (book.age != book.age_before).sum()
    found = everyone.contribution.item(), top.contribution.item()
    np.testing.assert_allclose(found, [steps[AGE].mean(), steps[AGE][ratio > 0.2].mean()], **CENT)


def test_explain_shows_one_renewal_with_its_values_before_and_after(renewed, truth):
    steps, book = truth
    at = (steps[[AGE, CAR, "has_injury", "New rates"]].abs() > 1).all(axis=1).idxmax()
    policy, out = book.loc[at], succeed("explain", renewed.path, book.id[at], "--change").out
    assert re.search(rf"{AGE} +{policy.age_before:.0f} +{policy.age:.0f} +\{steps[AGE][at]:+,.2f} ", out)
    assert re.search(r"has_injury +yes +no +-", out)
    assert re.search(
        rf"Price before +{policy.price_before:,.2f}\n.*Price now +{policy.price:,.2f}\n", out, re.DOTALL
    )
    assert "male" not in out.partition("Price now")[0]
    found = json.loads(succeed("explain", renewed.path, book.id[at], "--change", "--json").out)["renewal"]
    lines = [*found["reasons"], *found["loadings"], {"amount": found["rate_change"]}]
    assert sum(each["amount"] for each in lines) == pytest.approx(
        policy.price - policy.price_before, abs=0.005
    )
    assert found["loadings"][-1] == {"loading": "Loadings that no longer apply", "amount": pytest.approx(-35)}


def test_explain_gives_a_segments_mean_renewal(renewed, truth):
    steps, is_in = truth[0], (truth[1].fleet == 1) & (truth[1].age < 40)
    found = json.loads(succeed("explain", renewed.path, "fleet = 1 AND age < 40", "--change", "--json").out)[
        "renewal"
    ]
    expected = steps[is_in].mean().drop(["male", "New rates", "Loadings"]).to_dict()
    assert {each["reason"]: each["amount"] for each in found["reasons"]} == pytest.approx(expected, abs=0.005)
    assert (
        f"The {is_in.sum()} renewals where"
        in succeed("explain", renewed.path, "fleet = 1 AND age < 40", "--change").out
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["10003"], "Either it is new business"),
        ([UNLIKE], "several rows with different values"),
        (["3"], "For a policy that has lapsed"),
        (["300", "--run-id", "base"], "Add `renewal: {}` to the config"),
        (["300", "--coverage", INJURY], "--change is for the total premium"),
    ],
)
def test_explain_says_why_a_policy_has_no_renewal(renewed, arguments, message):
    outcome = command("explain", renewed.path, *arguments, "--change")
    assert (outcome.status, message in outcome.err) == (2, True), outcome.err


def test_the_views_the_dashboard_and_the_report_show_the_same_reasons(renewed, truth, tmp_path):
    def shown(*statement):
        return query(renewed.path, *statement).toArrow().to_pandas()

    steps, book = truth
    ranked = shown("SELECT * FROM latest_renewal_reasons ORDER BY int(policy_id), rank")
    amounts = ranked.pivot_table("amount", ranked.policy_id.astype(int), "reason")
    np.testing.assert_allclose(amounts.reindex(index=book.id, columns=steps.columns).fillna(0), steps, **CENT)
    assert (ranked.amount.abs().groupby(ranked.policy_id).diff().dropna() <= 0).all()
    ages = shown("SELECT * FROM renewal_changes_long WHERE feature = 'age' ORDER BY int(policy_id)")
    assert (list(ages.value_before), set(ages.label)) == (
        list(book.age_before.astype(int).astype(str)),
        {AGE},
    )
    assert list(ages.fleet) == list(book.fleet)
    why = shown(*statement("renewal_why")).set_index("reason").amount
    assert why.to_dict() == pytest.approx(steps.mean().drop("male").to_dict(), abs=0.005)
    assert shown(*statement("renewal_bands")).n_policies.sum() == len(book)

    succeed("report", renewed.path, tmp_path / "report.html")
    sections = read_page(tmp_path / "report.html")
    assert f"from {book.price_before.mean():,.2f} to {book.price.mean():,.2f}" in sections["summary"]
    for text in (
        "Who rises most",
        "Who falls most",
        AGE,
        CAR,
        f"{steps['Loadings'].mean():+,.2f}",
        "with no id",
    ):
        assert text in sections["renewals"]


def test_a_coverage_that_went_or_came_is_counted_where_the_warning_says(covers):
    own, every = covers.with_own_output("went and came"), covers.settings["coverages"]
    is_buyer, injury = covers.book.has_injury, covers.premiums(covers.book)[INJURY]
    without = own.config("went", coverages={DAMAGE: every[DAMAGE]}, renewal={})
    succeed("run", without, "--run-id", "went", "--stages", f"{SECOND},publish")
    rows = own.table("renewal_changes", "went")
    np.testing.assert_allclose(rows.base_change, -injury * is_buyer, **CENT)
    assert not np.stack(rows.contributions).any()
    out = succeed("explain", without, 3, "--change").out
    assert ("This run lacks the coverage" in out, "has this very book" in out) == (True, True)

    succeed("run", own.config("came", renewal={}), "--run-id", "came", "--stages", SECOND)
    rows = own.table("renewal_changes", "came")
    np.testing.assert_allclose(
        np.stack(rows.contributions), np.outer(injury * is_buyer, [0] * 5 + [1]), **CENT
    )
    assert not rows.rate_change.any()


def test_a_glm_with_other_features_and_levels_takes_over_a_wide_book(spark, registry, tmp_path):
    rng, n, numbers = np.random.default_rng(0), 600, [f"x{j}" for j in range(13)]
    before = pd.DataFrame(rng.normal(size=(n, 14)), columns=[*numbers, "went"]).assign(id=np.arange(n))
    before["area"] = pd.Categorical(rng.choice(["a", "b", "closed"], n))
    cost = rng.gamma(9, 30 * np.exp(before[[*numbers, "went"]].mean(axis=1) + 0.3 * (before.area == "a")))
    now = before.assign(
        came=rng.normal(size=n), area=before.area.astype(str).replace("closed", "b"), x0=before.x0 + 1
    )
    now.loc[:9, numbers] += 0.5
    old = lightgbm.train(
        {"objective": "gamma", "verbose": -1}, lightgbm.Dataset(before.drop(columns="id"), cost), 10
    )
    names = ["area", *numbers, "came"]
    encoder = make_column_transformer((OneHotEncoder(), ["area"]), remainder="passthrough")
    glm = make_pipeline(encoder, PoissonRegressor(alpha=0.01)).fit(now[names], cost)
    registry.add("wide_old", old, "lightgbm")
    registry.add("wide_new", glm, "sklearn", serialization_format="cloudpickle")
    project = Project(tmp_path, registry, name="wide", renewal={"permutations": 400})
    for name, book, stages in ("old", before, FIRST), ("new", now, f"{SECOND},publish"):
        book.to_parquet(tmp_path / f"{name}.parquet")
        sections = {
            "portfolio": {"path": f"{name}.parquet", "id": "id"},
            "premium": {"model": f"models:/wide_{name}/1", "exposure_as": "none"},
        }
        project.run(name, stages, **sections)

    rows, earlier = project.table("renewal_changes", "new"), now.assign(**before[numbers])
    assert list(project.table("runs", "new").feature_names[0]) == names
    values, is_sampled = np.stack(rows.contributions), rows.std_errors.notna()
    assert list(is_sampled) == list(before.id < 10)
    np.testing.assert_allclose(values[10:, 1], (glm.predict(now[names]) - glm.predict(earlier[names]))[10:])
    assert not values[:, [0, -1]].any()
    np.testing.assert_allclose(
        rows.rate_change, glm.predict(earlier[names]) - old.predict(before.drop(columns="id"))
    )
    assert_adds_up(rows)
    assert list(map(list, rows.unknown_before)) == [
        ["area"] if each == "closed" else [] for each in before.area
    ]
    said = " ".join(warnings_of(project, "new").message)
    for text in (
        "lacked the feature 'came'",
        "lacks the feature 'went'",
        f"'area' for {(before.area == 'closed').sum()} policies",
    ):
        assert text in said
    closed = before.id[before.area == "closed"].min()
    out = succeed("explain", project.config(**sections), closed, "--change").out
    assert ("do not know the earlier value of 'area'" in out, "largest standard error" in out) == (
        True,
        closed < 10,
    )


def test_a_flat_rise_in_a_glm_is_all_overall_level_though_the_book_has_aged(spark, registry, tmp_path):
    book = small_book(nulls=False).assign(id=range(600))
    glm = PoissonRegressor().fit(book[["age", "value"]], book.cost)
    project = Project(tmp_path, registry, name="flat", renewal={})
    for name, rows, stages in ("old", book, FIRST), ("new", book.assign(age=book.age + 10), SECOND):
        registry.add("flat", glm, "sklearn", serialization_format="cloudpickle")
        rows.to_parquet(tmp_path / f"{name}.parquet")
        premium = {"model": "models:/flat@champion", "exposure_as": "none"}
        project.run(name, stages, portfolio={"path": f"{name}.parquet", "id": "id"}, premium=premium)
        glm.intercept_ += np.log(1.05)
    rows = project.table("renewal_changes", "new")
    np.testing.assert_allclose(rows.base_change, 0.05 * rows.premium_before)
    assert not np.stack(rows.rate_contributions).any()


def test_a_csv_with_exposure_as_a_feature_renews_into_a_schema_under_shapley_values(
    spark, registry, tmp_path
):
    book, names = small_book(n=200).assign(id=range(200)), ["age", "power", "exposure"]
    models = [xgb.train(book, names, rounds=rounds) for rounds in (10, 20)]
    now = book.assign(age=book.age + 1, exposure=0.5, code=[f"{k:03}" for k in book.id], size=book.id / 4)
    project = Project(tmp_path, registry, name="named", output={"schema": "renewing"}, renewal={})

    def run(name, rows, model, stages=f"{SECOND},publish", **portfolio):
        rows.to_csv(tmp_path / f"{name}.csv", sep=";", decimal=",", index=False)
        model.save_model(tmp_path / f"{name}.json")
        return project.run(
            name,
            stages,
            portfolio={"path": f"{name}.csv", "id": "id", "exposure": "exposure", **portfolio},
            premium={"model": f"{name}.json", "exposure_as": "feature"},
            attribution={"method": "shapley", "max_trees": 0},
            output={"schema": "renewing"},
        )

    assert "no earlier run to compare with" in run("old", book, models[0]).out
    run("new", now, models[1], keep=["code", "size"])
    rows = spark.sql("SELECT * FROM renewing.latest_renewal_changes ORDER BY size").toArrow().to_pandas()
    old, moved, new = (
        model.predict(xgb.matrix(each.assign(exposure=1.0), names))
        for model, each in ((models[0], book), (models[1], book), (models[1], now))
    )
    np.testing.assert_allclose(np.stack(rows.contributions), np.outer(new - moved, [1, 0, 0]), atol=1e-5)
    np.testing.assert_allclose(rows.rate_change, moved - old, atol=1e-5)
    assert (list(rows.code), list(rows["size"])) == (list(now.code), list(now["size"]))
    assert (
        "No id of this book is in the run 'new'" in run("others", now.assign(id=-1 - now.id), models[0]).out
    )


def test_renewals_can_start_from_a_run_of_format_1(spark, tmp_path):
    frozen = Frozen(tmp_path).settle_in(spark).without_optional_stages()
    frozen.config.write_text(frozen.config.read_text() + "renewal: {against_run: week1}\n")
    succeed("run", frozen.config, "--run-id", "new", "--as-of", "2026-01-19", "--stages", SECOND)
    rows = frozen.table("renewal_changes", "new").set_index("policy_id")
    earlier = frozen.table("attributions", "week1").set_index("policy_id").premium
    np.testing.assert_allclose(rows.premium_before, earlier[rows.index])
    assert_adds_up(rows)


def test_an_earlier_run_that_cannot_be_matched_is_refused_before_any_work(spark, motor):
    own = motor.with_own_output("unmatched")

    def refused(*more, **sections):
        before = own.commits()
        outcome = command("run", own.config("refused", **{"renewal": {}} | sections), *more)
        assert (outcome.status, own.commits()) == (2, before)
        return outcome.err

    assert "portfolio.id must name a column" in refused(portfolio={"id": None})
    assert "renewal.against_run" in refused(renewal={"against_run": "bsae"})
    assert "it has a later as_of" in refused("--as-of", "2026-01-01", renewal={"against_run": "base"})
    succeed("run", own.config("numbered", portfolio={"id": None}), "--run-id", "numbered", "--stages", FIRST)
    assert "'numbered', but it had no portfolio.id" in refused()
    assert (
        "renewals start from it"
        in succeed(
            "prune", own.config("kept", renewal={"against_run": "base"}), "--keep", "1", "--dry-run"
        ).out
    )
    succeed("prune", own.path, "--keep", "1")
    assert "'base', but it was pruned" in refused(renewal={"against_run": "base"})


@pytest.mark.slow
def test_every_dashboard_query_has_rows_and_the_readmes_tells_two_books_apart(renewed):
    own = copy.copy(renewed)
    own.output = shutil.copytree(renewed.output, renewed.folder / "every page")
    rival = {"coverages": {INJURY: {"premium": renewed.settings["coverages"][INJURY]["premium"]}}}
    sections = renewed.sections | {"performance": {"challenger": rival}}
    config = own.config(
        "every page", **sections | {"portfolio": sections["portfolio"] | {"path": "a year on.parquet"}}
    )
    succeed("run", config, "--run-id", "next", "--stages", "performance")
    succeed("run", own.config("other book", name="home"), "--stages", "start,parts,combine,publish")

    chosen = {"book": "motor", "run_id": "next", "policy_id": "300", "part": "premium", "feature": AGE}
    chosen["models"] = query(config, "SELECT models FROM latest_runs WHERE name = 'motor'").first().models
    for name in DATASETS:
        is_found = not query(config, *statement(name, **chosen)).isEmpty()
        assert is_found or name in ("alerts", "unfinished"), name

    readme = re.search(r'mshap-spark sql config.yml "(.*)"', (ROOT / "README.md").read_text("utf-8"))[1]
    rows = query(config, readme).toArrow().to_pandas()
    assert set(rows.name) == {"motor", "home"}
    assert not rows.duplicated(["name", "feature"]).any()
    assert (
        "has the books 'home', 'motor'"
        in succeed("sql", config, "SELECT feature FROM latest_run_features").err
    )
