"""Fitting and cross-validating the surrogate's GLM. Each term's base is its largest group."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.stats.advisory import NoFit
from mshap_spark.stats.glm import (
    ALIASED,
    Cells,
    Family,
    centred_gram,
    dispersion,
    inverse,
    price_deviance,
    solve,
    working_weights,
)
from mshap_spark.stats.indicators import by_level, by_row

_TUNING_TOLERANCE = 1e-7


class Term(NamedTuple):
    """A main effect or a pair: the group at each level, or pair of levels, of the cells' columns."""

    axes: tuple[int, ...]
    groups: Array

    @property
    def size(self) -> int:
        return int(self.groups.max()) + 1

    def of(self, codes: Sequence[Array]) -> Array:
        return self.groups[tuple(codes[axis] for axis in self.axes)]


class Estimates(NamedTuple):
    """On the log scale: the intercept, then every term's groups in turn."""

    coefficients: Vector
    errors: Vector  # NaN for a base group, and for one that other terms already tell apart.
    bases: list[int]  # By term.
    deviance: float


@dataclass(frozen=True)
class Design:
    """The design matrix of some terms. Cells that have the same group in every term share a row."""

    levels: Array  # By row, then by term: the place of its group among all the terms' groups.
    starts: Array
    rows: Array  # By cell.

    @classmethod
    def of(cls, cells: Cells, terms: Sequence[Term]) -> "Design":
        groups, rows = [term.of(cells.codes) for term in terms], np.zeros(len(cells.totals), np.int64)
        for term, own in zip(terms, groups, strict=True):
            if rows.max() > 2**56:
                rows = pd.factorize(rows)[0]
            rows = rows * term.size + own
        rows, distinct = pd.factorize(rows)
        one_of = np.empty(len(distinct), np.int64)
        one_of[rows] = np.arange(len(rows))
        starts = np.cumsum([0, *(term.size for term in terms)])
        levels = np.empty((len(one_of), len(terms)), np.uint32)
        for j, own in enumerate(groups):
            levels[:, j] = starts[j] + own[one_of]
        return cls(levels, starts, rows)

    def total(self, by_cell: Array) -> Vector:
        return np.bincount(self.rows, by_cell).astype(float)

    def by_group(self, values: Vector) -> Vector:
        return by_level(self.levels, values, self.starts[-1])

    def largest_first(self, policies: Vector) -> list[Array]:
        sizes = self.by_group(policies)
        return [at + np.argsort(-sizes[at:end], kind="stable") for at, end in pairwise(self.starts)]

    def prices(self, coefficients: Vector) -> Vector:
        return np.exp(coefficients[0] + by_row(self.levels, coefficients[1:]))

    def estimable(self, ranked: Sequence[Array], totals: Vector) -> Array:
        """Choose the groups that get a coefficient, so that earlier terms and larger groups come first.

        They are of full rank among the rows with claims, so the likelihood has a finite maximum.
        """
        if not ranked:
            return np.zeros(0, np.int64)
        claimed = self.levels[totals > 0]
        gram = centred_gram(claimed, np.ones(len(claimed)), self.starts[-1])
        return _independent_in_order(gram, np.concatenate([own[1:] for own in ranked]))

    def fit(
        self, kept: Array, totals: Vector, weights: Vector, family: Family, near: Vector | None = None
    ) -> Vector | None:
        """Return the intercept and every group's coefficient, or None if there is no fit.

        For tuning, `near` is a similar fit to start from. The tolerance is then looser.
        """
        used, places = weights > 0, np.append(0, kept + 1)
        options = {} if near is None else {"start": near[places], "tolerance": _TUNING_TOLERANCE}
        solved = solve(self.levels[used], kept, totals[used], weights[used], family, **options)
        return None if solved is None else np.bincount(places, solved, self.starts[-1] + 1).astype(float)


def fit(cells: Cells, terms: Sequence[Term], family: Family, credibility: float = 1) -> Estimates:
    """Fit to `credibility` times the claims, plus the rest times what the model expects.

    The deviance is always that of the claims. The errors hold only at a credibility of 1.
    """
    design = Design.of(cells, terms)
    totals, weights = design.total(cells.totals), design.total(cells.weights)
    ranked = design.largest_first(design.total(cells.policies))
    kept = design.estimable(ranked, totals)
    blend = totals
    if credibility < 1:
        assert cells.modelled is not None
        blend = credibility * totals + (1 - credibility) * design.total(cells.modelled)
    coefficients = design.fit(kept, blend, weights, family)
    if coefficients is None:
        raise NoFit("Its fit does not converge. Cap outlying claims, or raise surrogate.min_claims.")
    prices, errors = design.prices(coefficients), np.full(len(coefficients), np.nan)
    variances = _variances(design, kept, working_weights(weights, prices, family))
    variances *= dispersion(cells, cells.weights > 0, prices[design.rows], len(kept) + 1, family)
    errors[np.append(0, kept + 1)] = np.sqrt(variances)
    bases = [int(own[0] - at) for own, at in zip(ranked, design.starts, strict=False)]
    deviance = _mean_deviance(cells, price_deviance(totals, weights, prices, family))
    return Estimates(coefficients, errors, bases, deviance)


def cross_validate(cells: Cells, folds: Array, terms: Sequence[Term], family: Family) -> float:
    """Return the mean deviance, with each fold priced by a fit to the others. It is infinite if one fails."""
    design, misfit = Design.of(cells, terms), 0.0
    ranked = design.largest_first(design.total(cells.policies))
    near = np.append(np.log(cells.totals.sum() / cells.weights.sum()), np.zeros(design.starts[-1]))
    for fold in np.unique(folds):
        is_out = folds == fold
        totals, weights = (design.total(each * ~is_out) for each in (cells.totals, cells.weights))
        if not totals.any():
            return np.inf
        found = design.fit(design.estimable(ranked, totals), totals, weights, family, near)
        if found is None:
            return np.inf
        held_out = design.total(cells.totals * is_out), design.total(cells.weights * is_out)
        misfit += price_deviance(*held_out, design.prices(found), family)
        near = found
    return _mean_deviance(cells, misfit)


def _mean_deviance(cells: Cells, misfit: float) -> float:
    assert cells.saturated is not None
    return max(float((misfit + cells.saturated.sum()) / cells.policies.sum()), 0.0)


def _independent_in_order(gram: Matrix, candidates: Array) -> Array:
    """Keep each candidate column unless those kept before it explain it.

    This is a Cholesky without pivoting, since pivoting would ignore the order of preference.
    """
    rest, kept = gram[np.ix_(candidates, candidates)], []
    floor = ALIASED * np.maximum(np.diag(rest), 0.25)
    for j, candidate in enumerate(candidates):
        if rest[j, j] > floor[j]:
            kept.append(candidate)
            rest[j + 1 :, j + 1 :] -= np.outer(rest[j + 1 :, j], rest[j, j + 1 :] / rest[j, j])
    return np.sort(np.array(kept, np.int64))


def _variances(design: Design, kept: Array, weights: Vector) -> Vector:
    """Return the variances of the intercept and the kept groups, from the working weights."""
    if not len(kept):
        return np.array([1 / weights.sum()])
    covariance = inverse(centred_gram(design.levels, weights, design.starts[-1])[np.ix_(kept, kept)])
    means = design.by_group(weights)[kept] / weights.sum()
    return np.append(1 / weights.sum() + means @ covariance @ means, np.diag(covariance))
