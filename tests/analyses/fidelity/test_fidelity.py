"""The fidelity stage and `attribution.background`, through the job.

A background larger than the book is the whole book, so the oracles need not know how it is drawn.
"""

import numpy as np
import pytest

from mshap_spark import InputError, attribute, load_part
from mshap_spark.analyses.fidelity import stage
from tests import xgb
from tests.motor import AWKWARD, FREQUENCY, SEVERITY, command, read_table, succeed
from tests.oracles import from_log_scale, interventional_shap, paper_mshap, shapley

pytestmark = pytest.mark.slow

N, PLAYERS = 60, [*FREQUENCY, "value"]
PAPERS_RULES = "absolute", "squared", "uniform", "raw"


class Small:
    """The first policies of the motor book, with its models."""

    def __init__(self, motor):
        self.motor, self.book = motor, motor.book[:N]
        motor.portfolio[:N].to_parquet(motor.folder / "small.parquet")
        motor.portfolio[20 : 20 + N].to_parquet(motor.folder / "later.parquet")
        self.said = self.run("whole", attribution={"mean": "exposure", "background": 100}, fidelity={}).out

    def config(self, path="small.parquet", **changes):
        places = {"portfolio": {"path": path}, "output": {"path": "small-out"}}
        return self.motor.config("small", **places, gates={"max_unseen_share": 1}, **changes)

    def run(self, run_id, stages="start,parts,combine,fidelity,publish", **changes):
        return succeed("run", self.config(**changes), "--run-id", run_id, "--stages", stages)

    def table(self, name, run_id="whole"):
        return read_table(self.motor.folder / "small-out", name, run_id)

    def margins(self):
        def of(model, features):
            def margin(rows):
                data = xgb.matrix(rows, features, base_margin=np.zeros(len(rows)) if is_offset else None)
                return model.predict(data, output_margin=True).astype(float)

            is_offset = model is self.motor.frequency
            return margin

        return of(self.motor.frequency, FREQUENCY), of(self.motor.severity, SEVERITY)

    def exact(self):
        """The premium's Shapley values, against the book by exposure."""
        (f, g), rows = self.margins(), self.book[PLAYERS]

        def worth(i, known):
            taken = rows.iloc[[i] * N].set_axis(rows.index)
            hybrids = rows.assign(**{PLAYERS[j]: taken[PLAYERS[j]] for j in known})
            return np.average(np.exp(f(hybrids) + g(hybrids)), weights=self.book.exposure)

        return np.array([shapley(lambda known, i=i: worth(i, known), len(PLAYERS)) for i in range(N)])

    def contribs(self):
        """Each part's interventional values by their definition, with the base last."""
        rows = self.book[PLAYERS]
        return [
            np.column_stack([interventional_shap(margin, rows, rows), np.full(N, margin(rows).mean())])
            for margin in self.margins()
        ]


@pytest.fixture(scope="module")
def small(motor):
    return Small(motor)


@pytest.fixture(scope="module")
def exact(small):
    return small.exact()


@pytest.fixture(scope="module")
def contribs(small):
    return small.contribs()


def by_the_paper(contribs, rule, weights=None):
    (a, mu_f), (b, mu_g) = map(from_log_scale, contribs)
    return paper_mshap(a, b, mu_f, mu_g, rule, weights)


def test_a_background_gives_each_part_its_interventional_values(small, contribs):
    record, written = small.table("runs").iloc[0], small.table("part_shap")
    assert record.background == 100
    for role, expected in zip(("frequency", "severity"), contribs, strict=True):
        np.testing.assert_allclose(np.stack(written[f"{role}_shap"]), expected[:, :-1], atol=1e-5)
        assert record[f"{role}_base"] == pytest.approx(expected[0, -1], abs=1e-5)


def test_the_sample_has_the_premiums_shapley_values(small, exact):
    sample = small.table("fidelity_sample")
    assert list(sample.policy_id) == list(small.table("attributions").policy_id)
    np.testing.assert_allclose(np.stack(sample.shapley_values), exact, atol=1e-5 * sample.premium.mean())
    assert not np.stack(sample.std_errors).any()
    assert sample.expected_value[0] == pytest.approx(small.table("runs").mean_premium[0])


