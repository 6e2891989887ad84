"""The fairness stage: prices without the protected features, their impact, and the features that stand in."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from mshap_spark.analyses.fairness.averaging import Averager
from mshap_spark.analyses.fairness.config import FairnessConfig
from mshap_spark.analyses.fairness.groups import Groups, grouped
from mshap_spark.analyses.fairness.prices import Pricing, calibrate, impact_rows
from mshap_spark.analyses.fairness.proxies import Proxies
from mshap_spark.analyses.fairness.statistics import Calibration
from mshap_spark.analyses.fairness.tables import FAIR_CALIBRATION, FAIR_IMPACT, FAIR_PRICES, PROXIES
from mshap_spark.analyses.relativities.config import RelativitiesConfig
from mshap_spark.arrays import Vector
from mshap_spark.attribution.policies import Policies
from mshap_spark.attribution.tasks import tasks_for
from mshap_spark.checks import Check
from mshap_spark.errors import closest, listing, raise_all
from mshap_spark.portfolio.features import feature_key, features_from_arrays
from mshap_spark.portfolio.portfolio import Portfolio
from mshap_spark.portfolio.price_gate import REBUILD_TOLERANCE
from mshap_spark.runs.run import Run
from mshap_spark.runs.stage import Stage
from mshap_spark.spark.sampling import draw_by_value
from mshap_spark.stats.factors import Factor
from mshap_spark.storage.tables import PART_SHAP

MOST_PROFILES = 1_000  # Every policy is priced under each.
TOTAL_TOLERANCE = 1e-9


def fairness(run: Run) -> str:
    settings, book = run.config.section(FairnessConfig), run.book
    factors, values = zip(*protected_groups(book, settings), strict=True)
    groups = Groups(list(factors), str(run.record.mean_by))
    policies = book.policies(book.policy_id(), *(each.alias(f"g{k}") for k, each in enumerate(values)))
    pricing = Pricing(_averager(run, settings), book.features, groups)
    n_tasks = tasks_for(run, by_policies=True)
    sums = pricing.sums(policies, n_tasks)
    run.gate([_can_calibrate(found := calibrate(sums))])
    run.write(FAIR_PRICES, pricing.calibrated(policies.repartition(n_tasks), found))
    part_shap = run.read(PART_SHAP)
    with_features = part_shap.select("*", *features_from_arrays(book.traits))
    proxies = Proxies.measured(Policies.of(run), groups, policies, with_features)
    run.require_unchanged_input()
    run.gate(_written(run, proxies.counts))

    rows = list(proxies.rows(settings.max_association, run.config.section(RelativitiesConfig).sparse_below))
    if proxies.counts:  # Else every feature is protected.
        run.gate(check for factor in factors for check in _of_proxies(factor.name, rows, settings))
    removed = list(pricing.averager.profiles)
    about: dict[str, Any] = {"method": settings.method, "protected": settings.protected, "removed": removed}
    about |= {"n_profiles": len(pricing.averager.shares), "weighted_by": groups.weighted_by}
    impact = pd.DataFrame(impact_rows(sums, groups, found.c))
    run.write_rows({FAIR_CALIBRATION: [about | found._asdict()], FAIR_IMPACT: impact, PROXIES: rows})
    return f"prices without {', '.join(removed)}" if removed else "no model uses a protected column"


def protected_groups(book: Portfolio, settings: FairnessConfig) -> list[tuple[Factor, Column]]:
    """Give each protected column's groups and values, or name every column that cannot be protected."""
    columns, traits = book.columns, book.traits
    raise_all(
        [
            f"fairness.protected: {name!r} is the exposure, which is one year in every price. Leave it out."
            if name in book.exposure_features.values()
            else f"fairness.protected: {columns.title} has no column {name!r}."
            + (closest(name, columns.names) or f" It has {listing(columns.names, 20)}.")
            for name in settings.protected
            if name not in columns.names or name in book.exposure_features.values()
        ]
    )
    return [grouped(columns, name, traits.get(name), settings) for name in settings.protected]


def _averager(run: Run, settings: FairnessConfig) -> Averager:
    parts = [part.for_workers() for part in run.book.parts.values()]
    if not (used := [name for name in settings.protected if name in run.book.features]):
        return Averager(parts, pd.DataFrame(index=[0]), np.ones(1), settings.method)
    return Averager(parts, *_profiles(run, used), settings.method)


