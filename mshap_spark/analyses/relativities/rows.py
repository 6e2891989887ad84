"""The rows of `relativities`, `base_rates` and `relativity_curves`."""

from collections.abc import Iterator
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
from mshap_spark.attribution.policies import Policies
from mshap_spark.parts import is_per_claim
from mshap_spark.stats.level_means import FALLBACK, around

_MOST_POINTS = 100


def level_rows(table: FactorTable) -> pd.DataFrame:
    """Return the columns that identify a level, with a row for every label of the factor."""
    factor = table.rated.factor
    starts, ends = np.array(factor.bounds, np.float64).T
    named = {"part": table.part, "feature": table.feature, "level": factor.labels}
    return pd.DataFrame(
        named | {"level_order": np.cumsum(table.shown), "level_from": starts, "level_to": ends}
    )


def relativity_rows(
    policies: Policies, table: FactorTable, fit: Fit, benchmark: Benchmark, settings: RelativitiesConfig
) -> pd.DataFrame:
    sums = table.rated.sums
    deviation = fit.deviations[table.part, table.feature]
    lower, upper = table.baseline.interval(deviation, settings.confidence)
    glm, glm_error = benchmark.relativities(table, policies.traits[table.feature].parts)
    glm_lower, glm_upper = around(glm, glm_error, settings.confidence)
    weighted_by, weight = _weights(table)
    codes = np.arange(len(weight))
    has_claims = "claim_count" in policies.record.state.settings["portfolio"]
    rows = level_rows(table).assign(
        is_base=codes == table.rated.base,
        is_missing=codes == table.rated.factor.missing,
        method=policies.effects.method(table.part),
        relativity=table.extracted,
        lower_ci=lower,
        upper_ci=upper,
        interval_kind=f"{100 * settings.confidence:.10g}% data interval",
        mean_shap=table.baseline.levels.mean,
        shap_std=deviation,
        n_obs=sums.total("policies").astype(np.int64),
        n_effective=table.baseline.levels.n_effective,
        weighted_by=weighted_by,
        exposure_weight=weight,
        exposure=sums.total("exposure"),
        claim_count=sums.total("claims") if has_claims else np.nan,
        is_sparse=table.observations < settings.sparse_below,
        agreed_relativity=table.agreed,
        override_reason=[table.reasons.get(code) for code in range(len(weight))],
        glm_relativity=glm,
        glm_lower_ci=glm_lower,
        glm_upper_ci=glm_upper,
    )
    return rows[table.shown]


def base_rate_rows(
    policies: Policies, tables: list[FactorTable], fit: Fit, settings: RelativitiesConfig
) -> list[dict[str, Any]]:
    rated = rated_features(settings, policies.traits)
    claim_weights = "claims" if any(table.weighs_by_claims for table in tables) else "expected_claims"
    return [
        {
            "part": part,
            "method": policies.effects.method(part),
            "normalise": settings.normalise,
            "weighted_by": claim_weights if is_per_claim(part) else "exposure",
            "absorbed_features": [f for f in policies.traits if f not in rated and policies.uses(part, f)],
            "n_factors": sum(table.part == part for table in tables),
            "n_overrides": sum(
                int(table.shown[list(table.reasons)].sum()) for table in tables if table.part == part
            ),
            **_figures(asdict(fit.balances[part, "extracted"]), ""),
            **_figures(asdict(fit.balances[part, "agreed"]), "agreed_"),
        }
        for part in policies.record.rated_parts
    ]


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
