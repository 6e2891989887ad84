"""The xper stage, through the job. The features have few values, so the book's exact values are known."""

import re

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics as sk

from mshap_spark import GateError, InputError, run
from mshap_spark.analyses.xper import blocks, totals, values
from tests import xgb
from tests.analyses.project import CORE, Project
from tests.oracles import shapley

pytestmark = pytest.mark.slow

N = 12_000
FEATURES = {"frequency": ["power", "age"], "severity": ["age", "use"]}
NAMES, USES = ["power", "age", "use"], ["=private", "commute", "fleet"]
ROLES = {"id": "id", "exposure": "exposure", "claim_count": "claims", "claim_amount": "cost"}
SHUFFLED = {"path": "shuffled", "partitions": 5, **ROLES}


def planted_book():
    """Power lowers a fleet's risk and raises all others'. The frequency model does not know `use`."""
    rng = np.random.default_rng(0)
    book = pd.DataFrame({"power": np.float32(rng.choice([0.1, 0.4, 0.7, 1.0], N))})
    book["age"] = rng.choice([20, 40, 60, np.nan], N)
    book["use"] = pd.Categorical(rng.choice(USES, N, p=[0.45, 0.3, 0.25]), USES)
    book["exposure"], book["id"] = rng.choice([0.25, 0.5, 1], N), np.arange(N)
    risk = np.where(book.use == "fleet", -2, 2) * (book.power - 0.55) + 0.5 * ~(book.age > 20) - 1.8
    book["claims"] = rng.poisson(book.exposure * np.exp(risk)).astype(float)
    book["cost"] = rng.gamma(3 * book.claims, np.where(book.use == "commute", 500, 300))
    return book


class Planted(Project):
    """The run `whole` is published. The run `open` is not, and has the same policies in another order."""

    def __init__(self, folder, registry):
        super().__init__(
            folder,
            registry,
            name="planted",
            portfolio={"path": "policies.parquet", "partitions": 1, **ROLES},
            frequency={"model": "frequency.json", "exposure_as": "offset"},
            severity={"model": "severity.json", "levels": {"use": USES}},
        )
        book = planted_book()
        paid = book[book.claims > 0].assign(mean=lambda x: x.cost / x.claims)
        self.models = {
            "frequency": xgb.train(book, FEATURES["frequency"], rounds=40, offset=True, max_depth=2),
            "severity": xgb.train(paid, FEATURES["severity"], "mean", objective="reg:gamma", max_depth=2),
            "ageless": xgb.train(book, ["power"], rounds=40, offset=True, max_depth=2),
        }
        for name, model in self.models.items():
            model.save_model(folder / f"{name}.json")
        book.loc[:9, ["claims", "cost"]], book.loc[10:19, "exposure"] = np.nan, 0
        book.loc[book.claims == 0, "cost"] = np.nan
        book.loc[(book.id % 2 == 0) & (book.power > 0.9), "cost"] = np.nan  # Some of these have claims.
        self.book, self.known = book, book[20:]
        book.to_parquet(folder / "policies.parquet")
        (folder / "shuffled").mkdir()
        for k in range(3):
            book[k::3][::-1].to_parquet(folder / f"shuffled/{k}.parquet", index=False)
        self.said = self.run("whole", f"{CORE},xper,publish", xper={"two_step": True}).out
        self.run("open", f"{CORE},xper", portfolio=SHUFFLED, xper={})

    def again(self, **xper):
        """Repeat the stage on the run that is not published."""
        self.run("open", "xper", portfolio=SHUFFLED, xper=xper)
        return self.values("open")

    def values(self, run_id="whole"):
        return self.table("xper", run_id).fillna({"feature": ""}).set_index("feature").loc[["", *NAMES]]

    def predict(self, name, rows):
        if name == "premium":
            return self.predict("frequency", rows) * self.predict("severity", rows)
        model, margin = self.models[name], None if name == "severity" else np.zeros(len(rows))
        return model.predict(xgb.matrix(rows, model.feature_names, base_margin=margin)).astype(float)

    def exact(self, part, rows, actual, weights, power):
        """Return each row's benchmark and values. A deviance needs only two means of a coalition's prices."""
        cells = rows.assign(weight=weights).groupby(NAMES, dropna=False, observed=True)
        grid, y = cells.weight.sum().reset_index(), actual.to_numpy()
        shares, m = grid.weight.to_numpy() / weights.sum(), len(grid)

        def worth(members):
            own = {NAMES[j]: grid[NAMES[j]].repeat(m).array for j in members}
            f = self.predict(part, pd.concat([grid] * m).assign(**own)).reshape(m, m)
            if power == 1:
                mean, log = (f @ shares)[cells.ngroup()], (np.log(f) @ shares)[cells.ngroup()]
                return 2 * (mean - y - y * log + y * np.log(y + (y == 0)))
            inverse, log = (1 / f @ shares)[cells.ngroup()], (np.log(f) @ shares)[cells.ngroup()]
            return 2 * (y * inverse + log - np.log(y) - 1)

        return np.vstack([worth(()), shapley(worth, 3)]).T


