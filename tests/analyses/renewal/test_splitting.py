"""The two halves of a renewal, with no Spark: the game between two records, and the split of the rates."""

import lightgbm
import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.svm import SVR

from mshap_spark import load_part
from mshap_spark.analyses.renewal.game import Change
from mshap_spark.analyses.renewal.rates import Rated, moves
from mshap_spark.analyses.renewal.records import as_today, pair_of
from mshap_spark.attribution.premium import Scale
from mshap_spark.attribution.run_models import CoverageModels
from mshap_spark.attribution.score import Score
from mshap_spark.attribution.total import Share
from mshap_spark.models.columns import Arrays
from mshap_spark.portfolio.features import FeatureTraits
from mshap_spark.portfolio.places import Place
from tests.oracles import between_records

NUMBERS = [f"x{j}" for j in range(14)]
NAMES = [*NUMBERS, "bought"]


class Wide:
    """Two models with deep interactions, of an optional coverage."""

    def __init__(self):
        book = self.draw(0, 3_000)
        risk = np.exp(0.3 * np.sign(book.x0 * book.x1 * book.x2) + book[NUMBERS].mean(axis=1))
        settings = {"objective": "gamma", "num_leaves": 16, "verbose": -1, "num_threads": 1}
        self.models = [
            lightgbm.train(settings, lightgbm.Dataset(book[own], scale * risk), 15)
            for own, scale in ((NUMBERS, 0.1), (NUMBERS[::-2], 2_000))
        ]
        parts = dict(zip(("frequency", "severity"), map(load_part, self.models), strict=True))
        share = Share(Place(0, {"frequency": 0, "severity": 1}, list(range(14)), 14), None, 1.0)
        self.coverage = CoverageModels("theft", share, NAMES, parts, {})

    @staticmethod
    def draw(seed, n):
        return pd.DataFrame(np.random.default_rng(seed).normal(size=(n, 14)), columns=NUMBERS).assign(
            bought=1.0
        )

    def price(self, rows):
        frequency, severity = (each.predict(rows[each.feature_name()].to_numpy()) for each in self.models)
        return rows.bought.to_numpy() * frequency * severity

    def split(self, before, now, ids=None, permutations=100):
        pair = pair_of(self.coverage, Arrays.of(before), Arrays.of(now))
        ids = list(map(str, before.index)) if ids is None else ids
        values, variances = np.zeros((2, len(now), len(NAMES)))
        values[pair.rows], variances[pair.rows] = Change.of(self.coverage, pair).values(
            ids, permutations, [0]
        )
        return values, np.sqrt(variances)


@pytest.fixture(scope="module")
def wide():
    return Wide()


@pytest.mark.parametrize("n_moving", [1, 3, 7, 12])
def test_up_to_twelve_changes_are_exact_and_the_other_features_get_exactly_zero(wide, n_moving):
    rng, before = np.random.default_rng(n_moving), wide.draw(1, 12)
    before.loc[::3, "x0"], before.loc[::4, "bought"] = np.nan, float(n_moving == 1)
    moving = ["bought", *rng.permutation(NUMBERS)[: n_moving - 1]] if n_moving > 1 else ["x0"]
    is_moved = pd.DataFrame(rng.random(before.shape) < 0.6, columns=NAMES)
    is_moved.iloc[:6] = True
    is_moved &= before.columns.isin(moving)
    before.loc[before.bought == 0, "x0"] = 0.5
    now = before.mask(is_moved, wide.draw(2, 12))
    values, errors = wide.split(before, now)
    np.testing.assert_allclose(values, between_records(wide.price, before, now), rtol=0, atol=1e-9)
    assert (values.any(), values[~is_moved].any(), (errors > 0).any()) == (True, False, False)


def test_more_changes_are_sampled_with_an_honest_error_whatever_the_batch(wide):
    before, now = (wide.draw(seed, 30).assign(x12=0.0, x13=0.0) for seed in (3, 4))
    before["bought"] = 0.0
    values, errors = wide.split(before, now, permutations=30)
    np.testing.assert_allclose(values.sum(axis=1), wide.price(now) - wide.price(before), atol=1e-9)
    assert not values[:, 13].any()
    gaps = (values - between_records(wide.price, before, now).to_numpy())[errors > 1e-9]
    assert 0.8 < np.sqrt(np.mean((gaps / errors[errors > 1e-9]) ** 2)) < 1.25
    np.testing.assert_array_equal(wide.split(before[7:8], now[7:8], ["7"], 30)[0][0], values[7])


def test_buying_a_coverage_is_not_blamed_on_a_limit_that_only_buyers_have(wide):
    now = wide.draw(5, 4)
    without = now.assign(bought=0.0, x1=np.nan)
    for before, after, sign in (without, now, 1), (now, without, -1):
        values = wide.split(before, after)[0]
        np.testing.assert_allclose(values[:, -1], sign * wide.price(now))
        assert not values[:, :-1].any()


