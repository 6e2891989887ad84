"""`attribution.method: shapley` through the job, against brute force on the libraries' own prices."""

import re

import numpy as np
import pandas as pd
import pytest
import yaml

from mshap_spark import InputError, attribute, load_report
from tests import xgb
from tests.analyses.project import CORE, Project
from tests.covers import DAMAGE, INJURY, NAMES
from tests.motor import AWKWARD, FREQUENCY, SEVERITY, command, succeed
from tests.oracles import crossed, shapley

pytestmark = pytest.mark.slow

N, COMPARED, PLAYERS = 1_000, 100, [*FREQUENCY, "value"]
SHAPLEY = {"method": "shapley", "max_trees": 100}
EVERY_STAGE = f"{CORE},relativities,drift,publish"


def brute_force(price, rows, background, weights=None):
    def worth(known):
        prices = crossed(price, rows, background, rows.columns.delete(list(known)))
        return np.average(prices, axis=1, weights=weights)

    return shapley(worth, rows.shape[1]).T


def mean_values(price, rows, background):
    """Return the rows' mean Shapley values, from random pairs. Those of the background itself are zero."""
    ours, theirs = (
        each.sample(100_000, replace=True, random_state=k, ignore_index=True)
        for k, each in enumerate((rows, background))
    )
    return shapley(lambda known: price(theirs.assign(**ours.iloc[:, list(known)])).mean(), rows.shape[1])


def error(values, truth):
    return np.abs(values - truth).sum() / np.abs(truth).sum()


def shown(output, column):
    """Read one of the three columns of figures that `explain --exact` prints, by the line's first word."""
    lines = re.findall(r"^(\S+).*?((?: +[-+]?[\d,]+\.\d+){3})$", output, re.MULTILINE)
    return {name: float(figures.split()[column].replace(",", "")) for name, figures in lines}


