"""Log-link GLMs with a coefficient for each level of each factor.

They are fitted on cells: sums over the policies that share every level. `fit_levels` does a whole fit.
A caller that chooses its own base levels can use the steps, such as `solve`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, lapack
from scipy.special import xlogy

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.parts import KINDS
from mshap_spark.stats.indicators import by_level, by_row, upper_gram

Family = Literal["poisson", "gamma", "tweedie"]
FAMILIES: dict[str, Family] = {"frequency": "poisson", "severity": "gamma", "premium": "tweedie"}

_POWERS = {kind.family: kind.power for kind in KINDS.values()}
_P = _POWERS["tweedie"]
_MOST_ITERATIONS = 100
_SMALL_MOVE = 0.05  # Of a log price. After no more than this, the last Hessian still serves.
ALIASED = 1e-9  # The share of a column's variation that the others must leave unexplained.


@dataclass(frozen=True)
class LevelGlm:
    """A fitted GLM. Its arrays run over the first factor's levels, then the second's, and so on."""

    starts: Array  # Where each factor's levels begin, and then the end.
    coefficients: Vector  # NaN for a level with no claims.
    covariance: Matrix
    # Each level's column in terms of those that had to be dropped. The data can tell a sum of
    # coefficients only if these rows, so summed, cancel.
    aliases: Matrix

    @property
    def tells_levels_apart(self) -> bool:
        """Whether the claims determine any level's relativity against another."""
        for start, end in pairwise(self.starts):
            aliases = self.aliases[start:end][~np.isnan(self.coefficients[start:end])]
            if len(np.unique(aliases.round(6) + 0.0, axis=0)) < len(aliases):
                return True
        return False

    def contrast(self, factor: int, anchor: Vector) -> tuple[Vector, Vector]:
        """Return each level's log relativity and its variance, against the levels' mean weighted by `anchor`.

        Both are NaN for a level with no claims, or if another factor marks the same policies.
        """
        own = slice(self.starts[factor], self.starts[factor + 1])
        beta, covariance, aliases = self.coefficients[own], self.covariance[own, own], self.aliases[own]
        anchor = np.where(np.isnan(beta), 0, anchor)
        if not anchor.any():
            return np.full(len(beta), np.nan), np.full(len(beta), np.nan)
        anchor = anchor / anchor.sum()
        variance = np.diag(covariance) - 2 * covariance @ anchor + anchor @ covariance @ anchor
        logs = beta - np.nansum(anchor * beta)
        logs[np.abs(aliases - anchor @ aliases).max(axis=1, initial=0) > 1e-6] = np.nan
        return logs, np.where(np.isnan(logs), np.nan, variance.clip(min=0))


class Cells(NamedTuple):
    """Sums over the policies that share every level."""

    codes: Sequence[Array]  # By factor.
    totals: Vector  # Claims, or their cost.
    weights: Vector  # Exposure, or claims.
    squares: Vector  # Σ total² / weight, for the dispersion.
    policies: Array
    saturated: Vector | None = None  # Σ `saturated_deviance`.
    claimants: Vector | None = None  # Only for the premium, whose other sums do not count claims.
    modelled: Vector | None = None  # The totals that the model expects.


def fit_levels(cells: Cells, sizes: Sequence[int], family: Family) -> LevelGlm | None:
    """Fit totals / weights: claims a year, or cost a claim or a year. Return None if there is no fit."""
    codes, totals, weights = cells[:3]
    starts = np.cumsum([0, *sizes])
    claimed = np.concatenate([np.bincount(c, totals, n) > 0 for c, n in zip(codes, sizes, strict=True)])
    # A level with no claims has a coefficient of minus infinity, at which its cells say nothing of the rest.
    columns = [(start + own).astype(np.uint32) for start, own in zip(starts, codes, strict=False)]
    usable = np.logical_and.reduce([weights > 0, *(claimed[column] for column in columns)])
    if not totals[usable].any():
        return None
    levels = np.array([column[usable] for column in columns]).T.copy()
    totals, weights = totals[usable], weights[usable]
    kept, _ = _independent(levels, starts[-1])
    # If two levels differ only in cells with no claims, their coefficients diverge. Treat them as aliased.
    _, aliases = _independent(levels[totals > 0], starts[-1])
    solved = solve(levels, kept, totals, weights, family)
    if solved is None:
        return None
    coefficients = np.where(claimed, 0.0, np.nan)
    coefficients[kept] = solved[1:]
    fitted = np.exp(solved[0] + by_row(levels, coefficients))
    information = centred_gram(levels, working_weights(weights, fitted, family), starts[-1])
    covariance = np.zeros_like(information)
    covariance[np.ix_(kept, kept)] = inverse(information[np.ix_(kept, kept)])
    covariance *= dispersion(cells, usable, fitted, len(kept) + 1, family)
    return LevelGlm(starts, coefficients, covariance, aliases)


def working_weights(weights: Vector, prices: Vector, family: Family) -> Vector:
    """Return the W of the information matrix X'WX, under a log link."""
    return weights * prices ** (2 - _POWERS[family])


