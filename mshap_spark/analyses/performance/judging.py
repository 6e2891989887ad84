"""Collect every subject's rows and checks, once the passes are made."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

from mshap_spark.analyses.common.claims_warnings import unlike_claims
from mshap_spark.analyses.common.segments import LevelTotals, Segmenter
from mshap_spark.analyses.performance import checks
from mshap_spark.analyses.performance import tables as t
from mshap_spark.analyses.performance.book import Book, title_of
from mshap_spark.analyses.performance.config import CHALLENGER, CHAMPION, PerformanceConfig, Subject
from mshap_spark.analyses.performance.inputs import challenger_models
from mshap_spark.analyses.performance.metrics import Assessment
from mshap_spark.analyses.performance.rows import rows_of
from mshap_spark.checks import Check
from mshap_spark.parts import FREQUENCY, PREMIUM, SEVERITY, split_role
from mshap_spark.runs.coverage_record import coverage_record
from mshap_spark.runs.coverage_run import of_coverage
from mshap_spark.runs.run import Run
from mshap_spark.storage.table import Table

Tables = dict[Table, list[dict[str, Any]]]
ByLevel = Mapping[Segmenter, LevelTotals | None]


def compare_with_claims(
    run: Run, book: Book, found: Mapping[Subject, Assessment], by_level: ByLevel, tables: Tables
) -> int:
    """Add each subject's rows to `tables`, and log its checks. Return the most policies that any had."""
    settings, n_judged, place = run.config.section(PerformanceConfig), 0, 0
    if by_level:
        run.log(checks.wide_columns([each.name for each, own in by_level.items() if own is None]))
    if not found:
        message = "The config names no claims, so the challenger's premiums are compared but not judged."
        run.log([Check("no_performance", 1, 0, message, blocking=False)])
    for subject, own in found.items():
        (coverage, part), by_model = subject, {}
        for model in settings.models_of(run.config, subject):
            by_model[model] = {
                e.name: (sums.levels, sums.sums[place]) for e, sums in by_level.items() if sums
            }
            place += 1
        if obstacle := checks.obstacle(own, part, "the holdout" if settings.holdout else "the book"):
            run.log(of_coverage(coverage, [obstacle]))
            continue
        run.log(of_coverage(coverage, _checks_of(run, book, subject, own, list(by_model))))
        n_judged = max(n_judged, own.counts.n_policies)
        shared: dict[str, Any] = {
            "coverage": coverage,
            "part": part,
            "measured_on": t.HOLDOUT if settings.holdout else t.IN_SAMPLE,
        }
        shared["claim_cap"] = None if part == FREQUENCY else settings.claim_cap
        names = {model: title_of(run, model, subject) for model in by_model}
        for table, row in rows_of(own, part, by_model, names, settings):
            tables[table].append({key: _finite(value) for key, value in row.items()} | shared)
    run.log(_unlike_claims(run, book, found))
    return n_judged


def _checks_of(
    run: Run, book: Book, subject: Subject, found: Assessment, models: list[str]
) -> Iterator[Check]:
    (coverage, part), columns = subject, book.layout.columns
    has_cap = run.config.section(PerformanceConfig).claim_cap is not None
    yield from checks.of_part(found, part, models, has_cap)
    roles = [role for role in columns[CHAMPION] if coverage in (None, split_role(role)[0])]
    severities = [role for role in roles if split_role(role)[1] == SEVERITY]
    if part == PREMIUM and CHALLENGER in models:
        is_replaced = any(columns[CHALLENGER].get(role) != columns[CHAMPION][role] for role in severities)
        yield from checks.estimated_amounts(found) if is_replaced else ()


def _unlike_claims(run: Run, book: Book, subjects: Collection[Subject]) -> Iterator[Check]:
    """Warn once of each model that is judged on something other than what it predicts."""
    sides = {
        "": run.parts,
        "Challenger: ": {role: part for role, (part, _) in challenger_models(run).items()},
    }
    for prefix, parts in sides.items():
        for role, model in parts.items():
            coverage, part = split_role(role)
            if any(e.coverage in (None, coverage) and e.part in (part, PREMIUM) for e in subjects):
                own = book.policies.of_coverage(
                    coverage_record(run.record, coverage) if coverage else run.record
                )
                found = unlike_claims({part: model}, own.part_shap)
                yield from of_coverage(coverage, (replace(e, message=prefix + e.message) for e in found))


def _finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value