def test_each_rule_is_measured_and_the_summary_names_the_best(small, exact, contribs):
    rows = small.table("fidelity").set_index("alpha_rule")
    for rule in PAPERS_RULES:
        values, _ = by_the_paper(contribs, rule, small.book.exposure)
        error = np.abs(values - exact).sum() / np.abs(exact).sum()
        assert rows.relative_error[rule] == pytest.approx(error, rel=0.01)
        assert rows.same_sign[rule] == pytest.approx(np.mean(values * exact > 0), abs=0.01)
    best = rows.relative_error.idxmin()
    assert (list(rows.index[rows.is_best]), list(rows.index[rows.is_used])) == ([best], ["absolute"])
    assert f"The best rule for these models is {best}" in small.said
    assert {*zip(rows.method, rows.n_policies, rows.n_background, strict=True)} == {("coalitions", N, N)}
    metrics = small.motor.registry.client.get_run(small.table("runs").mlflow_run_id[0]).data.metrics
    assert metrics[f"relative_error_{best}"] == rows.relative_error[best]


def test_attribute_draws_a_background_too(small, contribs, spark):
    frame = spark.read.parquet(str(small.motor.folder / "small.parquet"))
    frequency = load_part(small.motor.frequency, "offset", levels=xgb.levels_for(FREQUENCY))
    severity = load_part(small.motor.severity, features={"value": AWKWARD}, levels=xgb.levels_for(SEVERITY))
    rows = attribute(frame, frequency, severity, background=N, max_unseen_share=1).orderBy("id").collect()
    values, mean = by_the_paper(contribs, "absolute")
    np.testing.assert_allclose([row.contributions for row in rows], values, rtol=1e-4, atol=1e-5 * mean)
    with pytest.raises(InputError, match="background is a number of rows"):
        attribute(frame, frequency, severity, background=True)


def test_a_reference_run_lends_its_background_and_drift_sees_only_mix(small):
    attribution = {"mean": "exposure", "background": 100, "reference_run": "whole"}
    small.run("later", "start,parts,combine,publish", path="later.parquet", attribution=attribution)
    before, now = (np.stack(small.table("attributions", each).contributions) for each in ("whole", "later"))
    np.testing.assert_allclose(now[:-20], before[20:], rtol=1e-9, atol=1e-9)
    assert small.table("fidelity", "later").empty
    for key, other in ("background", None), ("seed", 1):
        refused = command("run", small.config(attribution=attribution | {key: other}))
        assert (refused.status, f"Set attribution.{key} to the same" in refused.err) == (2, True)

    attribution = {"mean": "exposure", "background": 10, "seed": 1}
    small.run(
        "later",
        "start,parts,combine,relativities,drift,publish",
        path="later.parquet",
        attribution=attribution,
    )
    drift = small.table("drift", "later")
    change = small.table("runs", "later").mean_premium[0] - small.table("runs").mean_premium[0]
    steps = drift[drift.metric.str.startswith("bridge_")]
    assert (set(steps.metric), steps.value.sum()) == ({"bridge_mix"}, pytest.approx(change))
    assert "drift_baseline" in set(small.table("validation_log", "later").check)
    assert not drift.message.str.contains("The models are the same").any()


def test_permutations_estimate_the_same_values_and_a_repeat_leaves_no_stale_rows(small, exact, monkeypatch):
    attribution = {"mean": "exposure", "background": 100}
    monkeypatch.setattr(stage, "MOST_EXACT", 4)
    said = small.run(
        "whole", "fidelity", attribution=attribution, fidelity={"permutations": 30, "policies": 25}
    ).out
    sample = small.table("fidelity_sample")
    gaps = np.stack(sample.shapley_values) - exact[sample.policy_id.astype(int) - 10**7]
    errors = np.stack(sample.std_errors)
    assert len(sample) == 25
    assert 0.6 < np.sqrt((gaps**2).sum() / (errors**2).sum()) < 1.5
    assert "whose own error is" in said

    refused = command(
        "run", small.config(attribution=attribution), "--run-id", "whole", "--stages", "fidelity"
    )
    assert (refused.status, "Add `fidelity: {}`" in refused.err) == (2, True)
    refused = command("run", small.config(), "--run-id", "whole", "--stages", "combine")
    assert (refused.status, "background settings" in refused.err) == (2, True)
    small.run("whole", "combine", attribution=attribution | {"alpha": "centred"})
    assert small.table("runs").status[0] == "complete"
    assert small.table("fidelity").empty
    assert small.table("fidelity_sample").empty
