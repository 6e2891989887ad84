"""Partial dependence for any part, spread over Spark, and Friedman's H from it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from pyspark.sql import SparkSession

from mshap_spark.arrays import Matrix, Vector
from mshap_spark.errors import InputError
from mshap_spark.links import LINKS
from mshap_spark.models.part import Part
from mshap_spark.spark.errors import map_in_pandas

_POINTS_AT_ONCE = 256
_ROWS_AT_ONCE = 2_000


@dataclass(frozen=True)
class Dependence:
    """What a worker is sent. The part's levels must be settled, so that every frame has the same codes."""

    part: Part
    background: pd.DataFrame

    def at(self, points: pd.DataFrame) -> Vector:
        """Give the background's mean price when it takes each row of these features' values."""
        rows, taken = self.part.rows(self.background), np.isin(self.part.features, list(points))
        rest = self.background.iloc[[0] * len(points)].drop(columns=list(points))
        others = self.part.rows(pd.concat([rest.set_axis(points.index), points], axis=1))
        pieces = (rows[start : start + _ROWS_AT_ONCE] for start in range(0, len(rows), _ROWS_AT_ONCE))
        margins = (self.part.explainer.margins_across(piece, others, taken) for piece in pieces)
        return np.sum(
            [LINKS[self.part.link].to_response(each).sum(axis=0) for each in margins], axis=0
        ) / len(rows)

    def on_spark(self, spark: SparkSession, grids: Sequence[pd.DataFrame], n_tasks: int) -> list[Vector]:
        """A task takes whole points, so no mean depends on how many tasks there are."""
        pieces = [
            grid[at : at + _POINTS_AT_ONCE] for grid in grids for at in range(0, len(grid), _POINTS_AT_ONCE)
        ]
        if not pieces:
            return []
        n_tasks = min(n_tasks, len(pieces))

        def solve(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
            for task in (task for batch in batches for task in batch["id"]):
                for k in range(task, len(pieces), n_tasks):
                    yield pd.DataFrame(
                        {"piece": k, "point": range(len(pieces[k])), "mean": self.at(pieces[k])}
                    )

        solved = map_in_pandas(
            spark.range(0, n_tasks, 1, n_tasks), solve, "piece int, point int, mean double"
        )
        means = solved.toArrow().sort_by([("piece", "ascending"), ("point", "ascending")])["mean"].to_numpy()
        found = np.split(means, np.cumsum([len(grid) for grid in grids])[:-1])
        for grid, values in zip(grids, found, strict=True):
            if not np.isfinite(values).all():
                raise InputError(
                    f"{self.part.title} gives no price for some policies when they take another's "
                    f"{' and '.join(map(repr, grid))}. List that under surrogate.exclude."
                )
        return found

    def of_pairs(
        self, spark: SparkSession, points: pd.DataFrame, n_tasks: int
    ) -> dict[tuple[str, str], Matrix]:
        """Give, for each two columns, the joint dependence and each one's own, at these policies' values."""
        terms = [*combinations(points, 1), *combinations(points, 2)]
        distinct = [points[list(term)].drop_duplicates() for term in terms]
        found = {}
        for term, grid, means in zip(terms, distinct, self.on_spark(spark, distinct, n_tasks), strict=True):
            found[term] = means[points.groupby(list(grid), sort=False, dropna=False).ngroup()]
        return {(a, b): np.array([found[a, b], found[a,], found[b,]]) for a, b in combinations(points, 2)}


class Interaction(NamedTuple):
    h_squared: float  # The share of a pair's joint variation that its two own effects leave unexplained.
    strength: float  # H before that division: the deviation of the pure interaction.

    @classmethod
    def of(cls, joint: Vector, first: Vector, second: Vector) -> "Interaction":
        pure = float(np.std(joint - first - second))
        if pure <= 1e-9 * np.abs(joint).max() or not np.ptp(joint):  # Rounding alone gives that much.
            return cls(0.0, 0.0)
        return cls(pure**2 / float(np.var(joint)), pure)
