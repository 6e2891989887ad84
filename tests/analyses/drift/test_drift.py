"""Four weeks of one book, with planted changes; then `prune`."""

from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import joblib
import numpy as np
import pandas as pd
import pytest
import xgboost
from sklearn.compose import make_column_transformer
from sklearn.linear_model import GammaRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from mshap_spark.analyses.registry import load_config, open_lake
from mshap_spark.models import transformed
from mshap_spark.pipeline.plan import all_stages
from mshap_spark.runs.history import find_record, save_record
from mshap_spark.runs.prune import verdicts
from tests.analyses.project import CORE, Project
from tests.motor import command, read_table, succeed

pytestmark = pytest.mark.slow

AREA, VALUE = "Zone de résidence", "car.`value`"
EFFECTS = {"north": 0.0, "south": 0.2, "west": 0.4, "isles": 0.1}


def draw(seed, young=0.15, rare="isles", n=6_000):
    rng = np.random.default_rng(seed)
    book = pd.DataFrame(
        {
            "id": 2**63 - 1 - np.arange(n),
            "exposure": rng.uniform(0.3, 1, n),
            AREA: rng.choice([*list(EFFECTS)[:3], rare], n, p=[0.45, 0.3, 0.23, 0.02]),
            "age": np.where(rng.random(n) < young, rng.integers(18, 26, n), rng.integers(26, 70, n)),
            "garage": rng.random(n) < 0.4,
            VALUE: rng.integers(10, 300, n) / 10,
        }
    )
    rate = np.exp(book[AREA].map(EFFECTS).fillna(0) + 0.8 * (book.age < 26) - 0.2 * book.garage - 1)
    book["claims"] = rng.poisson(book.exposure * rate)
    return book.assign(amount=rng.gamma(2 * book.claims, 400 * np.exp(book[VALUE] / 50)))


def train(book):
    """Frequency is additive trees. Severity is a GLM, whose background changes with every book."""
    rows = book[[AREA, "age", "garage"]]
    front = make_column_transformer(
        (OneHotEncoder(handle_unknown="ignore", sparse_output=False), [AREA]), remainder="passthrough"
    )
    stumps = xgboost.XGBRegressor(objective="count:poisson", max_depth=1, n_estimators=150, learning_rate=0.5)
    frequency = make_pipeline(front, stumps).fit(
        rows, book.claims / book.exposure, xgbregressor__sample_weight=book.exposure
    )
    claimed = book[book.claims > 0]
    return frequency, GammaRegressor(alpha=0).fit(claimed[[VALUE]], claimed.amount / claimed.claims)


def sources(week):
    """The last week has the book of the week before, and a new frequency model."""
    roles = {"id": "id", "exposure": "exposure", "claim_count": "claims", "claim_amount": "amount"}
    model = "raised frequency" if week == "w4" else "first frequency"
    return {
        "portfolio": {"path": f"{min(week, 'w3')}.parquet", **roles},
        "frequency": {"model": model, "exposure_as": "weight"},
    }


class Weeks(Project):
    """Its config is the last week's."""

    def __init__(self, folder, registry):
        super().__init__(
            folder,
            registry,
            name="weekly",
            **sources("w4"),
            severity={"model": "first severity"},
            relativities={"glm": False},
            drift={"approved_run": "w1"},
        )
        self.books = {"w1": draw(1), "w2": draw(2), "w3": draw(3, young=0.5, rare="moon")}
        history = draw(0, n=30_000)
        first = train(history)
        raised, _ = train(history.assign(claims=history.claims * np.where(history[AREA] == "west", 1.3, 1)))
        files = {"first frequency": first[0], "first severity": first[1], "raised frequency": raised}
        for name, model in files.items():
            joblib.dump(model, folder / name)
        self.said = {}
        for week, book in self.books.items():
            as_saved = book.assign(**{VALUE: [Decimal(f"{value:.1f}") for value in book[VALUE]]})
            if week == "w3":  # Null with no claim, as a join leaves it, and for some claims too.
                as_saved["amount"] = book.amount.where((book.claims > 0) & (book.index % 5 > 0))
            as_saved.to_parquet(folder / f"{week}.parquet")
            self.said[week] = succeed("run", self.config(**sources(week), drift={}), "--run-id", week).out
        self.said["w4"] = succeed("run", self.config(), "--run-id", "w4").out
        self.books["w4"] = self.books["w3"]
        self.models = {"w1": first, "w2": first, "w3": first, "w4": (raised, first[1])}

    def premium(self, models, book):
        frequency, severity = self.models[models]
        return frequency.predict(self.books[book][[AREA, "age", "garage"]]) * severity.predict(
            self.books[book][[VALUE]]
        )

    def drift(self, week, against="previous"):
        rows = self.table("drift", week)
        return rows[rows.against == against]


