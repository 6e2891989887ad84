"""Computing a part's partial dependence on Spark."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from pyspark.sql import SparkSession

from mshap_spark.arrays import Matrix, Vector
from mshap_spark.errors import InputError
from mshap_spark.models.dependence import partial_dependence
from mshap_spark.models.part import Part
from mshap_spark.spark.errors import map_in_pandas

_POINTS_AT_ONCE = 256


@dataclass(frozen=True)
class Dependence:
    """A part and its background, as sent to the workers. The part's levels must be settled."""

    part: Part
    background: pd.DataFrame

    def on_spark(self, spark: SparkSession, grids: Sequence[pd.DataFrame], n_tasks: int) -> list[Vector]:
        """Return the partial dependence at each grid's rows.

        One task computes the whole mean at a point, so the number of tasks changes no result.
        """
        pieces = [
            grid[at : at + _POINTS_AT_ONCE] for grid in grids for at in range(0, len(grid), _POINTS_AT_ONCE)
        ]
        if not pieces:
            return []
        n_tasks = min(n_tasks, len(pieces))

        def solve(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
            for task in (task for batch in batches for task in batch["id"]):
                for k in range(task, len(pieces), n_tasks):
                    means = partial_dependence(self.part, self.background, pieces[k])
                    yield pd.DataFrame({"piece": k, "point": range(len(means)), "mean": means})

        tasks = spark.range(0, n_tasks, 1, n_tasks)
        solved = map_in_pandas(tasks, solve, "piece int, point int, mean double")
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
        """Return three rows for each pair of columns: the joint dependence at `points`, and each one's."""
        terms = [*combinations(points, 1), *combinations(points, 2)]
        distinct = [points[list(term)].drop_duplicates() for term in terms]
        found = {}
        for term, grid, means in zip(terms, distinct, self.on_spark(spark, distinct, n_tasks), strict=True):
            found[term] = means[points.groupby(list(grid), sort=False, dropna=False).ngroup()]
        return {(a, b): np.array([found[a, b], found[a,], found[b,]]) for a, b in combinations(points, 2)}
