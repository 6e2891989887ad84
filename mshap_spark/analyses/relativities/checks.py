"""The relativities stage's checks. They only warn: they are for the pricing committee to read."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mshap_spark.analyses.common.level_settings import unmatched_levels
from mshap_spark.analyses.relativities.benchmark import MOST_LEVELS, Benchmark, PartGlm
from mshap_spark.analyses.relativities.config import RelativitiesConfig
from mshap_spark.analyses.relativities.factor_tables import FactorTable
from mshap_spark.analyses.relativities.terms import PartTable
from mshap_spark.checks import Check
from mshap_spark.errors import listing, plural
from mshap_spark.parts import PREMIUM
from mshap_spark.stats.factors import number_text

_MOST_ABSORBED = 0.1
_BALANCED = 0.001

_warning = partial(Check, blocking=False)


def of_levels(tables: list[FactorTable], settings: RelativitiesConfig) -> Iterator[Check]:
    for table in tables:
        # Frequency has the same policies as the premium, so it needs no check of its own.
        if table.part == PREMIUM or table.weighs_by_claims:
            yield _sparse(table, settings)
        if table.baseline.start is not None or (settings.fit == "balanced" and (table.agreed <= 0).any()):
            yield _positive(table)
        if table.part == PREMIUM:
            yield from _listed_levels(table, settings)
            yield from _overrides_anchored(table, settings)


def _sparse(table: FactorTable, settings: RelativitiesConfig) -> Check:
    factor, counts, fewest = table.rated.factor, table.observations, settings.sparse_below
    is_empty_band = (np.arange(len(counts)) != factor.missing) & (factor.kind == "bands") & ~table.shown
    is_rated = (table.rated.sums.total("policies") > 0) | (is_empty_band & (table.part == PREMIUM))
    sparse = [factor.labels[code] for code in np.flatnonzero(is_rated & (counts < fewest))]
    what = "policies with claims" if table.weighs_by_claims else "policies"
    message = f"Every level of {factor.name!r} has {fewest} or more {what}."
    if sparse:
        message = f"{factor.name!r} has under {fewest} {what} at {listing(sparse)}."
        if factor.kind == "levels" or sparse != factor.labels[-1:]:  # No band can take the missing values.
            key = "groups" if factor.kind == "levels" else "bands"
            is_set = factor.name in settings.bands
            message += (
                " Wider bands would be steadier." if is_set else f" Merge levels with relativities.{key}."
            )
    part = table.part if table.weighs_by_claims else None
    return _warning("sparse_levels", len(sparse), 0, message, part=part, feature=factor.name)


def _positive(table: FactorTable) -> Check:
    found = [table.rated.factor.labels[code] for code in np.flatnonzero(table.shown & ~(table.agreed > 0))]
    message = f"Every {table.part} relativity of {table.feature!r} is above zero."
    if found:
        message = (
            f"{table.feature!r} has no {table.part} relativity above zero at {listing(found)}. "
            "Merge or override those levels, or choose another base level."
        )
    return _warning("positive_relativities", len(found), 0, message, part=table.part, feature=table.feature)


def _listed_levels(table: FactorTable, settings: RelativitiesConfig) -> Iterator[Check]:
    name = table.feature
    if name in settings.groups or name in settings.order:
        found = unmatched_levels(settings, table.rated.sums)
        message = f"The book has every level of {name!r} that the config lists."
        if found:
            message = (
                f"No policy has {name!r} at {listing(found)}, which the config lists. Check the spelling."
            )
        yield _warning("listed_levels", len(found), 0, message, feature=name)


def _overrides_anchored(table: FactorTable, settings: RelativitiesConfig) -> Iterator[Check]:
    """Warn if an override's level or base is chosen from the book, and so could differ in the next run."""
    name, factor = table.feature, table.rated.factor
    if any(override.feature == name for override in settings.overrides):
        loose = []
        if table.rated.base is not None and name not in settings.base_levels:
            loose.append(f"relativities.base_levels (now {factor.labels[table.rated.base]!r})")
        if (
            factor.kind == "bands"
            and name not in settings.bands
            and not isinstance(settings.surrogate_groups, str)
        ):
            loose.append(f"relativities.bands (now [{', '.join(map(number_text, factor.numbers))}])")
        if factor.kind == "levels" and settings.surrogate_groups is True and name not in settings.groups:
            loose.append("relativities.groups (now the surrogate's)")
        message = f"The overrides of {name!r} are on levels and a base that the config fixes."
        if loose:
            message = (
                f"The overrides of {name!r} can change meaning with the book. Set its {' and '.join(loose)}."
            )
        elif table.rated.base in table.reasons:
            loose.append(f"The base level of {name!r} is overridden, so its agreed relativity is not 1.")
            message = loose[0]
        yield _warning("overrides_anchored", len(loose), 0, message, feature=name)