@pytest.fixture(scope="module")
def planted(spark, registry, tmp_path_factory):
    return Planted(tmp_path_factory.mktemp("xper"), registry)


@pytest.fixture
def own(planted, tmp_path):
    return planted.copy(tmp_path)


def test_the_books_values_are_within_their_errors_and_add_up_to_scikit_learns_deviance(planted):
    found, known = planted.values(), planted.known
    rates, prices = known.claims / known.exposure, planted.predict("frequency", known)
    deviance = sk.mean_poisson_deviance(rates, prices, sample_weight=known.exposure)
    assert [found.value.sum(), *found.metric_value] == pytest.approx([deviance] * 5, rel=1e-6)
    exact = np.average(
        planted.exact("frequency", known, rates, known.exposure, 1), axis=0, weights=known.exposure
    )
    assert (abs(found.value - exact) < 3 * found.std_error)[:3].all()
    assert (found.value[["power", "age"]] < -10 * found.std_error[["power", "age"]]).all()
    assert found.loc["use", ["value", "std_error", "share"]].tolist() == [0, 0, 0]
    assert (found.share.sum(), *set(found.n_policies), *set(found.n_permutations)) == pytest.approx(
        (1, N - 20, 16)
    )
    assert f"poisson_deviance, per year of exposure, is {deviance:.5g}, from a benchmark" in planted.said
    assert f"leaves out {10 + (planted.book.claims[10:20] > 0).sum()} policies" in planted.said
    logged = planted.registry.client.get_run(planted.table("runs").mlflow_run_id.item()).data.metrics
    assert logged["xper_frequency_poisson_deviance_benchmark"] == pytest.approx(found.value[""])


def test_each_policys_values_add_up_to_its_score_and_scatter_as_their_errors_say(planted):
    rows, known = planted.table("xper_policies"), planted.known
    assert rows.policy_id.tolist() == known.id.astype(str).tolist()
    found = np.column_stack([rows.benchmark, np.vstack(rows.xper_values)])
    errors = np.column_stack([rows.benchmark_error, np.vstack(rows.std_errors)])
    exact = planted.exact("frequency", known, known.claims / known.exposure, known.exposure, 1)
    np.testing.assert_allclose(found.sum(axis=1), rows.score, rtol=1e-10)
    np.testing.assert_allclose(rows.score, exact.sum(axis=1), atol=1e-5)
    np.testing.assert_allclose(
        ((found - exact) ** 2).mean(axis=0)[:3], (errors**2).mean(axis=0)[:3], rtol=0.25
    )


def test_files_order_and_partitions_change_no_bit(planted):
    one, other = (planted.table("xper_policies", each).drop(columns="run_id") for each in ("open", "whole"))
    pd.testing.assert_frame_equal(one, other, check_exact=True)


