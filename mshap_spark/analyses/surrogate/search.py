"""Algorithm 1 of maidrr for one part, with its two penalties tuned in turn."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from threadpoolctl import threadpool_limits

from mshap_spark.analyses.common.cells import claim_cells
from mshap_spark.analyses.surrogate.banding import Banding, Values
from mshap_spark.analyses.surrogate.config import SurrogateConfig
from mshap_spark.analyses.surrogate.dependence import Dependence
from mshap_spark.analyses.surrogate.effects import Axis, Effect, meet
from mshap_spark.analyses.surrogate.glm import Term, cross_validate
from mshap_spark.analyses.surrogate.grouping import Groupings, Items, group_freely
from mshap_spark.analyses.surrogate.interaction import Interaction
from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.attribution.policies import Policies
from mshap_spark.display.progress import counted, doing
from mshap_spark.parts import is_per_claim
from mshap_spark.portfolio.features import feature_keys
from mshap_spark.spark.sampling import fold_of
from mshap_spark.spark.scan import by_name
from mshap_spark.stats.advisory import NoFit
from mshap_spark.stats.deviance import NO_DEVIANCE, positive
from mshap_spark.stats.glm import FAMILIES, Cells

MOST_PAIRED = 30  # Features whose pairs get an H: those with the strongest effects.
MOST_PAIRS = 30

_GRID = np.logspace(0, -10, 50)
_PAIR_BACKGROUND = 1_000
_H_POINTS = 500
_NO_INTERACTION = 1e-6  # A pure effect with no wider range is rounding.
_TRIALS_AT_ONCE = 4  # Each holds a copy of the cells on the driver.

Pair = tuple[str, str]


class Trial(NamedTuple):
    penalty: float
    sizes: tuple[int, ...]  # Each candidate term's groups.
    deviance: float


class Tuning(NamedTuple):
    trials: list[Trial]  # From the largest penalty down.

    @property
    def best(self) -> Trial:
        """The trial with the least deviance. Of those that tie, up to rounding, it is the simplest."""
        least = min(trial.deviance for trial in self.trials)
        return next(trial for trial in self.trials if trial.deviance <= least * (1 + 1e-8) + NO_DEVIANCE)


@dataclass
class Structure:
    """The groups and pairs that the search chooses. A pair's table is indexed by the classes of `axes`."""

    effects: dict[str, Effect]
    groups: dict[str, Array] = field(default_factory=dict)  # By slot, for the features that stay.
    axes: dict[str, Axis] = field(default_factory=dict)
    strengths: dict[Pair, Interaction] = field(default_factory=dict)  # Strongest first.
    candidates: list[Pair] = field(default_factory=list)
    pairs: dict[Pair, Array] = field(default_factory=dict)
    tunings: dict[str, Tuning] = field(default_factory=dict)


