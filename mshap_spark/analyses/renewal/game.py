"""Shapley values of one coverage's premium between two records of a policy.

The players are the features that changed. A coalition's worth is the premium of the earlier record once it
takes the coalition's values from today's. So a feature that did not change gets nothing.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mshap_spark.analyses.renewal.records import Pair, differs
from mshap_spark.arrays import Array, Matrix
from mshap_spark.attribution.run_models import CoverageModels
from mshap_spark.models.game import MOST_EXACT, Chains, Game, prices_at
from mshap_spark.parts import premium_of
from mshap_spark.stats.shapley import exact_shapley, random_places

_MOST_TOGETHER = 6  # Changed features. With more, it is quicker to walk the trees once for each policy.
_CELLS_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class Change:
    """The games of n policies. `chains` has their earlier records, then today's."""

    chains: Chains
    changed: Array  # (n, p), over the book's features.
    pair: Pair
    flag: int | None  # The position of the coverage's `covered` column.

    @classmethod
    def of(cls, coverage: CoverageModels, pair: Pair) -> "Change":
        n, both = len(pair.rows), pair.before.followed_by(pair.now)
        own, place = Chains.of(list(coverage.parts_for(both).values()), both), coverage.share.place
        chains = Chains(own.parts, [np.array(place.features)[each] for each in own.players], own.rows)
        changed = np.zeros((n, len(coverage.book_features)), bool)
        for players, rows in zip(chains.players, chains.rows, strict=True):
            for j, column in zip(players, rows.columns, strict=True):  # As the model reads them.
                changed[:, j] |= differs(column[:n], column[n:])
        if place.flag is not None:
            changed[:, place.flag] |= pair.had != pair.has
        return cls(chains, changed, pair, place.flag)

    def values(self, ids: Sequence[str], permutations: int, seed: Sequence[int]) -> tuple[Matrix, Matrix]:
        """Return the (n, p) values and their variances, which are NaN in a row that is exact."""
        values, variances = np.zeros(self.changed.shape), np.full(self.changed.shape, np.nan)
        counts = self.changed.sum(axis=1)
        for k in np.unique(counts[(counts > 0) & (counts <= MOST_EXACT)]):
            rows = np.flatnonzero(counts == k)
            for some in np.array_split(
                rows, min((len(rows) * len(self.changed.T) << k) // _CELLS_AT_ONCE + 1, len(rows))
            ):
                players = np.nonzero(self.changed[some])[1].reshape(-1, k)
                values[some[:, None], players] = exact_shapley(self._worth(some, k))
        for i in np.flatnonzero(counts > MOST_EXACT).tolist():
            # Seeded by the id, so that no result depends on the batch.
            rng = np.random.default_rng([*seed, zlib.crc32(ids[self.pair.rows[i]].encode())])
            draws = self._draws(i, counts[i], permutations, rng)
            values[i, self.changed[i]], variances[i] = draws.mean(axis=0), 0
            variances[i, self.changed[i]] = draws.var(axis=0, ddof=1) / permutations
        return values, variances

    def _worth(self, rows: Array, k: int) -> Matrix:
        """Return each coalition's worth, for policies with k changes. Its index has a bit for each."""
        coalitions, ranks = np.arange(1 << k), self._ranks(rows)
        if k > _MOST_TOGETHER:
            games = (self._alone(i) for i in rows)
            prices = np.array([Game(g.parts, g.players, g.rows, np.ones(1), k).worth() for g in games])
        else:
            is_member = coalitions >> ranks.T[:, :, None] & 1
            sources = (rows[:, None] + len(self.changed) * is_member).reshape(len(is_member), -1)
            margins = self.chains.margins_of_mixes(sources)
            prices = premium_of(prices_at(self.chains.parts, margins)).reshape(len(rows), -1)
        if self.flag is None:
            return prices
        is_today = coalitions >> ranks[:, self.flag, None] & 1
        return prices * np.where(is_today, self.pair.has[rows, None], self.pair.had[rows, None])

    def _draws(self, i: int, k: int, permutations: int, rng: np.random.Generator) -> Matrix:
        """Return a row for each random order of the k changes: its steps, averaged with its reverse's."""
        forward = random_places(permutations, k, rng)
        places = np.vstack([forward, k - 1 - forward])
        starts = np.zeros(len(places), np.intp)
        prices = self._alone(i).prices(starts, starts + 1, places)
        if self.flag is not None:
            is_today = places[:, self._ranks(i)[self.flag], None] < np.arange(k + 1)
            prices = prices * np.where(is_today, self.pair.has[i], self.pair.had[i])
        steps: Matrix = np.take_along_axis(np.diff(prices), places, axis=1)
        return (steps[:permutations] + steps[permutations:]) / 2

    def _alone(self, i: int) -> Chains:
        """Return one policy's two records, with only its changed features as players."""
        ranks, both = self._ranks(i), np.array([i, i + len(self.changed)])
        chains = self.chains
        return Chains(chains.parts, [ranks[each] for each in chains.players], [r[both] for r in chains.rows])

    def _ranks(self, rows: Array | int) -> Array:
        """Number the changed features from 0. Any other moves with a changed one, to no effect."""
        return np.maximum(self.changed[rows].cumsum(axis=-1) - 1, 0)