def meets(rule, book):
    """Read a rule as a person would."""
    rule = re.sub(r"\((\w+) (< \S+) or missing\)", r"(\1 \2 or \1 != \1)", rule)
    rule = re.sub(
        r"(\w+) is not ([^()]+?)(?= and |$)", lambda m: f"{m[1]} not in [{m[2].replace(' or', ',')}]", rule
    )
    rule = re.sub(r"(\w+) not in \[missing\]", r"\1 == \1", re.sub(r"(\w+) is missing", r"\1 != \1", rule))
    return book.assign(power=book.power.astype(str).astype(float)).eval(rule.replace(" is ", " == "))


def test_a_segment_is_the_policies_that_meet_its_rule(planted):
    known, rows = planted.known, planted.table("xper_policies")
    segments, features = planted.table("xper_segments"), planted.table("xper_segment_features")
    assert sorted(segments.segment) == [1, 2, 3, 4]
    assert segments.rule.str.contains("'fleet'").any()
    for segment in segments.itertuples():
        inside = meets(segment.rule, known).to_numpy()
        assert ((rows.segment == segment.segment) == inside).all()
        own, years = known[inside], known.exposure[inside]
        prices, described = planted.predict("frequency", own), features[features.segment == segment.segment]
        deviance = sk.mean_poisson_deviance(own.claims / years, prices, sample_weight=years)
        assert [segment.metric_value, segment.benchmark + described.value.sum()] == pytest.approx(
            [deviance] * 2
        )
        assert (segment.n_policies, segment.share, segment.actual, segment.predicted) == pytest.approx(
            (
                len(own),
                years.sum() / known.exposure.sum(),
                own.claims.sum() / years.sum(),
                prices @ years / years.sum(),
            )
        )
        described, uses = described.set_index("feature"), years.groupby(own.use, observed=True).sum()
        assert described["mean"]["age"] == pytest.approx(
            (own.age * years).sum() / years[own.age.notna()].sum()
        )
        assert described.commonest_level["use"] == uses.idxmax()
        assert described.level_share["use"] == pytest.approx(uses.max() / uses.sum())


def test_a_model_per_segment_gains_where_the_pooled_model_misses_a_subgroup(planted):
    rows = planted.table("xper_two_step")
    overall = rows[rows.segment.isna()].set_index("against")
    assert overall.is_gain[["pooled", "refitted"]].all()
    assert overall.n_policies["pooled"] == pytest.approx(0.3 * N, rel=0.05)
    assert rows.query("against == 'pooled'").n_policies.sum() == 2 * overall.n_policies["pooled"]
    assert "on the pooled model, a gain" in planted.said


def test_a_change_is_put_down_to_the_feature_that_the_model_lost(own):
    frequency = {"model": "ageless.json", "exposure_as": "offset"}
    xper = {"segments": 1, "compare_run": "whole"}
    said = own.run("second", f"{CORE},xper,publish", frequency=frequency, xper=xper).out
    rows, before, now = own.table("xper_change", "second"), own.values(), own.values("second")
    assert set(zip(rows.against, rows.against_run_id, strict=True)) == {
        ("previous", "whole"),
        ("compared", "whole"),
    }
    change = rows[rows.against == "previous"].fillna({"feature": ""}).set_index("feature").change
    assert change.sum() == pytest.approx(now.metric_value[""] - before.metric_value[""])
    assert (change.idxmax(), change["age"]) == ("age", -before.value["age"])
    assert (
        f"This run's poisson_deviance is {change.sum():.3g} higher than that of the compared run, whole, "
        "so this run scores worse."
    ) in " ".join(said.split())
    assert f"less (age {change['age']:.3g} less" in " ".join(said.split())
    assert own.table("xper_policies", "second").segment.isna().all()
    assert own.table("xper_segments", "second").empty