def saturated_deviance(totals: Vector, weights: Vector, family: Family) -> Vector:
    """Return the term of each policy's deviance that no price changes. `price_deviance` is the rest."""
    if family == "poisson":
        return 2 * (xlogy(totals, totals / weights) - totals)
    if family == "tweedie":
        return 2 * weights * (totals / weights) ** (2 - _P) / ((1 - _P) * (2 - _P))
    return -2 * weights * (np.log(totals / weights) + 1)


def price_deviance(totals: Vector, weights: Vector, prices: Vector, family: Family) -> float:
    """Return the term of the total deviance that depends on the prices. Cells give the same as policies."""
    if family == "poisson":
        return 2 * float(weights @ prices - totals @ np.log(prices))
    if family == "tweedie":
        return 2 * float(weights @ prices ** (2 - _P) / (2 - _P) - totals @ prices ** (1 - _P) / (1 - _P))
    return 2 * float(totals @ (1 / prices) + weights @ np.log(prices))


def dispersion(cells: Cells, usable: Array, fitted: Vector, n_coefficients: int, family: Family) -> float:
    """Return 1 for Poisson, and Pearson's estimate for the others.

    The estimate is over the policies, since a few cells would give a poor one.
    """
    if family == "poisson":
        return 1.0
    pearson = cells.squares[usable] / fitted**2 - 2 * cells.totals[usable] / fitted + cells.weights[usable]
    pearson *= fitted ** (2 - _POWERS[family])
    freedom = cells.policies[usable].sum() - n_coefficients
    return max(pearson.sum(), 0) / freedom if freedom > 0 else np.nan  # An exact fit may round below zero.


def centred_gram(levels: Array, weights: Vector, size: int) -> Matrix:
    """Return X'WX for the levels' indicator columns, less what the intercept explains."""
    upper = upper_gram(levels, weights, size)
    own = np.diag(upper)
    return upper + np.triu(upper, 1).T - np.outer(own, own) / weights.sum()


def _independent(levels: Array, size: int) -> tuple[Array, Matrix]:
    """Return columns of full rank, chosen by a pivoted Cholesky, and `LevelGlm.aliases`.

    At least one level of each factor is dropped.
    """
    gram = centred_gram(levels, np.ones(len(levels)), size)
    scale = np.sqrt(np.maximum(np.diag(gram), 0.25))  # A column that varies at all has at least a half.
    _, pivots, rank, _ = lapack.dpstrf(gram / np.outer(scale, scale), tol=ALIASED)
    kept, dropped = np.sort(pivots[:rank] - 1), pivots[rank:] - 1
    aliases = np.zeros((len(gram), len(dropped)))
    aliases[dropped, np.arange(len(dropped))] = 1
    aliases[kept] = -np.linalg.solve(gram[np.ix_(kept, kept)], gram[np.ix_(kept, dropped)])
    return kept, aliases


def inverse(information: Matrix) -> Matrix:
    """Invert an information matrix, even a nearly singular one.

    A level that rests on a few cells with no claims then gets a huge variance, not an error.
    """
    scale = np.sqrt(np.abs(np.diag(information)).clip(min=1e-300))
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    return (vectors / values.clip(min=1e-14)) @ vectors.T / np.outer(scale, scale)


def solve(
    levels: Array,
    kept: Array,
    totals: Vector,
    weights: Vector,
    family: Family,
    start: Vector | None = None,
    tolerance: float = 1e-11,
) -> Vector | None:
    """Return the intercept and the kept levels' coefficients, or None if Newton's method finds no fit.

    A step that would move a log price by m is shortened to move it by log(1 + m). It then always lowers the
    deviance: Sun and Tran-Dinh, "Generalized Self-Concordant Functions: A Recipe for Newton-Type Methods".
    """
    power, size = _POWERS[family], max(levels.max(initial=0), kept.max(initial=0)) + 1
    flat = np.append(np.log(totals.sum() / weights.sum()), np.zeros(len(kept)))

    def margins_of(coefficients: Vector) -> Vector:
        return coefficients[0] + by_row(levels, np.bincount(kept, coefficients[1:], size).astype(float))

    found, move = flat if start is None else start.copy(), np.inf
    margins = margins_of(found)
    for _ in range(_MOST_ITERATIONS):
        prices = np.exp(margins)
        actual, expected = totals * prices ** (1 - power), working_weights(weights, prices, family)
        score = np.append((gaps := actual - expected).sum(), by_level(levels, gaps, size)[kept])
        if move > _SMALL_MOVE:
            hessian = _hessian(levels, kept, (2 - power) * expected + (power - 1) * actual, size)
            try:
                factor = cho_factor(hessian)
            except ValueError:  # It is singular, or has overflowed.
                return None
        if (np.abs(score) <= tolerance * np.diag(hessian)).all():
            return found
        step = cho_solve(factor, score, check_finite=False)
        change = margins_of(step)
        move = np.abs(change).max()
        found += np.log1p(move) / move * step
        margins += np.log1p(move) / move * change
    return None


def _hessian(levels: Array, kept: Array, curvatures: Vector, size: int) -> Matrix:
    """Return its upper half, with the intercept first. The slight ridge does not move the optimum."""
    hessian = np.zeros((len(kept) + 1, len(kept) + 1))
    hessian[1:, 1:] = upper_gram(levels, curvatures, size)[np.ix_(kept, kept)]
    hessian[0] = curvatures.sum(), *np.diag(hessian)[1:]
    return hessian + 1e-13 * np.diag(np.diag(hessian))
