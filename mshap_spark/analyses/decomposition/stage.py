"""The decomposition stage: each part's intercept, main effects and pair interactions, over the whole book."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import pandas as pd

from mshap_spark.analyses.common.level_settings import rated_features
from mshap_spark.analyses.common.recorded import settings_given
from mshap_spark.analyses.common.structure import Rated, structure
from mshap_spark.analyses.common.surrogate_groups import rating_settings
from mshap_spark.analyses.decomposition import checks
from mshap_spark.analyses.decomposition.components import KEYS, Components, Term, Terms
from mshap_spark.analyses.decomposition.config import DecompositionConfig
from mshap_spark.analyses.decomposition.rows import effect_rows, strength_rows
from mshap_spark.analyses.decomposition.tables import DECOMPOSITION, DECOMPOSITION_EFFECTS
from mshap_spark.analyses.relativities.config import RelativitiesConfig
from mshap_spark.attribution.policies import Policies
from mshap_spark.attribution.tasks import tasks_for
from mshap_spark.config import MOST_BACKGROUND
from mshap_spark.config.sections import Config
from mshap_spark.errors import InputError, plural
from mshap_spark.models.part import Part
from mshap_spark.portfolio.features import features_from_arrays
from mshap_spark.runs.records import Record
from mshap_spark.runs.run import Run
from mshap_spark.runs.stage import Stage
from mshap_spark.spark.measures import totals_by
from mshap_spark.spark.scan import scan

MOST_CELLS = 20_000  # Of one pair's table.

_RANKING_ROWS = 2_000  # Background rows that are used to choose which pairs get a table.


def decomposition(run: Run) -> str:
    settings = run.config.section(DecompositionConfig)
    book = run.book
    parts = _decomposable(book.parts, settings.background or run.config.attribution.background)
    run.log(checks.of_parts(book.parts))
    sizes = {role: part.explainer.background_rows for role, part in parts.items()}
    source = run.background(run.record.state.background_run)
    background = book.background(max(sizes.values()), source, run.config.attribution.seed)
    parts = {role: part.with_background(background[: sizes[role]]) for role, part in parts.items()}

    policies = Policies.of(run)
    terms = Terms.of(parts, book.features, background[:1])
    pairs = terms.strongest_pairs(background[:_RANKING_ROWS], settings.pairs)
    measure = _measure(run, terms, _levels(policies, rating_settings(run)), pairs)
    sums = _sums_by_part(run, policies, measure)

    sizes = {role: min(size, len(background)) for role, size in sizes.items()}
    found = pd.concat([strength_rows(part, terms, sums[part], sizes) for part in terms.by_part])
    by_level = pd.concat([effect_rows(part, measure, sums[part]) for part in terms.by_part])
    run.write_rows({DECOMPOSITION: found, DECOMPOSITION_EFFECTS: by_level})
    n_pairs = len(found[found["kind"] == "pair"].drop_duplicates(["feature", "other_feature"]))
    return f"{n_pairs:,} {plural('pair', n_pairs)} of features, against {len(background):,} policies"


def _decomposable(parts: Mapping[str, Part], size: int | None) -> dict[str, Part]:
    """Return the parts that can be decomposed, each set up to take a background of `size` policies."""
    if not (found := {role: part for role, part in parts.items() if part.explainer.has_components}):
        reasons = " ".join(part.without_components for part in parts.values())
        raise InputError(f"decomposition: {reasons} Leave the key out.")
    return {
        role: replace(part, has_background=False)
        .interventional(size or MOST_BACKGROUND, "decomposition")
        .for_workers()
        for role, part in found.items()
    }


def _levels(policies: Policies, settings: RelativitiesConfig) -> dict[str, Rated]:
    """Return the levels of the rated features, and then of the excluded ones."""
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
    n_cells = {pair: measure.n_cells(pair) for each in pairs.values() for pair in each}
    too_large = {pair: size for pair, size in n_cells.items() if size > MOST_CELLS}
    run.log(checks.of_large_pairs(too_large, MOST_CELLS))

    def is_tabled(part: str, term: Term) -> bool:
        return term[0] in levels if len(term) == 1 else term in pairs[part] and term not in too_large

    tabled = {
        part: [k for k, term in enumerate(each) if is_tabled(part, term)]
        for part, each in terms.by_part.items()
    }
    return replace(measure, tabled=tabled)


def _sums_by_part(run: Run, policies: Policies, measure: Components) -> dict[str, pd.DataFrame]:
    raw = (each.alias(f"raw{j}") for j, each in enumerate(features_from_arrays(run.book.traits)))
    rows = policies.part_shap.select("exposure", *raw, *map(policies.value, measure.coders))
    [totals] = scan(rows, totals_by(measure, list(KEYS)), n_tasks=tasks_for(run, cap_for_small_book=True))
    return dict(list(totals.groupby("part")))


def _has_other_levels(published: Record, config: Config, repeated: Collection[str]) -> bool:
    """Say whether repeating the relativities changes their levels, which the decomposition shares."""
    had, wanted = settings_given(published), config.section(RelativitiesConfig)
    is_changed = any(
        getattr(had, key) != getattr(wanted, key) for key in ("bands", "groups", "order", "surrogate_groups")
    )
    return is_changed and "relativities" in repeated and "relativities" in published.state.stages


STAGE = Stage(
    decomposition, check_settings=lambda run: _decomposable(run.parts, None), is_outdated=_has_other_levels
)