def of_balance(tables: list[FactorTable], fit: pd.DataFrame, settings: RelativitiesConfig) -> Iterator[Check]:
    """Check a balanced table on the last pass's totals, at every factor that was free to move."""
    if settings.fit != "balanced" or not len(fit):
        return
    held = [(e.part, e.feature) for e in tables if e.is_overridden or e.feature in settings.monotone]
    is_free = ~pd.MultiIndex.from_frame(fit[["part", "feature"]]).isin(held)
    for part, rows in fit[is_free & (fit["model_total"] != 0)].groupby("part"):
        gaps = (rows["table_total"] / rows["model_total"] - 1).abs().fillna(np.inf)
        worst = rows.loc[gaps.idxmax()]
        message = f"The {part} table balances to the model's totals, to {gaps.max():.1e}."
        is_off = gaps.max() > _BALANCED
        if is_off:
            cause = ", where the model's total is below zero" if worst["model_total"] < 0 else ""
            message = (
                f"The {part} table is {gaps.max():.1%} from the model's total for {worst['feature']!r} at "
                f"{worst['level']!r}{cause}. Merge that level with another."
            )
        feature = worst["feature"] if is_off else None
        yield _warning("table_balance", gaps.max(), _BALANCED, message, part=part, feature=feature)


def of_monotone(table: PartTable, settings: RelativitiesConfig) -> Iterator[Check]:
    """Warn if an override or a two-way table makes a price turn against its factor's direction."""
    for each in (each for each in table.factors if each.feature in settings.monotone):
        direction, own = settings.monotone[each.feature], each.agreed[:, None]
        paths = {"An override": own}
        for pair in (pair for pair in table.pairs if each.feature in pair.features):
            is_first = pair.first is each
            other = pair.second if is_first else pair.first
            cells = (pair.values if is_first else pair.values.T)[:, other.has_policies]
            paths[f"Its interaction with {other.feature!r}"] = own * cells
        for cause, values in paths.items():
            steps = np.diff(values[:-1][each.shown[:-1]], axis=0) * (1 if direction == "increasing" else -1)
            if (steps < -1e-9).any():
                message = f"{each.feature!r} is held {direction}, but the {table.part} is not. "
                message += f"{cause} breaks the order."
                yield _warning("monotone_prices", 1, 0, message, part=table.part, feature=each.feature)
                break


def of_absorbed(settings: RelativitiesConfig, drivers: Sequence[Mapping[str, Any]]) -> Iterator[Check]:
    """Warn if the excluded features carry much of the premium's contributions."""
    if settings.exclude:
        absorbed = sum(row["mean_abs"] for row in drivers if row["feature"] in settings.exclude)
        share = absorbed / (sum(row["mean_abs"] for row in drivers) or 1)
        message = (
            f"The base rates absorb {listing(settings.exclude, 20)}, "
            f"with {share:.1%} of the premium's mean absolute contributions."
        )
        yield _warning("absorbed_features", share, _MOST_ABSORBED, message)


def of_benchmark(benchmark: Benchmark) -> Iterator[Check]:
    for role, part in benchmark.parts.items():
        if part.features or part.too_wide:
            faults = list(_glm_faults(part))
            noun = plural("policy", part.policies)
            fitted = f"The {role} GLM was fitted to {part.policies:,} {noun}."
            message = " ".join([fitted if part.glm else f"There is no {role} GLM.", *faults])
            yield _warning("benchmark_glm", len(faults), 0, message, part=role)


def _glm_faults(part: PartGlm) -> Iterator[str]:
    if part.failure:
        yield part.failure
    if part.glm and max(part.sizes) > 1 and not part.glm.tells_levels_apart:
        yield "Its claims are too few to compare any two levels of a factor, so it gives no relativities."
    elif part.glm and np.isnan(part.glm.covariance).any():
        yield "They are no more than its coefficients, so it matches each exactly and has no intervals."
    if part.too_wide:
        yield f"It can hold {MOST_LEVELS:,} levels, so it leaves out {listing(part.too_wide)}."
    if part.is_sample:
        yield "They are a sample: for them all, raise relativities.glm_max_cells."


def of_spread(
    tables: list[FactorTable], spread: list[pd.DataFrame], settings: RelativitiesConfig
) -> Iterator[Check]:
    """Warn of relativities that vary too much across the compared runs, or cannot be measured in one."""
    for table, rows in zip(tables, spread, strict=False):
        unmeasured = np.isnan(np.stack(rows["relativities"])).all(axis=0)
        if unmeasured[1:].any():
            runs = [
                run_id for run_id, is_lost in zip(rows["run_ids"].iloc[0], unmeasured, strict=True) if is_lost
            ]
            message = (
                f"The {table.part} relativities of {table.feature!r} cannot be measured in {listing(runs)}, "
                "which lacks the part or the base level, or has the feature as another kind. "
                "Choose a base level that they share."
            )
            yield _warning("runs_compared", len(runs), 0, message, part=table.part, feature=table.feature)
        judged = rows[(table.observations[table.shown] >= settings.sparse_below) & rows["spread"].notna()]
        if len(judged):
            worst = judged.loc[judged["spread"].idxmax()]
            message = (
                f"Across {worst['n_runs']} runs, "
                f"the {table.part} relativity of {table.feature!r} varies most "
                f"at {worst['level']!r}: from {worst['lowest']:.3f} to {worst['highest']:.3f}."
            )
            yield _warning(
                "relativity_spread",
                float(worst["spread"]),
                settings.max_spread,
                message,
                part=table.part,
                feature=table.feature,
            )
