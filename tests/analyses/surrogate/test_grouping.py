"""The surrogate's grouping, against every possible one."""

from itertools import product

import numpy as np
import pytest

from mshap_spark.analyses.surrogate.grouping import Items, group_adjacent, group_as_given, group_freely

MOST = 4


def items_of(seed):
    """Weights differ a hundredfold, some effects tie, and all are far from zero."""
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 8)
    return Items(1e4 + rng.normal(size=n).round(1), rng.choice([1.0, 3, 100], n), rng.poisson(3, n) + 0.0)


def loss(items, labels):
    total = 0.0
    for group in set(labels):
        z, w = (each[labels == group] for each in items[:2])
        total += w @ (z - np.average(z, weights=w)) ** 2
    return total / items.weights.sum()


def every_grouping(n, k):
    """Groups are numbered as they first appear."""
    for labels in product(*(range(min(j + 1, k)) for j in range(n))):
        if list(dict.fromkeys(labels)) == list(range(k)):
            yield np.array(labels)


def assert_best(found, items, is_allowed):
    least = []
    for k in range(1, MOST + 1):
        allowed = [labels for labels in every_grouping(len(items.effects), k) if k == 1 or is_allowed(labels)]
        least += [min(loss(items, labels) for labels in allowed)] if allowed else []
    np.testing.assert_allclose(found.losses, least, atol=1e-10)
    for k, labels in enumerate(found.labels, 1):
        assert set(labels) == set(range(k))
        assert k == 1 or is_allowed(labels)
        assert loss(items, labels) == pytest.approx(least[k - 1], abs=1e-10)
    for penalty in 1e-4, 1e-2, 0.3, 10:
        penalised = np.array(least) + penalty * np.log10(np.arange(len(least)) + 1)
        assert found.size_at(penalty) == penalised.argmin() + 1


@pytest.mark.parametrize("seed", range(25))
def test_nominal_groups_are_the_best_of_all_partitions(seed):
    assert_best(group_freely(items := items_of(seed), MOST), items, lambda _: True)


@pytest.mark.parametrize("seed", range(25))
@pytest.mark.parametrize("has_missing", [False, True])
@pytest.mark.parametrize("fewest", [0, 5])
def test_ordered_groups_are_the_best_runs_with_enough_claims_and_missing_anywhere(seed, has_missing, fewest):
    items = items_of(seed)

    def is_allowed(labels):
        in_order = (np.diff(labels[: len(labels) - has_missing]) >= 0).all()
        return in_order and np.bincount(labels, items.claims).min() >= fewest

    assert_best(group_adjacent(items, MOST, fewest, has_missing), items, is_allowed)


def test_a_rare_level_is_not_left_with_too_few_claims():
    items = Items(np.array([1.0, 9, 2, 1.1]), np.array([50.0, 1, 50, 50]), np.array([20.0, 0, 20, 20]))
    assert group_freely(items, 2).labels[1].tolist() == [0, 1, 0, 0]
    assert group_freely(items, 9, 10).labels[1:].tolist() == [[0, 1, 1, 0], [0, 2, 2, 1]]


def test_values_with_no_weight_change_nothing_and_still_get_a_group():
    items = Items(np.array([8.0, 1, 1.2, 7, 5, 0]), np.array([0.0, 1, 0, 0, 1, 0]), np.ones(6))
    assert group_freely(items, 5).labels.tolist() == [[0] * 6, [1, 0, 0, 1, 1, 0]]
    assert group_adjacent(items, 5).labels.tolist() == [[0] * 6, [0, 0, 0, 1, 1, 1]]


def test_a_flat_effect_has_one_group_at_any_penalty():
    items = Items(np.full(7, 0.1), np.arange(1.0, 8), np.ones(7))
    assert group_adjacent(items, 5).size_at(0) == group_freely(items, 5).size_at(0) == 1


@pytest.mark.parametrize(
    ("effects", "weights", "labels"),
    [
        ([1, 1, 1, 5, 1], [50, 50, 50, 20, 0], [0, 0, 0, 1, 0]),
        ([1, 5, 5, 5, 5], [50, 0, 0, 20, 0], [0, 1, 1, 1, 1]),
        ([1, 1, 4, 5, 1], [50, 0, 0, 20, 9], [0, 0, 1, 1, 0]),
    ],
)
def test_values_with_no_claims_go_where_the_model_prices_them(effects, weights, labels):
    items = Items(*np.array([effects, weights, weights], float))
    assert group_adjacent(items, 2, last_is_free=True).labels[1].tolist() == labels


@pytest.mark.parametrize(
    ("claims", "labels"),
    [
        ([20, 20, 20, 20], [0, 1, 2, 3]),
        ([0, 20, 20, 1], [0, 0, 1, 0]),
        ([20, 3, 30, 20], [0, 1, 1, 2]),
        ([1, 1, 1, 1], [0] * 4),
    ],
)
def test_a_users_band_with_too_few_claims_joins_the_neighbour_nearest_in_effect(claims, labels):
    items = Items(np.array([3.0, 1.2, 1.0, 2.0]), np.ones(4), np.array(claims, float))  # The last is missing.
    assert list(group_as_given(items, np.arange(4), 10, last_is_free=True).at(1e9)) == labels
