"""Refit a table's factors to the model's prices, by Newton's method with one pass for each step.

Each function here is a generator: it yields a measure, and is sent the result. So `in_step` can give several
coverages the same passes.
"""

from collections.abc import Collection, Generator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from scipy import sparse

from mshap_spark.analyses.relativities.config import RelativitiesConfig
from mshap_spark.analyses.relativities.factor_tables import FactorTable, apply_overrides
from mshap_spark.analyses.relativities.newton import Chain, newton_step
from mshap_spark.analyses.relativities.terms import PartTable, Placer, Term
from mshap_spark.arrays import Array, Vector
from mshap_spark.attribution.policies import Policies, scan_together
from mshap_spark.display.progress import doing
from mshap_spark.errors import InputError
from mshap_spark.spark.scan import Measure
from mshap_spark.stats.indicators import upper_gram

MOST_LEVELS = 3_000  # Of one part, with its pairs' cells: the driver holds a matrix of levels × levels.
_MOST_STEPS = 30
_LAST_STEP = 3e-3  # Of a log factor. The step after it would be about its square.

Passes = Generator[Measure[Any], Any, Any]


class _Sums(NamedTuple):
    gram: Any  # Sparse, on and above its diagonal.
    model: Vector  # By level.
    weights: Vector


def in_step(wanted: Sequence[tuple[Policies, Passes]]) -> None:
    """Run several coverages' refits, with one pass over the book for a step of them all."""
    live: list[tuple[Policies, Passes, Any]] = [(policies, passes, None) for policies, passes in wanted]
    while live:
        asking = []
        for policies, passes, result in live:
            with suppress(StopIteration):
                asking.append((policies, passes, passes.send(result)))
        with doing("balancing the factors"):
            found = scan_together([(policies, [measure]) for policies, _, measure in asking])
        live = [(policies, passes, own) for (policies, passes, _), [own] in zip(asking, found, strict=True)]


def refit(policies: Policies, tables: Sequence[PartTable], settings: RelativitiesConfig) -> Passes:
    """Fit the pairs and, if the fit is `balanced`, the factors. Then apply the overrides. All is in place.

    A pair is fitted first. Otherwise its cells would make up for an override, and undo it.
    """
    is_balanced = settings.fit == "balanced"
    mains = {table.part: [(each.feature,) for each in table.factors if is_balanced] for table in tables}
    if settings.interactions or not settings.monotone:
        free = {
            table.part: [*mains[table.part], *(each.features for each in table.pairs)] for table in tables
        }
        weights = yield from _solve(policies, tables, "extracted", free, {})
        for table in tables:
            for pair in table.pairs:
                pair.centre(
                    weights[table.part][table.places[pair.features]].reshape(pair.values.shape), is_balanced
                )
    if settings.monotone:
        yield from _solve(policies, tables, "extracted", mains, settings.monotone)
    factors = [each for table in tables for each in table.factors]
    for each in factors if is_balanced else ():
        _normalise(each, each.extracted)
    apply_overrides(factors, settings)
    overridden = [
        table for table in tables if is_balanced and any(each.is_overridden for each in table.factors)
    ]
    absorbing = {
        table.part: [each for each in table.factors if not each.is_overridden] for table in overridden
    }
    terms: dict[str, list[Term]] = {
        part: [(each.feature,) for each in own] for part, own in absorbing.items()
    }
    yield from _solve(policies, tables, "agreed", terms, settings.monotone)
    for each in (each for own in absorbing.values() for each in own):
        _normalise(each, each.agreed)


def require_few_levels(tables: Sequence[PartTable], settings: RelativitiesConfig) -> None:
    for table in (each for each in tables if settings.fit == "balanced" or each.pairs):
        sizes = {term: place.stop - place.start for term, place in table.places.items()}
        if sum(sizes.values()) > MOST_LEVELS:
            widest = max(sizes, key=sizes.__getitem__)
            raise InputError(
                f"A refitted table can have {MOST_LEVELS:,} levels and cells, and the {table.part}'s has "
                f"{sum(sizes.values()):,}. {' × '.join(map(repr, widest))} has {sizes[widest]:,}. "
                "Merge levels with relativities.groups or bands, or leave it out."
            )


def _normalise(table: FactorTable, values: Vector) -> None:
    """Make the base level 1 or, against the mean, the weighted mean of the logs 0."""
    is_fitted = table.has_policies & (values > 0)
    if table.rated.base is not None:
        anchor = values[table.rated.base]
    else:
        weights = table.baseline.levels.weight[is_fitted]
        anchor = np.exp(weights @ np.log(values[is_fitted]) / (weights.sum() or 1))
    values[table.has_policies] /= anchor if anchor > 0 else np.nan


