import numpy as np
import pytest
from scipy.stats import entropy, norm
from sklearn.metrics import ndcg_score

from mshap_spark.analyses.drift.statistics import histogram, in_deciles, ndcg, psi, psi_by_chance


def test_ndcg_has_the_reference_value_and_ignores_a_change_that_keeps_the_ranking():
    before = {"a": 0.70, "b": 0.50, "c": 0.05}
    assert ndcg(before, {"a": 0.05, "b": 0.50, "c": 0.70}) == pytest.approx(0.6876, abs=5e-5)
    assert ndcg(before, {"a": 9, "b": 2, "c": 1}) == 1
    assert ndcg(before, {"b": 2, "c": 1, "new": 3}) == pytest.approx(
        ndcg_score([[0.7, 0.5, 0.05, 0]], [[0, 2, 1, 3]])
    )


@pytest.mark.parametrize("seed", range(5))
def test_ndcg_and_psi_are_the_libraries_own(seed):
    before, now = np.random.default_rng(seed).uniform(1, 9, (2, 8))
    assert ndcg(*(dict(zip("abcdefgh", each, strict=True)) for each in (before, now))) == pytest.approx(
        ndcg_score([before], [now])
    )
    assert psi(before, now) == pytest.approx(entropy(before, now) + entropy(now, before))


def test_chance_passes_its_limit_about_once_in_a_thousand():
    pairs = np.random.default_rng(0).multinomial(400, np.full(10, 0.1), (10_000, 2)).astype(float)
    assert 3 <= sum(psi(*pair) > psi_by_chance(*pair) for pair in pairs) <= 30


def test_deciles_are_those_of_the_blurred_values():
    values = np.random.default_rng(0).normal(0, 0.3, 200_000)
    old, new = in_deciles(histogram(values), histogram(values + 0.1))
    spread = np.hypot(0.3, 0.05)
    np.testing.assert_allclose(old / len(values), 0.1, atol=1e-3)
    np.testing.assert_allclose(
        new / len(values), np.diff(norm.cdf(norm.ppf(np.linspace(0, 1, 11)) - 0.1 / spread)), atol=2e-3
    )


@pytest.mark.parametrize(("shift", "is_large"), [(0.004, False), (0.1, True)])
def test_a_value_that_many_policies_share_counts_only_when_it_moves_by_more_than_a_hair(shift, is_large):
    values = np.repeat([-0.05, 0.4], [900, 100])
    value = psi(*in_deciles(histogram(values), histogram(values + shift)))
    assert value > 1 if is_large else value < 0.02
