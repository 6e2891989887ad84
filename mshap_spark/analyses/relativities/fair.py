"""The rating table of the fair prices: balanced to them, on the run's levels, with no protected factor."""

from collections.abc import Collection

from pyspark.sql import functions as F

from mshap_spark.analyses.common.recorded import settings_used
from mshap_spark.analyses.common.structure import structure
from mshap_spark.analyses.fairness.tables import FAIR_PRICES
from mshap_spark.analyses.relativities import checks, fit_rows
from mshap_spark.analyses.relativities.config import RelativitiesConfig
from mshap_spark.analyses.relativities.factor_tables import factor_tables
from mshap_spark.analyses.relativities.fit import table_fit
from mshap_spark.analyses.relativities.pairs import pair_tables
from mshap_spark.analyses.relativities.rating import Rating
from mshap_spark.analyses.relativities.refit import in_step, refit, require_few_levels
from mshap_spark.analyses.relativities.rows import base_rate_rows, factor_rows, stacked
from mshap_spark.analyses.relativities.tables import RELATIVITIES, TABLE_FIT
from mshap_spark.analyses.relativities.terms import part_tables
from mshap_spark.attribution.policies import Policies
from mshap_spark.runs.records import Record
from mshap_spark.storage.lake import Lake
from mshap_spark.storage.tables import PART_SHAP


def fair_rating(lake: Lake, record: Record, protected: Collection[str]) -> Rating:
    """Fit it now, with Spark. The run's SHAP values give only the levels and a start."""
    settings, whole = _without(settings_used(record), protected), record.whole
    explained = Policies(whole, whole.read(lake, PART_SHAP)).of_coverage(record)
    factors = factor_tables(explained, structure(explained, settings))
    tables = part_tables(record.rated_parts, factors, list(pair_tables(factors, settings.interactions)))
    require_few_levels(tables, settings)
    prices = (F.col(f"fair_{part}").alias(part) for part in record.rated_parts)
    carried = "exposure", "claim_count", "feature_values", "feature_levels"
    fair = Policies(record, record.read(lake, FAIR_PRICES).select(*carried, *prices))
    in_step([(fair, refit(fair, tables, settings))])
    [fits] = fair.scan(table_fit(fair, tables))
    levels = [factor_rows(explained, each, settings)[each.shown] for each in factors]
    rows = {RELATIVITIES: stacked(levels)} | fit_rows.of_fit(tables, fits)
    found = [
        *checks.of_balance(factors, rows[TABLE_FIT], settings),
        *checks.of_monotone(tables[-1], settings),
    ]
    rates = base_rate_rows(explained, factors, fits, settings)
    for row in rates:  # A protected feature was averaged out of the prices, not absorbed.
        row["absorbed_features"] = [name for name in row["absorbed_features"] if name not in protected]
    return Rating(rows, rates, found, {})


def _without(settings: RelativitiesConfig, protected: Collection[str]) -> RelativitiesConfig:
    return settings.model_copy(
        update={
            "fit": "balanced",
            "exclude": list(dict.fromkeys([*settings.exclude, *protected])),
            "interactions": [pair for pair in settings.interactions if not set(pair) & set(protected)],
            "monotone": {name: each for name, each in settings.monotone.items() if name not in protected},
            "overrides": [each for each in settings.overrides if each.feature not in protected],
        }
    )
