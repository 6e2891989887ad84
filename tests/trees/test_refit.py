"""Backfitting a forest's leaves, against planted truths."""

import numpy as np
import pytest

from mshap_spark.trees.forest import build_forest
from mshap_spark.trees.hybrids import predict
from mshap_spark.trees.refit import refitted
from tests.forests import random_rows, random_tree


@pytest.mark.parametrize("seed", range(3))
def test_planted_leaves_are_found_for_each_target_whatever_the_rows_of_no_weight_say(seed):
    rng = np.random.default_rng(seed)
    forest, columns = build_forest([random_tree(rng, 3) for _ in range(3)], 7.0), random_rows(rng, 5_000).T
    planted = [forest._replace(leaf_value=each) for each in rng.normal(size=(2, len(forest.leaf_value)))]
    targets = np.array([predict(each, columns) for each in planted])
    weights = rng.integers(3, size=5_000) * 100.0
    found = refitted(forest, columns, np.where(weights > 0, targets, 1e3), weights, step=1.0)
    gaps = np.array([predict(each, columns) for each in found]) - targets
    assert np.abs(gaps).mean() < 0.03 * targets.std()
