"""The two passes that compare prices with claims: a sample that sets the bins, and then the sums."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column

from mshap_spark.analyses.common.segments import LevelTotals, Segmenter, by_segment
from mshap_spark.analyses.performance.config import PerformanceConfig, Subject
from mshap_spark.analyses.performance.layout import DRAW, Layout
from mshap_spark.analyses.performance.metrics import Assessment
from mshap_spark.analyses.performance.ranking import Ranking
from mshap_spark.analyses.performance.sums import LARGEST, sums_of
from mshap_spark.arrays import Array, Matrix
from mshap_spark.spark.measures import Totals, totals
from mshap_spark.spark.sampling import lowest_ranks
from mshap_spark.spark.scan import Measure

SAMPLE_ROWS = 5_000  # The Gini's error is then at most about 2 in 5,000.

Columns = Mapping[str, Column]
Rankings = dict[Subject, dict[str, Ranking]]


def rankings(layout: Layout, columns: Columns) -> Measure[Rankings]:
    """Sample each subject's scores in proportion to weight, so that the bins have about equal weight."""

    def of_batch(batch: pa.RecordBatch) -> dict[Subject, pa.Table]:
        uniform = (batch[DRAW].to_numpy().view(np.uint64) + 0.5) / 2**64
        samples = {}
        for subject, judged in layout.judged(batch):
            with np.errstate(divide="ignore"):
                rank = -np.log(uniform[judged.rows]) / judged.weight
            samples[subject] = lowest_ranks(pa.table({**judged.scores, "rank": rank}), SAMPLE_ROWS)
        return samples

    def merge(one: dict[Subject, pa.Table], other: dict[Subject, pa.Table]) -> dict[Subject, pa.Table]:
        return {key: lowest_ranks(pa.concat_tables([one[key], other[key]]), SAMPLE_ROWS) for key in one}

    def result(samples: dict[Subject, pa.Table] | None) -> Rankings:
        return {
            subject: {name: Ranking.of(rows[name].to_numpy()) for name in rows.column_names[:-1]}
            for subject, rows in (samples or {}).items()
        }

    return Measure(columns, of_batch, merge, result).with_key("performance samples")


def assessments(
    layout: Layout, columns: Columns, bins: Rankings, settings: PerformanceConfig, has_repeats: bool
) -> Measure[dict[Subject, Assessment]]:
    powers = {each: settings.power_of(each.part) for each in layout.subjects}

    def of_batch(batch: pa.RecordBatch) -> dict[Any, Any]:
        return {
            (subject, key): sums
            for subject, judged in layout.judged(batch)
            for key, sums in sums_of(judged, bins[subject], powers[subject]).items()
        }

    def result(found: Totals) -> dict[Subject, Assessment]:
        by_subject: dict[Any, dict[Any, Any]] = {}
        for (subject, key), sums in dict[Any, Any](found).items():
            by_subject.setdefault(subject, {})[key] = sums
        return {
            subject: Assessment(sums, powers[subject], has_repeats) for subject, sums in by_subject.items()
        }

    highest: list[Any] = [(subject, LARGEST) for subject in layout.subjects]
    return totals(of_batch, columns, highest=highest).then(result).with_key("performance sums")


def moments_by_level(
    layout: Layout, columns: Columns, by: Mapping[Segmenter, Column]
) -> Measure[dict[Segmenter, LevelTotals | None]]:
    """The sets of terms are each subject's models, in order."""

    def terms(batch: pa.RecordBatch) -> Iterator[tuple[Array, Matrix]]:
        for _, judged in layout.judged(batch):
            yield from ((judged.rows, np.array(judged.moments(model))) for model in judged.prices)

    return by_segment(by, terms, columns).with_key("performance levels")
