"""Split a coverage's change in rates among the features, on one and the same record.

A feature gets the change in its link-scale SHAP value, turned into money. Each run's values are measured from
its own book, so the median change over the renewals is taken off first, and left for the base. A rise for one
area then shows on that area alone, and under a log link a rise of every rate by 5% shows on no feature.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from mshap_spark.arrays import Matrix, Vector
from mshap_spark.attribution.premium import Product, Scale
from mshap_spark.attribution.score import Scores
from mshap_spark.links import LINKS
from mshap_spark.parts import PREMIUM, premium_of
from mshap_spark.stats.alignment import widen


class Rated(NamedTuple):
    """Some policies under one run's models of a coverage."""

    scales: Mapping[str, Scale]  # By part.
    scores: Scores
    features: list[str]  # The columns of the SHAP values.

    @property
    def links(self) -> dict[str, str]:
        return {part: scale.link for part, scale in self.scales.items()}

    def margins(self, part: str) -> Vector:
        return self.scales[part].base_value + self.scores[part].shap.sum(axis=1)


class Move(NamedTuple):
    """How the SHAP values on one scale have changed."""

    changes: Matrix
    slope: Vector  # The money that one unit of that scale is worth, for each policy.

    @property
    def typical(self) -> Vector:
        return np.quantile(self.changes, 0.5, axis=0, method="lower")

    def in_money(self, typical: Vector | float) -> Matrix:
        return self.slope[:, None] * (self.changes - typical)


def moves(old: Rated, new: Rated, same_parts: Collection[str], names: list[str]) -> dict[str, Move]:
    """Return a move for each part, with a column for each of `names`. `same_parts` have not moved."""

    def changes(before: Matrix, now: Matrix) -> Matrix:
        kept = [j for j, name in enumerate(old.features) if name in names]
        return widen(now, new.features, names) - widen(
            before[:, kept], [old.features[j] for j in kept], names
        )

    if old.links == new.links:
        found = {}
        for part in (each for each in new.links if each not in same_parts):
            # The Shapley value of a product of two: the other part stands halfway between the runs.
            others = [(old.scores[p].prices + new.scores[p].prices) / 2 for p in new.links if p != part]
            slope = premium_of([_slope(new.links[part], old.margins(part), new.margins(part)), *others])
            found[part] = Move(changes(old.scores[part].shap, new.scores[part].shap), slope)
        return found
    if {*old.links.values(), *new.links.values()} == {"log"}:  # One model took the place of two, or so.
        slope = _slope("log", *(np.sum(list(map(each.margins, each.links)), axis=0) for each in (old, new)))
        logs = (np.sum([score.shap for score in each.scores.values()], axis=0) for each in (old, new))
        return {PREMIUM: Move(changes(*logs), slope)}
    # The two runs share no link scale, so the values are compared in money.
    raw = [Product(e.scales).raw({p: s.shap for p, s in e.scores.items()}) for e in (old, new)]
    return {PREMIUM: Move(changes(*raw), np.ones(len(raw[0])))}


def _slope(link: str, before: Vector, now: Vector) -> Vector:
    return LINKS[link].slope(before, now - before)
