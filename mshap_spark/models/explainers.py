"""The `Explainer` interface, and its versions for trees and GLMs. Explainers are sent to the workers.

A margin is a prediction on the link scale. A hybrid is a row that mixes the features of two policies. A
player is a feature, or a group of features that act as one. A coalition is a set of players.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.config import MOST_BACKGROUND
from mshap_spark.errors import InputError
from mshap_spark.models.rows import Rows
from mshap_spark.trees import hybrids
from mshap_spark.trees.chains import predict_chains
from mshap_spark.trees.components import Components, Decomposer
from mshap_spark.trees.forest import Forest, unpack_levels
from mshap_spark.trees.interventional import MOST_PLAYERS, Interventional, mask_bytes
from mshap_spark.trees.prediction import Predictor
from mshap_spark.trees.treeshap import TABLE_BYTES, TreeShap
from mshap_spark.trees.walk import working_bytes

_CELLS_AT_ONCE = 4_000_000  # Caps a batch of hybrids, and a tree model's background.
# Up to so many hybrids of a row, a quick predictor beats one shared walk of the trees.
_FEW_OTHERS, _FEW_STEPS = 12, 32


class Explainer:
    """Computes link-scale SHAP values. A row's values plus the base value equal its margin."""

    @property
    def base_value(self) -> float:
        raise NotImplementedError

    def shap_values(self, rows: Rows) -> Matrix:
        raise NotImplementedError

    def predict_margins(self, rows: Rows) -> Vector:
        raise NotImplementedError

    def hybrid_margins(self, pool: Rows, players: Array, members: Array) -> Matrix:
        """Return (m, c) margins: c hybrids of the pool's last row with each of its m other rows.

        `members` is (m, c, players). A hybrid takes feature j from the last row if `players[j]` is a member.
        """
        size = max(_CELLS_AT_ONCE // (members.shape[1] * len(players)), 1)
        pieces = (
            pool.hybrids(start, members[start : start + size, :, players])
            for start in range(0, len(members), size)
        )
        return np.concatenate([self.predict_margins(rows) for rows in pieces]).reshape(members.shape[:2])

    def coalition_margins(self, pool: Rows, players: Array, n_players: int) -> Matrix:
        """Return `hybrid_margins` for every coalition. A coalition's index has one bit for each member."""
        members = every_coalition(n_players)
        return self.hybrid_margins(pool, players, np.broadcast_to(members, (len(pool) - 1, *members.shape)))

    def margins_across(self, rows: Rows, others: Rows, taken: Array) -> Matrix:
        """Return (n, m) margins: each row, with its `taken` features replaced by each other row's."""
        size = max(_CELLS_AT_ONCE // (len(others) * len(taken)), 1)
        pieces = (rows[start : start + size].across(others, taken) for start in range(0, len(rows), size))
        return np.concatenate([self.predict_margins(piece) for piece in pieces]).reshape(len(rows), -1)

    def chain_margins(self, starts: Rows, ends: Rows, places: Array, n_steps: int) -> Matrix:
        """Return (n, n_steps + 1) margins as each start row turns into its end row.

        At step t, a feature has the end row's value if its entry in the (n, p) `places` is below t.
        """
        size = max(_CELLS_AT_ONCE // ((n_steps + 1) * places.shape[1]), 1)
        cuts = (slice(start, start + size) for start in range(0, len(places), size))
        pieces = (starts[cut].towards(ends[cut], places[cut], n_steps) for cut in cuts)
        return np.concatenate([self.predict_margins(piece) for piece in pieces]).reshape(len(places), -1)

    @property
    def has_components(self) -> bool:
        return False

    def components(self, rows: Rows) -> Components:
        """Split the margins into main effects and pair interactions, against the background."""
        raise NotImplementedError

    def interventional(self, size: int, players: Array) -> "Explainer":
        """Return a copy that needs a background of this size. Features with equal `players` act as one."""
        raise NotImplementedError

    @property
    def background_rows(self) -> int:
        """The number of background rows still needed. By default trees need none: they use their cover."""
        return 0

    def with_background(self, rows: Rows) -> "Explainer":
        return self

    def sharing_memory(self, n_ways: float) -> "Explainer":
        """Return a copy whose room for lookup tables is divided by `n_ways`."""
        return self

    @property
    def working_bytes(self) -> int:
        """The memory needed while it runs, on top of its own size and `TABLE_BYTES`."""
        return 0

    @property
    def slow_because(self) -> str | None:
        return None

    def splits_on(self, feature: int) -> tuple[set[int], Vector]:
        """Return the level codes in a feature's categorical splits, and its numeric splits' thresholds."""
        return set(), np.zeros(0)


@dataclass(frozen=True)
class TreeExplainer(Explainer):
    """TreeSHAP on our kernels: path-dependent, or interventional once it has a background."""

    forest: Forest
    missing_range: Matrix | None = None  # (p, 2): the closed range that the library reads as missing.
    table_bytes: int = TABLE_BYTES
    background_size: int = 0
    players: Array | None = None
    background: Matrix | None = None

    @cached_property
    def kernel(self) -> TreeShap:
        if self.background is None or self.players is None:
            return TreeShap(self.forest, self.table_bytes)
        return Interventional(self.forest, self.background, self.players, self.table_bytes)

    @cached_property
    def predictor(self) -> Predictor:
        return Predictor(self.forest)

    @cached_property
    def decomposer(self) -> Decomposer:
        assert self.background is not None
        assert self.players is not None
        return Decomposer(self.forest, self.background, self.players)

    def __getstate__(self) -> dict[str, Any]:
        """Build the kernel before pickling, so that its tables are laid out once, on the driver."""
        return self.__dict__ | {"kernel": self.kernel}

    @property
    def base_value(self) -> float:
        return (self.forest if self.background is None else self.kernel).expected_value

    def shap_values(self, rows: Rows) -> Matrix:
        return self.kernel.values(self._columns(rows))

    def predict_margins(self, rows: Rows) -> Vector:
        return self.predictor.margins(self._columns(rows))

    def coalition_margins(self, pool: Rows, players: Array, n_players: int) -> Matrix:
        return hybrids.predict_coalitions(self.forest, self._columns(pool), players, n_players)

    def margins_across(self, rows: Rows, others: Rows, taken: Array) -> Matrix:
        if len(others) <= _FEW_OTHERS and self.predictor.is_quick:
            return super().margins_across(rows, others, taken)
        return hybrids.predict_across(self.forest, self._columns(rows), self._columns(others), taken)

    def chain_margins(self, starts: Rows, ends: Rows, places: Array, n_steps: int) -> Matrix:
        if n_steps <= _FEW_STEPS and self.predictor.is_quick:
            return super().chain_margins(starts, ends, places, n_steps)
        return predict_chains(self.forest, self._columns(starts), self._columns(ends), places, n_steps)

    @property
    def has_components(self) -> bool:
        return True

    def components(self, rows: Rows) -> Components:
        return self.decomposer.components(self._columns(rows))

    def interventional(self, size: int, players: Array) -> Explainer:
        _, first, which = np.unique(players, return_index=True, return_inverse=True)
        if min(self.forest.widths.max(initial=0), len(first)) > MOST_PLAYERS:
            raise InputError(f"has a path through over {MOST_PLAYERS} different features")
        background_size = min(size, max(_CELLS_AT_ONCE // len(players), 1))
        return replace(self, background_size=background_size, players=first[which], background=None)

    @property
    def background_rows(self) -> int:
        return self.background_size if self.background is None else 0

    def with_background(self, rows: Rows) -> Explainer:
        return replace(self, background=self._columns(rows))

    def sharing_memory(self, n_ways: float) -> Explainer:
        return replace(self, table_bytes=int(self.table_bytes / n_ways))

    @property
    def working_bytes(self) -> int:
        if self.background_size:
            return mask_bytes(self.forest, self.background_size)
        return working_bytes(self.forest)

    def splits_on(self, feature: int) -> tuple[set[int], Vector]:
        forest, sizes = self.forest, np.diff(self.forest.level_bounds)
        codes = set[int]()
        for split in np.flatnonzero((forest.feature == feature) & (sizes > 0)):
            words = forest.level_bits[forest.level_bounds[split] : forest.level_bounds[split + 1]]
            codes.update(unpack_levels(words))
        cuts = forest.threshold
        # Leave out the splits that only separate nulls. XGBoost puts those just over twice the top code.
        with np.errstate(invalid="ignore"):
            is_over_top = ((cuts % 2 > 0) & (cuts % 2 < 1e-3)) | (cuts > 250)
            separates_nulls = (cuts > 1e30) | (~forest.missing_left & is_over_top)
        return codes, cuts[(forest.feature == feature) & (sizes == 0) & ~separates_nulls]

    def _columns(self, rows: Rows) -> Matrix:
        x = rows.matrix()
        if self.missing_range is not None:
            x[(x >= self.missing_range[:, :1]) & (x <= self.missing_range[:, 1:])] = np.nan
        return x


@dataclass(frozen=True)
class LinearExplainer(Explainer):
    """Exact SHAP values for a GLM: each feature's term, minus that term's mean over the background."""

    intercept: float
    slopes: Vector
    tables: dict[int, Vector] = field(default_factory=dict)  # By feature: each level's term, then null's.
    means: Vector | None = None
    background_size: int = MOST_BACKGROUND

    @property
    def base_value(self) -> float:
        return self.intercept + (0.0 if self.means is None else float(self.means.sum()))

    def shap_values(self, rows: Rows) -> Matrix:
        return self._terms(rows) - (0 if self.means is None else self.means)

    def predict_margins(self, rows: Rows) -> Vector:
        return self.intercept + self._terms(rows).sum(axis=1)

    def coalition_margins(self, pool: Rows, players: Array, n_players: int) -> Matrix:
        terms = self._terms(pool)
        changes = (terms[-1] - terms[:-1]) @ every_coalition(n_players)[:, players].T
        return self.intercept + terms[:-1].sum(axis=1, keepdims=True) + changes

    def margins_across(self, rows: Rows, others: Rows, taken: Array) -> Matrix:
        kept = self._terms(rows)[:, ~taken].sum(axis=1, keepdims=True)
        return self.intercept + kept + self._terms(others)[:, taken].sum(axis=1)

    def chain_margins(self, starts: Rows, ends: Rows, places: Array, n_steps: int) -> Matrix:
        terms, changes = self._terms(starts), np.zeros((len(places), n_steps + 1))
        changes[:, 0] = self.intercept + terms.sum(axis=1)
        np.add.at(changes, (np.arange(len(places))[:, None], places + 1), self._terms(ends) - terms)
        return np.cumsum(changes, axis=1)

    @property
    def has_components(self) -> bool:
        return True

    def components(self, rows: Rows) -> Components:
        return Components.of_pairs(self.base_value, self.shap_values(rows).T, {}, np.zeros(len(rows)))

    def interventional(self, size: int, players: Array) -> Explainer:
        return replace(self, background_size=size, means=None)

    @property
    def background_rows(self) -> int:
        return self.background_size if self.means is None else 0

    def with_background(self, rows: Rows) -> Explainer:
        return replace(self, means=self._terms(rows).mean(axis=0))

    def _terms(self, rows: Rows) -> Matrix:
        terms = rows.matrix().T * self.slopes
        for j, table in self.tables.items():
            terms[:, j] = table[rows.columns[j]]
        return np.ascontiguousarray(terms)


def every_coalition(n_players: int) -> Array:
    """Return (2ⁿ, n) flags of who is a member. A coalition's index has one bit for each member."""
    return (np.arange(1 << n_players)[:, None] >> np.arange(n_players) & 1).astype(bool)
