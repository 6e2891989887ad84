"""The fidelity stage and `attribution.background`, through the job.

A background larger than the book is the whole book, so the oracles need not know how it is drawn.
"""

import numpy as np
import pytest
import yaml

from mshap_spark import InputError, attribute, load_part
from mshap_spark.analyses.fidelity import stage
from tests import xgb
from tests.analyses.project import CORE, Project
from tests.motor import AWKWARD, FREQUENCY, SEVERITY
from tests.oracles import crossed, from_log_scale, paper_mshap, shapley

pytestmark = pytest.mark.slow

N, PLAYERS = 60, [*FREQUENCY, "value"]
PAPERS_RULES = "absolute", "squared", "uniform", "raw"
WHOLE_BOOK = {"mean": "exposure", "background": 100}


class Small(Project):
    """The first policies of the motor book, with its models."""

    def __init__(self, folder, motor):
        settings = yaml.safe_load(motor.path.read_text())
        roles = {"id": "id", "exposure": "exposure", "claim_count": "claims"}
        super().__init__(
            folder,
            motor.registry,
            name="small",
            portfolio={"path": "small.parquet", **roles},
            frequency=settings["frequency"],
            severity=settings["severity"],
            attribution=WHOLE_BOOK,
            relativities={"glm": False},
            gates={"max_unseen_share": 1},
        )
        self.motor, self.book, self.later = motor, motor.book[:N], {"path": "later.parquet", **roles}
        motor.portfolio[:N].to_parquet(folder / "small.parquet")
        motor.portfolio[20 : 20 + N].to_parquet(folder / "later.parquet")
        self.said = self.run("whole", f"{CORE},fidelity,publish", fidelity={}).out

    def margins(self):
        def of(model, features):
            def margin(rows):
                data = xgb.matrix(rows, features, base_margin=np.zeros(len(rows)) if is_offset else None)
                return model.predict(data, output_margin=True).astype(float)

            is_offset = model is self.motor.frequency
            return margin

        return of(self.motor.frequency, FREQUENCY), of(self.motor.severity, SEVERITY)

    def shapley_values(self, predict, weights=None):
        """Each policy's values by their definition, against the whole book."""
        rows = self.book[PLAYERS]

        def worth(known):
            prices = crossed(predict, rows, rows, rows.columns.delete(list(known)))
            return np.average(prices, axis=1, weights=weights)

        return shapley(worth, len(PLAYERS)).T


@pytest.fixture(scope="module")
def small(motor, tmp_path_factory):
    return Small(tmp_path_factory.mktemp("fidelity"), motor)


@pytest.fixture(scope="module")
def exact(small):
    """The premium's Shapley values, against the book by exposure."""
    f, g = small.margins()
    return small.shapley_values(lambda rows: np.exp(f(rows) + g(rows)), small.book.exposure)


@pytest.fixture(scope="module")
def contribs(small):
    """Each part's interventional values, with the base last."""
    return [
        np.column_stack([small.shapley_values(margin), np.full(N, margin(small.book).mean())])
        for margin in small.margins()
    ]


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
    metrics = small.registry.client.get_run(small.table("runs").mlflow_run_id[0]).data.metrics
    assert metrics[f"relative_error_{best}"] == rows.relative_error[best]


def test_attribute_draws_a_background_too(small, contribs, spark):
    frame = spark.read.parquet(str(small.folder / "small.parquet"))
    frequency = load_part(small.motor.frequency, "offset", levels=xgb.levels_for(FREQUENCY))
    severity = load_part(small.motor.severity, features={"value": AWKWARD}, levels=xgb.levels_for(SEVERITY))
    rows = attribute(frame, frequency, severity, background=N, max_unseen_share=1).orderBy("id").collect()
    values, mean = by_the_paper(contribs, "absolute")
    np.testing.assert_allclose([row.contributions for row in rows], values, rtol=1e-4, atol=1e-5 * mean)
    with pytest.raises(InputError, match="background is a number of rows"):
        attribute(frame, frequency, severity, background=True)


@pytest.fixture(scope="module")
def later(small):
    """The id of an unpublished run on a later book, with the first run as its reference."""
    small.run("later", CORE, portfolio=small.later, attribution=WHOLE_BOOK | {"reference_run": "whole"})
    return "later"


def test_a_run_takes_its_references_background(small, later):
    before, now = (np.stack(small.table("attributions", each).contributions) for each in ("whole", later))
    np.testing.assert_allclose(now[:-20], before[20:], rtol=1e-9, atol=1e-9)
    assert small.table("fidelity", later).empty


@pytest.mark.parametrize(("key", "other"), [("background", None), ("seed", 1)])
def test_a_reference_with_another_background_is_refused(small, key, other):
    refused = small.attempt(
        "refused", "start", attribution=WHOLE_BOOK | {"reference_run": "whole", key: other}
    )
    assert (refused.status, f"Set attribution.{key} to the same" in refused.err) == (2, True)


def test_under_another_background_drift_sees_only_mix(small, tmp_path):
    small, attribution = small.copy(tmp_path), {"mean": "exposure", "background": 10, "seed": 1}
    small.run("other", f"{CORE},relativities,drift", portfolio=small.later, attribution=attribution)
    drift = small.table("drift", "other")
    change = small.table("runs", "other").mean_premium[0] - small.table("runs").mean_premium[0]
    steps = drift[drift.metric.str.startswith("bridge_")]
    assert (set(steps.metric), steps.value.sum()) == ({"bridge_mix"}, pytest.approx(change))
    assert "drift_baseline" in set(small.table("validation_log", "other").check)
    assert not drift.message.str.contains("The models are the same").any()


def test_permutations_estimate_the_same_values_and_a_repeat_leaves_no_stale_rows(
    small, exact, tmp_path, monkeypatch
):
    small = small.copy(tmp_path)
    monkeypatch.setattr(stage, "MOST_EXACT", 4)
    said = small.run("whole", "fidelity", fidelity={"permutations": 30, "policies": 25}).out
    sample = small.table("fidelity_sample")
    gaps = np.stack(sample.shapley_values) - exact[sample.policy_id.astype(int) - 10**7]
    errors = np.stack(sample.std_errors)
    assert len(sample) == 25
    assert 0.6 < np.sqrt((gaps**2).sum() / (errors**2).sum()) < 1.5
    assert "whose own error is" in said

    refused = small.attempt("whole", "fidelity")
    assert (refused.status, "Add `fidelity: {}`" in refused.err) == (2, True)
    refused = small.attempt("whole", "combine", attribution={})
    assert (refused.status, "attribution settings" in refused.err) == (2, True)
    small.run("whole", "combine", attribution=WHOLE_BOOK | {"alpha": "centred"})
    assert small.table("runs").status[0] == "complete"
    assert small.table("fidelity").empty
    assert small.table("fidelity_sample").empty
