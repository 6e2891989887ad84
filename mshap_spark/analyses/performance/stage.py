"""The performance stage: compare each price with the claims, and the challenger with the champion."""

from collections.abc import Mapping

import numpy as np
from pyspark.sql import Column

from mshap_spark.analyses.common.segments import Segmenter
from mshap_spark.analyses.performance import checks, dislocation, logged
from mshap_spark.analyses.performance import tables as t
from mshap_spark.analyses.performance.book import Book, book_of, reads_part_shap, title_of
from mshap_spark.analyses.performance.config import CHALLENGER, CHAMPION, PerformanceConfig, Subject
from mshap_spark.analyses.performance.difference import Premiums, challenger_prices
from mshap_spark.analyses.performance.gates import check_of
from mshap_spark.analyses.performance.inputs import challenger_models, columns_read, inputs_of
from mshap_spark.analyses.performance.judging import Tables, compare_with_claims
from mshap_spark.analyses.performance.passes import first_pass, measures_ahead, second_pass
from mshap_spark.errors import policies_of
from mshap_spark.parts import PREMIUM
from mshap_spark.portfolio.features import features_from_arrays
from mshap_spark.runs.run import Run
from mshap_spark.runs.stage import Stage
from mshap_spark.spark.errors import worker_errors
from mshap_spark.spark.scan import scan

_PARAMS = {"holdout", "claim_cap", "tweedie_power"}


def performance(run: Run) -> str:
    settings, book = run.config.section(PerformanceConfig), book_of(run)
    tables: Tables = {table: [] for table in t.TABLES}
    run.record.state.notes["performance"] = {
        "settings": settings.model_dump(include=_PARAMS, exclude_defaults=True)
    }
    with worker_errors():
        bins, by, sums = first_pass(run, book)
        found, by_level = book.scan(*second_pass(run, book, bins, by)) if bins else ({}, {})
        if sums:
            run.log(inputs_of(run).checks)
            del tables[t.CHALLENGER_PRICES]
            tables |= _dislocation(run, book, sums, by)
    n_judged = compare_with_claims(run, book, found, by_level, tables)
    run.write_rows(tables)
    run.gate(check_of(gate, tables) for gate in settings.gates)
    if not n_judged:
        return "no claims to compare with" + (", so only the challenger's premiums" if sums else "")
    return f"{policies_of(n_judged)}, {'in the holdout' if settings.holdout else 'which may be in-sample'}"


def _dislocation(run: Run, book: Book, sums: Premiums, by: Mapping[Segmenter, Column]) -> Tables:
    """Write challenger_prices, audit it, and return the rows of the two tables that sum it up."""
    challenger, record = run.config.section(PerformanceConfig).challenger, run.record
    assert challenger is not None
    run.write(t.CHALLENGER_PRICES, challenger_prices(run, book, sums))
    move, is_split = dislocation.Move.of(sums.totals, challenger.in_force), not challenger.column
    written = run.read(t.CHALLENGER_PRICES).select(
        "*", *features_from_arrays(record.state.features | book.added)
    )
    audit, bands, by_level = scan(
        written, dislocation.audit(is_split), dislocation.bands(move), dislocation.segments(by)
    )
    run.gate(checks.of_prices(audit, record.n_policies, is_split))
    if challenger.column:
        run.log(checks.of_column(challenger.column, sums))
    record.state.notes["performance"] |= {
        CHALLENGER: title_of(run, CHALLENGER, Subject(None, PREMIUM)),
        "added": {name: each.model_dump() for name, each in book.added.items()},
    }
    whole = np.array([*audit["n"], *audit["exposure"], sums.totals[CHAMPION], sums.totals[CHALLENGER]])
    return {
        t.DISLOCATION: bands,
        t.DISLOCATION_SEGMENTS: list(dislocation.segment_rows(move, by_level, whole)),
    }


STAGE = Stage(
    performance,
    check_settings=challenger_models,
    check_portfolio=lambda run: reads_part_shap(run) or inputs_of(run),
    columns_read=columns_read,
    measures_of_parts=measures_ahead,
    params=logged.params,
    metrics=logged.metrics,
    tags=logged.tags,
    logs_failure=True,
)
