"""Random trees and rows, with nulls, levels, ties and empty leaves."""

import numpy as np

from mshap_spark.trees.forest import Tree

N_FEATURES, N_LEVELS = 5, 150  # The last feature is categorical, over more than two words of bits.


def tree_of(nodes, left_levels=None):
    """From (left, right, feature, threshold, missing_left, cover, value) by node."""
    return Tree(*map(np.array, zip(*nodes, strict=True)), left_levels or {})


def random_tree(rng, depth):
    nodes, left_levels = [], {}

    def grow(level):
        node = len(nodes)
        nodes.append(None)
        if level == depth or rng.random() < 0.2:
            nodes[node] = (-1, -1, 0, 0.0, False, rng.choice([0, 1, 7, 300]), rng.normal())
            return node
        feature = rng.integers(N_FEATURES)
        if feature == N_FEATURES - 1:
            left_levels[node] = list(np.flatnonzero(rng.random(rng.choice([3, 64, N_LEVELS])) < 0.5))
        left, right = grow(level + 1), grow(level + 1)
        cover = nodes[left][5] + nodes[right][5]
        nodes[node] = (left, right, feature, float(rng.integers(4)), rng.random() < 0.5, cover, 0.0)
        return node

    grow(0)
    return tree_of(nodes, left_levels)


def random_rows(rng, n):
    rows = rng.integers(-1, 5, (n, N_FEATURES)).astype(float)
    rows[:, -1] = rng.choice([-1, 0, 1, 2, 31, 32, 63, 64, 65, 127, 128, 149, 500], n)
    return np.where(rng.random(rows.shape) < 0.15, np.nan, rows)
