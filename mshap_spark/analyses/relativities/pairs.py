"""Two-way tables. Each multiplies the price beyond its two features' own factors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mshap_spark.analyses.relativities.factor_tables import FactorTable
from mshap_spark.arrays import Matrix, Vector

_SWEEPS = 200


@dataclass(frozen=True)
class PairTable:
    first: FactorTable
    second: FactorTable
    values: Matrix  # By their levels. A cell with no policies is 1.

    @property
    def part(self) -> str:
        return self.first.part

    @property
    def features(self) -> tuple[str, str]:
        return self.first.feature, self.second.feature

    def centre(self, weights: Matrix, moves_margins: bool) -> None:
        """Rescale the cells to lie around 1, in place. The base rate makes up for it.

        With `moves_margins`, what a whole row or column shares is moved into that level's own factor.
        """
        is_used = (weights > 0) & (self.values > 0)
        weights, logs = weights * is_used, np.log(np.where(is_used, self.values, 1))
        logs -= (weights * logs).sum() / (weights.sum() or 1)
        for _ in range(_SWEEPS if moves_margins else 0):
            for axis, table in enumerate((self.first, self.second)):
                shared = _mean(logs, weights, 1 - axis)
                logs -= np.expand_dims(shared, 1 - axis)
                table.extracted[:] *= np.exp(shared)
        self.values[is_used] = np.exp(logs[is_used])


def pair_tables(tables: Sequence[FactorTable], pairs: Sequence[Sequence[str]]) -> Iterator[PairTable]:
    """Yield a table of ones for each pair, in each part that has both features."""
    for part in dict.fromkeys(table.part for table in tables):
        own = {table.feature: table for table in tables if table.part == part}
        for first, second in (map(own.get, pair) for pair in pairs):
            if first and second:
                yield PairTable(first, second, np.ones((len(first.extracted), len(second.extracted))))


def _mean(values: Matrix, weights: Matrix, axis: int) -> Vector:
    totals = weights.sum(axis)
    return (weights * values).sum(axis) / np.where(totals > 0, totals, 1)
