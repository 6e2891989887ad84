"""The relativities stage: factor tables, base rates and curves, from part_shap alone."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from mshap_spark.analyses.common.structure import Rated, structure
from mshap_spark.analyses.common.surrogate_groups import with_groups
from mshap_spark.analyses.relativities import checks
from mshap_spark.analyses.relativities.benchmark import Benchmark, gather
from mshap_spark.analyses.relativities.factor_tables import factor_tables
from mshap_spark.analyses.relativities.fit import fit
from mshap_spark.analyses.relativities.rows import base_rate_rows, curve_rows, relativity_rows
from mshap_spark.analyses.relativities.spread import spread_rows
from mshap_spark.analyses.relativities.tables import (
    BASE_RATES,
    RELATIVITIES,
    RELATIVITY_CURVES,
    RELATIVITY_SPREAD,
)
from mshap_spark.analyses.surrogate.tables import SURROGATE_FACTORS, SURROGATE_GROUPS
from mshap_spark.analyses.surrogate.tariff import surrogate_rows
from mshap_spark.attribution.policies import Policies
from mshap_spark.checks import Check
from mshap_spark.config import RelativitiesConfig
from mshap_spark.errors import InputError
from mshap_spark.runs.records import Layout, Record, require_record
from mshap_spark.runs.run import Run
from mshap_spark.spark.threads import meanwhile
from mshap_spark.storage.table import Table
from mshap_spark.storage.tables import PART_SHAP


@dataclass(frozen=True)
class Rating:
    rows: dict[Table, pd.DataFrame]
    base_rates: list[dict[str, Any]]
    checks: list[Check]
    layout: dict[str, Layout]


def relativities(run: Run) -> str:
    """Everything is worked out before the first write, so a setting that does not fit changes nothing."""
    settings = rating_settings(run)
    rating = rate(Policies(run.record, run.read(PART_SHAP)), compared(run), settings, run.config.relativities)
    run.gate([*rating.checks, *checks.of_absorbed(settings, run.drivers)])
    run.write_rows({BASE_RATES: rating.base_rates, **rating.rows})
    run.base_rates, run.record.state.layout = rating.base_rates, rating.layout
    run.record.state.relativities = settings.model_dump(mode="json", exclude_defaults=True)
    run.record.state.given_relativities = run.config.relativities.model_dump(
        mode="json", exclude_defaults=True
    )
    n_factors = max(row["n_factors"] for row in rating.base_rates)
    return f"{n_factors} factor{'s' * (n_factors != 1)}, {len(rating.rows[RELATIVITIES]):,} relativities"


def rate(
    policies: Policies, others: list[Policies], settings: RelativitiesConfig, given: RelativitiesConfig
) -> Rating:
    """Each pass serves every feature: a sample, the sums, the fit, each GLM and each other run.

    `given` is the settings before a surrogate's groups were filled in.
    """
    tables = factor_tables(policies, structure(policies, settings), settings)
    glms = gather(policies, tables, settings.glm_max_cells) if settings.glm else Benchmark({})
    with meanwhile(lambda: fit(policies, tables)) as fitting:
        glms.solve()
    fitted = fitting.result()
    spread = list(spread_rows(policies, tables, others)) if others else []
    pieces = {
        RELATIVITIES: [relativity_rows(policies, table, fitted, glms, settings) for table in tables],
        RELATIVITY_CURVES: list(curve_rows(tables, settings)),
        RELATIVITY_SPREAD: spread,
    }
    return Rating(
        {
            table: pd.concat(each, ignore_index=True) if each else pd.DataFrame()
            for table, each in pieces.items()
        },
        base_rate_rows(policies, tables, fitted, settings),
        [
            *checks.of_levels(tables, given),
            *checks.of_benchmark(glms),
            *checks.of_spread(tables, spread, settings),
        ],
        {table.feature: _layout(table.rated) for table in tables},
    )


def _layout(rated: Rated) -> Layout:
    factor = rated.factor
    base = None if rated.base is None else factor.labels[rated.base]
    return Layout(base=base, edges=list(factor.numbers) if factor.kind == "bands" else None)


def compared(run: Run) -> list[Policies]:
    """Give the runs of refitted models. They may be of any book in this output."""
    wanted = [run_id for run_id in run.config.relativities.compare_runs if run_id != run.run_id]
    try:
        records = [require_record(run.lake, None, run_id, complete=True) for run_id in wanted]
        return [Policies(record, record.read(run.lake, PART_SHAP)) for record in records]
    except InputError as error:
        raise InputError(f"relativities.compare_runs: {error}") from None


def rating_settings(run: Run) -> RelativitiesConfig:
    """Give the config's section, with any surrogate's groups filled in."""
    settings = run.config.relativities
    source = run.record if settings.surrogate_groups in (True, run.run_id) else lender(run)
    if source is None:
        return settings
    rows = surrogate_rows(run.lake, _with_surrogate(source), SURROGATE_GROUPS)
    return with_groups(settings, pd.concat(rows.values()), run.record.state.features) if rows else settings


def lender(run: Run) -> Record | None:
    """Give the other run whose surrogate's groups are wanted. It may be of any book in this output."""
    wanted = run.config.relativities.surrogate_groups
    if isinstance(wanted, bool) or wanted == run.run_id:
        return None
    try:
        record = require_record(run.lake, None, wanted, complete=True)
    except InputError as error:
        raise InputError(f"relativities.surrogate_groups: {error}") from None
    return _with_surrogate(record, is_lent=True)


def _with_surrogate(record: Record, is_lent: bool = False) -> Record:
    """A run's own stage has warned if it fitted nothing. Another run's must have groups to lend."""
    has_fit = SURROGATE_FACTORS.name in record.state.tables
    if "surrogate" not in record.state.stages or (is_lent and not has_fit):
        raise InputError(
            f"relativities.surrogate_groups: the run {record.run_id!r} has no surrogate. "
            "Run its surrogate stage first, or name another."
        )
    return record
