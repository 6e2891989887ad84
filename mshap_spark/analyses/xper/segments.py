"""Clusters of policies with like XPER values.

A policy's values hold its outcome, so free clusters would mostly part the policies that claimed from those
that did not, and no new policy could be placed. A tree lowers the same sum of squares as k-means does, but
can only ask about features.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pyspark.sql import Column, Window
from pyspark.sql import functions as F

from mshap_spark.analyses.xper.sample import Question, Sample
from mshap_spark.arrays import Array
from mshap_spark.attribution.policies import Policies
from mshap_spark.stats.binning import as_held

_LEAST_SHARE, _FEWEST_ROWS = 0.03, 20  # In a segment.


class Answer(NamedTuple):
    feature: str
    edge: float | None  # The question is whether it reaches this, or else whether it is `level`.
    level: str | None
    is_yes: bool

    def holds(self, policies: Policies) -> Column:
        value = policies.value(self.feature)
        if self.edge is None:
            return value.eqNullSafe(F.lit(self.level)) == self.is_yes
        held = as_held(np.array([self.edge]), policies.traits[self.feature].is_float32)
        return F.coalesce(value >= float(held[0]), F.lit(False)) == self.is_yes


@dataclass(frozen=True)
class Segments:
    paths: list[list[Answer]]
    rules: list[str]
    of_sample: Array  # From 1.

    @classmethod
    def found_in(cls, sample: Sample, most: int) -> "Segments":
        """No held-out policy has a say."""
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

    def column(self, policies: Policies) -> Column:
        inside = (
            reduce(Column.__and__, (each.holds(policies) for each in path), F.lit(True))
            for path in self.paths
        )
        return F.coalesce(*(F.when(each, k) for k, each in enumerate(inside, 1)))


def profiles(policies: Policies) -> pd.DataFrame:
    """Give each segment's mean of each numeric feature, and its commonest level of each categorical one."""
    null = F.lit(None)
    cells = (
        F.struct(
            (null.cast("double") if traits.is_categorical else policies.value(name)).alias("number"),
            (policies.value(name) if traits.is_categorical else null.cast("string")).alias("level"),
        )
        for name, traits in policies.traits.items()
    )
    rows = policies.part_shap.select("segment", "weight", F.posexplode(F.array(*cells)))
    number, weight = F.col("col.number"), F.col("weight")
    sums = rows.groupBy("segment", "pos", F.col("col.level").alias("commonest_level")).agg(
        F.sum(weight).alias("weight"),
        F.try_divide(F.sum(weight * number), F.sum(F.when(number.isNotNull(), weight))).alias("mean"),
    )
    feature, is_level = Window.partitionBy("segment", "pos"), F.col("commonest_level").isNotNull()
    ranked = sums.withColumns(
        {
            "level_share": F.when(is_level, weight / F.sum(weight).over(feature)),
            # As floats, so that the last bit of a sum breaks no tie.
            "rank": F.row_number().over(feature.orderBy(~is_level, -weight.cast("float"), "commonest_level")),
        }
    )
    return ranked.where(F.col("rank") == 1).drop("rank", "weight").toArrow().to_pandas()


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
    lows, highs = (
        [a.edge for a in answers if a.edge is not None and a.is_yes == side] for side in (True, False)
    )
    if not lows and not highs:
        return f"{name} is not {' or '.join(texts.values())}"
    if lows:
        low = f"{max(lows):.15g}"
        return f"{low} <= {name} < {min(highs):.15g}" if highs else f"{name} >= {low}"
    below = f"{name} < {min(highs):.15g}"
    return f"({below} or missing)" if has_nulls and not levels else below
