"""The surrogate's checks: of its settings, of whether the book allows a GLM, and of each fit."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from mshap_spark.analyses.common.cells import USABLE_CLAIMS, usable_claims
from mshap_spark.analyses.relativities.config import RelativitiesConfig
from mshap_spark.analyses.surrogate.banding import Values
from mshap_spark.analyses.surrogate.config import SurrogateConfig
from mshap_spark.analyses.surrogate.search import Search, Structure, wanted_pairs
from mshap_spark.analyses.surrogate.tables import SURROGATE_PRICES
from mshap_spark.analyses.surrogate.tariff import MOST_DECISIONS
from mshap_spark.analyses.surrogate.values import MOST_LEVELS
from mshap_spark.checks import Check
from mshap_spark.config.levels import features_in
from mshap_spark.errors import closest, listing, policies_have
from mshap_spark.parts import PREMIUM, SEVERITY
from mshap_spark.portfolio.portfolio import Portfolio
from mshap_spark.runs.run import Run
from mshap_spark.stats.factors import Spellings, number_text

_MOST_LEFT_OUT = 0.01
_LEFT_OUT = {
    "frequency": "are on rows with no exposure. The frequency surrogate leaves them out, so it expects "
    "too few. Move them to the rows that have their exposure.",
    "severity": "cost nothing or less. The severity surrogate is of paid claims alone, so a frequency that "
    "counts the others makes its premium too high. Take them out of portfolio.claim_count.",
    "premium": "are on rows with no exposure, or cost less than nothing. The surrogate leaves them out. "
    "Move each amount to the row that has its exposure, or its claim.",
}
_DEVIANCE_TOLERANCE = 1e-8
_LEAST_R2 = 0.5


def short_of_claims(run: Run, settings: SurrogateConfig) -> dict[str, str]:
    """Return the parts that have too few claims for a GLM, each with the reason."""
    parts, fewest = settings.fitted_parts(run.config), max(settings.min_claims, settings.folds)
    policies = run.book.policies(F.lit(""), F.lit(None).cast("double").alias(SEVERITY))
    counts = (F.sum(usable_claims(part)) for part in parts)
    return {
        part: f"It needs {fewest:,} claims {USABLE_CLAIMS[part]}, and the book has {count or 0:,.0f}. "
        "Use a book with more experience, or take the part out of surrogate.parts."
        for part, count in zip(parts, policies.agg(*counts).collect()[0], strict=True)
        if (count or 0) < fewest
    }


def setting_problems(book: Portfolio, settings: SurrogateConfig) -> Iterator[str]:
    for key in settings.by_feature:
        for name in features_in(getattr(settings, key)):
            if name not in book.features:
                hint = closest(name, book.features) or f" They have {listing(book.features, 20)}."
                yield f"surrogate.{key}: no model has a feature {name!r}.{hint}"
            elif key in ("bands", "interactions") and name in (
                *settings.exclude,
                *book.exposure_features.values(),
            ):
                yield f"surrogate.{key}: {name!r} is left out of the GLM. Take it out of one of the two keys."
    for name, edges in settings.bands.items():
        if name in book.categorical:
            yield f"surrogate.bands: {name!r} is categorical, so it has no bands. Leave it out."
        elif edges == "values":
            yield f"surrogate.bands: give {name!r} a list of edges."
    for name, listed in settings.ordered.items():
        levels = sorted(book.levels_of(name))
        if name in book.features and name not in book.categorical:
            yield f"surrogate.ordered: {name!r} is numeric, so it has its order. Leave it out."
        elif lacking := sorted(set(levels) - set(map(Spellings(levels).find, listed))):
            yield f"surrogate.ordered: the book has {name!r} at {listing(lacking)}. List every level."


def no_surrogate(run: Run, part: str, cause: str) -> Check:
    message = f"There is no {part} surrogate. {cause}"
    if run.config.section(RelativitiesConfig).surrogate_groups is True:
        message += " The factor tables are made without its groups."
    return Check("surrogate_fitted", 1, 0, message, blocking=False, part=part)


def rare_levels(values: dict[str, Values]) -> Iterator[Check]:
    for name, each in values.items():
        if each.banding.traits.is_categorical and (count := int(each.counts["policies"][-1])):
            message = (
                f"{name!r} has over {MOST_LEVELS:,} levels. The surrogate prices the rarest, which "
                f"{policies_have(count)}, as its largest group."
            )
            yield Check("surrogate_levels", count, 0, message, blocking=False, feature=name)


def unmet_settings(found: Structure, part: str, settings: SurrogateConfig) -> Iterator[Check]:
    """Warn of the user's edges and pairs that the GLM lacks."""
    for name in (each for each in settings.bands if each in found.effects):
        cuts, groups = found.effects[name].values.banding.cuts, found.effects[name].groupings.labels[0]
        kept = {cut for k, cut in enumerate(cuts) if groups[k] != groups[k + 1]}
        if lost := [number_text(float(each)) for each in settings.bands[name] if each not in kept]:
            message = (
                f"The {part} surrogate lacks the edges {', '.join(lost)} of {name!r}: a band there has "
                f"under {settings.min_claims} claims, so it joins a neighbour."
            )
            yield Check("surrogate_bands", len(lost), 0, message, blocking=False, part=part, feature=name)
    for pair in wanted_pairs(settings, found.effects):
        if pair not in found.pairs:
            message = (
                f"The {part} surrogate lacks the pair {pair[0]!r} × {pair[1]!r}: the model has no such "
                "interaction, or there are too few claims for two groups."
            )
            yield Check("surrogate_pairs", 1, 0, message, blocking=False, part=part)


