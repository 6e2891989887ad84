"""The fairness stage: prices without the protected features, their impact, and possible proxies."""

from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from mshap_spark.analyses.fairness import checks
from mshap_spark.analyses.fairness.averaging import Averager, TotalAverager
from mshap_spark.analyses.fairness.config import FairnessConfig
from mshap_spark.analyses.fairness.groups import Groups, group_key, grouped
from mshap_spark.analyses.fairness.prices import Pricing, calibrate, impact_rows
from mshap_spark.analyses.fairness.proxies import Proxies
from mshap_spark.analyses.fairness.tables import FAIR_CALIBRATION, FAIR_IMPACT, FAIR_PRICES, PROXIES
from mshap_spark.analyses.relativities.config import RelativitiesConfig
from mshap_spark.arrays import Vector
from mshap_spark.attribution.policies import Policies
from mshap_spark.attribution.tasks import tasks_for
from mshap_spark.errors import raise_all
from mshap_spark.parts import PARTS
from mshap_spark.portfolio.features import feature_key, features_as_arrays
from mshap_spark.portfolio.kept import kept_values
from mshap_spark.portfolio.portfolio import Portfolio
from mshap_spark.runs.coverage_run import coverage_runs
from mshap_spark.runs.run import Run
from mshap_spark.runs.stage import Stage
from mshap_spark.spark.sampling import draw_by_value
from mshap_spark.stats.factors import Factor

MOST_PROFILES = 1_000  # Every policy is priced under each.


def fairness(run: Run) -> str:
    """Average out the protected features, calibrate to the book's total, then look for proxies."""
    settings, n_tasks = run.config.section(FairnessConfig), tasks_for(run, cap_for_small_book=True)
    pricing, inputs = _pricing(run)
    groups, factors = pricing.groups, pricing.groups.factors
    sums = pricing.sums(inputs, n_tasks)
    found = calibrate(sums)
    run.gate([checks.can_calibrate(found)])
    run.record.state.notes["fairness"] = found["c"]
    run.record.state.notes["fair_features"] = True  # Format 1's fair_prices had none.
    rows_in = inputs.repartition(n_tasks).select("*", *features_as_arrays(run.book.traits))
    run.write(FAIR_PRICES, pricing.calibrated(rows_in, found))

    policies = Policies.of(run)
    proxies = Proxies.measured(policies, groups, inputs)
    run.require_unchanged_input()
    run.gate(checks.of_written_prices(run, _weight(run), proxies.counts))

    rows = list(proxies.rows(settings.max_association, run.config.section(RelativitiesConfig).sparse_below))
    if proxies.counts:  # Else every feature is protected.
        run.gate(check for factor in factors for check in checks.of_proxies(factor.name, rows, settings))
    averager = pricing.averager
    averagers = [averager] if isinstance(averager, Averager) else [each for each, _, _ in averager.coverages]
    removed = [name for name in settings.protected if any(name in each.profiles for each in averagers)]
    about: dict[str, Any] = {"method": settings.method, "protected": settings.protected, "removed": removed}
    about |= {"n_profiles": max(len(each.shares) for each in averagers), "weighted_by": groups.weighted_by}
    impact = pd.DataFrame(impact_rows(sums, groups, found["c"]))
    run.write_rows({FAIR_CALIBRATION: [about | found], FAIR_IMPACT: impact, PROXIES: rows})
    return f"prices without {', '.join(removed)}" if removed else "no model uses a protected column"


def protected_groups(book: Portfolio, settings: FairnessConfig) -> list[tuple[Factor, Column]]:
    """Return each protected column's groups and values. An error names every column that cannot be one."""
    raise_all(list(checks.setting_problems(book, settings)))
    return [grouped(book.columns, name, book.traits.get(name), settings) for name in settings.protected]


def _pricing(run: Run) -> tuple[Pricing, DataFrame]:
    """Return the passes, and the policies that they read."""
    settings, book = run.config.section(FairnessConfig), run.book
    factors, values = zip(*protected_groups(book, settings), strict=True)
    groups = Groups(list(factors), str(run.record.mean_by))
    protected = (each.alias(group_key(k)) for k, each in enumerate(values))
    kept = kept_values(book.columns, run.record.kept_names, run.record.kept_types)
    inputs = book.policies(book.policy_id(), *protected, *kept)
    averager = _of_total(run, settings) if run.config.coverages else _averager(run, settings)
    return Pricing(averager, book.features, groups), inputs


def _of_total(run: Run, settings: FairnessConfig) -> TotalAverager:
    coverages = []
    for each in coverage_runs(run.whole)[:-1]:
        c = each.record.state.notes.get("fairness")
        if c is None:  # The config asks for the total without this coverage.
            pricing, inputs = _pricing(each)
            c = calibrate(pricing.sums(inputs, tasks_for(each, cap_for_small_book=True)))["c"]
        averager = _averager(each, settings, warn=False)
        coverages.append((averager, c, each.record.state.settings["covered"]))
    return TotalAverager(coverages)


def _averager(run: Run, settings: FairnessConfig, warn: bool = True) -> Averager:
    parts = {name: part.for_workers() for name, part in run.book.parts.items()}
    if not (used := [name for name in settings.protected if name in run.book.features]):
        return Averager(parts, pd.DataFrame(index=[0]), np.ones(1), settings.method)
    return Averager(parts, *_profiles(run, used, warn), settings.method)


def _profiles(run: Run, used: list[str], warn: bool) -> tuple[pd.DataFrame, Vector]:
    """Return the combinations of the features' values, and their shares of the book."""
    book = run.book
    names = [feature_key(book.features.index(name)) for name in used]
    rows = book.policies(F.lit("")).select(*names, _weight(run).alias("weight")).where(F.col("weight") > 0)

    def mix(rows: DataFrame) -> pd.DataFrame:
        summed = rows.groupBy(*names).agg(F.sum("weight").alias("weight"))
        return summed.orderBy(*names).limit(MOST_PROFILES + 1).toArrow().to_pandas()

    if len(found := mix(rows)) > MOST_PROFILES:
        found = mix(draw_by_value(rows, MOST_PROFILES, run.config.attribution.seed))
        run.log([checks.sampled_profiles(used, MOST_PROFILES)] if warn else [])
    return found[names].set_axis(used, axis=1), (found["weight"] / found["weight"].sum()).to_numpy()


def _weight(run: Run) -> Column:
    return F.col("exposure") if run.record.mean_by == "exposure" else F.lit(1.0)


def _metrics(run: Run) -> dict[str, float]:
    names = "c", *(f"c_{part}" for part in run.record.parts if part in PARTS)
    return {f"fair_{name}": row[name] for row in run.results.rows(FAIR_CALIBRATION) for name in names}


STAGE = Stage(
    fairness,
    check_portfolio=lambda run: protected_groups(run.book, run.config.section(FairnessConfig)),
    metrics=_metrics,
)