def test_the_premiums_auc_is_scikit_learns_with_few_prices_ranked_exactly(own, monkeypatch):
    monkeypatch.setattr(totals, "_KNOTS", 2_000)
    monkeypatch.setattr(blocks, "_BLOCK_ROWS", 1_000)
    found, known = own.again(part="premium", metric="auc", permutations=4), own.known
    scored = pd.DataFrame({"y_true": known.claims > 0, "y_score": own.predict("premium", known)})
    scored["sample_weight"] = known.exposure
    assert found.value.sum() == pytest.approx(sk.roc_auc_score(**scored), abs=1e-9)
    assert abs(found.value[""] - 0.5) < 3 * found.std_error[""] < 0.02
    segments = own.table("xper_policies", "open").segment.to_numpy()
    for row in own.table("xper_segments", "open").itertuples():
        assert row.metric_value == pytest.approx(sk.roc_auc_score(**scored[segments == row.segment]))
    assert own.table("xper_change", "open").empty


def test_severity_has_exact_values_weighted_by_claims(own):
    found, paid = own.again(part="severity", method="exact", segments=1), own.book.query("cost > 0")
    exact = own.exact("severity", paid, paid.cost / paid.claims, paid.claims, 2)
    np.testing.assert_allclose(found.value, np.average(exact, axis=0, weights=paid.claims), atol=1e-6)
    np.testing.assert_allclose(
        np.vstack(own.table("xper_policies", "open").xper_values), exact[:, 1:], atol=1e-5
    )
    assert (found.metric[""], found.std_error.any(), found.n_permutations.any()) == (
        "gamma_deviance",
        False,
        False,
    )


def test_a_function_from_python_and_the_gate(own, monkeypatch):
    def profit(actual, predicted):
        return np.where(predicted < 250, 1.3 * predicted - actual, 0)

    def again(**xper):
        run(own.settings(portfolio=SHUFFLED, xper=xper), run_id="open", stages=["xper"])

    monkeypatch.chdir(own.folder)
    settings = {"part": "premium", "metric": profit, "segments": 1, "permutations": 2}
    again(**settings)
    found, known = own.values("open"), own.known
    cost = known.cost.fillna(known.claims * own.predict("severity", known))
    each = profit(cost / known.exposure, own.predict("premium", known))
    log = own.table("validation_log", "open").set_index("check").message
    count = (known.cost.isna() & (known.claims > 0)).sum()
    assert f"keeps {count} policies with claims but no amount" in log["xper_amounts"]
    assert found.metric[""] == "profit"
    assert found.value.sum() == pytest.approx(np.average(each, weights=known.exposure), rel=1e-5)

    with pytest.raises(InputError, match="a function with no name"):
        again(metric=lambda actual, price: price, compare_run="whole")

    again(metric=lambda actual, price: price / actual)
    log = own.table("validation_log", "open").set_index("check").message
    assert "has no value where the frequency is 0" in log["xper_measured"]
    assert own.table("xper", "open").empty
    assert own.table("xper_policies", "open").empty

    class Dearer(values.Solver):
        def values(self, frame, actual, *rest):
            return super().values(frame, 1.1 * actual, *rest)

    monkeypatch.setattr("mshap_spark.analyses.xper.stage.Solver", Dearer)
    with pytest.raises(GateError, match="xper_adds_up"):
        again(**settings)


def test_a_run_of_another_metric_is_refused_before_any_shap(planted):
    refused = planted.attempt("refused", f"{CORE},xper", xper={"metric": "mse", "compare_run": "whole"})
    assert (refused.status, len(planted.table("part_shap", "refused"))) == (2, 0)
    assert "has part: frequency, metric: poisson_deviance" in refused.err


def test_the_brier_score_counts_policies_while_its_segments_rates_go_by_exposure(own):
    found, known = own.again(metric="brier", permutations=2, two_step=True), own.known
    chances = 1 - np.exp(-own.predict("frequency", known) * known.exposure)
    assert found.value.sum() == pytest.approx(sk.brier_score_loss(known.claims > 0, chances), rel=1e-6)
    totals = known.groupby(own.table("xper_policies", "open").segment.to_numpy())[
        ["claims", "exposure"]
    ].sum()
    segments = own.table("xper_segments", "open").sort_values("segment")
    np.testing.assert_allclose(segments.actual, totals.claims / totals.exposure)
