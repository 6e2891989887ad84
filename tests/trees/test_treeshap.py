import math
import pickle
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from mshap_spark.trees.forest import build_forest
from mshap_spark.trees.planes import BLOCK
from mshap_spark.trees.thresholds import float32_at_most, float32_below
from mshap_spark.trees.treeshap import TABLE_BYTES, TreeShap
from tests.forests import random_rows, random_tree, tree_of
from tests.oracles import brute_force_tree_shap, tree_value


def tree_shap(forest, columns, table_bytes=TABLE_BYTES):
    return TreeShap(forest, table_bytes).values(columns)


@pytest.mark.parametrize("seed", range(40))
def test_kernel_equals_brute_force_with_nulls_levels_ties_and_empty_leaves(seed):
    rng = np.random.default_rng(seed)
    trees, rows = [random_tree(rng, rng.integers(1, 11)) for _ in range(3)], random_rows(rng, 8)
    forest = build_forest(trees, intercept=0.25)
    expected = [brute_force_tree_shap(trees, row) for row in rows]
    for table_bytes in 0, 50_000, TABLE_BYTES:  # No tree in tables, some, and all.
        np.testing.assert_allclose(tree_shap(forest, rows.T, table_bytes), expected, atol=1e-12)
    kernel = TreeShap(forest)  # A single row has a path of its own.
    np.testing.assert_array_equal([kernel.values(row[:, None])[0] for row in rows], kernel.values(rows.T))
    assert forest.expected_value == pytest.approx(0.25 + sum(tree_value(tree, None, ()) for tree in trees))


@pytest.mark.parametrize("depth", [1, 2, 3])
def test_many_small_trees_share_tables_and_equal_brute_force(depth):
    rng = np.random.default_rng(depth)
    trees, rows = [random_tree(rng, depth) for _ in range(150)], random_rows(rng, 4)
    kernel = TreeShap(build_forest(trees))
    assert kernel.layout.trees.all()
    assert len(kernel.layout.widths) < len(kernel.forest.roots)
    expected = [brute_force_tree_shap(trees, row) for row in rows]
    np.testing.assert_allclose(kernel.values(rows.T), expected, atol=1e-11)


@pytest.mark.parametrize("seed", range(10))
def test_deep_trees_that_share_their_splits_but_not_their_cover_equal_the_walk(seed):
    rng = np.random.default_rng(seed)
    tree, rows = random_tree(rng, 13), random_rows(rng, 200).T
    stunted = replace(tree, left=np.where(rng.random(len(tree.left)) < 0.2, -1, tree.left))
    others = [replace(each, cover=rng.uniform(1, 9, len(tree.left))) for each in (tree, stunted)]
    kernel = TreeShap(build_forest([tree, *others]))
    assert kernel.layout.trees.all()
    np.testing.assert_allclose(kernel.values(rows), tree_shap(kernel.forest, rows, 0), atol=1e-11)


def test_tables_keep_to_their_budget_and_are_not_pickled():
    rng = np.random.default_rng(0)
    forest, rows = build_forest([random_tree(rng, 6) for _ in range(50)]), random_rows(rng, 300).T
    kernel = TreeShap(forest, 500_000)
    assert 0 < kernel.layout.trees.mean() < 1
    assert 250_000 < 8 * kernel.layout.entry_bounds[-1] + 2_048 * len(kernel.layout.widths) <= 500_000
    size, values = len(pickle.dumps(kernel)), kernel.values(rows)
    assert len(pickle.dumps(kernel)) == size
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(kernel)).values(rows), values)
    np.testing.assert_allclose(values, tree_shap(forest, rows, 0), atol=1e-12)


def test_a_row_gets_the_same_bits_in_any_block():
    rng = np.random.default_rng(0)
    forest = build_forest([random_tree(rng, depth) for depth in (6, 6, 6, 12, 12)])
    rows = random_rows(rng, 2 * BLOCK + 3)
    kernel = TreeShap(forest, 400_000)
    assert 0 < kernel.layout.trees.mean() < 1
    whole = kernel.values(rows.T)
    for start, end in (0, 1), (5, BLOCK + 6), (2 * BLOCK, len(rows)), (7, 7):
        np.testing.assert_array_equal(tree_shap(forest, rows[start:end].T, 400_000), whole[start:end])


def test_a_row_in_an_empty_leaf_is_finite_and_adds_up():
    leaf = (-1, -1, 0, 0.0, False)
    tree = tree_of(
        [
            (1, 2, 0, 0.0, False, 9, 0),
            (*leaf, 9, 1.0),
            (3, 4, 1, 0.0, False, 0, 0),
            (*leaf, 0, 4.0),
            (*leaf, 0, 8.0),
        ]
    )
    forest = build_forest([tree])
    assert forest.expected_value == 1
    np.testing.assert_allclose(tree_shap(forest, np.array([[1.0], [1.0]])), [[6, 1]])


def test_a_path_through_120_features_is_exact():
    """One leaf with a value, at the end of a chain. By symmetry, the definition is a sum over sizes."""
    depth, share = 120, Fraction(63, 64)
    nodes = []
    for level in range(depth):
        nodes += [(2 * level + 2, 2 * level + 1, level, 0.5, True, float(share**level), 0.0)]
        nodes += [(-1, -1, 0, 0.0, False, float(share**level * (1 - share)), 0.0)]
    forest = build_forest([tree_of([*nodes, (-1, -1, 0, 0.0, False, float(share**depth), 1.0)])])
    row = np.zeros(depth)
    row[17] = 1  # Fails one condition, so any coalition that holds it is worth nothing.
    failing = -sum(share ** (depth - size) for size in range(depth)) / depth
    passing = sum(
        Fraction(math.comb(depth - 2, size), depth * math.comb(depth - 1, size))
        * share ** (depth - size - 1)
        * (1 - share)
        for size in range(depth - 1)
    )
    np.testing.assert_allclose(
        tree_shap(forest, row[:, None])[0], np.where(row, float(failing), float(passing)), rtol=1e-11
    )


def test_unreachable_nodes_and_lone_leaves_only_move_the_base():
    stump = tree_of(
        [(-1, -1, 0, 0.0, False, 5, 2.0), (2, 2, 99, 0.0, False, 1, 7.0), (-1, -1, 0, 0.0, False, 1, 9.0)]
    )
    for trees, base in ([stump, stump], 5), ([], 1):
        forest = build_forest(trees, intercept=1)
        assert forest.expected_value == base
        assert not tree_shap(forest, np.ones((2, 3))).any()


def test_too_few_columns_are_refused_not_read_out_of_bounds():
    forest = build_forest([random_tree(np.random.default_rng(1), 6)])
    with pytest.raises(ValueError, match="more than the 1 features"):
        tree_shap(forest, np.zeros((1, 4)))


def test_float64_thresholds_decide_as_float32_comparisons_do():
    rng = np.random.default_rng(0)
    limits = np.concatenate(
        [rng.normal(size=500) * 10.0 ** rng.integers(-40, 30, 500), [0, 0.1, 1, -1, 2**24]]
    )
    narrow = limits.astype(np.float32)
    for given, convert, compare in (limits, float32_at_most, np.less_equal), (narrow, float32_below, np.less):
        edge = convert(given)
        assert compare(edge.astype(np.float32), given).all()
        assert not compare(np.nextafter(edge, np.inf).astype(np.float32), given).any()
    assert list(float32_at_most(np.array([np.inf, -np.inf]))) == [np.inf, -np.inf]
