"""The surrogate stage: for each part, a GLM on groups of values that can be filed in the model's place."""

import pandas as pd
import pyarrow as pa

from mshap_spark.analyses.common.claims_warnings import unlike_claims
from mshap_spark.analyses.surrogate import checks
from mshap_spark.analyses.surrogate.banding import Values
from mshap_spark.analyses.surrogate.benchmarks import Benchmarks
from mshap_spark.analyses.surrogate.checks import unfitted_claims
from mshap_spark.analyses.surrogate.config import SurrogateConfig
from mshap_spark.analyses.surrogate.dependence import Dependence
from mshap_spark.analyses.surrogate.measures import Comparison, priced
from mshap_spark.analyses.surrogate.rows import factor_rows, group_rows, interaction_rows, tuning_rows
from mshap_spark.analyses.surrogate.search import Search
from mshap_spark.analyses.surrogate.tables import (
    SURROGATE_DECISIONS,
    SURROGATE_FACTORS,
    SURROGATE_GROUPS,
    SURROGATE_INTERACTIONS,
    SURROGATE_MEASURES,
    SURROGATE_PRICES,
    SURROGATE_TUNING,
    TABLES,
)
from mshap_spark.analyses.surrogate.tariff import Tariff, decision_table
from mshap_spark.analyses.surrogate.values import count_values, sample_policies
from mshap_spark.attribution.policies import Policies
from mshap_spark.attribution.tasks import tasks_for
from mshap_spark.display.progress import doing
from mshap_spark.errors import raise_all
from mshap_spark.portfolio.features import named_features
from mshap_spark.portfolio.portfolio import Portfolio
from mshap_spark.runs.run import Run
from mshap_spark.runs.stage import Stage
from mshap_spark.spark.batches import vector
from mshap_spark.spark.errors import worker_errors
from mshap_spark.stats.advisory import advisory
from mshap_spark.storage.table import Table


def surrogate(run: Run) -> str:
    """Fit a GLM to each part, and price every policy with it.

    If the claims allow no GLM for a part, that is only a warning: the run's prices do not depend on it.
    """
    settings = run.config.section(SurrogateConfig)
    raise_all(list(checks.setting_problems(run.book, settings)))
    policies, unfit = Policies.of(run), checks.short_of_claims(run, settings)
    run.log(checks.no_surrogate(run, part, cause) for part, cause in unfit.items())
    parts = [part for part in settings.fitted_parts(run.config) if part not in unfit]
    found = _fit_parts(run, policies, parts, settings) if parts else {}
    run.record.state.notes["surrogate"] = settings.model_dump(mode="json", exclude_defaults=True)
    if not found:
        run.write_rows({table: [] for table in TABLES})
        return "no GLM: see the warnings"
    tariffs = {part: Tariff.of(each[SURROGATE_FACTORS], run.record) for part, each in found.items()}
    run.write(SURROGATE_PRICES, priced(policies, tariffs))
    run.gate([checks.has_every_price(run, list(found))])
    run.write_rows({table: _stacked(table, found) for table in TABLES if table is not SURROGATE_PRICES})
    return f"a GLM for {' and '.join(found)}"


def require_surrogate(run: Run) -> None:
    """Name every setting that does not fit the book, and say early which parts have too few claims."""
    settings = run.config.section(SurrogateConfig)
    raise_all(list(checks.setting_problems(run.book, settings)))
    for part, cause in checks.short_of_claims(run, settings).items():
        run.note(checks.no_surrogate(run, part, cause).message)


def _fit_parts(
    run: Run, policies: Policies, parts: list[str], settings: SurrogateConfig
) -> dict[str, dict[Table, pd.DataFrame]]:
    book, sample = run.book, sample_policies(policies, settings.seed)
    wanted = {part: _features(book, part, settings) for part in parts}
    used = [name for name in book.features if any(name in each for each in wanted.values())]
    values = count_values(policies, used, sample, settings)
    run.log(checks.rare_levels(values))
    models = {part: book.parts[part] for part in wanted}
    run.log([*unlike_claims(models, policies.part_shap), *unfitted_claims(policies.part_shap, wanted)])
    found = {}
    for part, names in wanted.items():
        with doing(part), advisory() as causes, worker_errors():
            found[part] = _fit(run, policies, part, [values[name] for name in names], sample)
        run.log(checks.no_surrogate(run, part, cause) for cause in causes)
    return found


def _features(book: Portfolio, part: str, settings: SurrogateConfig) -> list[str]:
    left_out = {*settings.exclude, *book.exposure_features.values()}
    return [name for name in book.features if name in book.parts[part].features and name not in left_out]


def _fit(
    run: Run, policies: Policies, part: str, features: list[Values], sample: pa.RecordBatch
) -> dict[Table, pd.DataFrame]:
    settings, model = run.config.section(SurrogateConfig), run.book.parts[part].for_workers()
    rows = named_features(sample[: max(settings.background, 1_000)], run.record.feature_names)
    rows = rows[list(model.features)]
    search = Search(policies, part, Dependence(model, rows[: settings.background]), settings, tasks_for(run))
    found = search.run(features, rows)
    run.log(checks.unmet_settings(found, part, settings))
    factors, deviance = factor_rows(search, found)
    factors = factors.reindex(columns=SURROGATE_FACTORS.columns[2:])

    benchmarks = Benchmarks.fitted(features, sample, vector(sample, part))
    comparison = Comparison(part, Tariff.of(factors, run.record), benchmarks)
    measures = pd.DataFrame(comparison.rows(policies, sample))
    n_decisions, decisions = decision_table(factors, run.record)
    n_fitted = int(factors["n_policies"][0])
    run.gate(checks.of_fit(search, measures.set_index("model"), n_fitted, deviance, n_decisions))
    return {
        SURROGATE_FACTORS: factors,
        SURROGATE_GROUPS: pd.concat([*group_rows(found)] or [pd.DataFrame()]),
        SURROGATE_INTERACTIONS: pd.DataFrame(interaction_rows(found)),
        SURROGATE_TUNING: pd.DataFrame(tuning_rows(found)),
        SURROGATE_DECISIONS: pd.DataFrame(decisions),
        SURROGATE_MEASURES: measures,
    }


def _stacked(table: Table, by_part: dict[str, dict[Table, pd.DataFrame]]) -> pd.DataFrame:
    pieces = [rows[table].astype(object).assign(part=part) for part, rows in by_part.items()]
    return pd.concat(pieces, ignore_index=True).reindex(columns=table.columns[1:])


def _metrics(run: Run) -> dict[str, float]:
    rows = [row for row in run.results.rows(SURROGATE_MEASURES) if row["model"] == "surrogate"]
    found = {f"surrogate_{row['part']}_{name}": row[name] for row in rows for name in ("deviance_loss", "r2")}
    return {name: value for name, value in found.items() if value is not None}


STAGE = Stage(surrogate, check_portfolio=require_surrogate, metrics=_metrics)