def of_fit(
    search: Search, measures: pd.DataFrame, n_fitted: int, deviance: float, n_decisions: int
) -> Iterator[Check]:
    """Check one part's GLM. `deviance` is from its cells, and `measures` from pricing every policy."""
    about: dict[str, Any] = {"part": search.part}
    if search.is_sample:
        message = (
            f"The {search.part} surrogate was tuned on a sample of the cells, and fitted to "
            f"{n_fitted:,} policies. For them all, raise surrogate.max_cells."
        )
        yield Check("surrogate_cells", 1, 0, message, blocking=False, **about)
    if n_fitted == measures["n_known"]["surrogate"]:  # The policies were priced by other code than the cells.
        gap = abs(measures["deviance"]["surrogate"] - deviance) / max(deviance, 1e-3)
        message = (
            f"Priced from its table, the {search.part} surrogate has the fit's deviance within {gap:.1e}."
        )
        yield Check("surrogate_as_fitted", gap, _DEVIANCE_TOLERANCE, message, **about)
    if np.isnan(measures["deviance"]["black_box"]):
        message = (
            f"The {search.part} model prices some policies at zero or less, so it has no deviance to compare."
        )
        yield Check("surrogate_measured", 1, 0, message, blocking=False, **about)
    if not np.isnan(r2 := measures["r2"]["surrogate"]):
        message = f"The {search.part} surrogate has an R² of {r2:z,.2f} against the model."
        if r2 < _LEAST_R2:
            message += (
                " It follows the claims, so check whether they are few, or were capped for the model alone."
            )
        yield Check("surrogate_follows_model", 1 - r2, 1 - _LEAST_R2, message, blocking=False, **about)
    message = f"The {search.part} surrogate's decision table has {n_decisions:,} rows"
    message += (
        "." if n_decisions <= MOST_DECISIONS else f", so it is not written: the limit is {MOST_DECISIONS:,}."
    )
    yield Check("decision_table", None, None, message, blocking=False, outcome=True, **about)


def has_every_price(run: Run, parts: list[str]) -> Check:
    is_priced = F.least(*((F.col(part) > 0) & (F.col(part) < np.inf) for part in parts), F.lit(True))
    count = run.read(SURROGATE_PRICES).where(is_priced).count()
    message = f"surrogate_prices has a positive price for {count:,} of {run.record.n_policies:,} policies."
    return Check("row_count", abs(count - run.record.n_policies), 0, message)


def unfitted_claims(part_shap: DataFrame, parts: Collection[str]) -> Iterator[Check]:
    """Warn of claims that a GLM must leave out, which biases its base rate.

    Those are the claims on rows with no exposure, and those that cost nothing or less.
    """
    count, years, amount = F.col("claim_count"), F.col("exposure"), F.col("claim_amount")
    ways = {  # By part: each row's claims, and whether they are left out.
        "frequency": (count, years <= 0),
        SEVERITY: (count, amount <= 0),
        PREMIUM: ((amount != 0).cast("double"), (years <= 0) | (amount < 0)),
    }
    sums = (
        F.array(*(F.sum(F.when(rows, claims)) for rows in (is_out, is_out.isNotNull())))
        for claims, is_out in map(ways.__getitem__, parts)
    )
    for part, (left_out, in_all) in zip(parts, part_shap.agg(*sums).collect()[0], strict=True):
        if left_out:
            message = f"{left_out:,.0f} of {in_all:,.0f} claims ({left_out / in_all:.1%}) {_LEFT_OUT[part]}"
            yield Check(
                "surrogate_claims", left_out / in_all, _MOST_LEFT_OUT, message, blocking=False, part=part
            )
