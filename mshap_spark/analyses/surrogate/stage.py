"""The surrogate stage: for each part, a GLM on groups of values that can be filed in the model's place."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import functions as F

from mshap_spark.analyses.common.claims_warnings import unfitted_claims, unlike_claims
from mshap_spark.analyses.relativities.config import RelativitiesConfig
from mshap_spark.analyses.surrogate import rows as tables
from mshap_spark.analyses.surrogate.config import SurrogateConfig
from mshap_spark.analyses.surrogate.dependence import Dependence
from mshap_spark.analyses.surrogate.measures import Contest, priced
from mshap_spark.analyses.surrogate.rivals import Rivals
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
from mshap_spark.analyses.surrogate.tariff import MOST_DECISIONS, Tariff, decision_table
from mshap_spark.analyses.surrogate.values import MOST_LEVELS, Values, sample, survey
from mshap_spark.attribution.cells import USABLE_CLAIMS, outcome
from mshap_spark.attribution.policies import Policies
from mshap_spark.attribution.tasks import tasks_for
from mshap_spark.checks import Check
from mshap_spark.errors import closest, listing, raise_all
from mshap_spark.portfolio.portfolio import Portfolio
from mshap_spark.runs.run import Run
from mshap_spark.runs.stage import Stage
from mshap_spark.spark.batches import vector
from mshap_spark.spark.errors import worker_errors
from mshap_spark.stats.advisory import advisory
from mshap_spark.stats.factors import Spellings
from mshap_spark.storage.table import Table

_DEVIANCE_TOLERANCE = 1e-8
_LEAST_R2 = 0.5


def surrogate(run: Run) -> str:
    """A part that the claims allow no GLM is left out with a warning: the prices do not depend on it."""
    settings = run.config.section(SurrogateConfig)
    policies, unfit = Policies.of(run), _short_of_claims(run, settings)
    run.log(_no_surrogate(run, part, cause) for part, cause in unfit.items())
    parts = [part for part in settings.fitted_parts(run.config) if part not in unfit]
    found = _fit_parts(run, policies, parts, settings) if parts else {}
    run.record.state.notes["surrogate"] = settings.model_dump(mode="json", exclude_defaults=True)
    if not found:
        run.write_rows({table: [] for table in TABLES})
        return "no GLM: see the warnings"
    tariffs = {part: Tariff.of(each[SURROGATE_FACTORS], run.record) for part, each in found.items()}
    run.write(SURROGATE_PRICES, priced(policies, tariffs))
    run.gate([_has_every_price(run, list(found))])
    run.write_rows(
        {
            table: _stacked(table, {part: each[table] for part, each in found.items()})
            for table in next(iter(found.values()))
        }
    )
    return f"a GLM for {' and '.join(found)}"


def require_surrogate(run: Run) -> None:
    """Name every setting that does not fit the book, and say early which parts have too few claims."""
    for part, cause in _short_of_claims(run, run.config.section(SurrogateConfig)).items():
        run.note(_no_surrogate(run, part, cause).message)


def _short_of_claims(run: Run, settings: SurrogateConfig) -> dict[str, str]:
    raise_all(list(_feature_problems(run.book, settings)))
    parts, fewest = settings.fitted_parts(run.config), max(settings.min_claims, settings.folds)
    counts = (F.sum(F.when(outcome(part).has_rate, F.col("claim_count"))) for part in parts)
    return {
        part: f"It needs {fewest:,} claims {USABLE_CLAIMS[part]}, and the book has {count or 0:,.0f}. "
        "Use a book with more experience, or take the part out of surrogate.parts."
        for part, count in zip(parts, run.book.policies(F.lit("")).agg(*counts).collect()[0], strict=True)
        if (count or 0) < fewest
    }


def _no_surrogate(run: Run, part: str, cause: str) -> Check:
    message = f"There is no {part} surrogate. {cause}"
    if run.config.section(RelativitiesConfig).surrogate_groups is True:
        message += " The factor tables are made without its groups."
    return Check("surrogate_fitted", 1, 0, message, blocking=False, part=part)


def _fit_parts(
    run: Run, policies: Policies, parts: list[str], settings: SurrogateConfig
) -> dict[str, dict[Table, pd.DataFrame]]:
    book, drawn, found = run.book, sample(policies, settings.seed), {}
    wanted = {part: _features(book, part, settings) for part in parts}
    values = survey(
        policies, [n for n in book.features if any(n in each for each in wanted.values())], drawn, settings
    )
    run.log(_rare_levels(values))
    run.log([*unlike_claims(book, policies.part_shap, wanted), *unfitted_claims(policies.part_shap, wanted)])
    for part, names in wanted.items():
        with advisory() as causes, worker_errors():
            found[part] = _fit(run, policies, part, [values[n] for n in names], drawn)
        run.log(_no_surrogate(run, part, cause) for cause in causes)
    return found


def _feature_problems(book: Portfolio, settings: SurrogateConfig) -> Iterator[str]:
    for key in "exclude", "ordered":
        for name in getattr(settings, key):
            if name not in book.features:
                hint = closest(name, book.features) or f" They have {listing(book.features, 20)}."
                yield f"surrogate.{key}: neither model has a feature {name!r}.{hint}"
    for name, listed in settings.ordered.items():
        levels = sorted(book.levels_of(name))
        if name in book.features and name not in book.categorical:
            yield f"surrogate.ordered: {name!r} is numeric, so it has its order. Leave it out."
        elif lacking := sorted(set(levels) - set(map(Spellings(levels).find, listed))):
            yield f"surrogate.ordered: the book has {name!r} at {listing(lacking)}. List every level."


def _features(book: Portfolio, part: str, settings: SurrogateConfig) -> list[str]:
    left_out = {*settings.exclude, *book.exposure_features.values()}
    return [name for name in book.features if name in book.parts[part].features and name not in left_out]


def _fit(
    run: Run, policies: Policies, part: str, features: list[Values], drawn: pa.RecordBatch
) -> dict[Table, pd.DataFrame]:
    settings, model = run.config.section(SurrogateConfig), run.book.parts[part].for_workers()
    columns = [policies.key(name) for name in model.features]
    rows = (
        drawn.select(columns)[: max(settings.background, 1_000)].to_pandas().set_axis(model.features, axis=1)
    )
    n_tasks = tasks_for(run)
    search = Search(policies, part, Dependence(model, rows[: settings.background]), settings, n_tasks)
    found = search.run(features, rows)
    factors, deviance = tables.factor_rows(search, found)
    factors = factors.reindex(columns=SURROGATE_FACTORS.columns[2:])

    rivals = Rivals.fitted(features, drawn, vector(drawn, part))
    measures = pd.DataFrame(Contest(part, Tariff.of(factors, run.record), rivals).rows(policies, drawn))
    size, decisions = decision_table(factors, run.record)
    run.gate(_checks(search, measures.set_index("model"), int(factors["n_policies"][0]), deviance, size))
    return {
        SURROGATE_FACTORS: factors,
        SURROGATE_GROUPS: pd.concat([*tables.group_rows(found)] or [pd.DataFrame()]),
        SURROGATE_INTERACTIONS: pd.DataFrame(tables.interaction_rows(found)),
        SURROGATE_TUNING: pd.DataFrame(tables.tuning_rows(found)),
        SURROGATE_DECISIONS: pd.DataFrame(decisions),
        SURROGATE_MEASURES: measures,
    }


def _stacked(table: Table, by_part: dict[str, pd.DataFrame]) -> pd.DataFrame:
    pieces = [rows.astype(object).assign(part=part) for part, rows in by_part.items()]
    return pd.concat(pieces, ignore_index=True).reindex(columns=table.columns[1:])


def _rare_levels(values: dict[str, Values]) -> Iterator[Check]:
    for name, each in values.items():
        if each.banding.traits.is_categorical and (count := int(each.counts["policies"][-1])):
            message = (
                f"{name!r} has over {MOST_LEVELS:,} levels. The surrogate prices the rarest, which {count:,} "
                "policies have, as its largest group."
            )
            yield Check("surrogate_levels", count, 0, message, blocking=False, feature=name)


def _checks(
    search: Search, measures: pd.DataFrame, n_fitted: int, deviance: float, size: int
) -> Iterator[Check]:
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
        message += (
            " It follows the claims, so check whether they are few, or were capped for the model alone."
        ) * bool(r2 < _LEAST_R2)
        yield Check("surrogate_follows_model", 1 - r2, 1 - _LEAST_R2, message, blocking=False, **about)
    message = f"The {search.part} surrogate's decision table has {size:,} rows"
    message += "." if size <= MOST_DECISIONS else f", so it is not written: the limit is {MOST_DECISIONS:,}."
    yield Check("decision_table", None, None, message, blocking=False, outcome=True, **about)


def _has_every_price(run: Run, parts: list[str]) -> Check:
    is_priced = F.least(*((F.col(part) > 0) & (F.col(part) < np.inf) for part in parts), F.lit(True))
    count = run.read(SURROGATE_PRICES).where(is_priced).count()
    message = f"surrogate_prices has a positive price for {count:,} of {run.record.n_policies:,} policies."
    return Check("row_count", abs(count - run.record.n_policies), 0, message)


def _metrics(run: Run) -> dict[str, float]:
    rows = [row for row in run.results.rows(SURROGATE_MEASURES) if row["model"] == "surrogate"]
    found = {f"surrogate_{row['part']}_{name}": row[name] for row in rows for name in ("deviance_loss", "r2")}
    return {name: value for name, value in found.items() if value is not None}


STAGE = Stage(surrogate, check_portfolio=require_surrogate, metrics=_metrics)
