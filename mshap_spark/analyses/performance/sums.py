"""What one batch of policies adds to the sums behind a price's metrics. None of them grows with the book."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from mshap_spark.analyses.performance.config import CHALLENGER, CHAMPION
from mshap_spark.analyses.performance.intervals import N_GROUPS
from mshap_spark.analyses.performance.moments import Moments
from mshap_spark.analyses.performance.ranking import Ranking
from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.stats.deviance import unit_deviance

OUTCOME, RATIO, FLAT = "outcome", "ratio", "flat"  # Beside the models' names.
LARGEST = "largest"  # One policy's actual total. It is the one figure that is not added up.


class Judged(NamedTuple):
    """The policies of a batch whose outcome is known, for one part."""

    rows: Array  # Their places in the batch.
    group: Array  # For the jackknife.
    weight: Vector
    actual: Vector  # A total, not a rate.
    is_estimated: Array
    prices: Mapping[str, Vector]  # By model.

    @property
    def scores(self) -> dict[str, Vector]:
        """What the policies are ranked by: each price, the outcome, and the ratio of the two prices."""
        with np.errstate(all="ignore"):
            scores = {**self.prices, OUTCOME: self.actual / self.weight}
            if CHALLENGER in self.prices:
                champion, challenger = self.prices[CHAMPION], self.prices[CHALLENGER]
                scores[RATIO] = np.where(champion == challenger, 1, challenger / champion)
        return scores

    def moments(self, model: str) -> Moments:
        return Moments.of(self.weight, self.actual, self.prices[model])


def sums_of(judged: Judged, rankings: Mapping[str, Ranking], power: float) -> dict[Any, Any]:
    """Return the sums by group, by narrow bin, and by group and coarse bin."""
    counts = np.ones(len(judged.rows)), judged.actual > 0, judged.is_estimated, judged.actual < 0
    sums: dict[Any, Any] = {"counts": _by(judged.group, N_GROUPS, counts)}
    sums[LARGEST] = judged.actual.max(initial=0)
    for model, price in {**judged.prices, FLAT: np.ones(len(judged.rows))}.items():
        sums["fit", model] = _by(judged.group, N_GROUPS, _fit_terms(judged, price, power))
    for name, scores in judged.scores.items():
        ranking = rankings[name]
        bins, n_coarse = ranking.bins(scores), ranking.coarse[-1] + 1
        sums["narrow", name] = _by(bins, len(ranking.coarse), _ranked_terms(judged, name))
        if name != RATIO:
            cells = judged.group * n_coarse + ranking.coarse[bins]
            found = _by(cells, N_GROUPS * n_coarse, (judged.weight, judged.actual))
            sums["coarse", name] = found.reshape(2, N_GROUPS, n_coarse)
    return sums


def _ranked_terms(judged: Judged, name: str) -> Iterable[Vector]:
    if name == OUTCOME:
        return judged.weight, judged.actual
    if name == RATIO:
        return *judged.moments(CHAMPION), judged.weight * judged.prices[CHALLENGER]
    return judged.moments(name)


def _fit_terms(judged: Judged, price: Vector, power: float) -> Iterator[Vector]:
    """Yield the terms of `metrics.Fit`. A claim on a row with no exposure has no rate, so no deviance.

    Nor has a negative amount, such as a recovery, so it counts as zero here.
    """
    weight, has_rate = judged.weight, judged.weight > 0
    actual = np.where(has_rate, judged.actual.clip(min=0), 0)
    with np.errstate(all="ignore"):
        deviance = np.where(has_rate, weight * unit_deviance(actual / weight, price, power), 0)
        crossed = np.where(actual == 0, 0, actual * price ** (1 - power))
        powered = np.where(has_rate, weight * price ** (2 - power), 0)
    yield from (weight, actual, weight * price, deviance, crossed, powered, np.isnan(deviance))


def _by(codes: Array, size: int, terms: Iterable[Array]) -> Matrix:
    return np.array([np.bincount(codes, term, size) for term in terms], np.float64)