class Book(Project):
    """The first policies of the motor book. It has missing values, levels and a level that is unseen."""

    def __init__(self, folder, motor):
        settings = yaml.safe_load(motor.path.read_text())
        self.severity = settings["severity"]
        self.roles = {"id": "id", "exposure": "exposure"}
        super().__init__(
            folder,
            motor.registry,
            name="small",
            portfolio={"path": "first.parquet", "partitions": 1, **self.roles},
            frequency=settings["frequency"],
            severity=settings["severity"],
            attribution=SHAPLEY,
            relativities={"glm": False},
        )
        self.motor, self.rows = motor, motor.book[PLAYERS][:N]
        self.is_later = (motor.book.index < N // 2) | (motor.book.age < 30)
        motor.portfolio[:N].to_parquet(folder / "first.parquet")
        motor.portfolio[:N][::-1].to_parquet(folder / "reversed.parquet")
        motor.portfolio[self.is_later].to_parquet(folder / "later.parquet")
        self.said = self.run("whole", EVERY_STAGE).out
        self.truth = brute_force(self.price, self.rows[:COMPARED], self.rows)

    def price(self, rows):
        a_year = xgb.matrix(rows, FREQUENCY, base_margin=np.zeros(len(rows)))
        return self.motor.frequency.predict(a_year) * self.motor.severity.predict(
            xgb.matrix(rows, SEVERITY)
        ).astype(float)

    def contributions(self, run_id="whole"):
        return np.stack(self.table("attributions", run_id).contributions)

    def check(self, name, run_id="whole"):
        return self.table("validation_log", run_id).set_index("check").loc[name]


@pytest.fixture(scope="module")
def book(motor, tmp_path_factory):
    return Book(tmp_path_factory.mktemp("shapley"), motor)


def test_the_contributions_add_up_and_equal_brute_force_within_the_logged_error(book):
    found, run, check = book.contributions(), book.table("runs").iloc[0], book.check("shapley_error")
    np.testing.assert_allclose(run.expected_value + found.sum(axis=1), book.price(book.rows), rtol=1e-5)
    assert run.expected_value == pytest.approx(book.price(book.rows).mean(), rel=1e-6)
    assert error(found[:COMPARED], book.truth) <= min(1.25 * check.value + 0.005, 0.03)
    assert (run.method, check.passed, check.blocking, check.threshold) == ("shapley", True, False, 0.03)
    assert "reaches the target of 3%" in check.message
    assert book.table("shapley_fits").relative_error.item() == check.value


def test_every_reader_names_the_method(book):
    measured = f"Shapley values, with a measured error of {book.check('shapley_error').value:.1%}"
    page = load_report(book.config()).html()
    assert measured in book.said
    assert measured in page
    assert "mSHAP" not in page
    assert "split by Shapley values" in succeed("explain", book.config(), "10000007").out
    assert "bytes" in succeed("sql", book.config(), "SELECT fit FROM latest_shapley_fits").out


def test_neither_partitions_nor_the_order_of_rows_nor_separate_tasks_change_a_value(book, tmp_path):
    other = book.copy(tmp_path)
    for stages in "start", "parts", "combine":
        other.run("again", stages, portfolio={"path": "reversed.parquet", "partitions": 3, **book.roles})
    stored = (np.stack(other.table("part_shap", each).shapley_values) for each in ("again", "whole"))
    np.testing.assert_array_equal(*stored)
    np.testing.assert_allclose(other.contributions("again"), book.contributions(), atol=1e-9)


def test_a_gate_fails_before_the_book_is_scored_and_says_that_the_budget_ended(book, tmp_path):
    other = book.copy(tmp_path)
    settings = {"attribution": SHAPLEY | {"max_trees": 0}, "gates": {"max_shapley_error": 0.01}}
    outcome = other.attempt("strict", CORE, **settings)
    assert outcome.status == 3
    assert "The budget of 0 trees ran out before the target of 1%" in outcome.err
    assert (other.check("shapley_error", "strict").passed, len(other.table("part_shap", "strict"))) == (
        False,
        0,
    )


def test_a_quote_gets_the_values_of_the_same_policy_in_the_run(book, spark):
    quotes = spark.createDataFrame(book.motor.portfolio[10:30].replace({np.nan: None}))
    priced = attribute(quotes, reference=book.config()).toPandas().sort_values("id")
    np.testing.assert_allclose(np.stack(priced.contributions), book.contributions()[10:30], atol=1e-9)
    with pytest.raises(InputError, match="alpha is a rule of mSHAP's"):
        attribute(quotes, reference=book.config(), alpha="uniform")


@pytest.mark.parametrize("reference", ["whole", None])
def test_the_next_week_is_bridged_by_the_first_weeks_fit(book, tmp_path, reference):
    other, later = book.copy(tmp_path), book.motor.book[PLAYERS][book.is_later]
    settings = {"attribution": SHAPLEY | {"reference_run": reference}}
    other.run("next", EVERY_STAGE, portfolio={"path": "later.parquet", **book.roles}, **settings)
    assert other.table("shapley_fits", "next").fitted_by.item() == (reference or "next")
    is_same = np.allclose(other.contributions("next")[: N // 2], book.contributions()[: N // 2], atol=1e-9)
    assert is_same == bool(reference)
    steps = other.table("drift", "next").query("metric == 'bridge_mix'").set_index("feature").value
    assert error(steps[[*FREQUENCY, AWKWARD]].to_numpy(), mean_values(book.price, later, book.rows)) < 0.04
    assert other.check("bridge_adds_up", "next").passed
    if reference:
        refusal = other.attempt("third", CORE, attribution=SHAPLEY | {"reference_run": "next"}).err
        assert "has a reference run of its own" in refusal
        assert "Name 'whole' instead" in refusal


def test_a_reference_whose_mean_would_not_give_shapley_values_is_refused(book, tmp_path):
    other, settings = book.copy(tmp_path), SHAPLEY | {"reference_run": "whole"}
    by_years = other.attempt("next", CORE, attribution=settings | {"mean": "exposure"})
    assert "the run 'whole' has attribution.mean: rows" in by_years.err
    rows = book.motor.book
    xgb.train(rows, SEVERITY, "cost", objective="reg:gamma", rounds=2).save_model(tmp_path / "refitted.json")
    severity = book.severity | {"model": str(tmp_path / "refitted.json")}
    assert (
        "the run 'whole' has other models"
        in other.attempt("refitted", CORE, attribution=settings, severity=severity).err
    )


def test_runs_of_different_methods_are_not_compared_in_silence(book, tmp_path):
    other = book.copy(tmp_path)
    refusal = other.attempt("next", CORE, attribution={"reference_run": "whole"})
    assert "has method: shapley. Set attribution.method to the same" in refusal.err
    said = other.run("next", EVERY_STAGE, attribution={}).out
    assert "The run 'whole' has attribution.method shapley, and this one mshap" in said
    assert "attribution settings" in other.attempt("next", "combine").err
    assert error(other.contributions("next")[:COMPARED], book.truth) > 0.05
    for run_id in "whole", "next":
        output = succeed("explain", other.config(), "10000007", "--exact", "--run-id", run_id).out
        names = [*FREQUENCY, AWKWARD.split()[0]]
        stored, exact = ([shown(output, column)[name] for name in names] for column in (0, 1))
        np.testing.assert_allclose(exact, book.truth[7], atol=0.011)
        np.testing.assert_allclose(stored, other.contributions(run_id)[7], atol=0.011)
    succeed("prune", other.config(), "--keep", "1")
    assert len(other.table("shapley_fits")) == 0


def test_a_gate_on_an_error_that_is_never_measured_is_refused(book):
    outcome = command("check", book.config(attribution={}, gates={"max_shapley_error": 0.05}))
    assert "gates.max_shapley_error needs attribution.method: shapley" in outcome.err


def test_each_coverage_has_its_own_values_among_its_buyers(covers, spark):
    own, rows = covers.with_own_output("shapley", is_empty=True), covers.book[:800]
    config = own.config("shapley", rows, attribution=SHAPLEY | {"mean": "exposure"}, fidelity={"policies": 5})
    said = succeed("run", config, "--run-id", "base").out
    assert "This run has Shapley values. mSHAP would be" in said
    total = np.zeros((COMPARED, len(NAMES)))
    for name, bought in (DAMAGE, np.ones(len(rows), bool)), (INJURY, rows.has_injury.to_numpy()):

        def price(hybrids, name=name):
            return covers.premiums(hybrids)[name]

        buyers, years, k = rows[NAMES[:-1]][bought], rows.exposure, bought[:COMPARED]
        truth = np.zeros_like(total)
        truth[k, :-1] = brute_force(price, buyers[: k.sum()], buyers, years[bought])
        mean = np.average(price(buyers), weights=years[bought])
        truth[:, -1] = mean * (k - np.average(bought, weights=years))
        found = np.stack(own.table("coverage_attributions", coverage=name).contributions)[:COMPARED]
        assert error(found[:, :-1], truth[:, :-1]) < 0.035
        np.testing.assert_allclose(found[:, -1], truth[:, -1], atol=1e-3)
        assert not found[truth == 0].any()
        total += truth
    stored = np.stack(own.table("attributions").contributions)
    assert error(stored[:COMPARED], total) < 0.03
    assert set(own.table("base_rates", coverage=None).method) == {"shapley"}
    for j in rows.has_injury.argmax(), rows.has_injury.argmin():
        exact = shown(succeed("explain", config, j, "--exact").out, 1)
        np.testing.assert_allclose(pd.Series(exact)[NAMES], total[j], atol=0.011)
    quotes = attribute(spark.createDataFrame(rows[:20]), reference=config).toPandas().sort_values("id")
    np.testing.assert_allclose(np.stack(quotes.contributions), stored[:20], atol=1e-9)
