"""The stage's two passes over the book. With no holdout or challenger, other stages' passes make them."""

from collections.abc import Mapping
from typing import Any

from pyspark.sql import Column

from mshap_spark.analyses.common.bin_sums import band_sample
from mshap_spark.analyses.common.segments import Segmenter, sample_for_bands, segmenters, with_bands
from mshap_spark.analyses.performance import measures
from mshap_spark.analyses.performance.book import Book, book_of, reads_part_shap
from mshap_spark.analyses.performance.config import CHALLENGER, PerformanceConfig
from mshap_spark.analyses.performance.difference import Premiums, premiums
from mshap_spark.analyses.relativities.config import RelativitiesConfig
from mshap_spark.runs.run import Run
from mshap_spark.spark.scan import Measure


def first_pass(run: Run, book: Book) -> tuple[measures.Rankings, dict[Segmenter, Column], Premiums | None]:
    """Choose the bins of each ranking and the bands of each feature, and find the two mean premiums."""
    columns, wanted = segmenters(run.record, book.added), [measures.rankings(book.layout, book.columns)]
    if book.rows is None:
        bins, *samples = book.scan(*wanted, sample_for_bands(book.policies))
        return bins, with_bands(columns, samples, _bands(run)), None
    samples, sums = book.policies.scan(sample_for_bands(book.policies)), None
    if CHALLENGER in book.layout.columns:
        added = {e.name: c for e, c in columns.items() if e.name in book.added and not e.is_text}
        more = [band_sample({}, book.rows, run.record.n_policies, more=added)] if added else []
        bins, sums, *of_added = book.scan(
            *wanted, premiums(book, run.config.attribution.mean), *more, is_whole=True
        )
        samples += of_added
    else:
        [bins] = book.scan(*wanted)
    return bins, with_bands(columns, samples, _bands(run)), sums


def _bands(run: Run) -> Mapping[str, Any]:
    return run.config.section(RelativitiesConfig).bands


def second_pass(
    run: Run, book: Book, bins: measures.Rankings, by: Mapping[Segmenter, Column]
) -> list[Measure[Any]]:
    settings = run.config.section(PerformanceConfig)
    has_repeats = any(each.check == "repeated_ids" and each.value for each in run.checks)
    return [
        measures.assessments(book.layout, book.columns, bins, settings, has_repeats),
        measures.moments_by_level(book.layout, book.columns, by),
    ]


def measures_ahead(run: Run) -> list[Measure[Any]]:
    """Return the measures of the next pass that the stage needs, so that another stage's pass can make it."""
    if not reads_part_shap(run):
        return []
    book = book_of(run)
    first = [measures.rankings(book.layout, book.columns), sample_for_bands(book.policies)]
    return second_pass(run, book, *first_pass(run, book)[:2]) if all(map(run.scans.has, first)) else first
