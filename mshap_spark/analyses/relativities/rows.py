"""The rows of `relativities`, `base_rates` and `relativity_curves`."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from mshap_spark.analyses.common.level_settings import rated_features
from mshap_spark.analyses.relativities.benchmark import Benchmark
from mshap_spark.analyses.relativities.config import RelativitiesConfig
from mshap_spark.analyses.relativities.factor_tables import FactorTable
from mshap_spark.analyses.relativities.fit import Fit
from mshap_spark.analyses.relativities.smoothing import smooth
from mshap_spark.arrays import Vector
from mshap_spark.attribution.policies import Policies
from mshap_spark.parts import is_per_claim
from mshap_spark.stats.level_means import FALLBACK, around, claims_interval

_MOST_POINTS = 100


def level_rows(table: FactorTable) -> pd.DataFrame:
    """Return the columns that identify a level, with a row for every label of the factor."""
    factor = table.rated.factor
    starts, ends = np.array(factor.bounds, np.float64).T
    named = {"part": table.part, "feature": table.feature, "level": factor.labels}
    return pd.DataFrame(
        named | {"level_order": np.cumsum(table.shown), "level_from": starts, "level_to": ends}
    )


def factor_rows(policies: Policies, table: FactorTable, settings: RelativitiesConfig) -> pd.DataFrame:
    """Add the relativities and the size of each level to `level_rows`."""
    sums, (weighted_by, weight) = table.rated.sums, _weights(table)
    codes = np.arange(len(weight))
    has_claims = "claim_count" in policies.record.state.settings["portfolio"]
    return level_rows(table).assign(
        is_base=codes == table.rated.base,
        is_missing=codes == table.rated.factor.missing,
        method=_method(policies, table.part, settings),
        relativity=table.extracted,
        n_obs=sums.total("policies").astype(np.int64),
        weighted_by=weighted_by,
        exposure_weight=weight,
        exposure=sums.total("exposure"),
        claim_count=sums.total("claims") if has_claims else np.nan,
        is_sparse=table.observations < settings.sparse_below,
        agreed_relativity=table.agreed,
        override_reason=[table.reasons.get(code) for code in range(len(weight))],
    )


def relativity_rows(
    policies: Policies,
    table: FactorTable,
    deviation: Vector,
    benchmark: Benchmark,
    settings: RelativitiesConfig,
) -> pd.DataFrame:
    lower, upper = table.baseline.interval(deviation, settings.confidence)
    if settings.fit == "balanced":  # That interval is of a mean contribution, which these factors are not.
        lower = upper = np.full(len(lower), np.nan)
    glm, glm_error = benchmark.relativities(table, policies.traits[table.feature].parts)
    glm_lower, glm_upper = around(glm, glm_error, settings.confidence)
    claims_lower, claims_upper = claims_interval(table.extracted, glm, glm_error, settings.confidence)
    rows = factor_rows(policies, table, settings).assign(
        lower_ci=lower,
        upper_ci=upper,
        interval_kind=f"{100 * settings.confidence:.10g}% data interval",
        mean_shap=table.baseline.levels.mean,
        shap_std=deviation,
        n_effective=table.baseline.levels.n_effective,
        glm_relativity=glm,
        glm_lower_ci=glm_lower,
        glm_upper_ci=glm_upper,
        claims_lower_ci=claims_lower,
        claims_upper_ci=claims_upper,
    )
    return rows[table.shown]


def _method(policies: Policies, part: str, settings: RelativitiesConfig) -> str:
    return "balanced" if settings.fit == "balanced" else policies.effects.method(part)


def base_rate_rows(
    policies: Policies, tables: list[FactorTable], fits: Mapping[str, Fit], settings: RelativitiesConfig
) -> list[dict[str, Any]]:
    rated = rated_features(settings, policies.traits)
    claim_weights = "claims" if any(table.weighs_by_claims for table in tables) else "expected_claims"
    return [
        {
            "part": part,
            "method": _method(policies, part, settings),
            "normalise": settings.normalise,
            "weighted_by": claim_weights if is_per_claim(part) else "exposure",
            "absorbed_features": [f for f in policies.traits if f not in rated and policies.uses(part, f)],
            "n_factors": sum(table.part == part for table in tables),
            "n_overrides": sum(
                int(table.shown[list(table.reasons)].sum()) for table in tables if table.part == part
            ),
            **_figures(asdict(fits[part].balances["extracted"]), ""),
            **_figures(asdict(fits[part].balances["agreed"]), "agreed_"),
            **_figures(_closeness(fits[part]), ""),
            "n_interactions": sum(
                all(policies.uses(part, name) for name in e) for e in settings.interactions
            ),
        }
        for part in policies.record.rated_parts
    ]


def _closeness(fit: Fit) -> dict[str, float]:
    *_, model, table = fit.by_tenth[:, -1]
    return {
        "within_5": fit.within[0],
        "within_10": fit.within[1],
        "dearest_bias": table / model - 1 if model else np.nan,
    }


def curve_rows(tables: list[FactorTable], settings: RelativitiesConfig) -> Iterator[pd.DataFrame]:
    """Yield a curve for every banded feature, and for any other that `curves` lists.

    A curve has the same scale as its feature's table.
    """
    for table in tables:
        if table.rated.factor.kind == "bands" or table.feature in settings.curves:
            bins = table.rated.sums.by_bin.present
            weight = bins[f"{table.part}_w"]
            bins = bins[weight > np.sqrt(FALLBACK) * weight.max()]  # Drop bins with no real weight.
            if len(bins) > 1:
                yield _curve(table, bins, settings)


def _curve(table: FactorTable, bins: pd.DataFrame, settings: RelativitiesConfig) -> pd.DataFrame:
    weight, x, y = (bins[f"{table.part}_{name}"].to_numpy() for name in ("w", "x", "phi"))
    # Clipping removes the rounding error where a bin holds a single value.
    x = np.clip(x / weight, bins["min_value"].to_numpy(), bins["max_value"].to_numpy())
    smoother, curve = smooth(
        x, y / weight, weight, settings.curves.get(table.feature, "loess"), settings.span
    )
    points = np.unique(np.linspace(0, len(x) - 1, _MOST_POINTS).round().astype(int))
    named = {"part": table.part, "feature": table.feature, "smoother": smoother}
    return pd.DataFrame(named | {"value": x[points], "relativity": table.baseline.relativity(curve[points])})


def _weights(table: FactorTable) -> tuple[np.ndarray, np.ndarray]:
    """Return the name of the weights behind each level's mean, and their sum. See `claim_weights`."""
    weight = table.baseline.levels.weight
    if is_per_claim(table.part):
        choices = {"claims": table.rated.sums.total("claims"), "expected_claims": weight / FALLBACK}
    else:
        choices = {"exposure": table.rated.sums.total("exposure")}
    counts = [total > np.sqrt(FALLBACK) for total in choices.values()]
    return np.select(counts, list(choices), "policies"), np.select(counts, list(choices.values()), 0.0)


def _figures(balance: dict[str, float], prefix: str) -> dict[str, float | None]:
    return {prefix + name: float(value) if np.isfinite(value) else None for name, value in balance.items()}


def stacked(pieces: list[pd.DataFrame]) -> pd.DataFrame:
    """Join a table's pieces. A table with no factors has none."""
    return pd.concat(pieces or [pd.DataFrame()], ignore_index=True)
