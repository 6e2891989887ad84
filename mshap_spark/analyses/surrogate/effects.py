"""One feature's partial dependence, its groups, and the finer classes that its interactions have."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from mshap_spark.analyses.surrogate.banding import Banding, Values
from mshap_spark.analyses.surrogate.config import SurrogateConfig
from mshap_spark.analyses.surrogate.grouping import (
    Groupings,
    Items,
    group_adjacent,
    group_as_given,
    group_freely,
)
from mshap_spark.arrays import Array, Vector

PAIR_CLASSES = 20  # The most that a feature's interactions add to its groups.


class Axis(NamedTuple):
    """One feature's side of a pair's table."""

    classes: Array  # By slot.
    slots: Array  # By class: the slot at which the model is evaluated.


@dataclass(frozen=True)
class Effect:
    """A feature's partial dependence, and its best groupings. Arrays are by slot.

    A slot with no value at which to evaluate the model joins the largest group.
    """

    values: Values
    means: Vector
    weights: Vector
    groupings: Groupings

    @classmethod
    def of(cls, values: Values, means: Vector, part: str, settings: SurrogateConfig) -> "Effect":
        seen, weights = values.seen, values.weights(part)
        items = Items(means, weights[seen], values.counts[part][seen])
        limits = settings.max_groups, settings.min_claims
        if not items.weights.any():  # Every claim is at a level too rare to be listed.
            found = Groupings(np.zeros((1, len(seen)), np.int64), np.zeros(1))
        elif values.name in settings.bands:
            bands = np.append(0, np.cumsum(np.isin(values.banding.cuts, settings.bands[values.name])))
            bands = np.append(bands, bands[-1] + 1)[seen]
            found = group_as_given(items, bands, settings.min_claims, seen[-1] == values.banding.missing)
        elif values.is_ordered:
            found = group_adjacent(items, *limits, last_is_free=seen[-1] == values.banding.missing)
        else:
            found = group_freely(items, *limits)
        labels = np.array(
            [np.full(len(weights), np.bincount(row, items.weights).argmax()) for row in found.labels]
        )
        labels[:, seen] = found.labels
        by_slot = np.full(len(weights), np.nan)
        by_slot[seen] = means
        return cls(values, by_slot, weights, found._replace(labels=labels))

    def banding(self, codes: Array) -> Banding:
        return self.values.banding.recoded(codes)

    def axis(self, groups: Array, is_paired: bool) -> Axis:
        """Split a paired feature's groups into classes, as a group's values may interact differently."""
        seen = self.values.seen
        weights = self.values.counts["policies"][seen]
        own = meet([groups[seen], self._finer(weights)] if is_paired else [groups[seen]])
        slots = np.array(
            [seen[self._typical(np.flatnonzero(own == k), weights)] for k in range(own.max() + 1)]
        )
        classes = np.zeros(len(groups), np.int64)
        for slot in np.setdiff1d(np.arange(len(groups)), seen):
            classes[slot] = np.bincount(own, weights * (groups[seen] == groups[slot])).argmax()
        classes[seen] = own
        return Axis(classes, slots)

    def _finer(self, weights: Vector) -> Array:
        if len(weights) <= PAIR_CLASSES:
            return np.arange(len(weights))
        if self.values.is_ordered:
            finer = (PAIR_CLASSES * (np.cumsum(weights) - weights / 2) / weights.sum()).astype(np.int64)
        else:
            finer = np.minimum(np.argsort(np.argsort(-weights, kind="stable")), PAIR_CLASSES)
        return np.where(self.values.seen == self.values.banding.missing, -1, finer)

    def _typical(self, members: Array, weights: Vector) -> int:
        """Return the median member or, if they have no order, the commonest."""
        shares = weights[members] / weights[members].sum()
        return members[np.searchsorted(np.cumsum(shares), 0.5) if self.values.is_ordered else shares.argmax()]


def meet(labelings: Sequence[Array]) -> Array:
    """Combine several groupings: two items share a group only if they do in all of them.

    Labels are numbered in order of appearance.
    """
    return pd.factorize(np.unique(np.column_stack(labelings), axis=0, return_inverse=True)[1].ravel())[0]
