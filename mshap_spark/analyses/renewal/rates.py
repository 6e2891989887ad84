"""Split a coverage's change in rates among the features, on one and the same record.

A feature gets the change in its link-scale SHAP value, turned into money. So a rise of every rate by 5% moves
no feature, and all of it is left for the base.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from mshap_spark.arrays import Matrix, Vector
from mshap_spark.attribution.premium import Product, Scale
from mshap_spark.attribution.score import Scores
from mshap_spark.links import LINKS
from mshap_spark.parts import premium_of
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


def rate_contributions(old: Rated, new: Rated, same_parts: Collection[str], names: list[str]) -> Matrix:
    """Return a column for each of `names`. `same_parts` have the same model in both runs."""

    def moved(before: Matrix, now: Matrix) -> Matrix:
        shared = [j for j, name in enumerate(old.features) if name in new.features]
        still_rated = widen(before[:, shared], [old.features[j] for j in shared], names)
        return widen(now, new.features, names) - still_rated

    if old.links == new.links:
        total = np.zeros((len(next(iter(new.scores.values())).prices), len(names)))
        for part in (each for each in new.links if each not in same_parts):
            # The Shapley value of a product of two: the other part stands halfway between the runs.
            others = [(old.scores[p].prices + new.scores[p].prices) / 2 for p in new.links if p != part]
            slope = premium_of([_slope(new.links[part], old.margins(part), new.margins(part)), *others])
            total += slope[:, None] * moved(old.scores[part].shap, new.scores[part].shap)
        return total
    if {*old.links.values(), *new.links.values()} == {"log"}:  # One model took the place of two, or so.
        slope = _slope("log", *(np.sum(list(map(each.margins, each.links)), axis=0) for each in (old, new)))
        logs = (np.sum([score.shap for score in each.scores.values()], axis=0) for each in (old, new))
        return slope[:, None] * moved(*logs)
    # The two runs share no link scale, so the values are compared in money.
    return moved(*(Product(e.scales).raw({p: s.shap for p, s in e.scores.items()}) for e in (old, new)))


def _slope(link: str, before: Vector, now: Vector) -> Vector:
    return LINKS[link].slope(before, now - before)
