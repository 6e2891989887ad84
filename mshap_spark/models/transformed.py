"""Explain a model that follows a transformation, in terms of the original columns."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.errors import asking_the_model
from mshap_spark.models.explainers import Explainer
from mshap_spark.models.features import Feature
from mshap_spark.models.rows import Rows, read_rows
from mshap_spark.trees.components import Components

_CELLS_AT_ONCE = 4_000_000  # One-hot columns can number thousands.


@dataclass(frozen=True)
class TransformedExplainer(Explainer):
    """Sums the values of the transformed columns that come from each original. Each has just one origin."""

    inner_rows: Callable[[Rows], Rows]
    origins: Array  # For each transformed column, the position of its original.
    inner: Explainer

    @property
    def base_value(self) -> float:
        return self.inner.base_value

    def shap_values(self, rows: Rows) -> Matrix:
        return np.concatenate([self._summed(piece) for piece in self._pieces(rows)])

    def predict_margins(self, rows: Rows) -> Vector:
        return np.concatenate([self.inner.predict_margins(self.inner_rows(p)) for p in self._pieces(rows)])

    def hybrid_margins(self, pool: Rows, players: Array, members: Array) -> Matrix:
        margins = (
            self.inner.hybrid_margins(piece, players[self.origins], members[places])
            for places, piece in self._pools(pool)
        )
        return np.concatenate(list(margins))

    def coalition_margins(self, pool: Rows, players: Array, n_players: int) -> Matrix:
        margins = (
            self.inner.coalition_margins(piece, players[self.origins], n_players)
            for _, piece in self._pools(pool)
        )
        return np.concatenate(list(margins))

    def margins_across(self, rows: Rows, others: Rows, taken: Array) -> Matrix:
        pairs = (self._together(piece, others) for piece in self._pieces(rows))
        return np.concatenate([self.inner.margins_across(*pair, taken[self.origins]) for pair in pairs])

    def chain_margins(self, starts: Rows, ends: Rows, places: Array, n_steps: int) -> Matrix:
        margins = (
            self.inner.chain_margins(
                *self._together(starts[cut], ends[cut]), places[cut][:, self.origins], n_steps
            )
            for cut in self._cuts(len(places))
        )
        return np.concatenate(list(margins))

    @property
    def has_components(self) -> bool:
        return self.inner.has_components

    def components(self, rows: Rows) -> Components:
        pieces = [self.inner.components(self.inner_rows(piece)) for piece in self._pieces(rows)]
        return Components(
            pieces[0].intercept,
            np.hstack([self._by_origin(piece.main, len(rows.features)) for piece in pieces]),
            np.sort(self.origins[pieces[0].pairs], axis=1),
            np.hstack([piece.interactions for piece in pieces]),
            np.hstack([piece.remainder for piece in pieces]),
        )

    def interventional(self, size: int, players: Array) -> Explainer:
        return replace(self, inner=self.inner.interventional(size, players[self.origins]))

    @property
    def background_rows(self) -> int:
        return min(self.inner.background_rows, 5 * _CELLS_AT_ONCE // len(self.origins))

    def with_background(self, rows: Rows) -> Explainer:
        return replace(self, inner=self.inner.with_background(self.inner_rows(rows)))

    def sharing_memory(self, n_ways: float) -> Explainer:
        return replace(self, inner=self.inner.sharing_memory(n_ways))

    @property
    def working_bytes(self) -> int:
        return self.inner.working_bytes

    @property
    def slow_because(self) -> str | None:
        return self.inner.slow_because

    def _together(self, rows: Rows, others: Rows) -> tuple[Rows, Rows]:
        """Transform two sets of rows in one call, so they share level codes. CatBoost's vary by batch."""
        both = self.inner_rows(rows.followed_by(others))
        return both[: len(rows)], both[len(rows) :]

    def _cuts(self, n_rows: int) -> Iterator[slice]:
        size = max(_CELLS_AT_ONCE // len(self.origins), 1)
        return (slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size))

    def _pieces(self, rows: Rows) -> Iterator[Rows]:
        return (rows[cut] for cut in self._cuts(len(rows)))

    def _pools(self, pool: Rows) -> Iterator[tuple[slice, Rows]]:
        """Transform the background a piece at a time, each with the policy last."""
        for cut in self._cuts(len(pool) - 1):
            yield cut, self.inner_rows(pool[np.append(np.arange(cut.start, cut.stop), -1)])

    def _summed(self, rows: Rows) -> Matrix:
        return self._by_origin(self.inner.shap_values(self.inner_rows(rows)).T, len(rows.features)).T

    def _by_origin(self, columns: Matrix, n_features: int) -> Matrix:
        values = np.zeros((n_features, columns.shape[1]))
        for origin, column in zip(self.origins, columns, strict=True):
            values[origin] += column
        return values


@dataclass(frozen=True)
class FrameTransform:
    """Passes rows through a library's own transformation of a frame."""

    transform: Callable[[pd.DataFrame], Any]
    features: list[Feature]  # What it gives.
    absent_is_missing: bool = False  # XGBoost reads a sparse matrix's absent zeros as missing.

    def __call__(self, rows: Rows) -> Rows:
        with asking_the_model():
            data = self.transform(rows.frame())
        if hasattr(data, "toarray"):
            data = _with_nan_for_absent(data) if self.absent_is_missing else data.toarray()
        frame = pd.DataFrame(data).set_axis([feature.column for feature in self.features], axis=1)
        return read_rows(frame, self.features)


def _with_nan_for_absent(sparse: Any) -> Matrix:
    stored, dense = sparse.tocoo(), np.full(sparse.shape, np.nan)
    dense[stored.row, stored.col] = stored.data
    return dense
