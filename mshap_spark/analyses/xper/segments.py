"""Clusters of policies with like XPER values.

A policy's values hold its outcome, so free clusters would mostly part the policies that claimed from those
that did not, and no new policy could be placed. A tree lowers the same sum of squares as k-means does, but
can only ask about features.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from mshap_spark.analyses.xper.sample import Question, Sample
from mshap_spark.arrays import Array

_LEAST_SHARE, _FEWEST_ROWS = 0.03, 20  # In a segment.


class Answer(NamedTuple):
    feature: str
    edge: float | None  # The question is whether it reaches this, or else whether it is `level`.
    level: str | None
    is_yes: bool


@dataclass(frozen=True)
class Segments:
    paths: list[list[Answer]]
    rules: list[str]
    of_sample: Array  # Each sampled policy's segment, from 1.

    @classmethod
    def found_in(cls, sample: Sample, most: int) -> "Segments":
        """Grow a tree of at most `most` segments. Held-out policies play no part."""
        from sklearn.tree import DecisionTreeRegressor

        used = ~sample.is_held_out
        if used.sum() < 2 * _FEWEST_ROWS or not sample.questions:
            return cls([[]], [_rule([], set())], np.ones(len(used), np.int64))
        tree = DecisionTreeRegressor(
            max_leaf_nodes=most,
            min_samples_leaf=_FEWEST_ROWS,
            min_weight_fraction_leaf=_LEAST_SHARE,
            random_state=0,
        )
        values = sample.values[used]
        tree.fit(sample.design[used], values / (values.std() or 1), sample.weights[used])
        paths = dict(_paths(tree.tree_, sample.questions, 0, []))
        numbers = np.zeros(tree.tree_.node_count, np.int64)
        numbers[list(paths)] = np.arange(len(paths)) + 1
        with_nulls = {each.feature for each in sample.questions if each == Question(each.feature)}
        rules = [_rule(path, with_nulls) for path in paths.values()]
        return cls(list(paths.values()), rules, numbers[tree.apply(sample.design)])


def _paths(
    tree: Any, questions: Sequence[Question], node: int, path: list[Answer]
) -> Iterator[tuple[int, list[Answer]]]:
    if tree.children_left[node] < 0:
        yield node, path
        return
    asked = questions[tree.feature[node]]
    edge = asked.edges[int(tree.threshold[node])] if asked.edges else None
    for child, is_yes in (tree.children_left[node], False), (tree.children_right[node], True):
        yield from _paths(tree, questions, child, [*path, Answer(asked.feature, edge, asked.level, is_yes)])


def _rule(path: Sequence[Answer], with_nulls: set[str]) -> str:
    order = [each.feature for each in path]
    by_feature = groupby(sorted(path, key=lambda each: order.index(each.feature)), lambda each: each.feature)
    clauses = [_clause(name, list(answers), name in with_nulls) for name, answers in by_feature]
    return " and ".join(clauses) or "every policy"


def _clause(name: str, answers: Sequence[Answer], has_nulls: bool) -> str:
    levels = {each.level: each.is_yes for each in answers if each.edge is None}
    texts = {level: "missing" if level is None else repr(level) for level in levels}
    if taken := [texts[level] for level, is_yes in levels.items() if is_yes]:
        return f"{name} is {taken[0]}"
    lows = [each.edge for each in answers if each.edge is not None and each.is_yes]
    highs = [each.edge for each in answers if each.edge is not None and not each.is_yes]
    if not lows and not highs:
        return f"{name} is not {' or '.join(texts.values())}"
    if lows:
        low = f"{max(lows):.15g}"
        return f"{low} <= {name} < {min(highs):.15g}" if highs else f"{name} >= {low}"
    below = f"{name} < {min(highs):.15g}"
    return f"({below} or missing)" if has_nulls and not levels else below
