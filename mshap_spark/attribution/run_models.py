"""A run's models, ready to price and explain any policies as the run did. They need no Spark."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.attribution.book_profile import BookProfile
from mshap_spark.attribution.recorded import shares_of
from mshap_spark.attribution.score import Score, scores_of
from mshap_spark.attribution.shapley.estimator import Estimator
from mshap_spark.attribution.shapley.stored import stored_fit
from mshap_spark.attribution.total import Share
from mshap_spark.errors import InputError
from mshap_spark.models.columns import Arrays, factorised
from mshap_spark.models.levels import Levels
from mshap_spark.models.part import Part
from mshap_spark.parts import SHAPLEY, premium_of, role_of
from mshap_spark.portfolio.column_types import source_type
from mshap_spark.portfolio.flags import is_yes
from mshap_spark.portfolio.portfolio import with_background
from mshap_spark.runs.coverage_record import coverage_record
from mshap_spark.runs.records import Record
from mshap_spark.storage.lake import Lake


class Explained(NamedTuple):
    premium: Vector
    contributions: Matrix
    bought: Array
    scores: Mapping[str, Score]  # By part: of the buyers alone, and over the coverage's own features.


@dataclass(frozen=True)
class CoverageModels:
    """One coverage. A book that names none is its own only one."""

    name: str | None
    share: Share
    book_features: list[str]
    unsettled: Mapping[str, Part]  # By part, before their levels are fixed.
    levels: Mapping[str, frozenset[str]]  # The book's, for the features whose levels no model lists.
    example: Arrays | None = None  # A policy that the models can price, if they have a background.
    estimator: Estimator | None = None

    @cached_property
    def features(self) -> list[str]:
        return [self.book_features[j] for j in self.share.place.features]

    @cached_property
    def parts(self) -> dict[str, Part]:
        return self._settled(self.levels)

    @property
    def flag(self) -> str | None:
        return None if self.share.place.flag is None else self.book_features[self.share.place.flag]

    def bought(self, policies: Arrays) -> Array:
        return is_yes(policies[self.flag]) if self.flag else np.ones(len(policies), bool)

    def parts_for(self, policies: Arrays) -> dict[str, Part]:
        """Return the parts, with the book's levels and any more that these policies have."""
        found = {name: factorised(policies[name])[1] for name in self.levels}
        if all(own.issuperset(found[name]) for name, own in self.levels.items()):
            return self.parts
        return self._settled({name: own.union(found[name]) for name, own in self.levels.items()})

    def explain(self, policies: Arrays) -> Explained:
        bought, premium = self.bought(policies), np.zeros(len(policies))
        own = policies.select(self.features)
        own = own if bought.all() else own.take(np.flatnonzero(bought))
        parts = self.parts_for(own)
        scores = scores_of(parts, own)
        shap = {part: each.shap for part, each in scores.items()}
        if self.estimator and len(own):
            estimator = self.estimator if parts is self.parts else self.estimator.reading_as(parts)
            shap[SHAPLEY] = estimator.values(own, scores)
        premium[bought] = premium_of(each.prices for each in scores.values())
        return Explained(
            premium, self.share.contributions(bought, shap, len(self.book_features)), bought, scores
        )

    def with_estimator(self, lake: Lake, record: Record) -> "CoverageModels":
        """Add the run's fit of the Shapley values, if it has one. It takes some seconds."""
        fit = stored_fit(lake, coverage_record(record, self.name) if self.name else record)
        if fit is None:
            return self
        return replace(self, estimator=Estimator.of(self.parts_for(Arrays.of(fit.background.frame)), fit))

    def for_workers(self) -> "CoverageModels":
        return replace(self, unsettled={name: part.for_workers() for name, part in self.unsettled.items()})

    def _settled(self, levels: Mapping[str, frozenset[str]]) -> dict[str, Part]:
        listed = {name: sorted(each) for name, each in levels.items()}
        return {name: part.settled(listed) for name, part in self.unsettled.items()}


def coverage_models(record: Record, parts: Mapping[str, Part], profile: BookProfile) -> list[CoverageModels]:
    """Prepare a run's models, which `parts` has by role, as the run prepared them."""
    types = {name: source_type(each.dtype, each.is_guessed) for name, each in record.state.features.items()}
    found = []
    for name, share in shares_of(record).items():
        own = {}
        for part in share.place.models:
            matched = parts[role_of(name, part)].named_as(record.feature_names).matched(types)
            if matched.explainer.background_rows and name not in profile.backgrounds:
                raise InputError(
                    f"The run {record.run_id!r} was written by an older release, which kept no background "
                    "for its models. Run it again from the start."
                )
            own[part] = with_background(matched, profile.backgrounds.get(name))
        unlisted = [
            f for each in own.values() for f in each.inputs if f.levels and not isinstance(f.levels, Levels)
        ]
        levels = {
            f.column: frozenset(each for each in profile.levels.get(f.column, ()) if each is not None)
            for f in unlisted
        }
        example = Arrays.of(profile.backgrounds[name][:1]) if name in profile.backgrounds else None
        found.append(CoverageModels(name, share, record.feature_names, own, levels, example))
    return found
