"""The xper stage: the Shapley split of a performance metric, for the book and for each policy."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import cloudpickle
import numpy as np
import pandas as pd
from pyspark.sql import functions as F

from mshap_spark.analyses.common.claims_warnings import unlike_claims
from mshap_spark.analyses.xper import rows as tables
from mshap_spark.analyses.xper.change import (
    as_recorded,
    changes,
    compared_run,
    earlier_runs,
    kept_fewer_claims,
)
from mshap_spark.analyses.xper.config import XperConfig
from mshap_spark.analyses.xper.metrics import NO_NUISANCE, Metric, NoScore
from mshap_spark.analyses.xper.outcomes import Census, census, judged
from mshap_spark.analyses.xper.sample import draw_policies
from mshap_spark.analyses.xper.segments import Segments, profiles
from mshap_spark.analyses.xper.tables import (
    TABLES,
    XPER,
    XPER_CHANGE,
    XPER_POLICIES,
    XPER_SEGMENT_FEATURES,
    XPER_SEGMENTS,
    XPER_TWO_STEP,
)
from mshap_spark.analyses.xper.totals import Means, means, nuisances, price_edges
from mshap_spark.analyses.xper.two_step import two_step
from mshap_spark.analyses.xper.values import Solver, permutations_for
from mshap_spark.arrays import Vector
from mshap_spark.attribution.policies import Policies
from mshap_spark.attribution.tasks import tasks_for
from mshap_spark.checks import Check
from mshap_spark.errors import InputError, first_line
from mshap_spark.models.part import Part
from mshap_spark.parts import parts_of
from mshap_spark.portfolio.features import features_as_arrays, features_from_arrays
from mshap_spark.portfolio.price_gate import REBUILD_TOLERANCE
from mshap_spark.runs.lineage import metric_key
from mshap_spark.runs.records import Record
from mshap_spark.runs.run import Run
from mshap_spark.runs.stage import Stage
from mshap_spark.spark.errors import worker_errors
from mshap_spark.stats.advisory import advisory
from mshap_spark.storage.table import Table
from mshap_spark.storage.tables import PART_SHAP

_NO_XPER = "There are no XPER values."


class Task(NamedTuple):
    """What is settled before any value is computed."""

    metric: Metric
    parts: list[Part]
    census: Census
    n_permutations: int | None

    @property
    def n_policies(self) -> int:
        return self.census.n_judged

    @property
    def obstacle(self) -> str | None:
        settings, cause = self.metric.settings, self.census.obstacle
        return cause and f"The {settings.part}'s {settings.title} {cause}"


def xper(run: Run) -> str:
    """A metric that has no value on this book is a warning: the prices do not depend on it."""
    task = _task(run)
    if task.obstacle:
        return _unmeasured(run, task, task.obstacle)
    try:
        with worker_errors():
            edges = _write_policies(run, task)
    except NoScore as error:
        return _unmeasured(run, task, str(error))
    _write_summaries(run, task, edges)
    settings = task.metric.settings
    how = f"{task.n_permutations} permutations each" if task.n_permutations else "exactly"
    return f"the {settings.part}'s {settings.title} on {task.n_policies:,} policies, {how}"


def require_xper(run: Run) -> None:
    """Refuse settings that cannot work, and say early if the claims give the metric no value."""
    if obstacle := _task(run).obstacle:
        run.note(f"{_NO_XPER} {obstacle}")


def _task(run: Run) -> Task:
    settings, book = run.config.section(XperConfig), run.book
    compared_run(run.lake, run.config, run.run_id)
    parts = [book.parts[role].for_workers() for role in parts_of(settings.part)]
    metric = Metric(settings, is_rate=not parts[0].is_chance)
    if callable(settings.metric):
        _require_usable(metric)
    found = census(book.policies(F.lit("")), metric)
    return Task(metric, parts, found, permutations_for(settings, parts, max(found.n_judged, 1)))


def _unmeasured(run: Run, task: Task, cause: str) -> str:
    part = task.metric.settings.part
    run.log([Check("xper_measured", 1, 0, f"{_NO_XPER} {cause}", blocking=False, part=part)])
    run.record.state.notes["xper"] = {}
    run.write_rows({table: [] for table in TABLES})
    return "no values: see the warnings"


def _write_summaries(run: Run, task: Task, edges: Vector) -> None:
    settings, names = task.metric.settings, run.record.feature_names
    with worker_errors():
        segments, contests = _segment(run, task)
        written = run.read(XPER_POLICIES).fillna({"segment": 1})
        book, by_segment = means(written, task.metric, nuisances(written, task.metric, edges))
    run.gate([*_checks(task, book), *unlike_claims(run.book, run.read(PART_SHAP), parts_of(settings.part))])
    run.record.state.notes["xper"] = as_recorded(settings, task.census.n_estimated)
    earlier = earlier_runs(run.lake, run.config, run.record)
    run.log(_of_baselines(run.record, earlier.values()))
    found = tables.book_rows(book, names, task.n_permutations)
    changed, damage = changes(run.lake, earlier, found)
    run.log(
        Check("damaged_run", 1, 0, f"{each} XPER is not compared with it.", blocking=False) for each in damage
    )
    rows = {XPER: found, XPER_CHANGE: changed, XPER_TWO_STEP: contests}
    rows |= dict.fromkeys([XPER_SEGMENTS, XPER_SEGMENT_FEATURES], pd.DataFrame())
    if segments:
        rows[XPER_SEGMENTS] = tables.segment_rows(by_segment, segments.rules)
        described = profiles(Policies(run.record, written))
        rows[XPER_SEGMENT_FEATURES] = tables.segment_feature_rows(by_segment, names, described)
    run.write_rows({table: _labelled(table, each, settings) for table, each in rows.items()})


def _require_usable(metric: Metric) -> None:
    metric.scores(np.array([1.0, 2.0]), np.ones(2), np.array([0.5, 0.25]), NO_NUISANCE)
    try:
        cloudpickle.dumps(metric)
    except Exception as error:
        raise InputError(
            f"xper.metric: {metric.settings.title} cannot be sent to the workers: {first_line(error)}. "
            "Let it use only plain values."
        ) from None


def _write_policies(run: Run, task: Task) -> Vector:
    """Give the edges by which prices were ranked."""
    rows = judged(run.read(PART_SHAP), task.metric, features_from_arrays(run.book.traits))
    edges = price_edges(rows, task.metric, task.n_policies)
    nuisance = nuisances(rows.withColumn("segment", F.lit(1)), task.metric, edges).get(1, NO_NUISANCE)
    solver = Solver(task.parts, run.book.features, task.metric, nuisance, task.n_permutations)
    n_tasks = tasks_for(run)
    solved = solver.on_spark(rows, task.n_policies, n_tasks)
    run.write(
        XPER_POLICIES,
        solved.select("*", F.lit(None).cast("int").alias("segment"), *features_as_arrays(run.book.traits)),
    )
    return edges


def _segment(run: Run, task: Task) -> tuple[Segments | None, pd.DataFrame]:
    """Find the segments, write each policy's, and give the rows of xper_two_step."""
    settings, policies = task.metric.settings, Policies(run.record, run.read(XPER_POLICIES))
    if settings.segments == 1:
        return None, pd.DataFrame()
    sample = draw_policies(policies, task.n_policies, settings.seed)
    segments = Segments.found_in(sample, settings.segments)
    run.write(XPER_POLICIES, policies.part_shap.withColumn("segment", segments.column(policies)))
    contests = []
    with advisory() as causes:
        contests = list(two_step(sample, segments.of_sample, task.metric)) if settings.two_step else []
    if settings.two_step and not contests:
        cause = causes[0] if causes else "Under two policies were held out."
        message = f"There is no model per segment. {cause}"
        run.log([Check("xper_measured", 1, 0, message, blocking=False, part=settings.part)])
    return segments, pd.DataFrame(contests)


