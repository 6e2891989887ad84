"""Each relativity across runs of refitted models: the uncertainty that a data interval leaves out."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from mshap_spark.analyses.common.bin_sums import level_sums
from mshap_spark.analyses.common.level_sums import LevelSums
from mshap_spark.analyses.relativities.factor_tables import FactorTable
from mshap_spark.analyses.relativities.rows import level_rows
from mshap_spark.arrays import Vector
from mshap_spark.attribution.policies import Policies
from mshap_spark.parts import parts_of
from mshap_spark.runs.records import Record
from mshap_spark.stats.level_means import Baseline


def spread_rows(
    policies: Policies, tables: list[FactorTable], others: Sequence[Policies]
) -> Iterator[pd.DataFrame]:
    """Yield each table's rows of relativity_spread, at the cost of one pass for each other run.

    The other runs are measured on this run's levels and bases, whatever their own were.
    """
    factors = list({table.feature: table.rated.factor for table in tables}.values())
    their_sums = [other.scan(level_sums(other, factors))[0] for other in others]
    records = [policies.record, *(other.record for other in others)]
    for table in tables:
        theirs = (
            remeasured(table, other, sums.get(table.feature))
            for other, sums in zip(others, their_sums, strict=True)
        )
        own = table.baseline.relativity(table.baseline.levels.mean)  # Under any fit, like is held to like.
        values = pd.DataFrame(np.column_stack([own, *theirs]))
        models = pd.Series([_models(record, table.part) for record in records])
        rows = level_rows(table).assign(
            relativity=own,
            n_runs=values.count(axis=1),
            n_models=values.notna().T.groupby(models).any().sum(),
            lowest=values.min(axis=1),
            highest=values.max(axis=1),
            mean=values.mean(axis=1),
            std=values.std(axis=1),
            run_ids=[[record.run_id for record in records]] * len(values),
            relativities=list(values.to_numpy()),
        )
        rows["spread"] = (rows["highest"] / rows["lowest"] - 1).where(
            (rows["lowest"] > 0) & (rows["n_runs"] > 1)
        )
        yield rows[table.shown]


def remeasured(table: FactorTable, other: Policies, sums: LevelSums | None) -> Vector:
    """Return another run's relativities at a table's levels, with NaN where it cannot measure one."""
    if table.part not in other.record.rated_parts:
        return np.full(len(table.extracted), np.nan)
    if table.feature not in other.traits or not other.uses(table.part, table.feature):
        return np.where(np.isnan(table.extracted), np.nan, 1.0)  # An unused feature has no effect.
    if sums is None:
        return np.full(len(table.extracted), np.nan)
    baseline = Baseline(sums.means(table.part), table.rated.base, other.effects.start(table.part))
    return baseline.relativity(baseline.levels.mean)


def _models(record: Record, part: str) -> str:
    return repr([record.model(role) for role in parts_of(part, record.roles)])