def test_what_a_black_box_refuses_counts_as_unchanged_and_is_named():
    now = pd.DataFrame({"area": ["a", "b"] * 10, "age": np.arange(20.0)})
    encoder = make_column_transformer((OneHotEncoder(), ["area"]), remainder="passthrough")
    box = make_pipeline(encoder, SVR()).fit(now, now.age + 5 * (now.area == "a"))
    part, share = load_part(box, background=now), Share(Place(0, {"premium": 0}, [0, 1], None), None, 1.0)
    levels = {"area": frozenset("ab")}
    coverage = CoverageModels(None, share, list(now), {"premium": part}, levels, Arrays.of(now[:1]))
    before = pd.DataFrame({"area": ["closed", "b"], "age": [3.0, np.nan]})
    pair = pair_of(coverage, Arrays.of(before), Arrays.of(now[:2]))
    assert {name: list(each) for name, each in pair.unknown.items()} == {
        "area": [True, False],
        "age": [False, True],
    }
    values, _ = Change.of(coverage, pair).values(["1", "2"], 2, [0])
    step = box.predict(now[:1]) - box.predict(now[:1].assign(age=3.0))
    np.testing.assert_allclose(values, [[0, step.item()], [0, 0]])


def test_a_value_saved_in_another_type_has_not_changed():
    def traits(**each):
        return {name: FeatureTraits(parts=[], **own) for name, own in each.items()}

    def arrays(**columns):
        return Arrays.of(pd.DataFrame(columns))

    levels = {"is_categorical": True}
    old = traits(narrow={"is_float32": True}, zone={}, power=levels, gone={}, age={"markers": [-999]})
    new = traits(narrow={}, zone=levels, power={}, came={}, age={"markers": [-1]})
    before = arrays(
        narrow=np.float32([0.7, 0.1]).astype(float),
        zone=[7.0, 3.0],
        power=["4", "4-6"],
        gone=[1, 1],
        age=[-999.0, -999.0],
    )
    now = arrays(narrow=[0.7, 0.2], zone=["07", "11"], power=[4.0, 5.0], came=[1.0, 2.0], age=[-1.0, 5.0])
    found, unknown = as_today(before, old, now, new)
    assert {name: list(each) for name, each in found.items()} == {
        "narrow": [0.7, 0.1],
        "zone": ["07", "3"],
        "power": [4, 5],
        "came": [1, 2],
        "age": [-1, pytest.approx(np.nan, nan_ok=True)],
    }
    assert list(unknown["power"]) == [False, True]


def rated(names, **parts):
    """Each part is its link, base and SHAP values."""
    inverse = {"log": np.exp, "identity": np.asarray}
    scales = {part: Scale(link, base, np.zeros(len(names))) for part, (link, base, _) in parts.items()}
    scores = {part: Score(inverse[link](base + phi.sum(1)), phi) for part, (link, base, phi) in parts.items()}
    return Rated(scales, scores, list(names))


def premium(book):
    return np.prod([each.prices for each in book.scores.values()], axis=0)


def split(old, new, same_parts=(), is_centred=True):
    found = moves(old, new, same_parts, list("abc")).values()
    return sum(move.in_money(move.typical if is_centred else 0) for move in found)


A, B = np.random.default_rng(0).normal(0, 0.3, (2, 5, 3))
SEVERITIES = [("log", 7.0, B), ("identity", 2_000.0, 300 * B)]


@pytest.mark.parametrize("severity", SEVERITIES)
def test_a_rise_in_every_rate_blames_no_feature_and_a_rise_in_one_level_blames_only_that(severity):
    old = rated("abc", frequency=("log", -2.0, A), severity=severity)
    shift = np.array([0.1, 0.3, 0])  # An older book is another background, which moves every value alike.
    dearer = rated("abc", frequency=("log", -1.95 + shift.sum(), A - shift), severity=severity)
    np.testing.assert_allclose(split(old, dearer), 0, atol=1e-9)
    is_raised = np.outer([1, 0, 0, 0, 0], [0, 1, 0])
    new = rated("abc", frequency=("log", -1.96, A + 0.2 * is_raised - [0, 0.04, 0]), severity=severity)
    expected = premium(old)[:, None] * np.expm1(0.2) * is_raised
    np.testing.assert_allclose(split(old, new, ["severity"]), expected, atol=1e-9)


def test_when_both_parts_or_the_kind_of_model_change_the_features_still_add_up():
    old = rated("abc", frequency=("log", -2.0, A), severity=SEVERITIES[0])
    both = rated("abc", frequency=("log", -2.0, B), severity=("log", 7.0, 2 * A))
    single = rated("cab", premium=("log", 5.0, (A + B + np.array([0.1, 0, 0]))[:, [2, 0, 1]]))
    in_money = rated("ab", premium=("identity", np.exp(5), 40 * A[:, :2]))
    for new in both, single, in_money:
        np.testing.assert_allclose(split(old, new, is_centred=False).sum(axis=1), premium(new) - premium(old))
    np.testing.assert_allclose(split(old, single), 0, atol=1e-9)