@pytest.fixture(scope="module")
def weeks(spark, registry, tmp_path_factory):
    return Weeks(tmp_path_factory.mktemp("weeks"), registry)


def alerts(rows):
    return {(row.metric, row.part, row.feature) for row in rows[rows.alert].itertuples()}


def steps(rows, metric):
    return rows[rows.metric == metric].fillna({"feature": "base"}).set_index("feature").value


def test_awkward_names_decimals_booleans_and_long_ids_are_priced_as_they_are(weeks):
    rows = weeks.table("attributions", "w1").set_index("policy_id")
    np.testing.assert_allclose(
        rows.premium[weeks.books["w1"].id.astype(str)], weeks.premium("w1", "w1"), rtol=1e-5
    )


def test_a_first_run_says_that_it_has_nothing_to_compare_with(weeks):
    assert weeks.drift("w1").empty
    assert "Nothing to compare with" in weeks.said["w1"]


def test_another_draw_of_the_same_book_raises_no_alert(weeks):
    rows = weeks.drift("w2")
    assert set(rows.metric) == {
        "relativity_change",
        "psi",
        "ndcg",
        "actual_vs_expected",
        "premium_change",
        "bridge_mix",
    }
    assert (set(rows.against_run_id), alerts(rows)) == ({"w1"}, set())
    assert "No alerts against w1" in weeks.said["w2"]


def test_a_shift_in_mix_alerts_on_its_feature_and_is_the_bridge(weeks):
    rows = weeks.drift("w3")
    assert {feature for metric, _, feature in alerts(rows) if metric == "relativity_change"} <= {
        "age"
    }  # In a band.
    assert alerts(rows[rows.metric != "relativity_change"]) == {
        ("psi", None, "age"),
        ("psi", "premium", "age"),
        ("psi", "premium", None),
        ("new_level", None, AREA),
        ("vanished_level", None, AREA),
    }
    assert dict(rows[rows.metric.str.endswith("_level")][["metric", "level"]].to_numpy()) == {
        "new_level": "moon",
        "vanished_level": "isles",
    }
    change = weeks.premium("w3", "w3").mean() - weeks.premium("w2", "w2").mean()
    assert steps(rows, "bridge_mix")["age"] == pytest.approx(change, rel=0.1)
    assert steps(rows, "bridge_model").empty


def test_psi_and_actual_against_expected_are_the_books_own(weeks):
    rows = weeks.drift("w3").set_index(["metric", "part", "feature"], drop=False).fillna("")
    old, new = (weeks.books[week].garage.value_counts(normalize=True) for week in ("w2", "w3"))
    found = rows.query("metric == 'psi' and part == '' and feature == 'garage'").value.item()
    assert found == pytest.approx(((new - old) * np.log(new / old)).sum())
    book, claims = weeks.books["w3"], rows.query("metric == 'actual_vs_expected' and part == 'premium'")
    cost = book.amount.where(book.index % 5 > 0, book.claims * weeks.models["w3"][1].predict(book[[VALUE]]))
    assert claims.value.item() == pytest.approx(
        cost.sum() / (book.exposure @ weeks.premium("w3", "w3")), rel=1e-5
    )