@dataclass
class Search:
    policies: Policies
    part: str
    dependence: Dependence
    settings: SurrogateConfig
    n_tasks: int
    is_sample: bool = False  # Whether some cells were left out of a fit.

    def run(self, features: Sequence[Values], points: pd.DataFrame) -> Structure:
        """Choose the groups, then the pairs. `points` are the policies at which H is measured."""
        with doing("partial dependence"):
            found = Structure(self._effects(features))
        with doing("choosing the groups"):
            self._choose_groups(found)
        if self.settings.interaction_share and len(found.groups) > 1:
            with doing("measuring the interactions"):
                self._choose_candidates(found, points[:_H_POINTS])
        self._add_wanted_pairs(found)
        if found.candidates:
            with doing("choosing the pairs"):
                self._choose_pairs(found)
        return found

    def cells(self, bandings: Mapping[str, Banding], by_fold: bool) -> Cells:
        """Add up the claims by cell. The last column of codes is the fold, which all rows of an id share."""
        values = feature_keys(self.policies.traits)
        fold = fold_of(f"fold {self.settings.seed}", self.settings.folds if by_fold else 1, values)
        columns = {"fold": fold} | by_name(*map(self.policies.key, bandings))
        coders = [*(banding.of for banding in bandings.values()), _fold_of]
        [(cells, is_sample)] = self.policies.scan(
            claim_cells(self.part, columns, coders, self.settings.max_cells, with_model=not by_fold)
        )
        self.is_sample |= is_sample
        if not cells.totals.any():
            raise NoFit("No claim is in the cells drawn for it. Raise surrogate.max_cells.")
        return cells

    def _effects(self, features: Sequence[Values]) -> dict[str, Effect]:
        grids = [pd.DataFrame({each.name: each.points[each.seen]}) for each in features]
        found = self._solve(self.dependence, grids)
        return {
            each.name: Effect.of(each, means, self.part, self.settings)
            for each, means in zip(features, found, strict=True)
        }

    def _choose_groups(self, found: Structure) -> None:
        """Tune the main effects' penalty. One pass gives cells that are fine enough for every penalty."""
        options = {name: effect.groupings for name, effect in found.effects.items()}
        penalties = _penalties(list(options.values()), self.settings.lambda_main)
        finest = {name: meet([each.at(penalty) for penalty in penalties]) for name, each in options.items()}
        cells = self.cells(
            {name: found.effects[name].banding(codes) for name, codes in finest.items()}, by_fold=True
        )
        terms: dict[tuple[int, ...], Groupings] = {
            (j,): each._replace(labels=each.labels[:, np.unique(finest[name], return_index=True)[1]])
            for j, (name, each) in enumerate(options.items())
        }
        found.tunings["main"] = tuning = self._tune(cells, [], terms, penalties)
        chosen = {name: each.at(tuning.best.penalty) for name, each in options.items()}
        found.groups = {name: groups for name, groups in chosen.items() if groups.any()}

    def _choose_candidates(self, found: Structure, points: pd.DataFrame) -> None:
        """Choose the strongest pairs, until their H statistics reach `interaction_share` of the total."""
        by_strength = sorted(found.groups, key=lambda name: -found.effects[name].groupings.losses[0])
        names = [name for name in found.groups if name in by_strength[:MOST_PAIRED]]
        joint = self._for_pairs.of_pairs(self.policies.part_shap.sparkSession, points[names], self.n_tasks)
        measured = {pair: Interaction.of(*self._scaled(each)) for pair, each in joint.items()}
        ranks = {
            pair: h.strength if self.settings.pair_scale == "log" else h.h_squared
            for pair, h in measured.items()
        }
        found.strengths = {pair: measured[pair] for pair in sorted(ranks, key=lambda pair: -ranks[pair])}
        real = sorted(filter(None, ranks.values()), reverse=True)
        before = np.cumsum([0, *real])
        wanted = int((before[:-1] < self.settings.interaction_share * before[-1]).sum())
        found.candidates = list(found.strengths)[: min(wanted, MOST_PAIRS)]

    def _add_wanted_pairs(self, found: Structure) -> None:
        """The user's pairs are candidates too. A feature that has no groups of its own stays for its pair."""
        wanted = wanted_pairs(self.settings, found.effects)
        found.candidates += [pair for pair in wanted if pair not in found.candidates]
        paired = {name for pair in wanted for name in pair}
        found.groups = {
            name: found.groups.get(name, np.zeros(len(effect.means), np.int64))
            for name, effect in found.effects.items()
            if name in found.groups or name in paired
        }

    def _choose_pairs(self, found: Structure) -> None:
        paired = {name for pair in found.candidates for name in pair}
        found.axes = {
            name: found.effects[name].axis(groups, name in paired) for name, groups in found.groups.items()
        }
        names = list(found.axes)
        cells = self.cells(
            {name: found.effects[name].banding(found.axes[name].classes) for name in names}, by_fold=True
        )
        mains = [Term((j,), found.groups[name][found.axes[name].slots]) for j, name in enumerate(names)]
        terms = {}
        for pair, effect in self._pure_effects(found).items():
            axes = tuple(map(names.index, pair))
            is_needed = (
                pair in wanted_pairs(self.settings, found.effects) and np.ptp(effect) > _NO_INTERACTION
            )
            terms[axes] = self._pair_groupings(cells, axes, effect)._replace(fewest=2 if is_needed else 1)
        penalties = _penalties(list(terms.values()), self.settings.lambda_pair)
        found.tunings["pair"] = tuning = self._tune(cells, mains, terms, penalties)
        chosen = zip(found.candidates, (each.at(tuning.best.penalty) for each in terms.values()), strict=True)
        found.pairs = {pair: groups for pair, groups in chosen if groups.any()}
        paired = {name for pair in found.pairs for name in pair}
        found.groups = {name: each for name, each in found.groups.items() if each.any() or name in paired}

    def _pure_effects(self, found: Structure) -> dict[Pair, Matrix]:
        """Return each pair's dependence minus both features' own, all over the same background."""
        own = {
            name: pd.DataFrame({name: found.effects[name].values.points[found.axes[name].slots]})
            for pair in found.candidates
            for name in pair
        }
        grids = [*own.values(), *(own[a].merge(own[b], how="cross") for a, b in found.candidates)]
        solved = map(self._scaled, self._solve(self._for_pairs, grids))
        means = dict(zip([*own, *found.candidates], solved, strict=True))
        return {
            (a, b): means[a, b].reshape(len(own[a]), -1) - means[a][:, None] - means[b]
            for a, b in found.candidates
        }

    def _pair_groupings(self, cells: Cells, axes: tuple[int, ...], effect: Matrix) -> Groupings:
        places = np.ravel_multi_index([cells.codes[axis] for axis in axes], effect.shape)
        if is_per_claim(self.part):
            observations = claims = cells.weights
        else:
            observations, claims = (
                cells.policies,
                cells.totals if cells.claimants is None else cells.claimants,
            )
        sums = (np.bincount(places, each, effect.size).astype(float) for each in (observations, claims))
        items = Items(effect.ravel(), *sums)
        found = group_freely(items, self.settings.max_groups, self.settings.min_claims)
        return found._replace(labels=found.labels.reshape(-1, *effect.shape))

    def _tune(
        self,
        cells: Cells,
        fixed: list[Term],
        terms: Mapping[tuple[int, ...], Groupings],
        penalties: Sequence[float],
    ) -> Tuning:
        def trial(penalty: float) -> Trial:
            grouped = [Term(axes, each.at(penalty)) for axes, each in terms.items()]
            tried = fixed + [term for term in grouped if term.size > 1]
            deviance = cross_validate(cells, cells.codes[-1], tried, FAMILIES[self.part])
            return Trial(penalty, tuple(term.size for term in grouped), deviance)

        # BLAS's idle threads would spin against ours.
        with threadpool_limits(1, "blas"), ThreadPoolExecutor(min(_TRIALS_AT_ONCE, self.n_tasks)) as threads:
            solved = threads.map(trial, penalties)
            trials = [next(solved) for _ in counted(penalties, "penalty")]
        if not any(np.isfinite(trial.deviance) for trial in trials):
            raise NoFit(
                "It cannot be cross-validated: without one of its folds, there are no claims or no fit. "
                "A fold takes whole ids, so check portfolio.id."
            )
        return Tuning(trials)

    def _scaled(self, means: Array) -> Array:
        """Take logs by default. Otherwise two factors that merely multiply would look like an interaction."""
        if self.settings.pair_scale == "response":
            return means
        return np.log(positive(means))

    def _solve(self, dependence: Dependence, grids: Sequence[pd.DataFrame]) -> list[Vector]:
        return dependence.on_spark(self.policies.part_shap.sparkSession, grids, self.n_tasks)

    @property
    def _for_pairs(self) -> Dependence:
        return replace(self.dependence, background=self.dependence.background[:_PAIR_BACKGROUND])


def wanted_pairs(settings: SurrogateConfig, features: Iterable[str]) -> list[Pair]:
    """Return those of the user's pairs whose features a part has, each in the order of `features`."""
    wanted = list(map(set, settings.interactions))
    return [pair for pair in combinations(features, 2) if set(pair) in wanted] if wanted else []


def _penalties(options: Sequence[Groupings], fixed: float | None) -> list[float]:
    """Return the values of λ to try, largest first, skipping any that gives the same groups as a larger one.

    The first is so large that every term has one group.
    """
    if fixed is not None:
        return [fixed]
    top = 4 * max((each.losses[0] for each in options), default=0)  # A second group costs λ·log10(2).
    distinct: dict[tuple[int, ...], float] = {}
    for penalty in top * _GRID:
        distinct.setdefault(tuple(each.size_at(penalty) for each in options), float(penalty))
    return list(distinct.values())


def _fold_of(batch: pa.RecordBatch) -> Array:
    return batch["fold"].to_numpy()