def _checks(task: Task, book: Means) -> Iterator[Check]:
    """The scores come from part_shap's prices, and the values from hybrids that other code priced."""
    part = task.metric.settings.part
    gap = abs(book.values.sum() - book.score) / (max(np.abs(book.values).sum(), abs(book.score)) or 1)
    message = f"The benchmark and the XPER values add up to the metric within {gap:.1e} (relative)."
    yield Check("xper_adds_up", gap, REBUILD_TOLERANCE, message, part=part)
    message = (
        f"xper_policies has {book.n_policies:,} rows for {task.n_policies:,} policies with a known outcome."
    )
    yield Check("row_count", abs(book.n_policies - task.n_policies), 0, message)
    kind = "exposure but no known outcome, or claims but no exposure"
    kind = "claims but no positive amount" if part == "severity" else kind
    message = f"XPER leaves out {task.census.n_unknown:,} policies that have {kind}."
    yield Check("xper_outcomes", task.census.n_unknown, 0, message, blocking=False, part=part)
    if count := task.census.n_estimated:
        message = f"XPER keeps {count:,} policies that have claims but no amount"
        if task.metric.is_of_a_claim:
            message += ", as this metric asks only whether there was a claim."
        else:
            message += ", and costs those claims at the model's severity. That flatters the model somewhat."
        yield Check("xper_amounts", count, 0, message, blocking=False, part=part)


def _of_baselines(record: Record, earlier: Iterable[Record]) -> Iterator[Check]:
    for run_id in sorted({each.run_id for each in earlier if kept_fewer_claims(each, record)}):
        message = (
            f"The XPER of {run_id!r} left out any claims with no amount, and this run's keeps them, so the "
            f"change is not like for like. Measure that run again: --run-id {run_id} --stages xper."
        )
        yield Check("xper_baseline", 1, 0, message, blocking=False, part="premium")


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