def test_a_changed_model_alerts_on_its_level_and_is_the_bridge(weeks):
    rows = weeks.drift("w4")
    assert {feature for _, _, feature in alerts(rows)} == {AREA}
    moved = rows[rows.alert & (rows.metric == "relativity_change")]
    assert set(zip(moved.part, moved.level, moved.threshold, strict=True)) >= {
        ("frequency", "west", 0.05),
        ("premium", "west", 0.05),
    }
    np.testing.assert_allclose(moved.value[moved.level == "west"], 0.3, atol=0.02)
    assert not {"north", "south"} & set(moved.level)
    change = weeks.premium("w4", "w4").mean() - weeks.premium("w3", "w3").mean()
    assert steps(rows, "bridge_model")[AREA] == pytest.approx(change, rel=0.05)
    assert not steps(rows, "bridge_mix").any()


def test_against_the_approved_run_the_bridge_parts_mix_from_model(weeks):
    rows = weeks.drift("w4", "approved")
    old, between, new = (weeks.premium(*pair).mean() for pair in (("w1", "w1"), ("w1", "w4"), ("w4", "w4")))
    mix, model = steps(rows, "bridge_mix"), steps(rows, "bridge_model")
    assert (mix.sum(), model.sum()) == pytest.approx((between - old, new - between), rel=1e-4)
    assert (mix.abs().idxmax(), model.abs().idxmax()) == ("age", AREA)
    assert rows.query("metric == 'relativity_change'").threshold.min() == 0.15


@pytest.mark.parametrize(
    ("week", "against"), [("w2", "previous"), ("w3", "previous"), ("w4", "previous"), ("w4", "approved")]
)
def test_every_bridge_adds_up_to_the_change_in_the_recorded_means(weeks, week, against):
    rows, means = (
        weeks.drift(week, against),
        read_table(weeks.output, "runs").set_index("run_id").mean_premium,
    )
    change = means[week] - means[rows.against_run_id.iloc[0]]
    assert rows.value[rows.metric.str.startswith("bridge")].sum() == pytest.approx(change, abs=1e-9)
    assert rows.value[rows.metric == "premium_change"].item() == pytest.approx(change, abs=1e-9)


def test_alerts_show_in_the_summary_and_in_mlflow(weeks):
    logged = weeks.registry.client.get_run(weeks.table("runs", "w4").mlflow_run_id[0]).data
    assert logged.metrics["drift_alerts"] == weeks.table("drift", "w4").alert.sum()
    for text in weeks.said["w4"], logged.tags["mshap_drift_alerts"]:
        assert f"The premium relativity of {AREA!r} at 'west' moved +" in text
    assert f"on the previous run: {AREA} rates +" in weeks.said["w4"]


@pytest.fixture(scope="module")
def failed(weeks, tmp_path_factory):
    """A copy in which an alert has failed a repeat of w4's drift, made with the earlier model gone."""
    own, model = weeks.copy(tmp_path_factory.mktemp("failed")), weeks.folder / "first frequency"
    hidden = model.rename(weeks.folder / "hidden")
    try:
        own.outcome = own.attempt("w4", "drift", drift={"approved_run": "w1", "fail_on_alert": True})
    finally:
        hidden.rename(model)
    return own


def test_alerts_can_fail_the_job_and_the_published_run_stands(failed):
    record = failed.table("runs", "w4").iloc[0]
    assert (failed.outcome.status, record.status) == (3, "complete")
    assert "The mix of 'age'" in failed.outcome.err
    assert record.error.startswith("A repeat failed")


def test_with_the_earlier_model_gone_the_step_between_is_todays_model_on_the_earlier_book(weeks, failed):
    rows = failed.drift("w4~draft", "approved")
    old, between, new = (weeks.premium(*pair).mean() for pair in (("w1", "w1"), ("w4", "w1"), ("w4", "w4")))
    found = steps(rows, "bridge_model").sum(), steps(rows, "bridge_mix").sum()
    assert found == pytest.approx((between - old, new - between), rel=1e-4)


