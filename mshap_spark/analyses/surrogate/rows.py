"""The final fit, and what the search found, as rows of the surrogate's tables."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mshap_spark.analyses.surrogate.effects import Effect
from mshap_spark.analyses.surrogate.glm import Term, fit
from mshap_spark.analyses.surrogate.levels import Levels, levels_of
from mshap_spark.analyses.surrogate.search import Search, Structure
from mshap_spark.arrays import Array
from mshap_spark.stats.glm import FAMILIES, Cells
from mshap_spark.stats.level_means import claims_interval


def factor_rows(search: Search, found: Structure) -> tuple[pd.DataFrame, float]:
    """Fit the chosen terms to all the folds. Return the rows of surrogate_factors, and the fit's deviance."""
    levels = {name: _filed_levels(found, name) for name in found.groups}
    bandings = {name: found.effects[name].banding(each.codes) for name, each in levels.items()}
    cells = search.cells(bandings, by_fold=False)
    terms = _terms(found, levels)
    estimates = of_claims = fit(cells, list(terms.values()), FAMILIES[search.part])
    if (credibility := search.settings.credibility) < 1:
        estimates = fit(cells, list(terms.values()), FAMILIES[search.part], credibility)

    pieces = [pd.DataFrame({"kind": ["base"]} | _sums(cells, np.zeros(len(cells.totals), int), 1))]
    places = [np.zeros(1, int)]
    start = 1
    for (names, term), base in zip(terms.items(), estimates.bases, strict=True):
        groups = term.groups.ravel()
        at = np.ravel_multi_index([cells.codes[axis] for axis in term.axes], term.groups.shape)
        rows = _term_levels(names, levels).assign(group_id=groups + 1, is_base=groups == base)
        pieces.append(rows.assign(**_sums(cells, at, len(groups))))
        places.append(start + groups)
        start += term.size
    factors, fitted, errors = (
        each[np.concatenate(places)]
        for each in (np.exp(estimates.coefficients), np.exp(of_claims.coefficients), of_claims.errors)
    )
    lower, upper = claims_interval(factors, fitted, errors, search.settings.confidence)
    rows = pd.concat([each.astype(object) for each in pieces], ignore_index=True)
    rows = rows.assign(factor=factors, lower_ci=lower, upper_ci=upper)
    return rows, estimates.deviance


def group_rows(found: Structure) -> Iterator[pd.DataFrame]:
    for name, effect in found.effects.items():
        yield _by_value(effect, found.groups.get(name, np.zeros(len(effect.means), int))).assign(feature=name)


def interaction_rows(found: Structure) -> Iterator[dict[str, Any]]:
    for pair, strength in found.strengths.items():
        n_groups = int(found.pairs[pair].max()) + 1 if pair in found.pairs else 1
        named = {"feature": pair[0], "other_feature": pair[1]}
        yield named | strength._asdict() | {"is_candidate": pair in found.candidates, "n_groups": n_groups}


def tuning_rows(found: Structure) -> Iterator[dict[str, Any]]:
    for kind, tuning in found.tunings.items():
        for trial in tuning.trials:
            kept = [size for size in trial.sizes if size > 1]
            yield {
                "kind": kind,
                "penalty": trial.penalty,
                "n_terms": len(kept),
                "n_groups": sum(kept),
                "deviance": trial.deviance if np.isfinite(trial.deviance) else np.nan,
                "is_chosen": trial is tuning.best,
            }


def _filed_levels(found: Structure, name: str) -> Levels:
    """Return a feature's groups as levels. A group is split only if a pair prices its values apart."""
    tables = [groups if pair[0] == name else groups.T for pair, groups in found.pairs.items() if name in pair]
    kinds = [
        np.unique(table, axis=0, return_inverse=True)[1].ravel()[found.axes[name].classes] for table in tables
    ]
    return levels_of(found.effects[name].values, found.groups[name], *kinds)


def _terms(found: Structure, levels: dict[str, Levels]) -> dict[tuple[str, ...], Term]:
    names = list(levels)
    terms = {(name,): Term((j,), found.groups[name][levels[name].slots]) for j, name in enumerate(names)}
    return terms | {
        pair: Term(
            tuple(map(names.index, pair)),
            groups[np.ix_(*(found.axes[name].classes[levels[name].slots] for name in pair))],
        )
        for pair, groups in found.pairs.items()
    }


def _term_levels(names: tuple[str, ...], levels: dict[str, Levels]) -> pd.DataFrame:
    rows = levels[names[0]].rows.assign(feature=names[0])
    if len(names) == 1:
        return rows.assign(kind="main")
    others = levels[names[1]].rows[["level", "level_order"]].add_prefix("other_")
    return rows.merge(others, how="cross").assign(kind="pair", other_feature=names[1])


def _sums(cells: Cells, places: Array, size: int) -> dict[str, Any]:
    policies, weight, actual = (
        np.bincount(places, each, size) for each in (cells.policies, cells.weights, cells.totals)
    )
    return {"n_policies": policies.astype(np.int64), "weight": weight, "actual": actual}


def _by_value(effect: Effect, groups: Array) -> pd.DataFrame:
    seen = effect.values.seen
    shares = effect.weights[seen] / effect.weights.sum()
    sums, totals = (
        np.bincount(groups[seen], each)[groups[seen]] for each in (shares * effect.means[seen], shares)
    )
    rows = levels_of(effect.values, np.arange(len(groups))).rows.iloc[seen].astype(object)
    return rows.assign(
        partial_dependence=effect.means[seen],
        weight=shares,
        group_id=groups[seen] + 1,
        group_dependence=np.divide(sums, totals, out=np.full(len(seen), np.nan), where=totals > 0),
    )
