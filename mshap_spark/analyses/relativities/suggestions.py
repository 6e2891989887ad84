"""The pairs and the band edges that would bring a table closest to the model, found on a sample.

The error is the weighted mean square of log(model / table). Each policy's error is measured as if it had been
left out of its own cell, so that a pair gains nothing from having many cells.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from mshap_spark.arrays import Array, Vector
from mshap_spark.stats.bands import quantile_edges

MOST_PAIRS, MOST_EDGES = 3, 5
_MOST_PAIRED = 12  # Features, those with the strongest factors.
_MOST_CELLS = 750
_LEAST_GAIN = 0.02  # Of the error that a balanced table leaves.
_LEAST_SHARE = 0.005  # Of the sample, in a band.
_FEWEST_ROWS = 30
_NO_ERROR = 0.01**2
_SWEEPS = 15

Term = tuple[str, ...]


class Sample(NamedTuple):
    logs: Vector  # Of the model's prices.
    weights: Vector
    codes: Mapping[Term, Array]  # The table's terms.
    numbers: Mapping[str, Vector]  # The values of its banded features.


class _Trial:
    """A balanced table for the sample, by least squares on the logs."""

    def __init__(self, sample: Sample) -> None:
        self.weights, self.codes = sample.weights / sample.weights.sum(), dict(sample.codes)
        self.gaps = sample.logs - self.weights @ sample.logs
        self.effects: dict[Term, Vector] = {}
        self.refit()

    def refit(self) -> None:
        for _ in range(_SWEEPS):
            for term, codes in self.codes.items():
                totals, weights = self._sums(codes)
                means = (totals / weights.clip(min=1e-300))[codes]
                self.gaps, self.effects[term] = self.gaps - means, self.effects.get(term, 0) + means

    @property
    def error(self) -> float:
        return float(self.weights @ self.gaps**2)

    def gain(self, codes: Array) -> float:
        """Return the error that a factor with these levels would remove."""
        totals, weights = (each[codes] for each in self._sums(codes))
        others = weights - self.weights
        means = np.where(
            others > 1e-9 * weights, (totals - self.weights * self.gaps) / others.clip(min=1e-300), 0
        )
        return self.error - float(self.weights @ (self.gaps - means) ** 2)

    def _sums(self, codes: Array) -> tuple[Array, Array]:
        return np.bincount(codes, self.weights * self.gaps), np.bincount(codes, self.weights)


def suggestions(sample: Sample) -> Iterator[dict[str, Any]]:
    """Yield the rows of table_suggestions."""
    if len(sample.logs) < 10 * _FEWEST_ROWS or not sample.codes:
        return
    if (whole := (trial := _Trial(sample)).error) > _NO_ERROR:
        for kind, found in ("pair", _pairs(trial)), ("edge", _edges(_Trial(sample), sample.numbers)):
            for rank, (row, gain) in enumerate(found, 1):
                if gain < _LEAST_GAIN * whole:
                    break
                yield row | {"kind": kind, "rank": rank, "error_removed": gain / whole}


def _pairs(trial: _Trial) -> Iterator[tuple[dict[str, Any], float]]:
    mains = [term for term in trial.codes if len(term) == 1]
    strongest = sorted(mains, key=lambda term: -trial.weights @ trial.effects[term] ** 2)[:_MOST_PAIRED]
    sizes = {term: int(trial.codes[term].max()) + 1 for term in strongest}
    cells = {
        (*a, *b): trial.codes[a] * sizes[b] + trial.codes[b]
        for a, b in combinations([term for term in mains if term in sizes], 2)
        if sizes[a] * sizes[b] <= _MOST_CELLS and not {(*a, *b), (*b, *a)} & trial.codes.keys()
    }
    for _ in range(min(MOST_PAIRS, len(cells))):
        gain, pair = max((trial.gain(codes), pair) for pair, codes in cells.items())
        yield {"feature": pair[0], "other_feature": pair[1]}, gain
        trial.codes[pair] = cells.pop(pair)
        trial.refit()


def _edges(trial: _Trial, numbers: Mapping[str, Vector]) -> Iterator[tuple[dict[str, Any], float]]:
    present = {name: values[~np.isnan(values)] for name, values in numbers.items()}
    candidates = {name: quantile_edges(values, 200, False) for name, values in present.items() if len(values)}
    for _ in range(MOST_EDGES):
        found = [
            (*_best_edge(trial, name, numbers[name], edges), name)
            for name, edges in candidates.items()
            if edges
        ]
        gain, edge, name = max(found, default=(0.0, 0.0, ""))
        yield {"feature": name, "edge": edge}, gain
        trial.codes[name,] = np.unique(2 * trial.codes[name,] + (numbers[name] >= edge), return_inverse=True)[
            1
        ]
        trial.refit()


def _best_edge(trial: _Trial, name: str, values: Vector, edges: Sequence[float]) -> tuple[float, float]:
    """Return the gain from the best place to cut one of a feature's bands in two, and that place."""
    bands = trial.codes[name,]
    shape = bands.max() + 1, len(edges) + 1
    cells = bands * shape[1] + np.searchsorted(edges, values, "right")
    terms = np.ones(len(bands)), trial.weights, trial.weights * trial.gaps
    below = np.array(
        [np.bincount(cells, each, np.prod(shape)).reshape(shape).cumsum(axis=1) for each in terms]
    )
    sides = below[..., :-1], below[..., -1:] - below[..., :-1]
    is_allowed = np.minimum(sides[0][0], sides[1][0]) >= max(_FEWEST_ROWS, _LEAST_SHARE * len(bands))
    gains = (is_allowed * sum(totals**2 / weights.clip(min=1e-12) for _, weights, totals in sides)).sum(
        axis=0
    )
    return float(gains.max()), float(edges[int(gains.argmax())])
