"""The policies whose SHAP values are checked against the models, and kept in policy_sample for the charts."""

from collections.abc import Sequence

import pyarrow as pa
from pyspark.sql import functions as F

from mshap_spark.attribution.policies import Policies
from mshap_spark.attribution.recorded import effects_of
from mshap_spark.parts import PREMIUM
from mshap_spark.runs.coverage_record import coverage_record
from mshap_spark.runs.records import Record
from mshap_spark.spark.batches import as_batch
from mshap_spark.spark.sampling import sample
from mshap_spark.spark.scan import Measure, by_name

SAMPLE_ROWS = 2_000

_OF_EVERY_POLICY = "policy_id", "exposure", "feature_values", "feature_levels"


def policy_samples(policies: Policies) -> list[Measure[pa.Table]]:
    """Draw rows of part_shap: from the whole book, and then from the buyers of each optional coverage."""
    record = policies.record
    rank = F.xxhash64("policy_id", "exposure", *(record.parts or [PREMIUM]))
    columns = by_name(*_OF_EVERY_POLICY, *policies.effects.columns)
    if len(record.state.coverages) == 1:
        columns |= by_name("frequency", "severity")
    measures = [
        sample(columns, rank, SAMPLE_ROWS, policies.frame, record.n_policies).with_key("policy sample")
    ]
    for name in _optional(record):
        own = record.state.coverages[name]
        buyers_first = own.place.buyers_first(rank)
        measure = sample(
            columns, buyers_first, min(SAMPLE_ROWS, own.n_policies), policies.frame, own.n_policies
        )
        measures.append(measure.with_key("policy sample", name))
    return measures


def by_coverage(policies: Policies, samples: Sequence[pa.Table]) -> dict[str | None, pa.RecordBatch]:
    """Turn the results of `policy_samples` into each coverage's own rows. None has the whole book's."""
    whole, *others = map(as_batch, samples)
    drawn = dict(zip(_optional(policies.record), others, strict=True))
    rows: dict[str | None, pa.RecordBatch] = {None: whole}
    for name, own in policies.record.state.coverages.items():
        if own.n_policies:
            names = [*_OF_EVERY_POLICY, *effects_of(coverage_record(policies.record, name)).columns]
            rows[name] = own.place.batch(drawn.get(name, whole), names)
    return rows


def _optional(record: Record) -> list[str]:
    return [name for name, own in record.state.coverages.items() if 0 < own.n_policies < record.n_policies]
