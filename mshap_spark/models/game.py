"""Price hybrids of policies, for Shapley values of the whole premium.

The features are the players of a game. A coalition's worth is the mean price of the background rows once they
take the coalition's features from the policy.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.links import LINKS
from mshap_spark.models.columns import Arrays
from mshap_spark.models.part import Part
from mshap_spark.models.rows import Rows
from mshap_spark.parts import premium_of

MOST_EXACT = 12  # Players whose every coalition is priced. Each one more doubles the work.

_CELLS_AT_ONCE = 1_000_000  # The most prices held at once.

Combine = Callable[[list[Matrix]], Matrix]  # From the parts' prices to the premium.


@dataclass(frozen=True)
class Game:
    """The game for one policy against a background."""

    parts: Sequence[Part]
    players: list[Array]  # By part: each feature's position among all the features.
    pools: list[Rows]  # By part: the background, then the policy.
    weights: Vector  # One for each background row. They sum to 1.
    n_players: int

    def worth(self, score: Callable[[Matrix], Matrix] = np.asarray, combine: Combine = premium_of) -> Vector:
        """Return each coalition's mean of `score(price)`. A coalition's index has one bit for each member."""
        total, size = np.zeros(1 << self.n_players), max(_CELLS_AT_ONCE >> self.n_players, 1)
        for start in range(0, len(self.weights), size):
            rows = np.arange(start, min(start + size, len(self.weights)))
            margins = [
                part.explainer.coalition_margins(pool[np.append(rows, -1)], players, self.n_players)
                for part, players, pool in zip(self.parts, self.players, self.pools, strict=True)
            ]
            # Avoid a matrix product: its rounding depends on a coalition's position.
            total += (self.weights[rows, None] * score(combine(prices_at(self.parts, margins)))).sum(axis=0)
        return total

    def prices(self, rows: Array, members: Array) -> Matrix:
        """Return (m, c) prices of m background rows that take their (m, c, p) `members` from the policy."""
        margins = [
            part.explainer.hybrid_margins(pool[np.append(rows, -1)], players, members)
            for part, players, pool in zip(self.parts, self.players, self.pools, strict=True)
        ]
        return premium_of(prices_at(self.parts, margins))


@dataclass(frozen=True)
class Chains:
    """Prices one policy as it turns into another, a feature at a time."""

    parts: Sequence[Part]
    players: list[Array]
    rows: list[Rows]  # By part.

    @classmethod
    def of(cls, parts: Sequence[Part], frame: pd.DataFrame | Arrays) -> "Chains":
        """Make each column a player. All the rows are read together, so that a level has one code."""
        rows, places = [part.rows(frame) for part in parts], {name: j for j, name in enumerate(frame)}
        players = [np.array([places[f.column] for f in each.features]) for each in rows]
        return cls(parts, players, rows)

    def prices(self, starts: Array, ends: Array, places: Array, combine: Combine = premium_of) -> Matrix:
        """Return (n, p + 1) prices from each start to its end. The (n, p) `places` order the changes."""
        margins = [
            part.explainer.chain_margins(rows[starts], rows[ends], places[:, players], places.shape[1])
            for part, players, rows in zip(self.parts, self.players, self.rows, strict=True)
        ]
        return combine(prices_at(self.parts, margins))

    def margins_of_mixes(self, sources: Array) -> list[Vector]:
        """Return each part's (n,) margins. (p, n) `sources` has the row that each value comes from."""
        return [
            part.explainer.predict_margins(rows.mixed(sources[players]))
            for part, players, rows in zip(self.parts, self.players, self.rows, strict=True)
        ]


def games(
    parts: Sequence[Part], policies: pd.DataFrame, background: pd.DataFrame, weights: Vector
) -> Iterator[Game]:
    """Yield each policy's game. The frames' columns are the players."""
    m, frame = len(background), pd.concat([background, policies], ignore_index=True)
    everyone = Chains.of(parts, frame)
    for policy in range(m, len(frame)):
        pools = [rows[np.append(np.arange(m), policy)] for rows in everyone.rows]
        yield Game(parts, everyone.players, pools, weights / weights.sum(), frame.shape[1])


def prices_at(parts: Sequence[Part], margins: list[Matrix]) -> list[Matrix]:
    return [LINKS[part.link].to_response(margin) for part, margin in zip(parts, margins, strict=True)]