def _profiles(run: Run, used: list[str]) -> tuple[pd.DataFrame, Vector]:
    """Give the combinations of the features' values, and their shares of the book."""
    book = run.book
    names = [feature_key(book.features.index(name)) for name in used]
    rows = book.policies(F.lit("")).select(*names, _weight(run).alias("weight")).where(F.col("weight") > 0)

    def mix(rows: DataFrame) -> pd.DataFrame:
        summed = rows.groupBy(*names).agg(F.sum("weight").alias("weight"))
        return summed.orderBy(*names).limit(MOST_PROFILES + 1).toArrow().to_pandas()

    if len(found := mix(rows)) > MOST_PROFILES:
        found = mix(draw_by_value(rows, MOST_PROFILES, run.config.attribution.seed))
        message = (
            f"The book has over {MOST_PROFILES:,} different values of {listing(used)}, so the fair prices "
            f"average over those of {MOST_PROFILES:,} policies."
        )
        run.log([Check("whole_mix", 1, 0, message, blocking=False)])
    return found[names].set_axis(used, axis=1), (found["weight"] / found["weight"].sum()).to_numpy()


def _weight(run: Run) -> Column:
    return F.col("exposure") if run.record.mean_by == "exposure" else F.lit(1.0)


def _can_calibrate(found: Calibration) -> Check:
    if np.isfinite(found).all():
        message = (
            f"c = {found.c:.4f}: {found.c_frequency:.4f} for frequency, {found.c_severity:.4f} for severity."
        )
        return Check("fair_calibration", None, None, message, outcome=True)
    message = (
        "No positive factors bring the fair prices to the book's totals. A total is zero or changes sign, or "
        "a model gives no number for some policy under another's protected values. Check the models' links."
    )
    return Check("fair_calibration", None, None, message, outcome=False)


def _written(run: Run, n_matched: list[int]) -> Iterator[Check]:
    """Add up what was written, which other code priced than part_shap."""
    weight, record = _weight(run), run.record
    terms = F.lit(1), weight, weight * F.col("premium"), weight * F.col("fair_premium")
    n_written, size, total, fair_total = run.read(FAIR_PRICES).agg(*map(F.sum, terms)).collect()[0]
    gap = max(abs(n - record.n_policies) for n in (n_written, *n_matched))
    message = (
        f"fair_prices and the proxy check are {gap:,} rows from the run's {record.n_policies:,} policies."
    )
    yield Check("row_count", gap, 0, message)
    gap = abs(total / size / record.mean_premium - 1)
    message = f"The mean premium of fair_prices is within {gap:.1e} (relative) of the run's."
    yield Check("same_premium", gap, REBUILD_TOLERANCE, message)
    gap = abs(fair_total / total - 1)
    message = f"The fair prices keep the book's total, by {record.mean_by}, within {gap:.1e} (relative)."
    yield Check("fair_total", gap, TOTAL_TOLERANCE, message)


def _of_proxies(protected: str, rows: list[dict[str, Any]], settings: FairnessConfig) -> Iterator[Check]:
    """Warn once for each strong feature. If none is, put the strongest on the record."""
    strongest: dict[str, dict[str, Any]] = {}
    for row in sorted(rows, key=lambda row: (-round(row["association"], 9), row["part"] != "premium")):
        if row["protected"] == protected:
            strongest.setdefault(row["feature"], row)
    ranked = list(strongest.values())
    if not ranked:
        message = (
            f"{protected!r} has under two known groups, so no proxy could be looked for. Check the column."
        )
        yield Check("proxy", None, None, message, blocking=False, outcome=False)
    for row in [row for row in ranked if row["is_strong"]] or ranked[:1]:
        feature, part, value = row["feature"], row["part"], row["association"]
        finding = f"its effect on the {part} has an association of {value:.2f}"
        message = (
            f"{feature!r} may be a proxy for {protected!r}: {finding}. The fair prices keep its effect."
            if row["is_strong"]
            else f"No feature goes strongly with {protected!r}. The closest is {feature!r}: {finding}."
        )
        yield Check("proxy", value, settings.max_association, message, False, part, feature)


def _metrics(run: Run) -> dict[str, float]:
    names = "c", *(f"c_{part}" for part in run.record.parts)
    return {f"fair_{name}": row[name] for row in run.results.rows(FAIR_CALIBRATION) for name in names}


STAGE = Stage(
    fairness,
    check_portfolio=lambda run: protected_groups(run.book, run.config.section(FairnessConfig)),
    metrics=_metrics,
)
