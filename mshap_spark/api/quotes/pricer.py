"""Check, price and explain a DataFrame of quotes. It holds no connection, so it can be pickled."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mshap_spark.arrays import Matrix, Vector
from mshap_spark.attribution.loadings import loaded
from mshap_spark.attribution.run_models import CoverageModels, Explained
from mshap_spark.checks import Check, enforce
from mshap_spark.errors import InputError, raise_all
from mshap_spark.models.columns import Arrays
from mshap_spark.models.levels import Levels
from mshap_spark.parts import SHAPLEY, role_of
from mshap_spark.portfolio.quotes.reader import QuoteReader
from mshap_spark.portfolio.quotes.rules import Rule, broken_rules
from mshap_spark.portfolio.unseen_levels import unpriceable_by, unseen_by
from mshap_spark.runs.records import Record


class Priced(NamedTuple):
    policies: Arrays
    coverages: list[Explained]
    premium: Vector
    contributions: Matrix
    loading_values: Matrix
    loadings: Matrix  # What each adds.
    price: Vector
    warnings: list[str]

    def flat(self, expected_value: float) -> Matrix:
        """Return a column for each of `flat_names`."""
        start = np.full(len(self.premium), expected_value)
        return np.column_stack([self.premium, self.price, start, self.contributions, self.loadings])


def flat_names(record: Record) -> list[str]:
    """A user's name has a prefix, so that it cannot be taken for one of ours."""
    named = [f"contribution.{name}" for name in record.feature_names]
    return [
        "premium",
        "price",
        "expected_value",
        *named,
        *(f"loading.{each.name}" for each in record.loadings),
    ]


@dataclass(frozen=True)
class Pricer:
    run_id: str
    method: str
    reader: QuoteReader
    coverages: list[CoverageModels]
    rules: list[Rule]
    book_levels: Mapping[str, frozenset[str | None]]  # Those of the run's book, where a model lacks some.
    max_unseen_share: float

    def price(self, frame: Any, title: str = "the frame", decimal: str | None = None) -> Priced:
        policies, values, checks = self.reader.read(frame, title, decimal)
        checks += [check for each in self.coverages for check in self._level_checks(each, policies)]
        if self.rules:
            loadings = zip(self.reader.makeup.loadings, values.T, strict=True)
            columns = {each.column: own for each, own in loadings if each.column}
            checks += broken_rules(self.rules, {**columns, **policies.arrays})
        enforce(checks)
        coverages, premium, contributions = self.explain(policies)
        amounts, price = loaded(premium, self._kinds, values)
        warnings = [check.message for check in checks if not check.passed]
        return Priced(policies, coverages, premium, contributions, values, amounts, price, warnings)

    def explain(self, policies: Arrays) -> tuple[list[Explained], Vector, Matrix]:
        """Return each coverage's explanation, then the premiums and their contributions."""
        found = []
        for each in self.coverages:
            if self.method == SHAPLEY and not each.estimator and each.bought(policies).any():
                raise InputError(
                    f"No policy of the run {self.run_id!r} bought {each.name!r}, so it has no Shapley values "
                    "for that coverage. Name a run in which some did."
                )
            found.append(each.explain(policies))
        first, *others = found
        premium = sum((each.premium for each in others), first.premium)
        return found, premium, sum((each.contributions for each in others), first.contributions)

    def _level_checks(self, coverage: CoverageModels, policies: Arrays) -> Iterator[Check]:
        """Warn of a level that a model never saw. Only one that the run's book lacked too can block."""
        known, names = self._known, [name for name in coverage.features if name in self.reader.known]
        if all(known[name].issuperset(policies[name].tolist()) for name in names):
            return
        buyers = policies.select(coverage.features).take(np.flatnonzero(coverage.bought(policies)))
        counts = {name: dict(Counter(buyers[name].tolist())) for name in names}
        new = {
            name: {level: n for level, n in own.items() if level not in self.book_levels.get(name, ())}
            for name, own in counts.items()
        }
        for part, model in coverage.parts_for(buyers).items():
            role, most = role_of(coverage.name, part), self.max_unseen_share
            raise_all(list(unpriceable_by(role, model, counts)))
            yield from (
                each for each in unseen_by(role, model, counts, len(buyers), most) if not each.blocking
            )
            for each in unseen_by(role, model, new, len(buyers), most):
                if each.blocking:  # Nothing is priced if it fails.
                    said = each.message.replace(" is priced without a", " has no").replace(
                        " are priced without a", " have no"
                    )
                    yield replace(each, message=said)

    @cached_property
    def _known(self) -> dict[str, frozenset[str]]:
        """By feature, the levels that every model saw. CatBoost lists none, so the book's are tried too."""
        inputs = [each for own in self.coverages for part in own.parts.values() for each in part.inputs]

        def is_seen(name: str, level: str) -> bool:
            lists = (each.levels for each in inputs if each.column == name and each.levels)
            return all(isinstance(each, Levels) and not each.never_saw(level) for each in lists)

        return {
            name: known.union(e for e in self.book_levels.get(name, ()) if e is not None and is_seen(name, e))
            for name, known in self.reader.known.items()
        }

    @cached_property
    def _kinds(self) -> list[str]:
        return [each.kind for each in self.reader.makeup.loadings]