def test_prune_drops_only_old_policies_and_a_repeat_keeps_what_was_measured_against_them(failed, tmp_path):
    weeks = failed.copy(tmp_path)
    config, kept = weeks.config(), ["relativities", "drift", "feature_importance", "validation_log"]
    before = {name: len(read_table(weeks.output, name)) for name in [*kept, "part_shap"]}
    assert succeed("prune", config, "--keep", "1", "--dry-run").out.count("would be dropped") == 2
    assert len(read_table(weeks.output, "part_shap")) == before.pop("part_shap")

    assert "kept: approved" in succeed("prune", config, "--keep", "1").out
    for name in "part_shap", "attributions":
        assert read_table(weeks.output, name).run_id.value_counts().to_dict() == {"w1": 6_000, "w4": 6_000}
    assert {name: len(read_table(weeks.output, name)) for name in kept} == before
    runs = read_table(weeks.output, "runs")
    assert sorted(runs.run_id[runs.pruned_at.notna()]) == ["w2", "w3"]
    for arguments in ["explain", config, "1"], ["run", config, "--stages", "combine"]:
        assert "was pruned" in command(*arguments, "--run-id", "w2").err
    assert "drift.approved_run: " in weeks.attempt("w4", "drift", drift={"approved_run": "w2"}).err
    succeed("export", config, tmp_path / "w2.csv", "--run-id", "w2")

    before = weeks.drift("w4")
    weeks.run("w4", "drift", drift={})
    assert sorted(weeks.drift("w4").message) == sorted(before.message)
    assert weeks.table("runs", "w4").error.isna().all()


def test_models_that_cannot_price_each_others_books_give_an_unsplit_bridge(weeks, tmp_path, monkeypatch):
    weeks = weeks.copy(tmp_path)
    book = weeks.books["w4"].assign(seats=np.arange(6_000) % 5)
    book["garage"] = np.where(book.garage, "locked", "street")
    book.to_parquet(weeks.folder / "recoded.parquet")
    rows = book[[AREA, "age", "garage", "seats"]]
    front = make_column_transformer((OneHotEncoder(), [AREA, "garage"]), remainder="passthrough")
    trees = xgboost.XGBRegressor(objective="count:poisson", max_depth=2, n_estimators=20)
    frequency = make_pipeline(front, trees).fit(rows, book.claims / book.exposure)
    joblib.dump(frequency, weeks.folder / "recoded frequency")
    recoded = sources("w4") | {"attribution": {"background": 2_000}, "drift": {}}
    recoded["portfolio"]["path"], recoded["frequency"]["model"] = "recoded.parquet", "recoded frequency"
    monkeypatch.setattr(transformed, "_CELLS_AT_ONCE", 1_600)  # Room for 1,000 rows of its 8 columns.
    weeks.run("w5", f"{CORE},relativities,drift", **recoded)

    drift, log = weeks.drift("w5"), weeks.table("validation_log", "w5").set_index("check")
    premium = frequency.predict(rows) * weeks.models["w4"][1].predict(book[[VALUE]])
    assert set(drift.metric[drift.metric.str.startswith("bridge")]) == {"bridge_both"}
    assert steps(drift, "bridge_both").sum() == pytest.approx(
        premium.mean() - weeks.premium("w4", "w4").mean(), rel=1e-4
    )
    assert {("changed_feature", None, "garage"), ("new_feature", None, "seats")} <= alerts(drift)
    assert "cannot part mix from model" in log.message["bridge_split"]
    assert "takes 1,000 of 2,000 background rows" in log.message["whole_background"]


def test_prune_keeps_a_backfill_that_may_be_running(weeks, spark, tmp_path):
    config = load_config(weeks.copy(tmp_path).config())
    lake = open_lake(config, spark)
    for run_id, days in ("live", 1), ("abandoned", 8):
        about = {"run_id": run_id, "status": "running", "as_of": date(2020, 1, 6)}
        about["started_at"] = datetime.now(UTC) - timedelta(days)
        save_record(lake, find_record(lake, "w1").model_copy(update=about))
    judged = verdicts(config, lake, 1, all_stages().values())
    kept = {each.record.run_id: bool(each.kept_because) for each in judged}
    assert (kept["live"], kept["abandoned"]) == (True, False)