def _solve(
    policies: Policies,
    tables: Sequence[PartTable],
    basis: str,
    free: Mapping[str, Collection[Term]],
    monotone: Mapping[str, str],
) -> Passes:
    """Balance the `free` terms of each part. Return each part's weights by level."""
    fits = {each.part: _Fit(each, basis, free[each.part], monotone) for each in tables if free.get(each.part)}
    for _ in range(_MOST_STEPS):
        if not (going := [each for each in fits.values() if each.moved > _LAST_STEP]):
            break
        found = yield _sums(policies, [each.table for each in going], [each.values for each in going])
        for each, sums in zip(going, found, strict=True):
            each.step(sums)
    for each in fits.values():
        each.keep(basis)
    return {part: each.weights for part, each in fits.items()}


class _Fit:
    """One part's factors on their way to balance."""

    def __init__(
        self, table: PartTable, basis: str, free: Collection[Term], monotone: Mapping[str, str]
    ) -> None:
        self.table, self.moved, self.weights = table, np.inf, np.zeros(0)
        start, places = table.values(basis), table.places
        self._is_free, self._is_fixed = np.zeros((2, len(start)), bool)
        for term in free:
            self._is_free[places[term]] = True
        self.values = np.where(start > 0, start, 1.0 * self._is_free)
        self._chains = [  # The last level is the missing values', which have no place in the order.
            Chain(np.arange(places[name,].start, places[name,].stop - 1), direction == "increasing")
            for name, direction in monotone.items()
            if (name,) in free
        ]

    def step(self, sums: _Sums) -> None:
        upper = sums.gram.toarray()
        gram = upper + np.triu(upper, 1).T
        self.weights = sums.weights if np.isinf(self.moved) else self.weights
        is_moving = self._is_free & ~self._is_fixed & (np.diag(gram) > 0)
        if (is_nothing := is_moving & (sums.model <= 0)).any():  # No log reaches zero.
            # A level is then 0. A cell stays 1, so that one policy with no cover makes none free.
            self.values[is_nothing] = np.flatnonzero(is_nothing) >= sum(
                len(e.extracted) for e in self.table.factors
            )
            self._is_fixed, self.moved = self._is_fixed | is_nothing, 1
        elif not is_moving.any():
            self.moved = 0
        else:
            self._move(gram * (sums.model.sum() / np.trace(gram)), sums.model, is_moving)

    def _move(self, gram: Any, wanted: Vector, is_free: Array) -> None:
        """The last column is the base rate's, which is always free."""
        n_terms, totals = len(self.table.places), np.diag(gram)
        gram = np.block([[gram, totals[:, None]], [totals, totals.sum() / n_terms]])
        chains = [each._replace(places=each.places[is_free[each.places]]) for each in self._chains]
        chains = [each for each in chains if len(each.places)]
        logs = np.log(np.append(np.where(is_free, self.values, 1), 1))
        free = np.setdiff1d(np.flatnonzero([*is_free, True]), [k for each in chains for k in each.places])
        step = newton_step(gram, np.append(wanted, wanted.sum() / n_terms), logs, free, chains)
        for chain in chains:  # A shortened step may stop before the order holds.
            ends = logs[chain.places] + step[chain.places]
            step[chain.places] = chain.nearest(ends, totals[chain.places]) - logs[chain.places]
        self.values, self.moved = self.values * np.exp(step[:-1]), np.abs(step).max()

    def keep(self, basis: str) -> None:
        places = self.table.places
        for each in self.table.factors:
            is_fitted = self._is_free[places[each.feature,]] & each.has_policies
            getattr(each, basis)[is_fitted] = self.values[places[each.feature,]][is_fitted]
        for pair in self.table.pairs:
            pair.values[:] = self.values[places[pair.features]].reshape(pair.values.shape)


def _sums(policies: Policies, tables: Sequence[PartTable], values: Sequence[Vector]) -> Measure[list[_Sums]]:
    placer = Placer.of(policies, tables)

    def of_batch(batch: pa.RecordBatch) -> list[_Sums]:
        found = []
        for (_, placed), own in zip(placer(batch), values, strict=True):
            product = placed.product(own)
            model = np.where(
                product > 0, placed.weights * placed.prices, 0
            )  # A factor of zero ends the matter.
            gram = sparse.csr_array(upper_gram(placed.levels, placed.weights * product, len(own)))
            found.append(
                _Sums(gram, placed.by_level(model, len(own)), placed.by_level(placed.weights, len(own)))
            )
        return found

    def merge(one: list[_Sums], other: list[_Sums]) -> list[_Sums]:
        return [_Sums(*(a + b for a, b in zip(*pair, strict=True))) for pair in zip(one, other, strict=True)]

    return Measure(placer.columns(policies), of_batch, merge, lambda found: found)
