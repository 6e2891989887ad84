"""The decomposition stage: each part's intercept, main effects and pair interactions, over the whole book."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from mshap_spark.analyses.common.level_settings import rated_features
from mshap_spark.analyses.common.recorded import settings_given
from mshap_spark.analyses.common.structure import Rated, structure
from mshap_spark.analyses.common.surrogate_groups import rating_settings
from mshap_spark.analyses.decomposition.components import (
    KEYS,
    Components,
    Term,
    Terms,
    effects,
    named,
    strengths,
)
from mshap_spark.analyses.decomposition.config import DecompositionConfig
from mshap_spark.analyses.decomposition.tables import DECOMPOSITION, DECOMPOSITION_EFFECTS
from mshap_spark.analyses.relativities.config import RelativitiesConfig
from mshap_spark.attribution.policies import Policies
from mshap_spark.attribution.tasks import tasks_for
from mshap_spark.checks import Check
from mshap_spark.config import MOST_BACKGROUND
from mshap_spark.config.sections import Config
from mshap_spark.errors import InputError
from mshap_spark.models.part import Part
from mshap_spark.portfolio.features import features_from_arrays
from mshap_spark.runs.records import Record
from mshap_spark.runs.run import Run
from mshap_spark.runs.stage import Stage
from mshap_spark.spark.measures import totals_by
from mshap_spark.spark.scan import scan

MOST_CELLS = 20_000  # Of one pair's table.

_RANKING_ROWS = 2_000  # Of the background. They choose the pairs that get a table.


def decomposition(run: Run) -> str:
    settings, book = run.config.section(DecompositionConfig), run.book
    parts = decomposable(book.parts, settings.background or run.config.attribution.background)
    run.log(_left_out(role, part) for role, part in book.parts.items() if role not in parts)
    sizes = {role: part.explainer.background_rows for role, part in parts.items()}
    source, seed = run.background(run.record.state.background_run), run.config.attribution.seed
    background = book.background(max(sizes.values()), source, seed)
    parts = {role: part.with_background(background[: sizes[role]]) for role, part in parts.items()}

    policies = Policies.of(run)
    terms = Terms.of(parts, book.features, background[:1])
    pairs = terms.strongest_pairs(background[:_RANKING_ROWS], settings.pairs)
    measure = _measure(run, terms, _levels(policies, rating_settings(run)), pairs)
    raw = (each.alias(f"raw{j}") for j, each in enumerate(features_from_arrays(book.traits)))
    rows = policies.part_shap.select("exposure", *raw, *map(policies.value, measure.coders))
    n_tasks = tasks_for(run, by_policies=True)
    [totals] = scan(rows, totals_by(measure, list(KEYS)), n_tasks=n_tasks)
    sums = dict(list(totals.groupby("part")))

    sizes = {role: min(size, len(background)) for role, size in sizes.items()}
    found = pd.concat([_strength_rows(part, terms, sums[part], sizes) for part in terms.by_part])
    by_level = pd.concat([_effect_rows(part, measure, sums[part]) for part in terms.by_part])
    run.write_rows({DECOMPOSITION: found, DECOMPOSITION_EFFECTS: by_level})
    n_pairs = len(found[found["kind"] == "pair"].drop_duplicates(["feature", "other_feature"]))
    return f"{n_pairs:,} pair{'s' * (n_pairs != 1)} of features, against {len(background):,} policies"


def decomposable(parts: Mapping[str, Part], size: int | None) -> dict[str, Part]:
    """Give the parts that have components, each wanting its background."""
    if not (found := {role: part for role, part in parts.items() if part.explainer.has_components}):
        reasons = " ".join(part.without_components for part in parts.values())
        raise InputError(f"decomposition: {reasons} Leave the key out.")
    return {
        role: replace(part, has_background=False)
        .interventional(size or MOST_BACKGROUND, "decomposition")
        .for_workers()
        for role, part in found.items()
    }


def _left_out(role: str, part: Part) -> Check:
    return Check("decomposed", 1, 0, part.without_components, blocking=False, part=role)


def _levels(policies: Policies, settings: RelativitiesConfig) -> dict[str, Rated]:
    """Give the rating structure's levels, then those of the features that it leaves out."""
    rated = structure(policies, settings)
    if settings.exclude:
        rest = {"exclude": rated_features(settings, policies.traits), "overrides": []}
        rated |= structure(policies, settings.model_copy(update=rest))
    return rated


def _measure(
    run: Run, terms: Terms, levels: Mapping[str, Rated], pairs: Mapping[str, list[Term]]
) -> Components:
    coders = {name: each.sums.coder for name, each in levels.items()}
    measure = Components(terms, coders, {name: each.factor for name, each in levels.items()}, {})
    too_large = sorted(
        {pair for each in pairs.values() for pair in each if measure.n_cells(pair) > MOST_CELLS}
    )
    run.log(_too_large(too_large, measure))

    def is_tabled(part: str, term: Term) -> bool:
        return term[0] in levels if len(term) == 1 else term in pairs[part] and term not in too_large

    tabled = {
        part: [k for k, term in enumerate(each) if is_tabled(part, term)]
        for part, each in terms.by_part.items()
    }
    return replace(measure, tabled=tabled)


def _too_large(pairs: list[Term], measure: Components) -> Iterator[Check]:
    for pair in pairs:
        message = (
            f"{pair[0]!r} by {pair[1]!r} has {measure.n_cells(pair):,} cells, so it has a strength but no "
            "table. Merge levels under relativities.groups."
        )
        yield Check("pair_table", measure.n_cells(pair), MOST_CELLS, message, blocking=False, feature=pair[0])


def _roles(part: str, terms: Terms) -> list[str]:
    return list(terms.parts) if part == "premium" else [part]


def _strength_rows(part: str, terms: Terms, sums: pd.DataFrame, sizes: Mapping[str, int]) -> pd.DataFrame:
    roles, listed = _roles(part, terms), terms.by_part[part]
    rows = pd.DataFrame(map(named, listed), dtype=object).join(strengths(sums))
    intercept = sum(terms.parts[role].base_value for role in roles)
    first = {
        "kind": "intercept",
        "mean": intercept,
        "mean_abs": abs(intercept),
        "strength": 0.0,
        "share": 0.0,
    }
    rows = pd.concat([pd.DataFrame([first]), rows[[not terms.is_void(term) for term in listed]]])
    return rows.assign(part=part, scale=terms.parts[roles[0]].link, n_background=min(sizes[r] for r in roles))


def _effect_rows(part: str, measure: Components, sums: pd.DataFrame) -> pd.DataFrame:
    pieces = [each.astype(object) for each in effects(sums, measure.terms.by_part[part], measure)]
    if not pieces:  # The model reads exposure alone.
        return pd.DataFrame()
    rows, is_log = pd.concat(pieces), measure.terms.parts[_roles(part, measure.terms)[0]].link == "log"
    return rows.assign(part=part, factor=np.exp(rows["effect"].astype(float)) if is_log else np.nan)


def _has_other_levels(published: Record, config: Config, repeated: Collection[str]) -> bool:
    """The decomposition shares the factor tables' levels, and no other setting of theirs."""
    had, wanted = settings_given(published), config.section(RelativitiesConfig)
    is_changed = any(
        getattr(had, key) != getattr(wanted, key) for key in ("bands", "groups", "order", "surrogate_groups")
    )
    return is_changed and "relativities" in repeated and "relativities" in published.state.stages


STAGE = Stage(
    decomposition, check_settings=lambda run: decomposable(run.parts, None), is_outdated=_has_other_levels
)
