"""One part's metrics and curves, from the sums over the whole book."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import boxcox

from mshap_spark.analyses.performance.config import CHALLENGER, CHAMPION
from mshap_spark.analyses.performance.intervals import Estimate, leaving_out
from mshap_spark.analyses.performance.moments import Groups, Moments
from mshap_spark.analyses.performance.ranking import gini, gini_error, running_totals
from mshap_spark.analyses.performance.sums import FLAT, LARGEST, OUTCOME
from mshap_spark.analyses.performance.tables import BETTER, SAME, TOO_FEW, UNCLEAR, WORSE
from mshap_spark.arrays import Matrix, Vector

FEWEST_CLAIMANTS = 30  # With fewer, an interval is only a guide, and there is no verdict.
_ROUNDING = 1e-9
_LOWER_IS_BETTER = "deviance", "balanced_deviance"


class Counts(NamedTuple):
    n_policies: int = 0
    n_claimants: int = 0
    n_estimated: int = 0  # Claimants that were costed at the champion's severity.
    n_negative: int = 0


class Fit(NamedTuple):
    """Sums over the policies that have a rate, where y is the actual rate, μ the price and p the power."""

    weight: Vector
    actual: Vector
    expected: Vector
    deviance: Vector
    crossed: Vector  # Σ w·y·μ^(1−p)
    powered: Vector  # Σ w·μ^(2−p)
    n_undefined: Vector

    def balanced_deviance(self, power: float) -> Vector:
        """Return the total deviance once the prices are scaled to equal the claims."""
        k = self.actual / self.expected
        return self.deviance + 2 * (self.powered * boxcox(k, 2 - power) - self.crossed * boxcox(k, 1 - power))


class Assessment:
    """`sums` is `sums.sums_of`, added up over the book. `has_repeats` says that some rows share an id."""

    def __init__(self, sums: Mapping[Any, Any], power: float, has_repeats: bool = False) -> None:
        self._sums, self._power, self._has_repeats = sums, power, has_repeats
        self.counts = Counts(*map(int, sums["counts"].sum(axis=1)))
        self._is_filled = sums["counts"][0] > 0  # By group.
        self.weight, self.actual = sums["narrow", OUTCOME].sum(axis=1)
        self.largest = float(np.max(sums[LARGEST]))

    @property
    def largest_share(self) -> float:
        """The largest policy's share of the sum of the squared claims."""
        return float(self.largest**2 / Moments(*self._sums["narrow", CHAMPION]).yy.sum())

    def fit(self, model: str) -> Fit:
        return Fit(*leaving_out(self._sums["fit", model].T[self._is_filled]).T)

    @np.errstate(all="ignore")
    def estimates(self, model: str, as_priced: bool = True) -> dict[str, Estimate]:
        """Unless `as_priced`, the deviance explained is that of prices scaled to the claims' total."""
        fit, flat = self.fit(model), self.fit(FLAT).balanced_deviance(self._power)
        (exact, rough), (best, rough_best) = self._gini(model), self._gini(OUTCOME)
        balanced = fit.balanced_deviance(self._power)
        unexplained = (fit.deviance if as_priced else balanced) / np.where(flat > _ROUNDING, flat, np.nan)
        return {
            "gini": Estimate.of(rough, exact),
            "normalised_gini": Estimate.of(rough / rough_best, exact / best if best > _ROUNDING else np.nan),
            "deviance": Estimate.of(fit.deviance / fit.weight),
            "balanced_deviance": Estimate.of(balanced / fit.weight),
            "deviance_explained": Estimate.of(1 - unexplained),
            "actual_over_expected": Estimate.of(self._coarse(model)[1].sum(axis=1) / fit.expected),
        }

    @np.errstate(all="ignore")
    def verdict(self, metric: str, champion: Estimate, challenger: Estimate) -> str | None:
        """Say what the challenger is: better or worse if the paired interval leaves out zero."""
        change = challenger.less(champion)
        if not np.isfinite(change.value):
            return None
        if np.abs([change.value, *change.moves]).max() <= _ROUNDING * max(abs(champion.value), 1):
            return SAME
        if metric == "actual_over_expected":  # Nearer to 1 is better. Either side of 1 counts alike.
            logs = (np.log(each.value + np.append(0, each.moves)) for each in (champion, challenger))
            change, sign = Estimate.of(sum(logs, np.zeros(1))), -np.sign(change.value)
            sign *= abs(challenger.value - champion.value) > _ROUNDING
        else:
            sign = -1 if metric in _LOWER_IS_BETTER else 1
        gains = sign * np.array(change.interval)
        if self.counts.n_claimants < FEWEST_CLAIMANTS:
            return TOO_FEW
        return BETTER if gains.min() > 0 else WORSE if gains.max() < 0 else UNCLEAR

    def steps(self, name: str, n_steps: int) -> Matrix:
        """Return a ranking's sums in bins of equal weight."""
        narrow = self._sums["narrow", name]
        return np.diff(running_totals(narrow, self._ranked(name)[0], n_steps), axis=1)

    def groups(self, sums: Matrix) -> Groups:
        return Groups(sums[: len(Moments._fields)], self._power, self.design_effect)

    @cached_property
    def design_effect(self) -> float:
        """How many times the variance of the book's total exceeds what independent rows would give."""
        rows = Moments(*self._sums["narrow", CHAMPION].sum(axis=1))
        if not (self._has_repeats and rows.expected):
            return 1.0
        ratio, expected = rows.actual / rows.expected, Fit(*self._sums["fit", CHAMPION]).expected
        gaps = self._sums["coarse", CHAMPION][1].sum(axis=1) - ratio * expected
        return max(float(gaps @ gaps / (rows.squared_gaps(ratio) or np.inf)), 1.0)

    @property
    def gini_error(self) -> float:
        names = (each for each in (CHAMPION, CHALLENGER, OUTCOME) if ("narrow", each) in self._sums)
        return max(gini_error(*self._ranked(name)) for name in names)

    def _ranked(self, name: str) -> tuple[Vector, Vector]:
        """Return the weight and the actual total of each narrow bin."""
        narrow = self._sums["narrow", name]
        return (narrow[0], narrow[1]) if name == OUTCOME else (narrow[1], narrow[2])

    def _coarse(self, name: str) -> list[Matrix]:
        return [leaving_out(each[self._is_filled]) for each in self._sums["coarse", name]]

    def _gini(self, name: str) -> tuple[float, Vector]:
        return float(gini(*self._ranked(name))), gini(*self._coarse(name))
