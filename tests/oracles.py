"""Slow, plain calculations that share no code with the product."""

import math
from itertools import combinations

import numpy as np
import pandas as pd
from sklearn.metrics import auc


def shapley(value, n_players):
    """Shapley values by their definition, over every coalition."""
    worth = {
        frozenset(c): value(frozenset(c))
        for k in range(n_players + 1)
        for c in combinations(range(n_players), k)
    }
    return np.array(
        [
            sum(
                (worth[c | {i}] - worth[c]) / (n_players * math.comb(n_players - 1, len(c)))
                for c in worth
                if i not in c
            )
            for i in range(n_players)
        ]
    )


def interventional_shap(predict, rows, background):
    """A coalition is worth the mean prediction when the background takes its columns from the row."""

    def worth(i, known):
        taken = rows.iloc[[i] * len(background)].set_axis(background.index)
        return predict(background.assign(**{rows.columns[j]: taken.iloc[:, j] for j in known})).mean()

    return np.array([shapley(lambda known, i=i: worth(i, known), rows.shape[1]) for i in range(len(rows))])


def goes_left(tree, node, x):
    if np.isnan(x):
        return tree.missing_left[node]
    return x in tree.left_levels[node] if node in tree.left_levels else x <= tree.threshold[node]


def tree_value(tree, row, known, node=0):
    """Follow the row on the known features, and average by cover on the others."""
    left, right = tree.left[node], tree.right[node]
    if left < 0:
        return tree.value[node]
    if tree.feature[node] in known:
        return tree_value(tree, row, known, left if goes_left(tree, node, row[tree.feature[node]]) else right)
    total = tree.cover[left] + tree.cover[right]
    share = tree.cover[left] / total if total else 0.5
    return share * tree_value(tree, row, known, left) + (1 - share) * tree_value(tree, row, known, right)


def brute_force_tree_shap(trees, row):
    return shapley(lambda known: sum(tree_value(tree, row, known) for tree in trees), len(row))


def paper_mshap(a, b, mu_f, mu_g, rule, weights=None):
    """The paper's formulas, term by term."""
    n, p = a.shape
    s = np.zeros((n, p))
    for j in range(p):
        s[:, j] = (
            mu_f * b[:, j] + mu_g * a[:, j] + sum(a[:, j] * b[:, k] + b[:, j] * a[:, k] for k in range(p)) / 2
        )
    mu_h = np.average((mu_f + a.sum(1)) * (mu_g + b.sum(1)), weights=weights)
    if rule == "centred":
        return s - np.average(s, axis=0, weights=weights), mu_h
    shares = {"uniform": np.ones((n, p)), "raw": s, "absolute": abs(s), "squared": s**2}[rule]
    return s + (mu_f * mu_g - mu_h) * shares / shares.sum(1, keepdims=True), mu_h


def from_log_scale(contribs):
    """Turn a library's (n, p + 1) log-scale contributions into response-scale values and a base."""
    phi, base = contribs[:, :-1].astype(float), float(contribs[0, -1])
    total = phi.sum(1, keepdims=True)
    return phi * (np.exp(base + total) - np.exp(base)) / total, np.exp(base)


def mobius(worth, n_players):
    """Every component by its definition: m_S is the alternating sum of the worth of S's subsets."""
    subsets = [s for k in range(n_players + 1) for s in combinations(range(n_players), k)]
    known = {s: worth(s) for s in subsets}
    return {
        s: sum((-1) ** (len(s) - len(v)) * known[v] for v in subsets if set(v) <= set(s)) for s in subsets
    }


def crossed(predict, rows, others, columns):
    """Give (rows, others) predictions, with these columns from the others."""
    mixed = rows.iloc[np.repeat(np.arange(len(rows)), len(others))].reset_index(drop=True)
    given = others.iloc[np.tile(np.arange(len(others)), len(rows))].reset_index(drop=True)
    mixed = mixed.assign(**{name: given[name] for name in columns})
    return np.asarray(predict(mixed), float).reshape(len(rows), len(others))


def components(margin, rows, background):
    """Give each set of columns' (n,) component, from partial dependence by brute force."""

    def dependence(known):
        return crossed(margin, rows, background, rows.columns.delete(list(known))).mean(axis=1)

    return {tuple(rows.columns[list(s)]): values for s, values in mobius(dependence, rows.shape[1]).items()}


def lorenz_gini(actual, prices, weights):
    """As in scikit-learn's Tweedie example, with policies of one price as one step of the curve."""
    steps = pd.DataFrame({"weight": weights, "total": actual * weights}).groupby(np.asarray(prices)).sum()
    x, y = (np.append(0, steps[name].cumsum() / steps[name].sum()) for name in steps)
    return 1 - 2 * auc(x, y)


def between_records(price, before, now):
    """Give (rows, columns) Shapley values of the step from each earlier record to today's."""
    moved = [name for name in now if not before[name].equals(now[name])]
    members = np.repeat(np.arange(1 << len(moved))[:, None] >> np.arange(len(moved)) & 1, len(now), axis=0)
    old, new = (each.iloc[np.tile(np.arange(len(now)), 1 << len(moved))] for each in (before, now))
    hybrids = old.assign(
        **{name: np.where(members[:, j], new[name], old[name]) for j, name in enumerate(moved)}
    )
    worth = np.asarray(price(hybrids.reset_index(drop=True))).reshape(-1, len(now))
    values = shapley(lambda known: worth[sum(1 << j for j in known)], len(moved))
    return pd.DataFrame(dict(zip(moved, values, strict=True))).reindex(columns=now.columns, fill_value=0.0)
