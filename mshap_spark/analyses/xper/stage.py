"""The xper stage: the Shapley split of a performance metric, for the book and for each policy."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from pyspark.sql import functions as F

from mshap_spark.analyses.common.claims_warnings import unlike_claims
from mshap_spark.analyses.xper import checks
from mshap_spark.analyses.xper.blocks import with_values
from mshap_spark.analyses.xper.change import (
    as_recorded,
    changes,
    compared_run,
    earlier_runs,
)
from mshap_spark.analyses.xper.config import XperConfig
from mshap_spark.analyses.xper.metrics import NO_NUISANCE, Metric, NoScore
from mshap_spark.analyses.xper.outcomes import OutcomeCounts, count_outcomes, judged
from mshap_spark.analyses.xper.rows import book_rows, segment_feature_rows, segment_rows
from mshap_spark.analyses.xper.segment_queries import profiles, sample_policies, segment_column
from mshap_spark.analyses.xper.segments import Segments
from mshap_spark.analyses.xper.tables import (
    TABLES,
    XPER,
    XPER_CHANGE,
    XPER_POLICIES,
    XPER_SEGMENT_FEATURES,
    XPER_SEGMENTS,
    XPER_TWO_STEP,
)
from mshap_spark.analyses.xper.totals import means, nuisances, price_edges
from mshap_spark.analyses.xper.two_step import two_step
from mshap_spark.analyses.xper.values import Solver, permutations_for
from mshap_spark.arrays import Vector
from mshap_spark.attribution.policies import Policies
from mshap_spark.attribution.tasks import tasks_for
from mshap_spark.errors import InputError
from mshap_spark.models.part import Part
from mshap_spark.parts import SEVERITY, parts_of
from mshap_spark.portfolio.features import features_as_arrays, features_from_arrays
from mshap_spark.runs.lineage import metric_key
from mshap_spark.runs.run import Run
from mshap_spark.runs.stage import Stage
from mshap_spark.spark.errors import worker_errors
from mshap_spark.stats.advisory import advisory
from mshap_spark.storage.table import Table
from mshap_spark.storage.tables import PART_SHAP


class Task(NamedTuple):
    """What is settled before any value is computed."""

    metric: Metric
    parts: list[Part]
    counts: OutcomeCounts
    n_permutations: int | None

    @property
    def n_policies(self) -> int:
        return self.counts.n_judged

    @property
    def obstacle(self) -> str | None:
        settings, cause = self.metric.settings, self.counts.obstacle
        return cause and f"The {settings.part}'s {settings.title} {cause}"


def xper(run: Run) -> str:
    """Write every policy's XPER values, then the summaries.

    If the metric has no value on this book, that is only a warning: the run's prices do not depend on it.
    """
    task = _task(run)
    if task.obstacle:
        return _unmeasured(run, task, task.obstacle)
    try:
        with worker_errors():
            edges = _write_policies(run, task)
    except NoScore as error:
        return _unmeasured(run, task, str(error))
    except InputError as error:
        if type(error) is not InputError or not run.book.makeup.flags:
            raise
        return _unmeasured(
            run, task, f"They need each model's price for policies that did not buy it. {error}"
        )
    _write_summaries(run, task, edges)
    settings = task.metric.settings
    how = f"{task.n_permutations} permutations each" if task.n_permutations else "exactly"
    return f"the {settings.part}'s {settings.title} on {task.n_policies:,} policies, {how}"


def require_xper(run: Run) -> None:
    """Refuse settings that cannot work, and say early if the claims give the metric no value."""
    if run.config.coverages:  # The total's claims are known only with its prices.
        compared_run(run)
    elif (task := _task(run)).obstacle:
        run.note(checks.no_values(task.metric.settings.part, task.obstacle).message)


def _task(run: Run) -> Task:
    settings, book = run.config.section(XperConfig).within(run.config), run.book
    compared_run(run)  # Raises if that run cannot be compared.
    parts = [book.parts[role].for_workers() for role in parts_of(settings.part, book.parts)]
    metric = Metric(settings, is_rate=bool(book.coverages) or not parts[0].is_chance)
    if callable(settings.metric):
        checks.require_usable(metric)
    severity = F.lit(1.0 if SEVERITY in book.parts else None).cast("double").alias(SEVERITY)
    found = count_outcomes(
        run.read(PART_SHAP) if book.coverages else book.policies(F.lit(""), severity), metric
    )
    return Task(metric, parts, found, permutations_for(settings, parts, max(found.n_judged, 1)))


def _unmeasured(run: Run, task: Task, cause: str) -> str:
    run.log([checks.no_values(task.metric.settings.part, cause)])
    run.record.state.notes["xper"] = {}
    run.write_rows({table: [] for table in TABLES})
    return "no values: see the warnings"


def _write_summaries(run: Run, task: Task, edges: Vector) -> None:
    settings, names = task.metric.settings, run.record.feature_names
    with worker_errors():
        segments, comparisons = _segment(run, task)
        written = run.read(XPER_POLICIES).fillna({"segment": 1})
        book, by_segment = means(written, task.metric, nuisances(written, task.metric, edges))
    models = {part: run.book.parts[part] for part in parts_of(settings.part, run.record.parts)}
    unlike = unlike_claims(models, run.read(PART_SHAP))
    run.gate([*checks.of_values(task.metric, task.counts, book), *unlike])
    run.record.state.notes["xper"] = as_recorded(settings, task.counts.n_estimated)
    earlier = earlier_runs(run)
    run.log(checks.of_baselines(run.record, earlier.values()))
    found = book_rows(book, names, task.n_permutations)
    changed, damage = changes(run.lake, earlier, found)
    run.log(map(checks.damaged_run, damage))
    rows = {XPER: found, XPER_CHANGE: changed, XPER_TWO_STEP: comparisons}
    rows |= dict.fromkeys([XPER_SEGMENTS, XPER_SEGMENT_FEATURES], pd.DataFrame())
    if segments:
        rows[XPER_SEGMENTS] = segment_rows(by_segment, segments.rules)
        described = profiles(Policies(run.record, written))
        rows[XPER_SEGMENT_FEATURES] = segment_feature_rows(by_segment, names, described)
    run.write_rows({table: _labelled(table, each, settings) for table, each in rows.items()})


def _write_policies(run: Run, task: Task) -> Vector:
    """Write xper_policies, with no segments yet. Return the edges by which prices were ranked."""
    rows = judged(run.read(PART_SHAP), task.metric, run.record.parts, features_from_arrays(run.book.traits))
    edges = price_edges(rows, task.metric, task.n_policies)
    nuisance = nuisances(rows.withColumn("segment", F.lit(1)), task.metric, edges).get(1, NO_NUISANCE)
    solver = Solver(
        task.parts,
        run.book.features,
        task.metric,
        nuisance,
        task.n_permutations,
        list(run.book.places.values()),
    )
    solved = with_values(rows, solver, task.n_policies, tasks_for(run))
    no_segment = F.lit(None).cast("int").alias("segment")
    run.write(XPER_POLICIES, solved.select("*", no_segment, *features_as_arrays(run.book.traits)))
    return edges


def _segment(run: Run, task: Task) -> tuple[Segments | None, pd.DataFrame]:
    """Find the segments, and write each policy's. Return them, and the rows of xper_two_step."""
    settings, policies = task.metric.settings, Policies(run.record, run.read(XPER_POLICIES))
    if settings.segments == 1:
        return None, pd.DataFrame()
    sample = sample_policies(policies, task.n_policies, settings.seed)
    segments = Segments.found_in(sample, settings.segments)
    run.write(XPER_POLICIES, policies.part_shap.withColumn("segment", segment_column(policies, segments)))
    comparisons = []
    with advisory() as causes:
        comparisons = list(two_step(sample, segments.of_sample, task.metric)) if settings.two_step else []
    if settings.two_step and not comparisons:
        cause = causes[0] if causes else "Under two policies were held out."
        run.log([checks.no_two_step(settings.part, cause)])
    return segments, pd.DataFrame(comparisons)


def _labelled(table: Table, rows: pd.DataFrame, settings: XperConfig) -> pd.DataFrame:
    finite = rows.replace([np.inf, -np.inf], np.nan).astype(object)
    return finite.assign(part=settings.part, metric=settings.title).reindex(columns=table.columns[1:])


def _metrics(run: Run) -> dict[str, float]:
    metrics: dict[str, float] = {}
    for row in (row for row in run.results.rows(XPER) if row["feature"] is None):
        name = metric_key(f"xper_{row['part']}_{row['metric']}")
        metrics |= {name: row["metric_value"], f"{name}_benchmark": row["value"]}
    return metrics


STAGE = Stage(xper, check_portfolio=require_xper, metrics=_metrics)
